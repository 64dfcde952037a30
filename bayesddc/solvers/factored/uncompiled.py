"""A single agent's solver for a family of shocks that has no compiled code."""

import numpy as np

from bayesddc.kernels.jit import Floats
from bayesddc.model.shocks import PairLayout
from bayesddc.solvers.factored.axes import Period
from bayesddc.solvers.factored.solver import FactoredSolver
from bayesddc.solvers.solutions import Solved


class UncompiledSolver(FactoredSolver):
    """The factored solver, with the family's own methods in place of the kernels."""

    def _choose(self, period: Period, solved: Solved) -> tuple[Floats, Floats]:
        work, shocks = self._split(solved.work), self.primitives.shocks
        first = self.primitives.starts[period.states.start : period.states.stop + 1]
        scale = solved.scale[period.states]
        layout, pairs = PairLayout(first - first[0]), period.pairs
        best = layout.maxima(work.indices[pairs])
        indices = (work.indices[pairs] - best[layout.states]) / scale[layout.states]
        log_p = shocks.log_probabilities(layout, indices)
        probabilities = np.exp(log_p)
        surplus = shocks.expected_shock(layout, probabilities)
        work.indices[pairs] = indices
        solved.log_p[pairs] = log_p
        work.probability[pairs] = probabilities
        return best + scale * (layout.totals(probabilities * indices) + surplus), surplus

    def _through_shocks(self, solved: Solved, x: Floats, back: bool) -> None:
        indices, model = self._split(solved.work).indices, self.primitives
        if back:
            x[:] = model.shocks.index_gradient(model.layout, indices, x)
        else:
            x[:] = model.shocks.log_p_changes(model.layout, indices, x)
