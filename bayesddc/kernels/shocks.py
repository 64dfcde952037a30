"""One state's choice under logit or probit shocks, and its derivatives.

With choice values q and scale σ, the *index* is z = (q - max q) / σ. The value of the state is
V = E max(q + σε), and its *surplus* is the mean shock of the chosen action, (V - Σ P q) / σ.

    logit     V = max q + σ log Σ exp z             surplus = -Σ P log P
    probit    V = max q + σ (φ(d) + d Φ(d))         surplus = φ(d)

where d is the lower of the two indices. Every function works on the pairs ``low`` to ``high``.
A family of ``model.shocks`` that has no code here never reaches a kernel.
"""

import math

from bayesddc.kernels.jit import Floats, inner

LOGIT, PROBIT = range(2)  # each ``family``'s code
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@inner
def choose(
    low: int,
    high: int,
    family: int,
    scale: float,
    index: Floats,
    log_p: Floats,
    probability: Floats,
) -> tuple[float, float]:
    """Turn the choice values in ``index`` into indices, fill in P, and return V and the surplus."""
    if high - low == 2:
        return _choose_of_two(low, family, scale, index, log_p, probability)
    best = index[low]
    for p in range(low + 1, high):
        best = max(best, index[p])
    total = 0.0
    for p in range(low, high):
        index[p] = (index[p] - best) / scale
        probability[p] = math.exp(index[p])
        total += probability[p]
    log_total = surplus = math.log(total)
    for p in range(low, high):
        probability[p] /= total
        log_p[p] = index[p] - log_total
        surplus -= probability[p] * index[p]
    return best + scale * log_total, surplus


@inner
def _choose_of_two(
    low: int, family: int, scale: float, index: Floats, log_p: Floats, probability: Floats
) -> tuple[float, float]:
    better, worse = (low, low + 1) if index[low] >= index[low + 1] else (low + 1, low)
    best = index[better]
    gap = (index[worse] - best) / scale
    if family == PROBIT:
        tail = 0.5 * math.erfc(-gap / math.sqrt(2))
        log_p[better] = math.log1p(-tail)
        log_p[worse] = math.log(tail) if gap > -30 else _log_far_tail(gap)
        surplus = math.exp(-0.5 * gap * gap - _LOG_ROOT_TWO_PI)
        gain = surplus + gap * tail
    else:
        odds = math.exp(gap)
        gain = math.log(1 + odds)
        tail = odds / (1 + odds)
        log_p[better], log_p[worse] = -gain, gap - gain
        surplus = gain - gap * tail
    index[better], index[worse] = 0.0, gap
    probability[better], probability[worse] = 1 - tail, tail
    return best + scale * gain, surplus


@inner
def _log_far_tail(z: float) -> float:
    """log Φ(z) by its asymptotic series, which is exact to rounding below -30."""
    r = 1 / (z * z)
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))
    return -0.5 * z * z - _LOG_ROOT_TWO_PI + math.log(series / -z)


@inner
def _mills_ratios(low: int, index: Floats, log_p: Floats) -> tuple[float, float]:
    log_density = -0.5 * (index[low] - index[low + 1]) ** 2 - _LOG_ROOT_TWO_PI
    return math.exp(log_density - log_p[low]), math.exp(log_density - log_p[low + 1])


@inner
def push(
    low: int, high: int, family: int, index: Floats, log_p: Floats, probability: Floats, x: Floats
) -> None:
    """Overwrite x, a change in the indices, with the change in log P."""
    if family == PROBIT and high - low == 2:
        one, other = _mills_ratios(low, index, log_p)
        lead = x[low] - x[low + 1]
        x[low], x[low + 1] = one * lead, -other * lead
        return
    mean = 0.0
    for p in range(low, high):
        mean += probability[p] * x[p]
    for p in range(low, high):
        x[p] -= mean


@inner
def pull(
    low: int, high: int, family: int, index: Floats, log_p: Floats, probability: Floats, x: Floats
) -> None:
    """Overwrite x, a gradient in log P, with the gradient in the indices."""
    if family == PROBIT and high - low == 2:
        one, other = _mills_ratios(low, index, log_p)
        lead = one * x[low] - other * x[low + 1]
        x[low], x[low + 1] = lead, -lead
        return
    total = 0.0
    for p in range(low, high):
        total += x[p]
    for p in range(low, high):
        x[p] -= probability[p] * total
