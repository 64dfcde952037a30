"""Ψ for a game: each player's best response when all follow given probabilities from tomorrow on.

The market's ``Pattern`` has a pair for each state and *profile* of actions. A *player state* is a
player in a state, numbered player by player, and a *choice* is a player state with an allowed
action. A *play* is a market pair seen by one player: play m·N + i is player i's in pair m.

    z   indices, one a choice: its value less that of its player state's first, over the scale
    o   the rivals' probability of their part of a profile, one a play
    Q = u + β f V,      q = Σ o Q,      V = Σ P q + σ·surplus(P),      Ψ(z) = the indices of q

After an action that ends a player's problem, its f V is zero. The market goes on. A symmetric
game has one player, and its o comes from ``rival_choices``.

``numbers`` is a ``Problem`` end to end: u by play, f by move, β by player, σ by player state, and
the terminal values by player.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesddc.kernels import lu, rival_choices
from bayesddc.kernels.bellman import (
    BAD_DISCOUNT,
    BAD_PAYOFF,
    BAD_SCALE,
    SOLVED,
    STATUS,
    check_transitions,
    valid_discount,
)
from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel
from bayesddc.kernels.pattern import BACKWARD, Pattern, Problem, unpack
from bayesddc.kernels.shocks import choose

# A work array's header starts as ``bellman``'s, with STATUS and STEPS. Then it says whether the
# players share one factorisation, whether z = Ψ(z), and how far along a branch the solve came.
SHARED, AT_EQUILIBRIUM, REACHED = range(2, 5)
HEADER = 5


class GameLayout(NamedTuple):
    """Who chooses what in each of the market's pairs."""

    players: int
    relative: bool  # whether values are kept relative to the first state's
    first: Indices  # each player state's first choice
    choice: Indices  # of each play
    same: Indices  # for each pair, the first one whose moves are the same
    rival_choices: Indices  # empty, unless the game is symmetric
    stays: Indices  # for each choice, 1 unless it ends the problem


class Choices(NamedTuple):
    """Indices with their probabilities, as ``shocks`` takes them."""

    indices: Floats
    log_p: Floats
    probability: Floats


class Work(NamedTuple):
    """What Ψ leaves behind for its derivatives: views of one array."""

    header: Floats
    image: Floats  # Ψ(z)
    response: Choices  # at Ψ(z)
    belief: Choices  # at z
    policy: Choices  # what each player does itself from tomorrow on
    surplus: Floats
    level: Floats  # by player
    values: Floats  # by player: V less the level, and then the terminal values
    others: Floats  # o
    worth: Floats  # o Q
    future: Floats  # f V, in the plays of each pair that is its own ``same``
    weights: Floats  # by player and pair: its probability, or zero if the player leaves
    spare: Floats  # scratch space: three rows by choice, and then one each by value and by play
    factor: Floats
    room: Floats  # see ``rival_choices``


class Views(NamedTuple):
    """A packed game, its numbers and a work array, with their parts named."""

    shape: Pattern
    layout: GameLayout
    problem: Problem
    work: Work


def indices_in(array: Floats, choices: int) -> Floats:
    """A view of Ψ(z) in a work array, which Python gets faster here than from ``views``."""
    return array[..., HEADER : HEADER + choices]


def pack(layout: GameLayout, market: Indices) -> Indices:
    """One array for the kernels, from a layout and a packed pattern."""
    header = [layout.players, layout.relative, len(market), len(layout.rival_choices)]
    arrays = layout.first, layout.choice, layout.same, layout.rival_choices, layout.stays
    return np.concatenate([header, market, *arrays], dtype=np.uint32, casting="unsafe")


@kernel
def views(packed: Indices, numbers: Floats, array: Floats) -> Views:
    """Name the parts of a packed game, of its numbers and of a work array."""
    first = 4 + np.int64(packed[2])
    shape, n = unpack(packed[4:first]), np.int64(packed[0])
    player_states, plays = n * shape.states, n * shape.pairs
    choice = first + player_states + 1
    rivals = choice + plays + shape.pairs
    stays = rivals + np.int64(packed[3])
    layout = GameLayout(
        n,  # type: ignore[arg-type]
        packed[1] == 1,
        packed[first:choice],
        packed[choice : choice + plays],
        packed[choice + plays : rivals],
        packed[rivals:stays],
        packed[stays:],
    )
    discount = plays + len(shape.target)
    problem = Problem(
        numbers[:plays],
        numbers[plays:discount],
        numbers[discount : discount + n],
        numbers[discount + n : discount + n + player_states],
        numbers[discount + n + player_states :],
    )
    c = len(layout.stays)
    rest = array[HEADER:]
    level = 10 * c + player_states
    others = level + n + player_states + n * shape.terminals
    factor = others + 5 * plays + 3 * c + player_states + n * shape.terminals
    room = factor + n * lu.factor_size(shape)
    work = Work(
        array[:HEADER],
        rest[:c],
        Choices(rest[c : 2 * c], rest[2 * c : 3 * c], rest[3 * c : 4 * c]),
        Choices(rest[4 * c : 5 * c], rest[5 * c : 6 * c], rest[6 * c : 7 * c]),
        Choices(rest[7 * c : 8 * c], rest[8 * c : 9 * c], rest[9 * c : 10 * c]),
        rest[10 * c : level],
        rest[level : level + n],
        rest[level + n : others],
        rest[others : others + plays],
        rest[others + plays : others + 2 * plays],
        rest[others + 2 * plays : others + 3 * plays],
        rest[others + 3 * plays : others + 4 * plays],
        rest[others + 4 * plays : factor],
        rest[factor:room],
        rest[room:],
    )
    return Views(shape, layout, problem, work)


