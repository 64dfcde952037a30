"""Where the search starts, for likelihoods that sum over something unseen and have many maxima.

The starts are scattered about the estimate that ignores what is unseen, each parameter by about as
much as one unit's history could reveal. The best maximum then tries its types in other orders.
"""

from dataclasses import replace

import numpy as np

from bayesddc.estimators.first_stages.free_mixture import FreeMixture
from bayesddc.estimators.first_stages.frequencies import model_free
from bayesddc.inference.branches import anchor_of, best_branch, rebuilt
from bayesddc.inference.relabel import Labels, natural_units
from bayesddc.inference.search.multistart import local_maximum, search, starts
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import objective_of
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.solvers.solver import solver_for

_STARTS_EACH, _MOST_STARTS = 6, 30


def pooled_probabilities(criterion: LatentCriterion) -> Floats:
    """Smoothed choice frequencies that ignore whatever is unseen."""
    return model_free("auto", 1, criterion.counts.model, criterion.counts.choices).probabilities


def scattered(criterion: LatentCriterion) -> list[Floats]:
    """The starts."""
    admissible, counts, random = criterion.admissible, criterion.counts, np.random.default_rng(0)
    if not len(admissible.kept):
        return [admissible.probes[0]]
    pooled = criterion.completed(counts.choices).given(pooled_probabilities(criterion))
    with np.errstate(all="ignore"):
        objective = objective_of(pooled, penalised=True)
        climbs = [local_maximum(objective, admissible, x, 60) for x in starts(admissible)[:2]]
        x = max(climbs, key=lambda optimum: optimum.value).x
        reach = np.sqrt(counts.cells.sum() / pooled.derivatives(x, False).weights)
    reach = np.fmin(reach, admissible.spread)
    laws = [law.probabilities.reads for law in counts.model.free_laws]
    drawn = np.isin(admissible.kept, list(counts.layout.latent.reads.union(*laws)))
    size = min(_STARTS_EACH * (counts.model.types + len(counts.layout.latent.names)), _MOST_STARTS)
    points, labels = [], Labels.of(counts.model)
    for k in range(size):
        point = x + (0.5, 1.0, 2.0)[k % 3] * reach * random.normal(size=len(x))
        probe = admissible.probes[k % len(admissible.probes)]
        point[drawn] = (probe if k % 2 else (probe + 3 * x) / 4)[drawn]
        # Sorted, a start that breaks the types' order keeps its spread.
        theta = admissible.theta(point)
        for column in labels.places.T if counts.layout.latent.ordered else ():
            if any(set(column) <= r.slack.reads for r in admissible.restrictions):
                theta = labels.moved(theta, np.argsort(theta[column]))
        points.append(admissible.inside(theta[admissible.kept], margin=0.01))
    return [one for one in points if admissible.holds(one)] or starts(admissible)


def maxima(criterion: LatentCriterion, penalised: bool, points: list[Floats]) -> list[Floats]:
    """The distinct maxima, the best first. Types that can trade labels are put in one order."""
    admissible, labels = criterion.admissible, Labels.of(criterion.counts.model)
    objective = objective_of(criterion, penalised)
    found = search(objective, admissible, points)
    best = admissible.theta(found[0].x)
    with np.errstate(all="ignore"):
        free = not len(criterion.policy) and labels.interchangeable(criterion, best)
        for order in () if free else labels.swaps:
            start = admissible.inside(labels.moved(best, order)[admissible.kept], margin=0.001)
            if (
                admissible.holds(start)
                and (top := local_maximum(objective, admissible, start, 80)).converged
            ):
                found.append(top)
    found = (
        [found[0], *found[1:]]
        if found[0].value > max(s.value for s in found) - 1e-7
        else sorted(found, key=lambda s: -s.value)
    )
    thetas, units = [admissible.theta(s.x) for s in found], natural_units(criterion, found[0].x)
    if free:
        best = labels.moved(thetas[0], labels.ascending(thetas[0]))
        thetas = [labels.moved(one, labels.nearest(one, best, units)) for one in thetas]
    kept = thetas[:1]
    for theta in thetas[1:]:
        kept += [theta] * all((np.abs(theta - one) > 0.1 * units).any() for one in kept)
    return [theta[admissible.kept] for theta in kept]


def located(criterion: LatentCriterion, penalised: bool) -> LatentCriterion:
    """The full likelihood with its maxima as ``starts`` and, in a game, on the best branch."""
    model, points = criterion.counts.model, scattered(criterion)
    if not model.is_game:
        points = maxima(criterion, penalised, points) if model.parameters.names else points
        return replace(criterion, starts=tuple(points)).informed(points[0])
    labels, tried = Labels.of(model), [(x, pooled_probabilities(criterion)) for x in points]
    if model.types > 1:  # the data may show that the types play different equilibria
        probabilities = FreeMixture(criterion).best(model.admissible.theta(points[0]))
        orders = [np.arange(model.types), *labels.swaps, np.arange(model.types)[::-1]]
        for k, order in enumerate(np.unique(orders, axis=0)):
            tried.append((points[k % len(points)], labels.moved_pairs(probabilities, order)))
    best = best_branch(criterion, penalised, tried)
    assert isinstance(best, LatentCriterion)
    theta = model.admissible.theta(anchor_of(best))
    if labels.interchangeable(criterion, theta):
        best = _in_order(best, labels)
    best = best.informed(anchor_of(best))
    return replace(
        best, other_branches=tuple(replace(one, counts=best.counts) for one in best.other_branches)
    )


def _in_order(best: LatentCriterion, labels: Labels) -> LatentCriterion:
    """The branches with the types in one order, and without those that only repeat another."""
    admissible, units = best.admissible, natural_units(best, anchor_of(best))
    centre = admissible.theta(anchor_of(best))
    centre, kept = labels.moved(centre, labels.ascending(centre)), list[LatentCriterion]()
    for one in (best, *best.other_branches):
        branch = one.solver.primitives.branch
        assert branch is not None
        order = labels.nearest(branch.anchor, centre, units)
        anchor, index = labels.moved(branch.anchor, order), labels.moved_pairs(branch.index, order)
        known = (other.solve(anchor) for other in kept)
        if not any(
            np.allclose(best.solver.indices(s), index, 1e-3, 1e-3) for s in known if not s.failure
        ):
            solver = solver_for(rebuilt(labels.model, anchor, index))
            kept.append(replace(best, solver=solver, other_branches=(), starts=()))
    thetas = (admissible.theta(x) for x in best.starts)
    others = (labels.moved(one, labels.nearest(one, centre, units)) for one in thetas)
    return replace(
        kept[0],
        other_branches=tuple(kept[1:]),
        starts=tuple(one[admissible.kept] for one in others),
    )
