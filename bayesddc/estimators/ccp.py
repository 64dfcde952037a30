"""The method ``ccp``: the pseudo-likelihood of the best response to a first stage."""

from dataclasses import dataclass

from bayesddc.data.panel import Rows
from bayesddc.errors import InputError
from bayesddc.estimators.estimator import Prepared
from bayesddc.estimators.pseudo.lookahead import Shortcut
from bayesddc.estimators.pseudo.stages import Stages
from bayesddc.estimators.two_step import TwoStep, by_shortcut, with_first_stage_warnings
from bayesddc.model.capabilities import require
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.joint import better_factored


@dataclass(frozen=True)
class Ccp(TwoStep):
    """Hotz and Miller's two steps, by finite dependence wherever that loses next to nothing."""

    name = "ccp"

    def _prepare(self, model: Primitives, rows: Rows, penalised: bool) -> Prepared:
        stages = self.stages(model, rows, penalised)
        shortcut = self._shortcut(model, stages)
        if shortcut is not None and shortcut.as_precise_as(stages.two_step):
            return by_shortcut(shortcut)
        return with_first_stage_warnings(stages, stages.iterated(steps=1, update="auto"))

    def _shortcut(self, model: Primitives, stages: Stages) -> Shortcut | None:
        """Finite dependence, if the model has it.

        It would inherit the whole bias of a logit first stage, and it needs the joint transition
        matrix, which a model with factored laws never forms.
        """
        if self.first_stage == "logit":
            return None
        try:
            require(model, "--method finite-dependence")
            return None if better_factored(model) else stages.shortcut()
        except InputError:
            return None
