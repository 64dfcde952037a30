"""Pseudo-likelihoods of counts, for a model whose states are all seen.

For a single agent Ψ's derivative in P is zero at the truth, so the first stage's error does not
matter to it. ``games`` adds what changes when there are rivals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from bayesddc.errors import ConvergenceError, Note
from bayesddc.estimators.estimator import Prepared
from bayesddc.estimators.first_stages.frequencies import (
    NO_FIRST_STAGE,
    FirstStage,
    model_free,
    towards_best_response,
)
from bayesddc.estimators.pseudo import lookahead
from bayesddc.estimators.pseudo.iteration import (
    MOST_STEPS,
    Maximiser,
    Outcome,
    Step,
    npl_steps,
    plain_update,
    run,
)
from bayesddc.estimators.pseudo.sandwich import Linearised
from bayesddc.estimators.pseudo.stages import Stages
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion

_TARGET_STEPS = 3


@dataclass(frozen=True, eq=False)
class CountStages(Stages):
    """The exact ``criterion`` of some counts, and a first stage of a ``kind`` and a ``degree``."""

    criterion: Criterion
    maximise: Maximiser
    kind: str
    degree: int

    @cached_property
    def stage(self) -> FirstStage:
        """The first stage. ``auto`` shrinks frequencies towards the model's own best response."""
        model, counts = self.criterion.model, self.criterion.pooling.choices
        if self.kind != "auto":
            return model_free(self.kind, self.degree, model, counts)
        last = self._plain_steps(self._opening_beliefs(), _TARGET_STEPS).step
        target = last.probabilities

        def scores() -> Floats:
            return model.admissible.basis.T @ self._target_jacobian(plain_update(last), last.theta)

        return towards_best_response(model, counts, target, scores)

    def _opening_beliefs(self) -> Floats:
        """The probabilities from which the steps towards the target of ``auto`` begin."""
        model, counts = self.criterion.model, self.criterion.pooling.choices
        return model_free("logit", self.degree, model, counts).probabilities

    def _target_jacobian(self, at_target: Criterion, theta: Floats) -> Floats:
        """The derivatives in θ of the log of that target."""
        return at_target.solver.jacobian(theta, at_target.solve(theta))[0]

    def _plain_steps(self, probabilities: Floats, steps: int) -> Outcome:
        """Up to some maximisations, of which the first is at given probabilities."""
        criterion = self.criterion.given(probabilities)
        first = Step(criterion, self.maximise(criterion, None))
        return run(npl_steps(first, self.maximise, plain_update), steps - 1)

    @property
    def two_step(self) -> Criterion:
        """The pseudo-likelihood of the best response to the first stage."""
        return self.criterion.given(self.stage.probabilities)

    def warnings(self) -> list[Note]:
        """Warnings of states that the first stage fills in, and of probabilities of zero."""
        return self.stage.unseen_in_reach(self.criterion.solver) + self.stage.zeros()

    def shortcut(self) -> lookahead.Shortcut:
        """The pseudo-likelihood by finite dependence."""
        stage, solver = self.stage, self.criterion.solver
        dependence, needed = lookahead.dependence_of(solver, stage.counts, stage.probabilities)
        static = lookahead.looking_ahead(solver, dependence, stage.probabilities)
        criterion = replace(self.criterion, choice_model=static)
        local = Linearised(criterion, self.maximise(criterion, None))
        covariance = lookahead.covariance_of_counts(local, static, dependence, stage)
        notes = stage.extrapolation(needed, NO_FIRST_STAGE)
        return lookahead.Shortcut(criterion, local.x, covariance, dependence.periods, notes)

    def iterated(self, steps: int | None, update: str) -> Prepared:
        """The pseudo-likelihood after plain updates, which for one agent are Newton's."""
        if steps == 1:
            return Prepared(self.two_step)
        outcome = self._plain_steps(self.stage.probabilities, steps - 1 if steps else MOST_STEPS)
        if not steps and not outcome.settled:
            raise ConvergenceError(
                f"The pseudo-likelihood iteration did not settle in {MOST_STEPS} rounds. Use the "
                "method 'full', or give a number of steps."
            )
        return Prepared(plain_update(outcome.step))
