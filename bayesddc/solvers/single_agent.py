"""The compiled solver for a single agent, which holds the laws as one joint transition matrix."""

from dataclasses import dataclass

import numpy as np

from bayesddc.kernels import bellman, derivatives
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import Tensor
from bayesddc.ops.bellman import BackwardInduction, BellmanFixedPoint, PolicyValuation
from bayesddc.solvers.base import NONE, SolutionGraph, Solved, Solver


@dataclass(frozen=True, eq=False)
class SingleAgentSolver(Solver):
    """Solves by sparse or dense LU, or by backward induction."""

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """The fixed point at θ or, given a ``policy``, the best response to it."""
        model, moves = self.primitives, self.transitions(theta)
        discount, scale = float(model.discount.value(theta)[0]), model.scale.value(theta)
        payoffs, terminal = model.payoffs.value(theta), model.terminal.value(theta)
        log_p, values, work = bellman.solve(
            self.packed, payoffs, moves, discount, scale, terminal, start, policy
        )
        return Solved(moves, discount, scale, log_p, work, values)

    def graph(self, theta: Tensor, start: Tensor = NONE, policy: Floats = NONE) -> SolutionGraph:
        """log P and V as graphs in θ: at the fixed point or, given a policy, under Ψ."""
        model = self.primitives
        terms = model.payoffs, model.discount, model.scale, model.terminal
        payoffs, discount, scale, terminal = (term.tensor(theta) for term in terms)
        kind = BackwardInduction if model.horizon else BellmanFixedPoint
        op = PolicyValuation() if len(policy) else kind()
        numbers = payoffs, self.transitions_graph(theta), discount[0], scale, terminal
        log_p, values, _ = op(self.packed, *numbers, start, policy)
        return SolutionGraph(log_p, values)

    def relative(self, solved: Solved) -> Floats:
        """The values in the form that a later solve can start from."""
        return bellman.split(self.pattern, solved.work).relative[: len(solved.values)]

    def indices(self, solved: Solved) -> Floats:
        """The contrasts of the best response, by pair: see ``shocks``."""
        gaps = bellman.split(self.pattern, solved.work).gaps
        return gaps - gaps[self.primitives.first_pair]

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the relative values, a row for each entry of θ."""
        model, d_moves = self.primitives, self.transition_jacobian(theta)
        d_payoffs, *rest = (
            term.jacobian(theta)
            for term in (model.payoffs, model.discount, model.scale, model.terminal)
        )
        d_log_p, d_values = derivatives.jacobian(
            self.packed, *solved[:5], d_payoffs, d_moves, *rest
        )
        return d_log_p, d_values[:, : len(solved.values)]

    def pullback(self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE) -> tuple:
        """A gradient in the payoffs, moves, discount factor, scales and terminal values."""
        by_log_p = np.ascontiguousarray(by_log_p)
        return derivatives.gradient(self.packed, *solved[:5], by_log_p, by_values, True)
