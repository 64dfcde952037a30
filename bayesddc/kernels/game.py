"""Ψ for a game: each player's best response when all follow given probabilities from tomorrow on.

The market's ``Pattern`` has a pair for each state and *profile* of actions. A *seat* is a player in
a state, numbered player by player, and a *choice* is a seat with an allowed action. A *play* is a
market pair seen by one player: play m·N + i is player i's in pair m.

    z   indices, one a choice: its value less that of its seat's first, over the scale
    o   the rivals' chance of their part of a profile, one a play
    Q = u + β f V,      q = Σ o Q,      V = Σ P q + σ·surplus(P),      Ψ(z) = the indices of q

After an action that ends a player's problem, its f V is zero. The market goes on. A symmetric
game has one player, and its o comes from ``rival_choices``.

``numbers`` holds u by play, f by move, β by player, σ by seat, and the terminal values by player.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesddc.kernels import lu, rival_choices
from bayesddc.kernels.bellman import (
    BAD_DISCOUNT,
    BAD_PAYOFF,
    BAD_SCALE,
    SOLVED,
    check_moves,
)
from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel
from bayesddc.kernels.pattern import BACKWARD, Pattern, unpack
from bayesddc.kernels.shocks import choose

STATUS, STEPS, SHARED, SETTLED, REACHED = range(5)  # the places in a work array's header


class Roster(NamedTuple):
    """Who chooses what in each of the market's pairs."""

    players: int
    relative: bool  # whether values are kept relative to the first state's
    first: Indices  # each seat's first choice
    choice: Indices  # of each play
    same: Indices  # for each pair, the first one whose moves are the same
    rival_choices: Indices  # empty, unless the game is symmetric
    stays: Indices  # for each choice, 1 unless it ends the problem


class Numbers(NamedTuple):
    """Views of the primitives."""

    payoffs: Floats
    moves: Floats
    discount: Floats
    scale: Floats
    terminal: Floats


class Choices(NamedTuple):
    """Indices with their probabilities, as ``shocks`` takes them."""

    gaps: Floats
    log_p: Floats
    probability: Floats


class Work(NamedTuple):
    """What Ψ leaves behind for its derivatives: views of one array."""

    header: Floats
    image: Floats  # Ψ(z)
    response: Choices  # at Ψ(z)
    belief: Choices  # at z
    own: Choices  # what each player does itself from tomorrow on
    surplus: Floats
    level: Floats  # by player
    values: Floats  # by player: V less the level, and then the terminal values
    others: Floats  # o
    worth: Floats  # o Q
    future: Floats  # f V, in the plays of each pair that is its own ``same``
    weights: Floats  # by player and pair: its chance, or zero if the player leaves
    spare: Floats  # scratch space: three rows by choice, and then one each by value and by play
    factor: Floats
    room: Floats  # see ``rival_choices``


def pack(roster: Roster, market: Indices) -> Indices:
    """One array for the kernels, from a roster and a packed pattern."""
    header = [roster.players, roster.relative, len(market), len(roster.rival_choices)]
    return np.concatenate([header, market, *roster[2:]], dtype=np.uint32, casting="unsafe")


