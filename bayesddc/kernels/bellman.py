"""Choice probabilities and values: the Bellman fixed point, Ψ, and backward induction.

    u   payoffs, one a pair         f   probabilities of the moves       β   the discount factor
    σ   scales, one a state         V   values, one a state              q = u + β f V

``solve`` finds V = E max(q + σε) by Newton's method, or by backward induction where the horizon
is finite. Given a policy P, it finds instead the value of following P, V = Σ P q + σ·surplus(P),
and the best response to that value, which is Ψ(θ, P).

Where no action ends the problem, V is kept as W + level with W = 0 in the first state. The level
grows as 1 / (1 - β), and would take W's digits with it.

Where the discount factor is not one number, the pattern is *discounted*: f holds each move's
probability times its own factor, and β must be exactly 1. A pair's f then sums to less than 1. It
may sum to 1 if all its moves lead to later states, so that every cycle is still discounted.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesddc.kernels import lu
from bayesddc.kernels.jit import Floats, Indices, inner, kernel
from bayesddc.kernels.pattern import BACKWARD, Pattern, unpack
from bayesddc.kernels.shocks import choose

SOLVED, NOT_CONVERGED, BAD_PAYOFF, BAD_LAW, BAD_DISCOUNT, BAD_SCALE, FOLDED = range(7)
STATUS, STEPS, LEVEL = range(3)  # the places in a work array's header
HEADER = 3
LAW_TOLERANCE = 1e-8
MOST_STEPS = 500
_TOLERANCE = 1e-11  # of the Bellman residual, in units of the scale
_ROUNDING = 64 * 2.0**-52


class Work(NamedTuple):
    """What a solve leaves behind for its derivatives: views of one array."""

    header: Floats  # the status, the number of Newton steps, and the level
    policy: Floats  # the probabilities that V values
    surplus: Floats  # and their mean shock
    probability: Floats  # the best response to V
    indices: Floats  # those of ``shocks``
    future: Floats  # f W, one a pair
    relative: Floats  # W, followed by the terminal values
    factor: Floats


@inner
def work_size(shape: Pattern) -> int:
    """The length of a work array."""
    return HEADER + 4 * shape.pairs + 2 * shape.states + shape.terminals + lu.factor_size(shape)


@kernel
def split(shape: Pattern, work: Floats) -> Work:
    """Name the parts of a work array."""
    n, pairs = shape.states, shape.pairs
    probability = HEADER + pairs + n
    relative = probability + 3 * pairs
    factor = relative + n + shape.terminals
    return Work(
        work[:HEADER],
        work[HEADER : HEADER + pairs],
        work[HEADER + pairs : probability],
        work[probability : probability + pairs],
        work[probability + pairs : probability + 2 * pairs],
        work[probability + 2 * pairs : relative],
        work[relative:factor],
        work[factor:],
    )


@kernel
def solve(
    packed: Indices,
    payoffs: Floats,
    transitions: Floats,
    discount: float,
    scale: Floats,
    terminal: Floats,
    start: Floats,
    policy: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return log P by pair, V by state, and the work array, whose first entry is the status.

    ``start`` is a guess at W, or empty. ``policy`` is empty, or holds P by pair and then its
    surplus by state. After a failure log P is minus infinity, so that a sampler rejects the point.
    """
    shape = unpack(packed)
    n = shape.states
    log_p, values = np.empty(shape.pairs), np.empty(n)
    array = np.empty(work_size(shape))
    work = split(shape, array)
    work.header[STEPS] = work.header[LEVEL] = 0.0
    for s in range(n):
        work.relative[s] = start[s] if len(start) and math.isfinite(start[s]) else 0.0
    for s in range(shape.terminals):
        work.relative[n + s] = terminal[s]
    for k in range(len(policy)):
        array[HEADER + k] = policy[k]

    status = _check(shape, payoffs, transitions, discount, scale, terminal)
    if status == SOLVED and shape.method == BACKWARD:
        status = _induct(shape, payoffs, transitions, discount, scale, len(policy) > 0, work, log_p)
    elif status == SOLVED:
        has_policy, zeros = len(policy) > 0, np.zeros(n)
        status = _newton(
            shape, payoffs, transitions, discount, scale, has_policy, work, log_p, values, zeros
        )
    work.header[STATUS] = status
    for s in range(n):
        values[s] = work.relative[s] + work.header[LEVEL] if status == SOLVED else np.nan
    if status != SOLVED:
        for p in range(shape.pairs):
            log_p[p] = -np.inf
    return log_p, values, array


@inner
def _check(
    shape: Pattern,
    payoffs: Floats,
    transitions: Floats,
    discount: float,
    scale: Floats,
    terminal: Floats,
) -> int:
    if not valid_discount(shape, discount):
        return BAD_DISCOUNT
    for s in range(shape.states):
        if not 0 < scale[s] < np.inf:
            return BAD_SCALE
    for s in range(shape.terminals):
        if not abs(terminal[s]) < np.inf:
            return BAD_PAYOFF
    for p in range(shape.pairs):
        if not abs(payoffs[p]) < np.inf:
            return BAD_PAYOFF
    return check_transitions(shape, transitions)


