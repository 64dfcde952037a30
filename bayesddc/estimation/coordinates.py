"""The sampler's coordinates: linear restrictions as a change of variables, scaled at the mode."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayesddc.errors import ModelError
from bayesddc.estimation.climb import Slopes, climb, difference_hessian
from bayesddc.estimation.density import Density
from bayesddc.kernels.jit import Floats
from bayesddc.model.polytope import Polytope

_MOST_ROWS = 3000


def sequential_limits(polytope: Polytope) -> Floats:
    """Each coordinate's ends given those before it, as ``kernels.unbounded`` takes them.

    This is Fourier and Motzkin's elimination: the last coordinate has room exactly where each of
    its lower ends is below each of its upper ends, which is a polytope in the others.
    """
    n = polytope.rows.shape[1]
    table, limits = np.column_stack([polytope.rows, polytope.bounds]), [np.empty((0, n + 3))]
    for k in range(n - 1, -1, -1):
        own = table[:, k] != 0
        ends = _tightest(table[own] / np.abs(table[own, k : k + 1]))
        if len(ends) > 6:
            ends = _needed(ends, table[~own])
        side = ends[:, k : k + 1]
        slopes = -side * ends[:, :n] * (np.arange(n) < k)
        limits.append(np.hstack([slopes, side * ends[:, n:], side > 0, np.full_like(side, k)]))
        lower, upper = ends[ends[:, k] < 0, None], ends[None, ends[:, k] > 0]
        crossed = lower + upper
        crossed[np.abs(crossed) < 1e-12 * (np.abs(lower) + np.abs(upper))] = 0.0
        table = np.vstack([table[~own], crossed.reshape(-1, n + 1)])
        if len(table) > _MOST_ROWS + len(polytope.rows):
            raise ModelError(
                "restrictions: They interlock too much to become a change of variables. Write the "
                "model in differences, so that the restrictions are signs."
            )
    return np.vstack(limits[::-1])


def _tightest(table: Floats) -> Floats:
    """Of rows with the same slopes, the one with the least bound."""
    table = table[np.argsort(table[:, -1])]
    return table[np.unique(table[:, :-1], axis=0, return_index=True)[1]]


def _needed(rows: Floats, others: Floats) -> Floats:
    """The rows that the rest do not imply."""
    kept = np.ones(len(rows), bool)
    for k, row in enumerate(rows):
        kept[k] = False
        rest = np.vstack([rows[kept], others])
        kept[k] = -Polytope(rest[:, :-1], rest[:, -1]).lowest(-row[:-1])[0] > row[-1]
    return rows[kept]


def conditional_normal(mean: Floats, covariance: Floats) -> Floats:
    """A normal distribution one coordinate at a time, as ``kernels.unbounded`` takes it."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale) + 1e-13 * np.eye(len(mean))
    factor = np.linalg.cholesky(correlation) * scale[:, None]
    spread = np.diag(factor)
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(mean)), lower=True)
    slopes = np.tril(-spread[:, None] * inverse, -1)
    return np.column_stack([slopes, mean - slopes @ mean, spread])


def root_covariance(curvature: Floats) -> Floats:
    """A square root of a curvature's inverse. Directions that bend the wrong way are mirrored."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
    sizes, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    return directions / np.sqrt(np.maximum(np.abs(sizes), 1e-13)) / scale[:, None]


@dataclass(frozen=True, eq=False)
class _Barriered:
    """The log-posterior with latent variables at zero, plus the log of each face's slack."""

    density: Density
    polytope: Polytope
    root: Floats

    def _at(self, x: Floats) -> tuple[float, Floats]:
        value, gradient, _ = self.density(np.pad(x, (0, self.density.size - len(x))))
        slack = self.polytope.slack(x)
        if not np.isfinite(value) or (slack <= 0).any():
            return -np.inf, np.full(len(x), np.nan)
        return value + np.log(slack).sum(), gradient[: len(x)] - (1 / slack) @ self.polytope.rows

    def value(self, x: Floats) -> float:
        return self._at(x)[0]

    def slopes(self, x: Floats, exact: bool) -> Slopes:
        curvature = difference_hessian(lambda y: self._at(y)[1], x, 1e-4 * self.root)
        return Slopes(self._at(x)[1], curvature, np.maximum(np.abs(np.diag(curvature)), 1e-300))


def normal_approximation(
    density: Density, polytope: Polytope, x: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """The posterior's middle and covariance, refined from a guess at the mode and its curvature.

    They only tune the sampler, so where the refinement fails the guess stands.
    """
    objective = _Barriered(density, polytope, root_covariance(curvature))
    with np.errstate(all="ignore"):
        summit = climb(objective, x, polytope, most_steps=40)
        if summit.converged:
            x, found = summit.x, objective.slopes(summit.x, True).curvature
            if (
                np.isfinite(found).all()
                and (np.linalg.eigvalsh(objective.root.T @ found @ objective.root) > 1e-6).all()
            ):
                curvature = found
    root = root_covariance(curvature)
    return x, root @ root.T