@kernel
def new_work(packed: Indices) -> Floats:
    """An empty work array."""
    shape, layout, _, _ = views(packed, np.empty(0), np.empty(0))
    each = 1 + 3 * shape.states + 2 * shape.terminals + 5 * shape.pairs + lu.factor_size(shape)
    room = rival_choices.room_size(layout.rival_choices, len(layout.stays), shape.pairs)
    array = np.empty(HEADER + 13 * len(layout.stays) + layout.players * each + room)
    for k in range(HEADER):
        array[k] = 0.0
    return array


@kernel
def values_in(packed: Indices, numbers: Floats, array: Floats) -> Floats:
    """V by player state, or NaN after a failure."""
    shape, layout, problem, work = views(packed, numbers, array)
    values = np.full(len(problem.scale), np.nan)
    if work.header[STATUS] == SOLVED:
        for i in range(layout.players):
            for s in range(shape.states):
                relative = work.values[i * (shape.states + shape.terminals) + s]
                values[i * shape.states + s] = work.level[i] + relative
    return values


@kernel
def outputs(
    packed: Indices, numbers: Floats, array: Floats
) -> tuple[Floats, float, Floats, Floats]:
    """The transitions, the first player's discount factor, the scales, and V by player state."""
    problem = views(packed, numbers, array).problem
    return (
        problem.transitions,
        problem.discount[0],
        problem.scale,
        values_in(packed, numbers, array),
    )


@inner
def sizes(shape: Pattern, layout: GameLayout) -> tuple[Any, Any, Any, Any]:
    """The players, the market's pairs, its states, and those with the terminal ones.

    They are unsigned, which spares the inner loops a test for negative indices.
    """
    states, width = np.uint64(shape.states), np.uint64(shape.states + shape.terminals)
    return np.uint64(layout.players), np.uint64(shape.pairs), states, width


@inner
def clear(x: Floats) -> None:
    """Fill with zeros."""
    for k in range(len(x)):
        x[k] = 0.0


@inner
def check(shape: Pattern, problem: Problem) -> int:
    """``SOLVED``, or what is wrong with the primitives."""
    for discount in problem.discount:
        if not valid_discount(shape, discount):
            return BAD_DISCOUNT
    for scale in problem.scale:
        if not 0 < scale < np.inf:
            return BAD_SCALE
    total = 0.0
    for payoff in problem.payoffs:
        total += 0 * payoff
    for payoff in problem.terminal:
        total += 0 * payoff
    if total != 0:
        return BAD_PAYOFF
    return check_transitions(shape, problem.transitions)


@apart
def fill(
    shape: Pattern, layout: GameLayout, index: Floats, choices: Choices, surplus: Floats
) -> None:
    """The probabilities at some indices, and each player state's mean shock."""
    for p in range(len(choices.indices)):
        choices.indices[p] = index[p]
    for player_state in range(len(surplus)):
        low, high = np.int64(layout.first[player_state]), np.int64(layout.first[player_state + 1])
        surplus[player_state] = choose(
            low,  # type: ignore[arg-type]
            high,  # type: ignore[arg-type]
            shape.shocks,
            1.0,
            choices.indices,
            choices.log_p,
            choices.probability,
        )[1]


@apart
def accumulate(
    shape: Pattern,
    layout: GameLayout,
    problem: Problem,
    work: Work,
    flows: Floats,
    transposed: bool,
) -> None:
    """Overwrite each player's flows x with (I - βF)⁻¹ x, or the same with the transpose."""
    size, width = lu.factor_size(shape), shape.states + shape.terminals
    for i in range(layout.players):
        own, x = 0 if work.header[SHARED] else i, flows[i * width : (i + 1) * width]
        if shape.method != BACKWARD:
            if transposed:
                lu.solve_transposed(shape, work.factor[own * size : (own + 1) * size], x)
            else:
                lu.solve(shape, work.factor[own * size : (own + 1) * size], x)
            continue
        for step in range(shape.states):
            s = step if transposed else shape.states - 1 - step
            for m in range(shape.first[s], shape.first[s + 1]):
                weight = problem.discount[i] * work.weights[own * shape.pairs + m]
                for k in range(shape.row[m], shape.row[m + 1]):
                    if transposed:
                        x[shape.target[k]] += weight * problem.transitions[k] * x[s]
                    else:
                        x[s] += weight * problem.transitions[k] * x[shape.target[k]]