@kernel
def views(packed: Indices, numbers: Floats, array: Floats) -> tuple[Pattern, Roster, Numbers, Work]:
    """Name the parts of a packed game, of its numbers and of a work array."""
    first = 4 + np.int64(packed[2])
    shape, n = unpack(packed[4:first]), np.int64(packed[0])
    player_states, plays = n * shape.states, n * shape.pairs
    choice = first + player_states + 1
    rivals = choice + plays + shape.pairs
    stays = rivals + np.int64(packed[3])
    roster = Roster(
        n,  # type: ignore[arg-type]
        packed[1] == 1,
        packed[first:choice],
        packed[choice : choice + plays],
        packed[choice + plays : rivals],
        packed[rivals:stays],
        packed[stays:],
    )
    discount = plays + len(shape.target)
    given = Numbers(
        numbers[:plays],
        numbers[plays:discount],
        numbers[discount : discount + n],
        numbers[discount + n : discount + n + player_states],
        numbers[discount + n + player_states :],
    )
    c = len(roster.stays)
    rest = array[5:]
    level = 10 * c + player_states
    others = level + n + player_states + n * shape.terminals
    factor = others + 5 * plays + 3 * c + player_states + n * shape.terminals
    room = factor + n * lu.factor_size(shape)
    work = Work(
        array[:5],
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
    return shape, roster, given, work


@kernel
def new_work(packed: Indices) -> Floats:
    """An empty work array."""
    shape, roster, _, _ = views(packed, np.empty(0), np.empty(0))
    each = 1 + 3 * shape.states + 2 * shape.terminals + 5 * shape.pairs + lu.factor_size(shape)
    room = rival_choices.room_size(roster.rival_choices, len(roster.stays), shape.pairs)
    array = np.empty(5 + 13 * len(roster.stays) + roster.players * each + room)
    for k in range(5):
        array[k] = 0.0
    return array


@kernel
def outputs(
    packed: Indices, numbers: Floats, array: Floats
) -> tuple[Floats, float, Floats, Floats]:
    """The moves, the first player's discount factor, the scales, and V by seat."""
    shape, roster, given, work = views(packed, numbers, array)
    values = np.full(len(given.scale), np.nan)
    for i in range(roster.players if work.header[STATUS] == SOLVED else 0):
        for s in range(shape.states):
            relative = work.values[i * (shape.states + shape.terminals) + s]
            values[i * shape.states + s] = work.level[i] + relative
    return given.moves, given.discount[0], given.scale, values


@inner
def sizes(shape: Pattern, roster: Roster) -> tuple[Any, Any, Any, Any]:
    """The players, the market's pairs, its states, and those with the terminal ones.

    They are unsigned, which spares the inner loops a test for negative indices.
    """
    states, width = np.uint64(shape.states), np.uint64(shape.states + shape.terminals)
    return np.uint64(roster.players), np.uint64(shape.pairs), states, width


@inner
def clear(x: Floats) -> None:
    """Fill with zeros."""
    for k in range(len(x)):
        x[k] = 0.0


@inner
def check(shape: Pattern, given: Numbers) -> int:
    """``SOLVED``, or what is wrong with the primitives."""
    for discount in given.discount:
        if not 0 <= discount < (np.inf if shape.method == BACKWARD else 1.0):
            return BAD_DISCOUNT
    for scale in given.scale:
        if not 0 < scale < np.inf:
            return BAD_SCALE
    total = 0.0
    for payoff in given.payoffs:
        total += 0 * payoff
    for payoff in given.terminal:
        total += 0 * payoff
    if total != 0:
        return BAD_PAYOFF
    return check_moves(shape, given.moves, given.discount[0])


@apart
def fill(shape: Pattern, roster: Roster, index: Floats, choices: Choices, surplus: Floats) -> None:
    """The probabilities at some indices, and each seat's mean shock."""
    for p in range(len(choices.gaps)):
        choices.gaps[p] = index[p]
    for seat in range(len(surplus)):
        low, high = np.int64(roster.first[seat]), np.int64(roster.first[seat + 1])
        surplus[seat] = choose(
            low,  # type: ignore[arg-type]
            high,  # type: ignore[arg-type]
            shape.probit,
            1.0,
            choices.gaps,
            choices.log_p,
            choices.probability,
        )[1]


@apart
def accumulate(
    shape: Pattern, roster: Roster, given: Numbers, work: Work, flows: Floats, transposed: bool
) -> None:
    """Overwrite each player's flows x with (I - βF)⁻¹ x, or the same with the transpose."""
    size, width = lu.factor_size(shape), shape.states + shape.terminals
    for i in range(roster.players):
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
                weight = given.discount[i] * work.weights[own * shape.pairs + m]
                for k in range(shape.row[m], shape.row[m + 1]):
                    if transposed:
                        x[shape.target[k]] += weight * given.moves[k] * x[s]
                    else:
                        x[s] += weight * given.moves[k] * x[shape.target[k]]


@inner
def expect(shape: Pattern, roster: Roster, moves: Floats, values: Floats, future: Floats) -> None:
    """f V, in the plays of each pair that is its own ``same``."""
    n, pairs, _, width = sizes(shape, roster)
    for m in range(pairs):
        if roster.same[m] == m:
            for i in range(n):
                total = 0.0
                for k in range(shape.row[m], shape.row[1:][m]):
                    total += moves[k] * values[i * width + shape.target[k]]
                future[m * n + i] = total


@inner
def to_indices(roster: Roster, scale: Floats, q: Floats) -> None:
    """Overwrite choice values with their indices."""
    for seat in range(len(scale)):
        base, inverse = q[roster.first[seat]], 1 / scale[seat]
        for p in range(roster.first[seat], roster.first[seat + 1]):
            q[p] = (q[p] - base) * inverse


@apart
def respond(shape: Pattern, roster: Roster, given: Numbers, work: Work, index: Floats) -> None:
    """Fill in Ψ(z), but not its probabilities. A second half of ``index`` is the own policy."""
    n, pairs, states, width = sizes(shape, roster)
    q, others, choice, one = work.image, work.others, roster.choice, np.uint64(1)
    belief, policy, shared = (
        work.belief.probability,
        work.own.probability,
        len(index) == len(work.image),
    )
    fill(shape, roster, index, work.belief, work.surplus)
    if not shared:
        fill(shape, roster, index[len(q) :], work.own, work.surplus)
    for p in range(len(q)):
        q[p], policy[p] = 0.0, belief[p] if shared else policy[p]
    for p in range(len(q)):
        shared &= roster.stays[p] == 1
    for i in range(n):
        shared &= given.discount[i] == given.discount[0]
    work.header[SHARED] = shared

    if len(roster.rival_choices):
        rival_choices.weigh(
            roster.rival_choices, roster.first, shape.first, belief, others, work.room
        )
        for m in range(pairs):
            q[choice[m]] += others[m] * given.payoffs[m]
    for m in range(pairs - pairs if len(roster.rival_choices) else pairs):
        before = after = 1.0
        for k in range(m * n, m * n + n):
            others[k] = before
            before *= belief[choice[k]]
        for i in range(n):
            k = m * n + n - one - i
            others[k] *= after
            after *= belief[choice[k]]
            q[choice[k]] += others[k] * given.payoffs[k]
    size, zeros = np.uint64(lu.factor_size(shape)), work.spare[:states]
    clear(zeros)
    for i in range(one if shared else n):
        weights = work.weights[i * pairs : i * pairs + pairs]
        for m in range(pairs):
            p = choice[m * n + i]
            weights[m] = others[m * n + i] * policy[p] * roster.stays[p]
        if shape.method != BACKWARD:
            factor = work.factor[i * size : i * size + size]
            lu.factorize(shape, weights, given.moves, given.discount[i], factor, zeros)

    for i in range(n):
        for s in range(states):
            seat = i * states + s
            flow = given.scale[seat] * work.surplus[seat]
            for p in range(roster.first[seat], roster.first[seat + one]):
                flow += policy[p] * q[p]
                q[p] = 0.0
            work.values[i * width + s] = flow
        for s in range(width - states):
            work.values[i * width + states + s] = given.terminal[i * (width - states) + s]
    accumulate(shape, roster, given, work, work.values, False)
    for i in range(n):
        work.level[i] = work.values[i * width] if roster.relative else 0.0
        for s in range(states):
            work.values[i * width + s] -= work.level[i]

    expect(shape, roster, given.moves, work.values, work.future)
    for m in range(pairs):
        like = roster.same[m] * n
        for i in range(n):
            k, p = m * n + i, choice[m * n + i]
            later = given.discount[i] * roster.stays[p] * work.future[like + i]
            work.worth[k] = given.payoffs[k] + later
            q[p] += others[k] * work.worth[k]
    if len(roster.rival_choices):
        rival_choices.tilt(roster.rival_choices, roster.first, shape.first, work.worth, work.room)
    for k in range(len(others)):
        work.worth[k] *= others[k]
    to_indices(roster, given.scale, q)
