"""How agents choose and move at one θ, with derivatives that are found only when asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg.lapack import dgetrf, dgetrs

from bayesddc.errors import ConvergenceError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.factored.solver import FactoredSolver
from bayesddc.solvers.solver import NONE, Solved, Solver

_MOST_DENSE = 300
_LONGEST = 1e8  # periods


def settles(solver: Solver) -> bool:
    """Whether each type has one long-run distribution, whatever the start."""
    model = solver.primitives
    return model.market.endless and len(solver.recurrent()) == model.types


def types_of(model: Primitives) -> Indices:
    """The type in each of the market's states."""
    return model.latent.parts[1] if model.latent else np.zeros(model.market.space.size, int)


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
    def _moves(self) -> Floats:
        motion = self.solver.motion
        own = motion is self.solver and not isinstance(motion, FactoredSolver)
        return self.solved.transitions if own else motion.transitions(self.theta)

    @cached_property
    def _law(self) -> scipy.sparse.csr_array:
        return self.solver.transition_matrix(self._moves)

    def following(self, flows: Floats) -> Floats:
        """The share in each state tomorrow, and then in each terminal state."""
        if isinstance(solver := self.solver, FactoredSolver):
            shares = np.array([solver.spread(self.solved.transitions, row) for row in flows])
            for k, change in enumerate(
                solver.probabilities.jacobian(self.theta) if self.slopes else ()
            ):
                for varied in solver.variations(self.solved.transitions, change):
                    shares[1 + k] += solver.spread(varied, flows[0])
            return shares
        shape, origins = self.solver.pattern, self.solver.origins
        size = shape.states + shape.terminals
        shares = np.bincount(shape.target, self._moves * flows[0, origins], size)[None]
        if not self.slopes:
            return shares
        slopes = flows[1:] @ self._law
        for k, moves in enumerate(self.solver.motion.transition_jacobian(self.theta)):
            slopes[k] += np.bincount(shape.target, moves * flows[0, origins], size)
        return np.vstack([shares, slopes])

    def _settling(self) -> tuple[Callable[[Floats], Floats], Floats]:
        """A solver for I - Lᵀ + e 1ᵀ, and e, which sums to 1 in each type."""
        solver, types = self.solver, types_of(self.solver.primitives)
        if isinstance(solver, FactoredSolver) and solver.primitives.types == 1:
            system = solver.system(self.solved.transitions, 1.0, self._joint[0])

            def solve(right: Floats) -> Floats:
                return np.transpose([system.solve(one, transposed=True) for one in right.T])

            return solve, np.full(len(types), 1 / len(types))
        sources = solver.primitives.market.pairs.states[solver.origins]
        heads = np.unique(types, return_index=True)[1][types]
        probabilities = self._moves * self._joint[0, solver.origins]
        at_heads = 1.0 * (heads == np.arange(len(types)))
        return _factorised(heads, sources, solver.pattern.target, probabilities), at_heads

    def long_run(self) -> Floats:
        """Each state's share of its type, if the model ``settles``: (I - Lᵀ + e 1ᵀ) μ = e."""
        solve, unit = self._settling()
        found = solve(np.column_stack([unit, np.cos(np.arange(len(unit)))]))
        # The second column grows with the time that the chain takes to forget its start.
        if not np.abs(found).max() < _LONGEST:
            raise ConvergenceError(
                "Long-run shares assume one long-run distribution, but at "
                f"{self.solver.primitives.parameters.at(self.theta)} some states are all but never "
                "left, so where agents end up depends on where they start. Ask for the outcome "
                "'path' instead."
            )
        shares = np.pad(found.T[:1], ((0, len(self.theta) * self.slopes), (0, 0)))
        if self.slopes:
            shares[1:] = solve(self.following(self.flows(shares))[1:].T).T
        return shares


def _factorised(
    heads: Indices, sources: Indices, targets: Indices, probabilities: Floats
) -> Callable[[Floats], Floats]:
    """A solver for I - Lᵀ + e 1ᵀ, with each state's e at its head. If singular, it gives NaN."""
    n = len(heads)
    if n <= _MOST_DENSE:
        system = np.bincount(sources * n + targets, -probabilities, n * n).reshape(n, n)
        system[np.arange(n), heads] += 1
        system.flat[:: n + 1] += 1
        factors, pivots, _ = dgetrf(system.T, overwrite_a=True)
        return lambda right: dgetrs(factors, pivots, right)[0]
    law = scipy.sparse.csc_array((probabilities, (targets, sources)), shape=(n, n))
    ones = scipy.sparse.csc_array((np.ones(n), (heads, np.arange(n))), (n, n))
    try:
        return scipy.sparse.linalg.splu(scipy.sparse.eye_array(n, format="csc") - law + ones).solve
    except RuntimeError:
        return lambda right: right * np.nan
