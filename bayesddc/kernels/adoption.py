"""One market's sales of a durable good, given guesses at ξ and Ω, and their derivatives.

Axes: i is a kind of consumer, n a product in a period, t a period, and f a holding.

    q = quality + ξ                      a product's lifetime value
    K(q, Ω) = (1 - β) q + β E log(exp Ω' + exp K(q, Ω'))       the value of keeping it
    u = purchase + K(q, Ω)               that of buying it; purchase + q if buyers then leave
    Ω = log Σ exp u                      the inclusive value, with  Ω' = a + b Ω + s ε

The law of Ω is the least-squares fit to the guess. With y = Ω - its mean, K is a Chebyshev series
in asinh(y / 2), found by collocation with Gauss and Hermite's rule. Holding 0 is nothing, with
q = 0. The others are Chebyshev points on the range of q, and buyers are spread over them by the
weights of interpolation.

The unknowns x are ξ and then Ω. The residuals are log(shares / sales) and log Σ exp u - Ω.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, apart, inner, kernel

_SHOCKS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_UNIT, _STRETCH = 2.0, 2.5
REACH = _UNIT * math.sinh(_STRETCH)  # beyond this y, K is taken to be flat


class Market(NamedTuple):
    """One market's data. The products of period t are from ``first[t]`` to ``first[t + 1]``."""

    first: Indices
    weights: Floats  # i
    quality: Floats  # i, n
    purchase: Floats  # i, n
    discount: float
    depletes: bool


class State(NamedTuple):
    """What a sweep leaves. The axis g is a term of a series, and h a collocation point's shock."""

    series: Floats  # i, f, g: of K less the mean of Ω
    inverse: Floats  # i, f, g, g: of the collocation's Jacobian
    law: Floats  # i: the mean of Ω, a, b, s, and the middle and half the range of q
    points: Floats  # y and then each term, by collocation point
    levels: Floats  # the holdings' places, and then the matrix from values at them to a series
    ahead: Floats  # i, h: y'
    terms_ahead: Floats  # i, h, g
    hazard_ahead: Floats  # i, f, h
    value_ahead: Floats  # i, f, h
    terms_now: Floats  # i, t, g
    keep: Floats  # i, t, f: K
    hazard: Floats  # i, t, f
    held: Floats  # i, t, f
    inclusive: Floats  # i, t
    terms: Floats  # i, g, n: of q
    d_terms: Floats
    choice: Floats  # i, n: given a purchase
    slope: Floats  # i, n: du/dq
    sales: Floats  # n
    mean_slope: Floats  # n


@kernel
def new_state(market: Market, size: int, grades: int) -> State:
    """An empty state, for series of ``size`` terms in Ω and ``grades`` in q (0 if buyers leave)."""
    kinds, n = market.quality.shape
    periods, holdings, shocks = len(market.first) - 1, grades + 1, size * len(_SHOCKS)
    points, levels = np.empty((size, size + 1)), np.empty((grades + 1, grades))
    for h in range(size):
        angle = math.pi * (h + 0.5) / size
        points[h, 0] = _UNIT * math.sinh(_STRETCH * math.cos(angle))
        for g in range(size):
            points[h, 1 + g] = math.cos(g * angle)
    for f in range(grades):
        angle = math.pi * (f + 0.5) / grades
        levels[0, f] = math.cos(angle)
        for g in range(grades):
            levels[1 + g, f] = math.cos(g * angle) * min(g + 1, 2) / grades
    return State(
        np.zeros((kinds, holdings, size)),
        np.zeros((kinds, holdings, size, size)),
        np.zeros((kinds, 6)),
        points,
        levels,
        np.zeros((kinds, shocks)),
        np.zeros((kinds, shocks, size)),
        np.zeros((kinds, holdings, shocks)),
        np.zeros((kinds, holdings, shocks)),
        np.zeros((kinds, periods, size)),
        np.zeros((kinds, periods, holdings)),
        np.zeros((kinds, periods, holdings)),
        np.zeros((kinds, periods + 1, holdings)),
        np.zeros((kinds, periods)),
        np.zeros((kinds, grades, n)),
        np.zeros((kinds, grades, n)),
        np.zeros((kinds, n)),
        np.zeros((kinds, n)),
        np.zeros(n),
        np.zeros(n),
    )


