"""The method ``full``: the exact likelihood at the fixed point."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesddc.data.panel import Rows
from bayesddc.estimators.estimator import Arrays, Estimator, Prepared, Stability, require_known
from bayesddc.estimators.first_stages.em import pooled_frequencies
from bayesddc.estimators.first_stages.free_mixture import FreeMixture
from bayesddc.estimators.first_stages.frequencies import model_free
from bayesddc.estimators.stability import stability_at
from bayesddc.inference.branches import perturbed_frequencies, rebuilt
from bayesddc.inference.relabel import Labels
from bayesddc.inference.search import latent
from bayesddc.inference.search.branches import Opening, best_branch
from bayesddc.inference.search.multistart import starts
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.adjustment import Adjustment
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.pooling.pool import pool
from bayesddc.likelihood.posterior_model import Likelihood, TypesLikelihood
from bayesddc.model.primitives import Primitives

_PERTURBED_STARTS = 4


@dataclass(frozen=True)
class Exact(Estimator):
    """What the methods share whose choice probabilities are at or near the fixed point."""

    def _prepare(self, model: Primitives, rows: Rows, penalised: bool) -> Prepared:
        return Prepared(located(Criterion.exact(model, pool(rows, model)), penalised))

    def stability(self, criterion: Criterion, x: Floats) -> Stability:
        """What to know of a game's equilibrium at an estimate."""
        return stability_at(criterion, x)

    def save(self, likelihood: Likelihood) -> Arrays:
        """An equilibrium on each of a game's branches."""
        branches = [criterion.branch for criterion in likelihood.criterion.branches]
        if not branches:
            return {}
        return {
            "branch_anchor": (("branch", "entry"), [branch.anchor for branch in branches]),
            "branch_index": (("branch", "pair"), [branch.index for branch in branches]),
        }

    def restore(self, model: Primitives, rows: Rows, arrays: Mapping[str, Any]) -> Criterion:
        """The likelihood, on any branches that were saved."""
        criterion = Criterion.exact(model, pool(rows, model))
        if "branch_anchor" not in arrays:
            return criterion
        known = zip(arrays["branch_anchor"], arrays["branch_index"], strict=True)
        best, *others = (criterion.on(rebuilt(criterion.model, *point)) for point in known)
        return replace(best, other_branches=tuple(others))


@dataclass(frozen=True)
class Full(Exact):
    """The exact likelihood. ``types`` says whether they are summed out or drawn by Gibbs steps."""

    name = "full"

    types: str | None = None

    def __post_init__(self) -> None:
        require_known("sampler of types", self.types or "marginal", ("marginal", "gibbs"))

    @property
    def features(self) -> list[str]:
        """Its rows in the table of capabilities."""
        return (
            [*super().features, "fit --types gibbs"] if self.types == "gibbs" else super().features
        )

    def likelihood(
        self,
        criterion: Criterion,
        anchor: Floats,
        units: tuple[str, ...],
        adjustment: Adjustment | None,
    ) -> Likelihood:
        """The likelihood as part of a PyMC model, with the types as variables under ``gibbs``."""
        kind = TypesLikelihood if self.types == "gibbs" else Likelihood
        return kind(criterion, anchor, units)


def located(criterion: Criterion, penalised: bool) -> Criterion:
    """An exact likelihood that knows where its maxima are, if that takes a search of its own.

    With types or hidden states they become its ``starts``. A game is put on its best branch.
    """
    model = criterion.model
    if model.is_game:
        search = _on_best_branch_by_type if model.latent else _on_best_branch
        return search(criterion, penalised)
    return _with_maxima(criterion, penalised) if model.latent else criterion


def _on_best_branch(criterion: Criterion, penalised: bool) -> Criterion:
    """Search a game's branches from the frequencies, from draws near those, and from a logit."""
    model, counts, rng = criterion.model, criterion.pooling.choices, np.random.default_rng(0)
    points = starts(model.admissible) if model.parameters.names else model.admissible.probes
    stage = model_free("auto", 1, model, counts)
    near = [
        perturbed_frequencies(model, counts, stage.target, rng) for _ in range(_PERTURBED_STARTS)
    ]
    beliefs = [stage.probabilities, *near, stage.target]
    openings = [Opening(points[k % len(points)], one) for k, one in enumerate(beliefs)]
    return best_branch(criterion, penalised, openings, rng)


def _with_maxima(criterion: Criterion, penalised: bool) -> Criterion:
    points = latent.scattered_starts(criterion, pooled_frequencies(criterion))
    if criterion.model.parameters.names:
        points = latent.distinct_maxima(criterion, penalised, points)
    return latent.shared_out_at(replace(criterion, starts=tuple(points)), points[0])


def _on_best_branch_by_type(criterion: Criterion, penalised: bool) -> Criterion:
    model, pooled = criterion.model, pooled_frequencies(criterion)
    labels, points = Labels.of(model), latent.scattered_starts(criterion, pooled)
    openings = [Opening(x, pooled) for x in points]
    if model.types > 1:  # the data may show that the types play different equilibria
        by_type = FreeMixture(criterion).best(model.admissible.theta(points[0]))
        orders = [np.arange(model.types), *labels.swaps, np.arange(model.types)[::-1]]
        for k, order in enumerate(np.unique(orders, axis=0)):
            openings.append(Opening(points[k % len(points)], labels.moved_pairs(by_type, order)))
    best = best_branch(criterion, penalised, openings, np.random.default_rng(0))
    if labels.interchangeable(criterion, model.admissible.theta(best.branch_anchor)):
        best = latent.with_types_in_order(best, labels)
    return latent.shared_out_at(best, best.branch_anchor)
