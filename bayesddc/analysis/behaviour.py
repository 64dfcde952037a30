"""How agents choose and move at one θ, with derivatives that are found only when asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.linalg.lapack import dgetrf, dgetrs

from bayesddc.errors import ConvergenceError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.solver import NONE, Solved, Solver

_MOST_DENSE = 300
_LONGEST = 1e8  # periods


def settles(solver: Solver) -> bool:
    """Whether there is one long-run distribution, whatever the start."""
    if not solver.pattern.relative:
        return False
    links = solver.market.links()
    count, group = scipy.sparse.csgraph.connected_components(links, connection="strong")
    origin, target = (group[ends] for ends in links.nonzero())
    return count - len(np.unique(origin[origin != target])) == 1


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

    def chances(self) -> Floats:
        """P by pair."""
        chances = np.exp(self.solved.log_p)[None]
        return np.vstack([chances, self._jacobian[0] * chances]) if self.slopes else chances

    @cached_property
    def _joint(self) -> Floats:
        chosen = self.solver.primitives.chosen
        chances = np.exp(self.solved.log_p[chosen].sum(axis=1))[None]
        if not self.slopes:
            return chances
        return np.vstack([chances, self._jacobian[0][:, chosen].sum(axis=2) * chances])

    def values(self) -> Floats:
        """V by state."""
        if not self.slopes:
            return self.solved.values[None]
        level = self.solver.level_slopes(self.theta, self.solved)
        return np.vstack([self.solved.values, self._jacobian[1] + level[:, None]])

    def flows(self, shares: Floats) -> Floats:
        """The share in each of the market's pairs, from the share in each of its states."""
        chances, shares = self._joint, shares[:, self.solver.primitives.market.pairs.states]
        flows = shares * chances[0]
        flows[1:] += shares[0] * chances[1:]
        return flows

    @cached_property
    def _law(self) -> scipy.sparse.csr_array:
        return self.solver.transitions(self.solved.moves)

    def following(self, flows: Floats) -> Floats:
        """The share in each state tomorrow, and then in each terminal state."""
        shape, origins = self.solver.pattern, self.solver.origins
        size = shape.states + shape.terminals
        shares = np.bincount(shape.target, self.solved.moves * flows[0, origins], size)[None]
        if not self.slopes:
            return shares
        slopes = flows[1:] @ self._law
        for k, moves in enumerate(self.solver.move_slopes(self.theta)):
            slopes[k] += np.bincount(shape.target, moves * flows[0, origins], size)
        return np.vstack([shares, slopes])

    def long_run(self) -> Floats:
        """The share in each state, if the model ``settles``: μ, where (I - Lᵀ + e 1ᵀ) μ = e."""
        shape, origins = self.solver.pattern, self.solver.origins
        n, sources = shape.states, self.solver.primitives.market.pairs.states[origins]
        moving, first = self.solved.moves * self._joint[0, origins], np.eye(1, n)
        solve = _factored(n, sources, shape.target, moving)
        found = solve(np.column_stack([first[0], np.cos(np.arange(n))]))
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


def _factored(
    n: int, sources: Indices, targets: Indices, chances: Floats
) -> Callable[[Floats], Floats]:
    """A solver for I - Lᵀ + e 1ᵀ. If that is singular, its answers are not finite."""
    if n <= _MOST_DENSE:
        system = np.bincount(sources * n + targets, -chances, n * n).reshape(n, n)
        system[:, 0] += 1
        system.flat[:: n + 1] += 1
        factors, pivots, _ = dgetrf(system.T, overwrite_a=True)
        return lambda right: dgetrs(factors, pivots, right)[0]
    law = scipy.sparse.csc_array((chances, (targets, sources)), shape=(n, n))
    ones = scipy.sparse.csc_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    try:
        return scipy.sparse.linalg.splu(scipy.sparse.eye_array(n, format="csc") - law + ones).solve
    except RuntimeError:
        return lambda right: right * np.nan
