"""Importance weights on posterior draws, through ArviZ: power-scaling and Pareto smoothing.

Values have the axes chain, draw and quantity. A log-density has the first two.
"""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from bayesddc._compat.arviz import pareto_smoothed
from bayesddc.kernels.jit import Floats

_POWERS = (0.99, 1.01)
_ROUNDING = 1e-10


def varies(values: Floats) -> Floats:
    """Whether each quantity differs between draws by more than rounding."""
    return np.ptp(values, axis=(0, 1)) > _ROUNDING * np.abs(values).max(axis=(0, 1))


def power_scaling(values: Floats, log_density: Floats) -> Floats:
    """How fast each quantity's distribution moves as a density is raised to a power near one."""
    result, moving = np.zeros(values.shape[2]), np.flatnonzero(varies(values))
    if np.ptp(log_density) < 1e-8 or not len(moving):
        return result
    # The measure is blind to shifts and to signs, so of p and 1 - p only one is needed.
    sample = values.reshape(-1, values.shape[2])[:: max(log_density.size // 16, 1), moving]
    marks = np.abs(sample - sample[0]) / np.ptp(values[..., moving], axis=(0, 1))
    _, first, same = np.unique(marks.round(9).T, axis=0, return_index=True, return_inverse=True)
    lower, upper = (
        np.exp(array_stats.power_scale_lw(log_density.copy(), alpha=power, axis=(0, 1)))
        for power in _POWERS
    )
    with np.errstate(all="ignore"):
        found = [
            array_stats.power_scale_sense(values[..., k], lower, upper, *_POWERS)
            for k in moving[first]
        ]
    result[moving] = np.array(found, dtype=float)[same]
    return result


class Smoothed(NamedTuple):
    """Weights that sum to one, Pareto's k, and the share of the draws that they leave effective."""

    weights: Floats
    pareto_k: float
    efficiency: float


def smoothed(log_ratios: Floats) -> Smoothed:
    """Pareto-smoothed weights. Where too few ratios are positive to tell, k is infinite."""
    ratios, weights = log_ratios.ravel(), np.zeros(log_ratios.size)
    if np.isnan(ratios).any() or np.isposinf(ratios).any() or np.isfinite(ratios).sum() < 30:
        return Smoothed(weights.reshape(log_ratios.shape), np.inf, 0.0)
    positive = ratios[np.isfinite(ratios)] - ratios.max()
    if np.quantile(positive, 0.8) > -1e-6:  # a flat top has no tail to smooth
        logs, k = positive, 0.0
    else:
        with np.errstate(all="ignore"):
            logs, k = pareto_smoothed(positive)
    weights[np.isfinite(ratios)] = np.exp(logs) / np.exp(logs).sum()
    efficiency = 1 / float(weights @ weights) / len(weights)
    return Smoothed(
        weights.reshape(log_ratios.shape), float(np.nan_to_num(k, nan=np.inf)), efficiency
    )


def moments(values: Floats, weights: Floats | None, prob: float) -> Floats:
    """The mean, deviation and equal-tailed interval of each quantity, as four columns."""
    flat = values.reshape(-1, values.shape[-1])
    own = np.full(len(flat), 1 / len(flat)) if weights is None else weights.ravel() / weights.sum()
    mean, tails = own @ flat, [(1 - prob) / 2, (1 + prob) / 2]
    if weights is None:
        ends = np.quantile(flat, tails, axis=0)
    else:
        ends = np.quantile(flat, tails, axis=0, weights=own, method="inverted_cdf")
    return np.column_stack([mean, np.sqrt(own @ (flat - mean) ** 2), *ends])
