"""The method ``finite-dependence``: choice values from a few periods ahead, with no solve."""

from dataclasses import dataclass

from bayesddc.data.panel import Rows
from bayesddc.estimators.estimator import Prepared
from bayesddc.estimators.two_step import TwoStep, by_shortcut
from bayesddc.model.primitives import Primitives


@dataclass(frozen=True)
class FiniteDependence(TwoStep):
    """Arcidiacono and Miller's estimator, however much precision it costs."""

    name = "finite-dependence"

    def _prepare(self, model: Primitives, rows: Rows, penalised: bool) -> Prepared:
        return by_shortcut(self.stages(model, rows, penalised).shortcut())