@inner
def valid_discount(shape: Pattern, discount: float) -> bool:
    """Whether a number can be β."""
    if shape.discounted:
        return discount == 1
    return 0 <= discount < (np.inf if shape.method == BACKWARD else 1.0)


@inner
def check_transitions(shape: Pattern, transitions: Floats) -> int:
    """``SOLVED``, or what is wrong with some pair's f."""
    if shape.discounted:
        return _check_discounted(shape, transitions)
    for p in range(shape.pairs):
        total = mass = 0.0
        for m in range(shape.row[p], shape.row[p + 1]):
            total += transitions[m]
            mass += abs(transitions[m])
        # Each state's law may be off by the tolerance, and their product by a multiple of it.
        off = abs(total - 1) + (mass - total)
        if shape.row[p] < shape.row[p + 1] and not off < 32 * LAW_TOLERANCE:
            return BAD_LAW
    return SOLVED


@inner
def _check_discounted(shape: Pattern, transitions: Floats) -> int:
    for s in range(shape.states):
        for p in range(shape.first[s], shape.first[s + 1]):
            total = mass = 0.0
            for m in range(shape.row[p], shape.row[p + 1]):
                total += transitions[m]
                mass += abs(transitions[m])
            if shape.method != BACKWARD and not total < 1:
                for m in range(shape.row[p], shape.row[p + 1]):
                    if total != 1 or shape.target[m] <= s:
                        return BAD_DISCOUNT
            if not mass - total < 32 * LAW_TOLERANCE:
                return BAD_LAW
    return SOLVED


@inner
def _update(
    shape: Pattern,
    s: int,
    payoffs: Floats,
    transitions: Floats,
    discount: float,
    scale: float,
    has_policy: bool,
    work: Work,
    log_p: Floats,
) -> float:
    """State s's best response to W, and its value today: under the policy, if one is given."""
    low, high = np.int64(shape.first[s]), np.int64(shape.first[s + 1])
    followed = 0.0
    for p in range(low, high):
        future = 0.0
        for m in range(shape.row[p], shape.row[p + 1]):
            future += transitions[m] * work.relative[shape.target[m]]
        work.future[p] = future
        work.indices[p] = payoffs[p] + discount * future
        if has_policy:
            followed += work.policy[p] * work.indices[p]
    value, surplus = choose(low, high, shape.shocks, scale, work.indices, log_p, work.probability)  # type: ignore[arg-type]
    if has_policy:
        return followed + scale * work.surplus[s]
    work.surplus[s] = surplus
    for p in range(low, high):
        work.policy[p] = work.probability[p]
    return value


@inner
def _induct(
    shape: Pattern,
    payoffs: Floats,
    transitions: Floats,
    discount: float,
    scale: Floats,
    has_policy: bool,
    work: Work,
    log_p: Floats,
) -> int:
    for s in range(shape.states - 1, -1, -1):
        value = _update(shape, s, payoffs, transitions, discount, scale[s], has_policy, work, log_p)
        if not abs(value) < np.inf:
            return NOT_CONVERGED
        work.relative[s] = value
    return SOLVED


@inner
def _newton(
    shape: Pattern,
    payoffs: Floats,
    transitions: Floats,
    discount: float,
    scale: Floats,
    has_policy: bool,
    work: Work,
    log_p: Floats,
    step: Floats,
    zeros: Floats,
) -> int:
    """Newton's method, which converges from any start. For a given policy one step is exact."""
    n, relative, moved = shape.states, work.relative, np.inf
    for steps in range(MOST_STEPS):
        size = 0.0
        for s in range(n):
            value = _update(
                shape, s, payoffs, transitions, discount, scale[s], has_policy, work, log_p
            )
            step[s] = value - relative[s]
            size = max(size, abs(value) + abs(relative[s]))
        gain = step[0] if shape.relative else 0.0
        converged, total = True, 0.0
        for s in range(n):
            step[s] -= gain
            total += step[s]
            converged &= abs(step[s]) <= _TOLERANCE * scale[s] + _ROUNDING * size
        if not abs(total) < np.inf:
            break
        # After a tiny last step the factors in hand are good for the gradient to eight digits.
        if steps == 0 or not (has_policy or (converged and moved < 1e-8)):
            lu.factorize(shape, work.policy, transitions, discount, work.factor, zeros)
        if converged:
            work.header[STEPS] = steps
            work.header[LEVEL] = gain / (1 - discount) if shape.relative else 0.0
            return SOLVED
        lu.solve(shape, work.factor, step)
        shift = relative[0] + step[0] if shape.relative else 0.0
        moved = 0.0
        for s in range(n):
            relative[s] += step[s] - shift
            moved = max(moved, abs(step[s] - shift) / scale[s])
    return NOT_CONVERGED
