"""The ξ at which a durable good's sales equal its shares, and the implicit gradient.

Each step adds log(shares / sales) to ξ, as Berry, Levinsohn and Pakes do, and moves Ω with it. The
steps are accelerated by Anderson's method, and so is the transposed system for the gradient.
See ``adoption`` for the model.

``plan`` holds the numbers of kinds of consumer, of terms in Ω and in q, whether buyers leave the
pool, the number of markets, each market's first period, and each period's first product.
``numbers`` are quality and purchase by kind and product, and β. ``known`` are the kinds' weights
and the log shares. A *start* has, market by market, ξ plus the mean of quality and purchase,
then Ω, then the series of K. The work array is a status, the number of sweeps, and such a start.
"""

import math

import numpy as np

from bayesddc.kernels.adoption import Market, State, add, derivatives_in_y, new_state, pull, sweep
from bayesddc.kernels.bellman import BAD_DISCOUNT, NOT_CONVERGED, SOLVED, STATUS, STEPS
from bayesddc.kernels.jit import Floats, Indices, inner, kernel

MOST_SWEEPS = 400
_MEMORY = 30
_TOLERANCE = 1e-10


@kernel
def market_of(plan: Indices, numbers: Floats, known: Floats, m: int) -> tuple[Market, State, int]:
    """One market, an empty state for it, and the number of its first product."""
    kinds, firsts = np.int64(plan[0]), plan[6 + np.int64(plan[4]) :]
    first = firsts[np.int64(plan[5 + m]) : np.int64(plan[6 + m]) + 1].astype(np.int64)
    low, n = first[0], first[-1] - first[0]
    both, total = np.empty((2, kinds, n)), len(known) - kinds
    for row in range(2 * kinds):
        for k in range(n):
            both[row // kinds, row % kinds, k] = numbers[row * total + low + k]
    for t in range(len(first)):
        first[t] -= low
    market = Market(first, known[:kinds], both[0], both[1], numbers[-1], plan[3] == 1)
    return market, new_state(market, np.int64(plan[1]), np.int64(plan[2])), low  # type: ignore[arg-type]


@inner
def _copy(target: Floats, source: Floats) -> None:
    for k in range(len(target)):
        target[k] = source[k]


@inner
def _largest(numbers: Floats) -> float:
    """The largest size, or NaN."""
    most = total = 0.0
    for number in numbers:
        most, total = max(most, abs(number)), total + number
    return most + 0 * total


@kernel
def _accelerate(x: Floats, step: Floats, memory: Floats, count: int) -> int:
    """Move x. ``memory`` holds the last step and arrival, then ``count`` - 1 changes in each.

    The changes in the steps are kept orthonormal, so the least-squares mixture is a product.
    """
    steps, arrivals, used = memory[0], memory[1], max(count - 1, 0) % _MEMORY
    add(x, 1.0, step)
    if count:
        new, moved = steps[1 + used], arrivals[1 + used]
        for k in range(len(x)):
            new[k], moved[k] = step[k] - steps[0, k], x[k] - arrivals[0, k]
        before = np.dot(new, new)
        for k in range(1, 1 + used):
            part = np.dot(steps[k], new)
            add(new, -part, steps[k])
            add(moved, -part, arrivals[k])
        if np.dot(new, new) > 1e-14 * before:
            factor, used = 1 / math.sqrt(np.dot(new, new)), used + 1
            for k in range(len(x)):
                new[k], moved[k] = factor * new[k], factor * moved[k]
        else:
            used = 0
    _copy(steps[0], step)
    _copy(arrivals[0], x)
    for k in range(1, 1 + used):
        add(x, -np.dot(steps[k], step), arrivals[k])
    return used + 1


@kernel
def _step(market: Market, state: State, x: Floats, log_shares: Floats, step: Floats) -> None:
    n, (kinds, periods) = len(state.sales), state.inclusive.shape
    for k in range(n):
        gap = log_shares[k] - math.log(state.sales[k]) if len(log_shares) else 0.0
        step[k] = gap / state.mean_slope[k]
    for i in range(kinds):
        for t in range(periods):
            total = state.inclusive[i, t] - x[n + i * periods + t]
            for k in range(market.first[t], market.first[t + 1]):
                total += state.choice[i, k] * state.slope[i, k] * step[k]
            step[n + i * periods + t] = total


@kernel
def solve_market(market: Market, state: State, x: Floats, log_shares: Floats) -> int:
    """Solve for x in place, or for Ω alone if there are no shares. Return the sweeps, or 0."""
    step, memory = np.zeros(len(x)), np.empty((2, _MEMORY + 1, len(x)))
    best, best_step, series = x.copy(), step.copy(), state.series.reshape(-1)
    best_series, least, damping, count, fresh = series.copy(), np.inf, 1.0, 0, True
    for sweeps in range(1, MOST_SWEEPS + 1):
        size, before = np.nan, series.copy()
        if sweep(market, state, x, fresh):
            _step(market, state, x, log_shares, step)
            size = _largest(step)
        if size < _TOLERANCE:
            add(before, -1.0, series)  # a sweep finds K only roughly, if it starts far away
            if _largest(before) < 1e-7:
                return sweeps
            continue
        fresh = not size < 10 * least
        if fresh:  # back to the best point, for a shorter and plain step
            if least == np.inf or damping < 1e-3:
                break
            damping, count = damping / 2, 0
            _copy(series, best_series)
            _copy(x, best)
            add(x, damping * min(1.0, 2 / least), best_step)
            continue
        if size < least:
            least, damping = size, min(2 * damping, 1.0)
            _copy(best, x)
            _copy(best_step, step)
            _copy(best_series, series)
        if size > 2:
            count = 0
            add(x, 2 / size, step)
        else:
            count = _accelerate(x, step, memory, count)
    return 0


@kernel
def unknowns(market: Market, state: State, start: Floats, sign: float) -> Floats:
    """x from a market's part of a start, or with a ``sign`` of 1 the reverse."""
    x, n = start[: len(state.sales) + state.inclusive.size].copy(), len(state.sales)
    for i in range(len(market.weights)):
        add(x[:n], sign * market.weights[i], market.quality[i])
        add(x[:n], sign * market.weights[i], market.purchase[i])
    return x


@kernel
def solve(plan: Indices, numbers: Floats, known: Floats, start: Floats) -> tuple[Floats, Floats]:
    """ξ and the work array. After a failure ξ is NaN, so that nothing can use it."""
    log_shares, at = known[np.int64(plan[0]) :], 0
    xi, work = np.full(len(log_shares), np.nan), np.zeros(2 + len(start))
    work[STATUS] = SOLVED if 0 <= numbers[-1] < 1 else BAD_DISCOUNT
    for m in range(np.int64(plan[4]) if work[STATUS] == SOLVED else 0):
        market, state, low = market_of(plan, numbers, known, m)
        x, series = unknowns(market, state, start[at:], -1.0), state.series.reshape(-1)
        n = len(state.sales)
        _copy(series, start[at + len(x) :])
        sweeps = solve_market(market, state, x, log_shares[low : low + n])
        if not sweeps:
            work[STATUS] = NOT_CONVERGED
            return np.full(len(xi), np.nan), work
        _copy(xi[low : low + n], x)
        _copy(work[2 + at : 2 + at + len(x)], unknowns(market, state, x, 1.0))
        _copy(work[2 + at + len(x) : 2 + at + len(x) + len(series)], series)
        work[STEPS] += sweeps
        at += len(x) + len(series)
    return xi, work


@kernel
def gradient(plan: Indices, numbers: Floats, known: Floats, work: Floats, by_xi: Floats) -> Floats:
    """The gradient in the numbers. It is NaN after a failure, or if it does not converge."""
    result, at = np.zeros(len(numbers)), 2
    for m in range(np.int64(plan[4])):
        market, state, low = market_of(plan, numbers, known, m)
        x, series = unknowns(market, state, work[at:], -1.0), state.series.reshape(-1)
        _copy(series, work[at + len(x) :])
        at += len(x) + len(series)
        n, (kinds, periods) = len(state.sales), state.inclusive.shape
        if work[STATUS] != SOLVED or not sweep(market, state, x, work[STATUS] == SOLVED):
            return np.full(len(numbers), np.nan)
        (now, ahead), out = derivatives_in_y(state, x), np.empty((kinds, 2, n))
        adjoint, memory, count = np.zeros(len(x)), np.empty((2, _MEMORY + 1, len(x))), 0
        for sweeps in range(MOST_SWEEPS + 1):
            step, by_beta = pull(market, state, x, now, ahead, adjoint, out)
            add(step[:n], 1.0, by_xi[low : low + n])
            for i in range(kinds):
                for t in range(periods):
                    for k in range(market.first[t], market.first[t + 1]):
                        step[k] += (
                            state.choice[i, k] * state.slope[i, k] * step[n + i * periods + t]
                        )
            for k in range(n):
                step[k] /= state.mean_slope[k]
            if _largest(step) <= 1e-9 * _largest(adjoint):
                break
            if sweeps == MOST_SWEEPS:
                return np.full(len(numbers), np.nan)
            count = _accelerate(adjoint, step, memory, count)
        result[-1] += by_beta
        for row in range(2 * kinds):
            first = row * len(by_xi) + low
            _copy(result[first : first + n], out[row % kinds, row // kinds])
    return result
