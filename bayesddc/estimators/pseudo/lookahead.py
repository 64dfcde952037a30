"""Finite dependence: choice values from ρ periods ahead, with no linear system.

With only linear payoffs free, the choice values are a + Bθ, and the choice model is a static one.
Unlike Ψ, they move with the first stage's error, so the estimate's covariance is not the inverse of
the information. Standard errors and the posterior both carry that error.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError, Note
from bayesddc.estimators.first_stages.frequencies import FirstStage
from bayesddc.estimators.pseudo.sandwich import Linearised, known_errors
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.derivatives import inverse
from bayesddc.model.language.term import Term, stack
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.base import Solver
from bayesddc.solvers.choice_models import Static, linear_term
from bayesddc.solvers.dependence import MOST_PERIODS, Dependence, dependences

_MOST_WIDENING, _MOST_SHIFT = 1.1, 0.1


class Shortcut(NamedTuple):
    """The pseudo-likelihood that looks some periods ahead, with its maximum x and covariance."""

    criterion: Criterion
    x: Floats
    covariance: Floats
    periods: int
    notes: list[Note]

    @property
    def with_errors(self) -> Criterion:
        """The criterion, carrying the first stage's error."""
        return replace(self.criterion, errors=partial(known_errors, self.covariance))

    def as_precise_as(self, two_step: Criterion) -> bool:
        """Whether, against Ψ, it widens no interval and moves no estimate by over a tenth.

        Moves are in standard errors, and intervals are those of every linear combination.
        """
        short, whole = self.criterion.expansion(self.x), two_step.expansion(self.x)
        score_variance = short.curvature @ self.covariance @ short.curvature
        precision = short.curvature @ inverse(score_variance, short.weights) @ short.curvature
        spare = _MOST_WIDENING**2 * precision - whole.curvature
        spare /= np.sqrt(np.outer(whole.weights, whole.weights))
        if not (np.isfinite(spare).all() and np.linalg.eigvalsh(spare).min() > -1e-10):
            return False
        shift = short.inverse @ short.gradient - whole.inverse @ whole.gradient
        allowed = _MOST_SHIFT**2 * np.diag(whole.inverse) + 1e-12 / whole.weights
        return bool((shift**2 <= allowed).all())


def dependence_of(solver: Solver, counts: Floats, probabilities: Floats) -> tuple[Dependence, Mask]:
    """An action to look ahead along, and the states whose probabilities that needs.

    ``counts`` and the first stage's ``probabilities`` are by pair.
    """
    model = solver.primitives
    only_shares = model.share_reads - model.payoffs.reads
    if not 0 < len(model.linear) == len(model.parameters.names) - len(only_shares):
        raise InputError(
            "'finite-dependence' assumes that only payoffs are free, and that they are linear in "
            "the parameters. Use 'ccp' or 'full'."
        )
    candidates = dependences(solver, model.parameters.centre)
    if not candidates:
        raise InputError(
            "'finite-dependence' assumes an action that, when repeated, erases today's choice. "
            f"None does so within {MOST_PERIODS} periods. Use 'ccp' or 'full'."
        )
    law = solver.transition_matrix(solver.transitions(model.parameters.centre))[
        :, : model.space.size
    ]
    for dependence in candidates:
        needed = np.zeros(model.space.size, bool)
        pairs = np.flatnonzero(model.state_totals(counts))
        for _ in range(dependence.periods):
            reached = np.unique(law[pairs].indices)
            needed[reached] = True
            pairs = dependence.pairs[reached]
        zeros = dependence.pairs[needed & (probabilities[dependence.pairs] == 0)]
        if not len(zeros):
            return dependence, needed
    raise InputError(
        "'finite-dependence' assumes that no probability is zero, but the first stage has one "
        f"{model.pairs.describe(zeros[0])}. Use the first stage 'auto', or the method 'full'."
    )


def static_choices(model: Primitives, choice_values: Term) -> Static:
    """The choice among some values of the model's own pairs, under its known scale."""
    return Static(model, model.layout, choice_values, model.scale.offset)


def _discounted_law(solver: Solver) -> scipy.sparse.csr_array:
    return solver.discounted(solver.primitives.admissible.origin, np.empty(0))


def looking_ahead(solver: Solver, dependence: Dependence, probabilities: Floats) -> Static:
    """The choice values a + Bθ, from the first stage's probabilities along the dependence."""
    model, pairs, law = solver.primitives, dependence.pairs, _discounted_law(solver)
    shortfalls = model.shocks.shortfalls(model.layout, probabilities)[pairs]
    # Only in states beyond reach can the action have no probability.
    flow = model.payoffs.take(pairs) + Term(
        model.scale.offset * np.nan_to_num(shortfalls, posinf=0)
    )
    values = Term.full(len(pairs), 0.0)
    for _ in range(dependence.periods):
        values = flow + stack([values, model.terminal]).premultiplied(law[pairs])
    choice = model.payoffs + stack([values, model.terminal]).premultiplied(law)
    return static_choices(
        model, linear_term(choice.offset, choice.jacobian(model.admissible.origin))
    )


def covariance_of_counts(
    local: Linearised, static: Static, dependence: Dependence, stage: FirstStage
) -> Floats:
    """The estimate's covariance, where the first stage is a known function of the counts."""
    model, pairs = static.model, dependence.pairs
    shocks, layout, scale = model.shocks, model.layout, model.scale.offset
    by_log_p = np.zeros((len(local.x), len(model.pairs)))
    by_log_p[:, local.pairs] = (local.scores * local.expected)[:, : len(local.pairs)]
    by_choice_values = shocks.index_gradient(layout, static.indices(local.theta), by_log_p)
    by_choice_values /= scale[layout.states]

    # A later shortfall moves the expected score as a payoff would.
    later = _discounted_law(static.solver)[:, : len(pairs)]
    by_shortfalls, by_values = np.zeros_like(by_log_p), by_choice_values @ later
    for _ in range(dependence.periods):
        by_shortfalls[:, pairs] += by_values * scale
        by_values = by_values @ later[pairs]
    by_probabilities = shocks.shortfall_gradient(layout, stage.probabilities, by_shortfalls)
    by_counts = local.scores - local.through_first_stage(stage, by_probabilities)
    return local.covariance(local.inverse(local.information) @ by_counts)
