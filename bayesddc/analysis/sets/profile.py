"""The profile likelihood of a parameter, which is flat over its identified set."""

from dataclasses import dataclass

import numpy as np

from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.inference.search.multistart import local_maximum
from bayesddc.inference.search.newton import Derivatives
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion


@dataclass(frozen=True, eq=False)
class _Pulled:
    """The likelihood with a stiff spring on one parameter. Its maximum lies on the profile."""

    criterion: Criterion
    row: Floats
    target: float
    stiffness: float

    def value(self, x: Floats) -> float:
        return self.criterion.value(x) - self.stiffness * float(self.row @ x - self.target) ** 2 / 2

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        gradient, curvature, weights = self.criterion.derivatives(x, exact)
        spring = self.stiffness * self.row
        pull = spring * (self.row @ x - self.target)
        return Derivatives(
            gradient - pull, curvature + np.outer(spring, self.row), weights + spring * self.row
        )


def profile(found: EstimatedSet, k: int, low: float, high: float, points: int = 25) -> Floats:
    """Rows of θ[k] and the greatest log-likelihood with it. Points that fail are left out."""
    admissible, criterion = found.model.admissible, found.criterion
    row, origin, grid = admissible.basis[k], admissible.origin[k], np.linspace(low, high, points)
    rows = [(found.theta[k], criterion.value(found.surface.centre))]
    for targets in (grid[grid > found.theta[k]], grid[grid < found.theta[k]][::-1]):
        x = found.surface.centre
        for target in targets:
            objective = _Pulled(criterion, row, target - origin, 1e4 / (high - low) ** 2)
            with np.errstate(all="ignore"):
                optimum = local_maximum(
                    objective, admissible, x + 1e-4 * (admissible.inside(x) - x), 100, near=True
                )
            if optimum.converged:
                x = optimum.x
                rows.append((origin + row @ x, criterion.value(x)))
    return np.array(sorted(rows))
