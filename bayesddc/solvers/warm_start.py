"""Where Newton's method starts: a Taylor expansion of the values around a central θ.

The start is a fixed function of θ. A density that depended on the previous call would break NUTS.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.solvers.solver import Solver

# Second-order terms save most of a Newton step, and cost more than that beyond a few parameters.
_MOST_FOR_CURVATURE = 6


@dataclass(frozen=True, eq=False)
class WarmStart:
    """values + slopes · (d[first] × d[second]), where d is θ - anchor followed by a one."""

    anchor: Floats
    values: Floats
    slopes: Floats
    first: Indices
    second: Indices

    @classmethod
    def around(cls, solver: Solver, anchor: Floats) -> Self | None:
        """The expansion, or None if the model cannot be solved at the anchor."""
        if solver.primitives.is_game:  # a branch has its own
            return None
        admissible = solver.primitives.admissible
        basis, kept = admissible.basis, admissible.kept
        if (solved := solver.solve(anchor)).failure:
            return None
        slopes = basis.T @ solver.jacobian(anchor, solved)[1]
        terms = [(slopes[k], kept[k], len(anchor)) for k in range(len(kept))]
        for k in range(len(kept) if len(kept) <= _MOST_FOR_CURVATURE else 0):
            step = 1e-4 / max(np.abs(slopes[k]).max(), 1 / admissible.spread[k])
            if not (near := solver.solve(theta := anchor + step * basis[:, k])).failure:
                bends = (basis.T @ solver.jacobian(theta, near)[1] - slopes) / step
                terms += [(bends[j] / (1 + (j == k)), kept[k], kept[j]) for j in range(k + 1)]
        columns, first, second = (np.array([term[k] for term in terms]) for k in range(3))
        return (
            cls(anchor, solver.relative(solved), columns.T.copy(), first, second) if terms else None
        )

    def __call__(self, theta: Any) -> Any:
        """The start, for an array or a tensor."""
        xp = np if isinstance(theta, np.ndarray) else pt
        d = xp.concatenate([theta - self.anchor, np.ones(1)])
        return self.values + xp.dot(self.slopes, d[self.first] * d[self.second])