@inner
def dot(a: Floats, b: Floats) -> float:
    """The inner product, in two sums that do not wait for one another."""
    even, odd = a[len(a) - 1] * b[len(a) - 1] * (len(a) % 2), 0.0
    for k in range(len(a) // 2):
        even += a[np.uint64(2 * k)] * b[np.uint64(2 * k)]
        odd += a[np.uint64(2 * k + 1)] * b[np.uint64(2 * k + 1)]
    return even + odd


@inner
def add(total: Floats, factor: float, more: Floats) -> None:
    """Add a multiple of ``more`` to ``total``, in place."""
    for k in range(len(total)):
        total[k] += factor * more[k]


@inner
def _terms(y: float, terms: Floats) -> None:
    x = math.asinh(min(max(y, -REACH), REACH) / _UNIT) / _STRETCH
    before, now = x, 1.0
    for g in range(len(terms)):
        terms[g] = now
        before, now = now, 2 * x * now - before


@apart
def series_slope(y: float, terms: Floats, series: Floats) -> float:
    """A series' derivative in y, from its terms there."""
    before, now, total = 0.0, 1.0, 0.0
    for g in range(1, len(series)):
        total += g * now * series[g]
        before, now = now, 2 * terms[1] * now - before
    return total / (_STRETCH * math.hypot(_UNIT, y)) if abs(y) < REACH else 0.0


@apart
def regression(omega: Floats) -> tuple[float, float, float]:
    """The means of today's and tomorrow's values, and the sum of today's squares about theirs."""
    n, today, tomorrow, squares = max(len(omega) - 1, 1), 0.0, 0.0, 1e-12
    for t in range(len(omega) - 1):
        today += omega[t] / n
        tomorrow += omega[t + 1] / n
    for t in range(len(omega) - 1):
        squares += (omega[t] - today) ** 2
    return today, tomorrow, squares


@inner
def _fit_law(omega: Floats, law: Floats) -> None:
    today, tomorrow, squares = regression(omega)
    mean, b, variance = omega[0] / len(omega), 0.0, 1e-12
    for t in range(1, len(omega)):
        mean += omega[t] / len(omega)
        b += (omega[t - 1] - today) * (omega[t] - tomorrow) / squares
    for t in range(1, len(omega)):
        variance += (omega[t] - tomorrow - b * (omega[t - 1] - today)) ** 2 / (len(omega) - 1)
    law[0], law[1], law[2], law[3] = mean, tomorrow - mean - b * (today - mean), b, variance**0.5


@apart
def _invert(a: Floats, swaps: Floats) -> None:
    """Invert in place, by Gauss and Jordan. These matrices are too small to repay LAPACK."""
    n = len(a)
    for k in range(n):
        best = k
        for row in range(k + 1, n):
            best = row if abs(a[row, k]) > abs(a[best, k]) else best
        swaps[k], pivot = best, 1 / a[best, k]
        a[best, k] = 1.0
        for j in range(n):
            a[best, j], a[k, j] = a[k, j], a[best, j] * pivot
        for row in range(n):
            if row != k:
                factor, a[row, k] = a[row, k], 0.0
                add(a[row], -factor, a[k])
    for k in range(n - 1, -1, -1):
        best = int(swaps[k])
        for row in range(n):
            a[row, k], a[row, best] = a[row, best], a[row, k]


@inner
def holding(state: State, i: int, f: int) -> float:
    """A holding's q, less the mean of Ω."""
    law = state.law[i]
    return (law[4] + law[5] * state.levels[0, f - 1] if f else 0.0) - law[0]


@apart
def _collocate(state: State, i: int, f: int, beta: float, fresh: bool, gaps: Floats) -> bool:
    """Newton's method, from the last series. It keeps an inverse for as long as that serves."""
    series, inverse, terms = state.series[i, f], state.inverse[i, f], state.terms_ahead[i]
    hazard, value, flow = state.hazard_ahead[i, f], state.value_ahead[i, f], holding(state, i, f)
    first = last = np.inf
    for count in range(60):
        size = 0.0
        for point in range(len(series)):
            gap = (1 - beta) * flow - dot(state.points[point, 1:], series)
            for k in range(len(_SHOCKS)):
                h = point * len(_SHOCKS) + k
                y, keep = state.ahead[i, h], dot(terms[h], series)
                odds = math.exp(-abs(y - keep))
                value[h] = max(y, keep) + math.log(1 + odds)
                hazard[h] = (1.0 if y > keep else odds) / (1 + odds)
                gap += beta * _WEIGHTS[k] * value[h]
            gaps[point] = gap
            size += abs(gap)
        if not size < np.inf:
            return False
        if fresh or (size > 0.03 * last and size > 1e-11):
            for point in range(len(series)):
                for g in range(len(series)):
                    inverse[point, g] = state.points[point, 1 + g]
                for k in range(len(_SHOCKS)):
                    h = point * len(_SHOCKS) + k
                    add(inverse[point], -beta * _WEIGHTS[k] * (1 - hazard[h]), terms[h])
            _invert(inverse, gaps[len(series) :])
        for g in range(len(series)):
            series[g] += dot(inverse[g], gaps)
        first, last, fresh = size if count == 0 else first, size, False
        if size < max(1e-10, min(0.01 * first, 0.1)):
            return True
    return False


@apart
def _place_holdings(state: State, i: int, quality: Floats, xi: Floats) -> None:
    low, high, terms, d_terms = np.inf, -np.inf, state.terms[i], state.d_terms[i]
    for n in range(len(quality)):
        low, high = min(low, quality[n] + xi[n]), max(high, quality[n] + xi[n])
    middle, half = (low + high) / 2, (high - low) / 2 + 0.01
    state.law[i, 4], state.law[i, 5] = middle, half
    for n in range(len(quality)):
        terms[0, n], terms[1, n] = 1.0, (quality[n] + xi[n] - middle) / half
        d_terms[1, n] = 1 / half
    for g in range(2, len(terms)):
        x, one, two, new = terms[1], terms[g - 1], terms[g - 2], terms[g]
        for n in range(len(x)):
            new[n] = 2 * x[n] * one[n] - two[n]
        d_one, d_two, new = d_terms[g - 1], d_terms[g - 2], d_terms[g]
        for n in range(len(x)):
            new[n] = 2 * (x[n] * d_one[n] + one[n] / half) - d_two[n]


@apart
def _sell(market: Market, state: State, i: int, t: int, xi: Floats) -> None:
    low, high, grades = market.first[t], market.first[t + 1], state.terms.shape[1]
    u, slope, keep = state.choice[i, low:high], state.slope[i, low:high], state.keep[i, t]
    for n in range(len(u)):
        own = 0.0 if grades else market.quality[i, low + n] + xi[low + n]
        u[n], slope[n] = market.purchase[i, low + n] + own, 0.0 if grades else 1.0
    for g in range(grades):
        coefficient = dot(state.levels[1 + g], keep[1:])
        add(u, coefficient, state.terms[i, g, low:high])
        add(slope, coefficient, state.d_terms[i, g, low:high])
    largest, total, buyers = -np.inf, 0.0, 0.0
    for n in range(len(u)):
        largest = max(largest, u[n])
    for n in range(len(u)):
        u[n] = math.exp(u[n] - largest)
        total += u[n]
    state.inclusive[i, t] = largest + math.log(total)
    for f in range(grades + 1):
        state.hazard[i, t, f] = 1 / (1 + math.exp(keep[f] - state.inclusive[i, t]))
        leaving = state.held[i, t, f] * state.hazard[i, t, f]
        state.held[i, t + 1, f] = state.held[i, t, f] - leaving * market.depletes
        buyers += leaving
    for n in range(len(u)):
        u[n] *= 1 / total
        state.sales[low + n] += market.weights[i] * buyers * u[n]
        state.mean_slope[low + n] += market.weights[i] * buyers * u[n] * slope[n]
    for g in range(grades):
        moment = buyers * dot(u, state.terms[i, g, low:high])
        add(state.held[i, t + 1, 1:], moment, state.levels[1 + g])


@kernel
def sweep(market: Market, state: State, x: Floats, fresh: bool) -> bool:
    """Fill the state, and say whether every K was found. ``fresh`` renews the inverses."""
    kinds, n = market.quality.shape
    periods, holdings, size = len(market.first) - 1, state.series.shape[1], state.series.shape[2]
    gaps = np.empty(2 * size)
    for k in range(n):
        state.sales[k] = state.mean_slope[k] = 0.0
    for i in range(kinds):
        omega, law = x[n + i * periods : n + (i + 1) * periods], state.law[i]
        _fit_law(omega, law)
        if holdings > 1:
            _place_holdings(state, i, market.quality[i], x)
        for h in range(state.ahead.shape[1]):
            point, shock = state.points[h // len(_SHOCKS), 0], _SHOCKS[h % len(_SHOCKS)]
            state.ahead[i, h] = law[1] + law[2] * point + law[3] * shock
            _terms(state.ahead[i, h], state.terms_ahead[i, h])
        for f in range(holdings):
            if not _collocate(state, i, f, market.discount, fresh, gaps):
                return False
        state.held[i, 0, 0] = 1.0
        for t in range(periods):
            _terms(omega[t] - law[0], state.terms_now[i, t])
            for f in range(holdings):
                state.keep[i, t, f] = law[0] + dot(state.terms_now[i, t], state.series[i, f])
            _sell(market, state, i, t, x)
    for k in range(n):
        # It only sizes the next step. The true slope is never below 1 - β.
        state.mean_slope[k] = max(state.mean_slope[k] / state.sales[k], 1 - market.discount)
    return True


@kernel
def derivatives_in_y(state: State, x: Floats) -> tuple[Floats, Floats]:
    """dK/dy today, by i, t and f; and each weighted value's slope in y', by i, f and h."""
    now, ahead, n = np.empty_like(state.keep), np.empty_like(state.value_ahead), len(state.sales)
    kinds, periods, holdings = now.shape
    for i in range(kinds):
        for f in range(holdings):
            series = state.series[i, f]
            for t in range(periods):
                y = x[n + i * periods + t] - state.law[i, 0]
                now[i, t, f] = series_slope(y, state.terms_now[i, t], series)
            for h in range(ahead.shape[2]):
                kept = series_slope(state.ahead[i, h], state.terms_ahead[i, h], series)
                hazard = state.hazard_ahead[i, f, h]
                ahead[i, f, h] = _WEIGHTS[h % len(_SHOCKS)] * (hazard + (1 - hazard) * kept)
    return now, ahead


@apart
def _pull_sales(
    market: Market, state: State, i: int, t: int, by: Floats, out: Floats, scratch: Floats
) -> None:
    """One period backwards. ``scratch`` has the gradients in the holdings and in K."""
    low, high, grades = market.first[t], market.first[t + 1], state.terms.shape[1]
    by_held, by_keep = scratch[0], scratch[1]
    choice, by_q, by_u = state.choice[i, low:high], out[0, low:high], out[1, low:high]
    held, hazard = state.held[i, t], state.hazard[i, t]
    for n in range(len(choice)):
        by_u[n], by_q[n] = -market.weights[i] * by[low + n] / state.sales[low + n], 0.0
    for g in range(grades):
        by_moment = dot(state.levels[1 + g], by_held[1:])
        add(by_u, by_moment, state.terms[i, g, low:high])
        add(by_q, by_moment, state.d_terms[i, g, low:high])
    buyers, by_buyers = dot(held, hazard), dot(choice, by_u)
    by_omega = by[len(state.sales) + i * state.keep.shape[1] + t]
    for f in range(grades + 1):
        gain = by_buyers - market.depletes * by_held[f]
        by_keep[f] = -held[f] * gain * hazard[f] * (1 - hazard[f])
        by_held[f] += hazard[f] * gain
        by_omega -= by_keep[f]
    for n in range(len(choice)):
        by_u[n] = choice[n] * (buyers * (by_u[n] - by_buyers) + by_omega)
        by_q[n] = choice[n] * buyers * by_q[n] + by_u[n] * state.slope[i, low + n]
    for g in range(grades):
        add(by_keep[1:], dot(by_u, state.terms[i, g, low:high]), state.levels[1 + g])


@kernel
def pull(
    market: Market, state: State, x: Floats, now: Floats, ahead: Floats, by: Floats, out: Floats
) -> tuple[Floats, float]:
    """The gradient in x and in β of ``by`` · residuals. ``out[i]`` gets the two payoffs'."""
    kinds, n = market.quality.shape
    periods, holdings, size = len(market.first) - 1, state.series.shape[1], state.series.shape[2]
    result, by_beta, beta = np.zeros(len(x)), 0.0, market.discount
    for i in range(kinds):
        scratch, by_series = np.zeros((2, holdings)), np.zeros((holdings, size))
        start, law, by_law = n + i * periods, state.law[i], np.zeros(6)
        omega, by_y, by_q = x[start : start + periods], result[start : start + periods], out[i, 0]
        for t in range(periods - 1, -1, -1):
            _pull_sales(market, state, i, t, by, out[i], scratch)
            by_y[t] = dot(scratch[1], now[i, t])
            for f in range(holdings):
                by_law[0] += scratch[1, f]
                add(by_series[f], scratch[1, f], state.terms_now[i, t])
        for f in range(holdings):
            by_gap, by_holding = np.zeros(size), 0.0
            for g in range(size):
                add(by_gap, by_series[f, g], state.inverse[i, f, g])
            for point in range(size):
                by_holding += (1 - beta) * by_gap[point]
                by_beta -= by_gap[point] * holding(state, i, f)
                for k in range(len(_SHOCKS)):
                    h = point * len(_SHOCKS) + k
                    by_beta += by_gap[point] * _WEIGHTS[k] * state.value_ahead[i, f, h]
                    by_ahead = beta * by_gap[point] * ahead[i, f, h]
                    by_law[1] += by_ahead
                    by_law[2] += by_ahead * state.points[point, 0]
                    by_law[3] += by_ahead * _SHOCKS[k]
            by_law[0] -= by_holding
            if f:
                by_law[4] += by_holding
                by_law[5] += by_holding * state.levels[0, f - 1]
        if holdings > 1:
            _pull_range(state.terms[i, 1], by_law, by_q)
        _pull_law(omega, law, by_law, by_y)
        add(by_y, -1.0, by[start : start + periods])
        add(result[:n], 1.0, by_q)
    return result, by_beta


@inner
def _pull_range(places: Floats, by_law: Floats, by_q: Floats) -> None:
    low = high = 0
    for n in range(len(places)):
        by_law[4] -= by_q[n]
        by_law[5] -= by_q[n] * places[n]
        low, high = n if places[n] < places[low] else low, n if places[n] > places[high] else high
    by_q[low] += (by_law[4] - by_law[5]) / 2
    by_q[high] += (by_law[4] + by_law[5]) / 2


@inner
def _pull_law(omega: Floats, law: Floats, by_law: Floats, by_y: Floats) -> None:
    today, tomorrow, squares = regression(omega)
    n, b, by_b = len(omega) - 1, law[2], by_law[2] - by_law[1] * (today - law[0])
    for t in range(n):
        error = omega[t + 1] - tomorrow - b * (omega[t] - today)
        by_next = (by_law[1] + by_law[3] * error / law[3]) / n + by_b * (omega[t] - today) / squares
        by_y[t + 1] += by_next
        by_y[t] += by_b * error / squares - b * by_next
    for t in range(n + 1):
        by_law[0] -= by_y[t]
    for t in range(n + 1):
        by_y[t] += by_law[0] / (n + 1)
