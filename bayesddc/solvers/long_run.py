"""Each type's long-run distribution, from which a unit's first state may come."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayesddc.errors import ModelError
from bayesddc.kernels import long_run
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.language.term import Tensor
from bayesddc.model.primitives import Primitives
from bayesddc.ops.latent import LongRunShares
from bayesddc.solvers.solver import Solver, solver_for

_MOST_STATES = 3000  # of one type, since the elimination holds their whole matrix


@dataclass(frozen=True, eq=False)
class LongRun:
    """The chain on the market's states. ``order`` gives each one's place in the kernel's μ."""

    solver: Solver
    choices: Indices  # each player's pair in the market's pair from which each move is made
    places: Indices
    order: Indices
    recurrent: Mask
    types: int

    @classmethod
    def of(cls, model: Primitives) -> Self:
        """The chain, or an error if it has no one long-run distribution for each type."""
        latent, market, solver = model.latent, model.market, solver_for(model).motion
        assert latent is not None
        n, types = market.space.size // latent.count, latent.parts[1]
        closed, reason = solver.recurrent() if market.endless else [], None
        if not closed:
            reason = "the problem comes to an end"
        elif len(closed) > latent.count:
            firsts = np.array([own[0] for own in closed])
            twice = np.bincount(types[firsts]).argmax()
            one, other = (market.space.describe(k) for k in firsts[types[firsts] == twice][:2])
            reason = f"there is no unique one, since ({one}) and ({other}) never lead to each other"
        elif n > _MOST_STATES:
            reason = f"a type has {n:,} states, and the limit for that is {_MOST_STATES:,}"
        if reason and latent.names:
            raise ModelError(
                f"states: A hidden state starts from the long-run distribution, but {reason}. Give "
                "each hidden state its 'initial' probabilities, as [0.5, 0.5], and take out any "
                "'initial' under [types]."
            )
        if reason:
            raise ModelError(
                f"types.initial: '{latent.initial}' needs the long-run distribution, but {reason}. "
                "Use 'given', and let 'log_odds' depend on the first state."
            )
        recurrent = np.isin(np.arange(len(types)), np.concatenate(closed))
        order = np.argsort(np.lexsort((~recurrent, types)))
        origins = order[market.pairs.states[solver.origins]]
        places = (origins * n + order[solver.pattern.target] % n).astype(np.uint32)
        return cls(solver, model.chosen[solver.origins], places, order, recurrent, latent.count)

    def _solved(self, theta: Floats, log_p: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        probabilities, moves = (
            np.exp(log_p[self.choices].sum(axis=1)),
            self.solver.transitions(theta),
        )
        n = len(self.order) // self.types
        return (
            *long_run.solve(self.places, probabilities * moves, self.types, n),
            probabilities,
            moves,
        )

    def shares(self, theta: Floats, log_p: Floats) -> Floats:
        """μ by state, summing to one within each type."""
        return self._solved(theta, log_p)[0][self.order]

    def jacobian(self, theta: Floats, log_p: Floats, d_log_p: Floats) -> Floats:
        """Its derivatives, a row for each entry of θ."""
        shares, work, probabilities, moves = self._solved(theta, log_p)
        d_flows = d_log_p[:, self.choices].sum(axis=2) * moves
        d_flows = (
            d_flows + self.solver.transition_jacobian(theta) if self.solver.factors else d_flows
        )
        d_flows = np.ascontiguousarray(d_flows * probabilities)
        return long_run.slopes(self.places, shares, work, d_flows)[:, self.order]

    def graph(self, theta: Tensor, log_p: Tensor) -> Tensor:
        """μ by state, as a graph in θ and log P."""
        pairs, move = np.unique(self.choices, axis=0, return_inverse=True)
        first, *rivals = (log_p[column] for column in pairs.T.copy())
        probabilities = pt.exp(sum(rivals, first))
        flows = self.solver.transitions_graph(theta) * probabilities[move]
        op = LongRunShares(self.types, len(self.order) // self.types)
        return op(self.places, flows)[0][self.order]
