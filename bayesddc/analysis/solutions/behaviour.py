"""How agents choose and move at one θ, with derivatives that are found only when asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayesddc.errors import ConvergenceError
from bayesddc.kernels.jit import Floats
from bayesddc.solvers.chain import Chain
from bayesddc.solvers.solver import NONE, Solved, Solver


def settles(solver: Solver) -> bool:
    """Whether each type has one long-run distribution, whatever the start."""
    model = solver.primitives
    return model.market.endless and len(solver.recurrent()) == model.types


@dataclass(frozen=True, eq=False)
class Behaviour:
    """A solved model. Shares are arrays whose first row is the value; others are derivatives."""

    solver: Solver
    theta: Floats
    solved: Solved
    slopes: bool

    @classmethod
    def at(
        cls, solver: Solver, theta: Floats, name: str, slopes: bool, start: Floats = NONE
    ) -> Self:
        """Solve, or raise an error that names the model."""
        if (solved := solver.solve(theta, start)).failure:
            raise ConvergenceError(
                f"{name} cannot be solved at {solver.primitives.parameters.at(theta)}, which the "
                f"data allow: {solved.failure}. Restrict the parameters to where it can."
            )
        return cls(solver, theta, solved, slopes)

    @cached_property
    def _jacobian(self) -> tuple[Floats, Floats]:
        return self.solver.jacobian(self.theta, self.solved)

    def probabilities(self) -> Floats:
        """P by pair."""
        probabilities = np.exp(self.solved.log_p)[None]
        return (
            np.vstack([probabilities, self._jacobian[0] * probabilities])
            if self.slopes
            else probabilities
        )

    @cached_property
    def _joint(self) -> Floats:
        logs = np.vstack([self.solved.log_p, *(self._jacobian[0] if self.slopes else ())])
        return self.solver.primitives.joint_probabilities(logs)

    def values(self) -> Floats:
        """V by state."""
        if not self.slopes:
            return self.solved.values[None]
        level = self.solver.level_gradient(self.theta, self.solved)
        return np.vstack([self.solved.values, self._jacobian[1] + level[:, None]])

    def flows(self, shares: Floats) -> Floats:
        """The share in each of the market's pairs, from the share in each of its states."""
        probabilities, shares = self._joint, shares[:, self.solver.primitives.market.pairs.states]
        flows = shares * probabilities[0]
        flows[1:] += shares[0] * probabilities[1:]
        return flows

    @cached_property
    def _chain(self) -> Chain:
        return self.solver.chain(self.theta, self.solved)

    def following(self, flows: Floats) -> Floats:
        """The share in each state tomorrow, and then in each terminal state."""
        return self._chain.following(flows)

    def long_run(self) -> Floats:
        """Each state's share of its type, if the model ``settles``."""
        return self._chain.long_run(self._joint)
