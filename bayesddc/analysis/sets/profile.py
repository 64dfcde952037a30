"""The profile likelihood of a parameter, which is flat over its identified set."""

from dataclasses import dataclass

import numpy as np

from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.inference.search.multistart import local_maximum
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.derivatives import Derivatives

_GRID_POINTS = 25


@dataclass(frozen=True, eq=False)
class _Penalised:
    """The log-likelihood less stiffness × (row · x - target)² / 2. It peaks on the profile."""

    criterion: Criterion
    row: Floats
    target: float
    stiffness: float

    def value(self, x: Floats) -> float:
        return self.criterion.value(x) - self.stiffness * float(self.row @ x - self.target) ** 2 / 2

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        gradient, curvature, weights = self.criterion.derivatives(x, exact)
        stiff_row = self.stiffness * self.row
        return Derivatives(
            gradient - stiff_row * (self.row @ x - self.target),
            curvature + np.outer(stiff_row, self.row),
            weights + stiff_row * self.row,
        )


def profile(estimated: EstimatedSet, k: int, low: float, high: float) -> Floats:
    """Rows of θ[k], from about ``low`` to ``high``, and the greatest log-likelihood with it.

    Values at which the search fails are left out.
    """
    admissible = estimated.model.admissible
    criterion = estimated.criterion
    row = admissible.basis[k]
    origin = admissible.origin[k]
    estimate = estimated.theta[k]
    grid = np.linspace(low, high, _GRID_POINTS)
    stiffness = 1e4 / (high - low) ** 2
    rows = [(estimate, criterion.value(estimated.surface.centre))]
    # Work outwards from the estimate, so that each search starts near its answer.
    for targets in (grid[grid > estimate], grid[grid < estimate][::-1]):
        x = estimated.surface.centre
        for target in targets:
            objective = _Penalised(criterion, row, target - origin, stiffness)
            with np.errstate(all="ignore"):
                start = x + 1e-4 * (admissible.inside(x) - x)
                optimum = local_maximum(objective, admissible, start, 100, near=True)
            if optimum.converged:
                x = optimum.x
                rows.append((origin + row @ x, criterion.value(x)))
    return np.array(sorted(rows))
