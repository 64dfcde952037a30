"""The compiled solver for a single agent, which holds the laws as one joint transition matrix."""

from dataclasses import dataclass

import numpy as np

from bayesddc.kernels import batch, bellman, derivatives
from bayesddc.kernels.jit import Floats, Indices, Rows
from bayesddc.kernels.pattern import Problem
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import NO_ROWS, NONE
from bayesddc.ops.batch import BatchSolve
from bayesddc.ops.bellman import BackwardInduction, BellmanFixedPoint, PolicyValuation
from bayesddc.solvers.base import CompiledSolver
from bayesddc.solvers.solutions import SolutionGraph, Solved, SolvedBatch, as_rows


@dataclass(frozen=True, eq=False)
class SingleAgentSolver(CompiledSolver):
    """Solves by sparse or dense LU, or by backward induction."""

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """The fixed point at θ or, given a ``policy``, the best response to it."""
        payoffs, transitions, factors, scale, terminal = self.problem(theta)
        discount = float(factors[0])
        log_p, values, work = bellman.solve(
            self.joint.packed, payoffs, transitions, discount, scale, terminal, start, policy
        )
        return Solved(transitions, discount, scale, log_p, work, values)

    def graph(self, theta: Tensor, start: Tensor = NONE, policy: Floats = NONE) -> SolutionGraph:
        """log P and V as graphs in θ: at the fixed point or, given a policy, under Ψ."""
        problem = self.problem_graph(theta)
        problem = problem._replace(discount=problem.discount[0])
        kind = BackwardInduction if self.primitives.horizon else BellmanFixedPoint
        op = PolicyValuation() if len(policy) else kind()
        log_p, values, _ = op(self.joint.packed, *problem, start, policy)
        return SolutionGraph(log_p, values)

    def relative(self, solved: Solved) -> Floats:
        """The values in the form that a later solve can start from."""
        return bellman.split(self.pattern, solved.work).relative[: len(solved.values)]

    def indices(self, solved: Solved) -> Floats:
        """By pair: the best response's value less that of its state's first, over the scale."""
        indices = bellman.split(self.pattern, solved.work).indices
        return indices - indices[self.primitives.first_pair]

    def _at(self, solved: Solved) -> tuple[Indices, Floats, float, Floats, Floats, Floats]:
        """A solution as the kernels of its derivatives take it."""
        inputs = solved.transitions, solved.discount, solved.scale
        return self.joint.packed, *inputs, solved.log_p, solved.work

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the relative values, a row for each entry of θ."""
        changes = [term.jacobian(theta) for term in self.terms]
        d_log_p, d_values = derivatives.jacobian(*self._at(solved), *changes)
        return d_log_p, d_values[:, : len(solved.values)]

    def pullback(self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE) -> Problem:
        """Carry gradients in log P and in V, of which either may be empty, back to the problem."""
        incoming = np.ascontiguousarray(by_log_p), np.ascontiguousarray(by_values)
        gradient = Problem(*derivatives.gradient(*self._at(solved), *incoming, True))
        return gradient._replace(discount=np.array([gradient.discount]))

    def solve_batch(
        self, problems: Problem, near: SolvedBatch | None = None, policies: Rows = NO_ROWS
    ) -> SolvedBatch:
        """Solve many problems in one compiled loop."""
        problems = Problem(*as_rows(*problems))
        start, policies = as_rows(self._starts(near), policies)
        return SolvedBatch(problems, *batch.solve(self.joint.packed, *problems, start, policies))

    def pullback_batch(
        self, solved: SolvedBatch, by_log_p: Rows, by_values: Rows = NO_ROWS
    ) -> Problem:
        """The ``pullback`` of each problem, in one compiled loop."""
        by_log_p, by_values = as_rows(by_log_p, by_values)
        at = self.joint.packed, *solved.problems, solved.log_p, solved.work
        return Problem(*batch.gradient(*at, by_log_p, by_values, True))

    def batch_graph(
        self, problems: Problem, near: SolvedBatch | None = None, policies: Rows = NO_ROWS
    ) -> SolutionGraph:
        """What ``solve_batch`` finds, for problems whose parts may be tensors."""
        log_p, values, _ = BatchSolve()(self.joint.packed, *problems, self._starts(near), policies)
        return SolutionGraph(log_p, values)