@inner
def expect(
    shape: Pattern, layout: GameLayout, transitions: Floats, values: Floats, future: Floats
) -> None:
    """f V, in the plays of each pair that is its own ``same``."""
    n, pairs, _, width = sizes(shape, layout)
    for m in range(pairs):
        if layout.same[m] == m:
            for i in range(n):
                total = 0.0
                for k in range(shape.row[m], shape.row[1:][m]):
                    total += transitions[k] * values[i * width + shape.target[k]]
                future[m * n + i] = total


@inner
def to_indices(layout: GameLayout, scale: Floats, q: Floats) -> None:
    """Overwrite choice values with their indices."""
    for player_state in range(len(scale)):
        base, inverse = q[layout.first[player_state]], 1 / scale[player_state]
        for p in range(layout.first[player_state], layout.first[player_state + 1]):
            q[p] = (q[p] - base) * inverse


@apart
def respond(
    shape: Pattern, layout: GameLayout, problem: Problem, work: Work, index: Floats
) -> None:
    """Fill in Ψ(z), but not its probabilities. A second half of ``index`` is the own policy."""
    n, pairs, states, width = sizes(shape, layout)
    q, others, choice, one = work.image, work.others, layout.choice, np.uint64(1)
    belief, policy = work.belief.probability, work.policy.probability
    shared = len(index) == len(work.image)
    fill(shape, layout, index, work.belief, work.surplus)
    if not shared:
        fill(shape, layout, index[len(q) :], work.policy, work.surplus)
    for p in range(len(q)):
        q[p], policy[p] = 0.0, belief[p] if shared else policy[p]
    for p in range(len(q)):
        shared &= layout.stays[p] == 1
    for i in range(n):
        shared &= problem.discount[i] == problem.discount[0]
    work.header[SHARED] = shared

    if len(layout.rival_choices):
        rival_choices.fill_outcomes(
            layout.rival_choices, layout.first, shape.first, belief, others, work.room
        )
        for m in range(pairs):
            q[choice[m]] += others[m] * problem.payoffs[m]
    else:
        for m in range(pairs):
            before = after = 1.0
            for k in range(m * n, m * n + n):
                others[k] = before
                before *= belief[choice[k]]
            for i in range(n):
                k = m * n + n - one - i
                others[k] *= after
                after *= belief[choice[k]]
                q[choice[k]] += others[k] * problem.payoffs[k]
    size, zeros = np.uint64(lu.factor_size(shape)), work.spare[:states]
    clear(zeros)
    for i in range(one if shared else n):
        weights = work.weights[i * pairs : i * pairs + pairs]
        for m in range(pairs):
            p = choice[m * n + i]
            weights[m] = others[m * n + i] * policy[p] * layout.stays[p]
        if shape.method != BACKWARD:
            factor = work.factor[i * size : i * size + size]
            lu.factorize(shape, weights, problem.transitions, problem.discount[i], factor, zeros)

    for i in range(n):
        for s in range(states):
            player_state = i * states + s
            flow = problem.scale[player_state] * work.surplus[player_state]
            for p in range(layout.first[player_state], layout.first[player_state + one]):
                flow += policy[p] * q[p]
                q[p] = 0.0
            work.values[i * width + s] = flow
        for s in range(width - states):
            work.values[i * width + states + s] = problem.terminal[i * (width - states) + s]
    accumulate(shape, layout, problem, work, work.values, False)
    for i in range(n):
        work.level[i] = work.values[i * width] if layout.relative else 0.0
        for s in range(states):
            work.values[i * width + s] -= work.level[i]

    expect(shape, layout, problem.transitions, work.values, work.future)
    for m in range(pairs):
        like = layout.same[m] * n
        for i in range(n):
            k, p = m * n + i, choice[m * n + i]
            later = problem.discount[i] * layout.stays[p] * work.future[like + i]
            work.worth[k] = problem.payoffs[k] + later
            q[p] += others[k] * work.worth[k]
    if len(layout.rival_choices):
        rival_choices.fill_derivatives(
            layout.rival_choices, layout.first, shape.first, work.worth, work.room
        )
    for k in range(len(others)):
        work.worth[k] *= others[k]
    to_indices(layout, problem.scale, q)
