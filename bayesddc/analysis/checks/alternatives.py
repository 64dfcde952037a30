"""The default alternatives to a prior: tighter, wider, shifted either way, and heavier-tailed.

Each is text that a model file could hold. It keeps the support, which is an assumption and not a
matter of shape. An alternative that makes no sense for a prior is left out.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit, stdtrit

from bayesddc.kernels.jit import Floats
from bayesddc.model.parameters.priors import Prior

NAMES = ("tighter", "wider", "shifted down", "shifted up", "heavier-tailed")
_DRAWS = 40_000
_PEAKED_AT_ZERO = ("HalfNormal", "HalfStudentT", "HalfCauchy", "Exponential")


@functools.lru_cache(maxsize=256)
def alternatives(prior: Prior) -> dict[str, str]:
    """The alternatives to a proper prior, by name."""
    draws = prior.sample(np.ones(len(prior.lower), bool), _DRAWS, np.random.default_rng(0))
    if not prior.multivariate and all(
        x.size == 1 for x in (*prior.arguments, *prior.keywords.values())
    ):
        draws = draws[:, :1]
    lower, upper = (ends[: draws.shape[1]] for ends in (prior.lower, prior.upper))
    if prior.simplex:
        texts = _simplex(draws)
    elif prior.multivariate:
        texts = _multivariate(draws, _freedom(prior))
    elif np.isinf(lower).all() and np.isinf(upper).all():
        texts = _line(draws, _freedom(prior))
    elif (lower == 0).all() and (upper == 1).all():
        texts = _proportion(draws)
    elif (lower == 0).all() and np.isinf(upper).all() and prior.family != "TruncatedNormal":
        peaked, exponential = prior.family in _PEAKED_AT_ZERO, prior.family == "Exponential"
        texts = _half(draws, _freedom(prior), exponential) if peaked else _logs(draws)
    else:
        texts = _interval(draws, lower, upper, prior.family == "Uniform")
    return {name: text for name, text in zip(NAMES, texts, strict=True) if text}


def _written(numbers: Floats | float) -> str:
    array = np.squeeze(numbers)
    return f"[{', '.join(map(_written, array))}]" if array.ndim else f"{float(array) + 0.0:.12g}"


def _call(family: str, *arguments: Floats | float, **keywords: Floats | float) -> str:
    named = (f"{key}={_written(value)}" for key, value in keywords.items())
    return f"{family}({', '.join([*map(_written, arguments), *named])})"


def _rounded(values: Floats, scale: Floats | None = None) -> Floats:
    """To within about 3% of a scale, so that a round number in the prior comes back."""
    scale = np.abs(values) if scale is None else scale
    power = 10.0 ** np.floor(np.log10(scale * 1.05))
    step = power * np.select([scale > 4.2 * power, scale > 1.8 * power], [0.5, 0.25], 0.1)
    return np.round(values / step) * step


def _middle(draws: Floats) -> tuple[Floats, Floats]:
    low, centre, high = np.quantile(draws, [0.1587, 0.5, 0.8413], axis=0)
    return _rounded(centre, (high - low) / 2), _rounded((high - low) / 2)


def _freedom(prior: Prior) -> float:
    """The degrees of freedom of a t distribution with the same tails."""
    if "StudentT" in prior.family and prior.family != "SkewStudentT":
        return float(np.min(prior.keywords["nu"] if "nu" in prior.keywords else prior.arguments[0]))
    return 1.0 if "Cauchy" in prior.family else math.inf


def _t_scale(spread: Floats, freedom: float) -> Floats:
    return _rounded(spread / stdtrit(freedom, 0.8413))


def _line(draws: Floats, freedom: float) -> list[str]:
    centre, spread = _middle(draws)
    family = functools.partial(_call, "Normal")
    if math.isfinite(freedom):
        spread = _t_scale(spread, freedom)

        def family(mu: Floats, sigma: Floats) -> str:  # type: ignore[misc]
            return _call("StudentT", freedom, mu=mu, sigma=sigma)

    return [
        family(centre, spread / 2),
        family(centre, spread * 2),
        family(centre - spread, spread),
        family(centre + spread, spread),
        _call("StudentT", min(3, freedom / 2), mu=centre, sigma=spread),
    ]


def _half(draws: Floats, freedom: float, exponential: bool) -> list[str]:
    spread = _rounded(np.quantile(draws, 0.6827, axis=0))
    family: Callable[[Floats], str] = functools.partial(_call, "HalfNormal")
    if math.isfinite(freedom):
        spread, family = (
            _t_scale(spread, freedom),
            functools.partial(_call, "HalfStudentT", freedom),
        )
    shifted = _call("TruncatedNormal", spread, spread, lower=0)
    heavier = _call("HalfStudentT", min(3, freedom / 2), spread)
    if exponential:
        spread, family = _rounded(draws.mean(axis=0)), lambda s: _call("Exponential", scale=s)
    return [family(spread / 2), family(spread * 2), "", shifted, heavier]


def _logs(draws: Floats) -> list[str]:
    centre, spread = _middle(np.log(np.maximum(draws, 1e-300)))
    changes = [(0, 0.5), (0, 2), (-1, 1), (1, 1)]
    texts = [_call("LogNormal", centre + a * spread, b * spread) for a, b in changes]
    return [*texts, _call("HalfCauchy", _rounded(np.exp(centre))) * bool((spread < 1.5).all())]


def _strengths(mean: Floats, variance: Floats) -> Floats:
    return mean * (1 - mean) / variance - 1


def _concentrations(alpha: Floats) -> tuple[Floats, Floats, Floats]:
    """Tighter, wider and heavier-tailed weights for a beta or a Dirichlet distribution."""
    flat = np.minimum(alpha, 1)
    return 4 * alpha, np.maximum(alpha / 4, flat), flat if (alpha > 1).any() else alpha / 2


def _proportion(draws: Floats) -> list[str]:
    mean, strength = draws.mean(axis=0), _strengths(draws.mean(axis=0), draws.var(axis=0))
    alpha = _rounded(np.array([mean, 1 - mean]) * strength)
    tighter, wider, heavier = _concentrations(alpha)
    step = _middle(logit(np.clip(draws, 1e-12, 1 - 1e-12)))[1]
    down, up = (
        np.maximum(_rounded(np.array([m, 1 - m]) * (strength + 1)), np.minimum(alpha, 1))
        for m in (expit(logit(mean) + sign * step) for sign in (-1, 1))
    )
    options = (tighter, wider, down, up, heavier)
    return ["" if (one == alpha).all() else _call("Beta", *one) for one in options]


def _simplex(draws: Floats) -> list[str]:
    mean = draws.mean(axis=0)
    alpha = _rounded(mean * _strengths(mean, draws.var(axis=0))[np.argmax(mean)])
    tighter, wider, heavier = _concentrations(alpha)
    tilt = np.linspace(0, 1, len(alpha))
    down, up = (_rounded(alpha + np.sqrt(alpha) * share) for share in (tilt[::-1], tilt))
    options = (tighter, wider, down, up, heavier)
    return ["" if (one == alpha).all() else _call("Dirichlet", one) for one in options]


def _multivariate(draws: Floats, freedom: float) -> list[str]:
    centre, spread = _middle(draws)
    # Ranks give a correlation that heavy tails do not upset.
    ranks = np.corrcoef(draws.argsort(axis=0).argsort(axis=0).T)
    sizes, axes = np.linalg.eigh(2 * np.sin(np.pi / 6 * ranks))
    correlation = (axes * np.maximum(sizes, 1e-3) @ axes.T).round(5)
    shape = (correlation + correlation.T) / 2 * np.outer(spread, spread)

    def family(shift: int, factor: float, nu: float = freedom) -> str:
        if math.isinf(nu):
            return _call("MvNormal", centre + shift * spread, factor * shape)
        return _call("MvStudentT", nu, mu=centre + shift * spread, scale=factor * shape)

    changes = [(0, 0.25), (0, 4), (-1, 1), (1, 1)]
    return [*(family(*change) for change in changes), family(0, 1, min(3, freedom / 2))]


def _interval(draws: Floats, lower: Floats, upper: Floats, flat: bool) -> list[str]:
    centre, spread = _middle(draws)
    ends = {k: v for k, v in {"lower": lower, "upper": upper}.items() if np.isfinite(v).all()}
    tighter, wider, down, up = (
        _call("TruncatedNormal", centre + a * spread, b * spread, **ends)
        for a, b in [(0, 0.5), (0, 2), (-1, 1), (1, 1)]
    )
    heavier = _call("Uniform", lower, upper) if len(ends) == 2 else ""
    return [tighter, "" if flat else wider, down, up, "" if flat else heavier]
