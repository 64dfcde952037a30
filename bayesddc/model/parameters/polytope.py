"""Small dense problems on the set  rows · x <= bounds."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from bayesddc.kernels.jit import Floats, Indices


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points that meet linear inequalities. It may be unbounded."""

    rows: Floats
    bounds: Floats

    def slack(self, x: Floats) -> Floats:
        """How far each inequality is from binding."""
        return self.bounds - self.rows @ x

    def mapped(self, origin: Floats, basis: Floats) -> "Polytope":
        """This set in coordinates z, where x = origin + basis · z."""
        return Polytope(self.rows @ basis, self.slack(origin))

    def normalised(self) -> "Polytope":
        """This set with rows of length one, so that slack is distance."""
        lengths = np.linalg.norm(self.rows, axis=1)
        lengths[lengths == 0] = 1.0
        return Polytope(self.rows / lengths[:, None], self.bounds / lengths)

    def nearest(self, x: Floats) -> Floats:
        """The point of a non-empty set that is nearest to x (Lawson and Hanson's reduction)."""
        unit = self.normalised()
        slack = unit.slack(x)
        if not len(slack) or slack.min() >= 0:
            return x
        size = -slack.min()
        system = -np.vstack([unit.rows.T, np.minimum(slack / size, 1e12)])
        target = np.eye(len(system))[-1]
        weights, _ = scipy.optimize.nnls(system, target, maxiter=30 * system.shape[1] + 100)
        # The weights mark the rows that bind. Solving for those directly keeps more digits.
        binding = weights > 0
        return x + np.linalg.lstsq(unit.rows[binding], slack[binding])[0]

    def lowest(self, direction: Floats) -> tuple[float, Floats | None]:
        """The least value of direction · x, and where it is attained if it is finite."""
        if not len(self.bounds):
            return (-np.inf, None) if direction.any() else (0.0, np.zeros(len(direction)))
        unit = self.normalised()
        length = np.linalg.norm(direction) or 1.0
        program = scipy.optimize.linprog(
            direction / length, unit.rows, unit.bounds, bounds=(None, None)
        )
        if program.status != 0:
            return -np.inf, None
        return float(direction @ program.x), program.x

    def deepest(self) -> tuple[Floats, Indices]:
        """A point as far inside as can be, up to a distance of 1, and the rows that limit it."""
        unit = self.normalised()
        n = self.rows.shape[1]
        # The last variable is the distance from the nearest face, which is to be greatest.
        rows = np.column_stack([unit.rows, np.ones(len(unit.rows))])
        limits = [(None, None)] * n + [(None, 1.0)]
        program = scipy.optimize.linprog(-np.eye(n + 1)[n], rows, unit.bounds, bounds=limits)
        return program.x[:n], np.flatnonzero(np.abs(program.ineqlin.marginals) > 1e-9)
