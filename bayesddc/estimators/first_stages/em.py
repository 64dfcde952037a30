"""First-stage choice probabilities with types or hidden states (Arcidiacono and Miller, 2011).

The first stage ``auto`` is their EM algorithm: each round maximises the pseudo-likelihood, shares
each unit out among the types, and takes those weighted frequencies, shrunk in thin states towards
the best response. ``frequency`` and ``logit`` go on from there to the maximum of a free mixture.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesddc.estimators.first_stages.free_mixture import FreeMixture
from bayesddc.estimators.first_stages.frequencies import (
    NO_FIRST_STAGE,
    FirstStage,
    frequency_share,
    thin,
)
from bayesddc.estimators.latent_maxima import maxima, pooled_probabilities, scattered
from bayesddc.inference.relabel import Labels
from bayesddc.inference.search.multistart import local_maximum
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import objective_of
from bayesddc.likelihood.latent_criterion import LatentCriterion

MOST_ROUNDS, _MOST_EM, _REPEATED = 200, 3000, 150
_MOST_LINEAR = 2000
# Maximises a criterion from a point near its maximum.
type Top = Callable[[LatentCriterion, Floats], Floats]


def top_near(penalised: bool, given: LatentCriterion, x: Floats) -> Floats:
    """The maximum that a climb from x reaches."""
    if not len(x):
        return x
    with np.errstate(all="ignore"):
        objective, admissible = objective_of(given, penalised), given.admissible
        return local_maximum(objective, admissible, x + 1e-7 * (admissible.inside(x) - x), 100).x


def response(given: LatentCriterion, x: Floats) -> tuple[Floats, Floats]:
    """Ψ at x, and the counts by pair that are expected under it."""
    solved = given.solver.require(theta := given.admissible.theta(x), given.policy)
    expected = given.expected(given.filtered(given.logs(theta, solved.log_p)))
    return np.exp(solved.log_p), expected[: len(solved.log_p)]


def _stage(given: LatentCriterion, x: Floats, share: Floats | None) -> FirstStage:
    model, (target, counts) = given.counts.model, response(given, x)
    if share is None:
        share = frequency_share(model, counts, target)
        share = np.where(thin(model, counts), share, 1.0) if model.is_game else share
    return FirstStage(model, counts, share, target, None, "the model's own best response")


def _rounds(
    criterion: LatentCriterion,
    top: Top,
    x: Floats,
    probabilities: Floats,
    share: Floats | None,
    most: int,
) -> tuple[Floats, FirstStage, int]:
    """EM until it settles. The frequencies' share is chosen in the first rounds, unless given."""
    for turn in range(1, most + 1):
        stage = _stage(given := criterion.given(probabilities), x := top(given, x), share)
        share = stage.share if turn >= 8 else share
        before, probabilities = probabilities, stage.probabilities
        if share is not None and np.abs(probabilities - before).max() < 1e-6:
            break
    return x, stage, turn


@dataclass(frozen=True, eq=False)
class Stages:
    """A settled first stage, which can be run again for other weights."""

    criterion: LatentCriterion
    x: Floats
    stage: FirstStage
    mixture: FreeMixture | None
    turns: int

    @cached_property
    def free(self) -> tuple[Floats, int]:
        """The free mixture's logs, and the rounds that they took."""
        assert self.mixture is not None
        criterion, probabilities = self.criterion, self.stage.probabilities
        logs = criterion.logs(
            criterion.admissible.theta(self.x), np.log(np.maximum(probabilities, 1e-12))
        )
        totals = criterion.counts.model.state_totals(self.stage.counts)
        for turn in range(_MOST_EM):  # noqa: B007
            before, logs = logs, self.mixture.step(logs)
            # In standard errors, since a state that no unit of a type reaches may drift for ever.
            change = (np.exp(logs) - np.exp(before))[: len(totals)] * np.sqrt(totals)
            if np.abs(change).max() < 1e-5:
                break
        return logs, turn

    @cached_property
    def _repeated(self) -> Floats:
        """What a small first step of the free mixture's EM adds up to, over 256 rounds or more."""
        assert self.mixture is not None
        (logs, turns), total = self.free, np.eye(len(self.free[0]))
        after = self.mixture.step(logs)
        power = np.array([self.mixture.step(logs + 1e-4 * row) - after for row in total]) / 1e-4
        for _ in range(max(turns, 255).bit_length()):
            total, power = total + total @ power, power @ power
        return total

    def probabilities(self, cells: Floats | None = None, top: Top | None = None) -> Floats:
        """P̂: for the data, or for other counts with a way to maximise."""
        if self.mixture:
            logs, turns = self.free
            if cells is not None and len(logs) <= _MOST_LINEAR:
                logs = logs + (self.mixture.step(logs, cells) - logs) @ self._repeated
            for _ in range(
                min(turns, _REPEATED) * (cells is not None and len(logs) > _MOST_LINEAR)
            ):
                logs = self.mixture.step(logs, cells)
            return np.exp(logs[: len(self.stage.counts)])
        if top is None:
            return self.stage.probabilities
        again = replace(self.criterion, redrawn=cells)
        most = min(self.turns, _REPEATED)
        return _rounds(again, top, self.x, self.stage.probabilities, self.stage.share, most)[
            1
        ].probabilities


def settled(criterion: LatentCriterion, penalised: bool, kind: str, degree: int) -> Stages:
    """EM from the best few maxima of the pseudo-likelihood at pooled frequencies."""
    top, pooled, admissible = (
        partial(top_near, penalised),
        pooled_probabilities(criterion),
        criterion.admissible,
    )
    points = scattered(criterion)
    points = maxima(criterion.given(pooled), penalised, points)[:3] if len(points[0]) else points
    labels, found = Labels.of(criterion.counts.model), list[tuple[float, int, Stages]]()
    for x in points:
        if labels.interchangeable(criterion, theta := admissible.theta(x)):
            x = labels.moved(theta, labels.ascending(theta))[admissible.kept]
        x, stage, turns = _rounds(criterion, top, x, pooled, None, MOST_ROUNDS)
        mixture = None if kind == "auto" else FreeMixture(criterion, kind, degree)
        value = objective_of(criterion.given(stage.probabilities), penalised).value(x)
        found.append((-round(value, 2), len(found), Stages(criterion, x, stage, mixture, turns)))
    return min(found)[2]


def warnings_of(first: Stages) -> list[str]:
    """Why the first stage may be far off."""
    criterion, model = first.criterion, first.criterion.counts.model
    notes = first.stage.unseen_in_reach(criterion.solver)
    if first.free[1] == _MOST_EM - 1 if first.mixture else first.turns == MOST_ROUNDS:
        notes.append(
            "The first stage's EM did not settle, as happens when the data barely tell the types' "
            f"choice probabilities apart. The estimates may be far off. {NO_FIRST_STAGE}"
        )
    choices = first.stage.counts.sum() / max(len(model.space.players), 1)
    if first.mixture and choices < 3 * criterion.weights[: len(criterion.counts.start)].sum():
        notes.append(
            "A mixture with free choice probabilities needs at least three periods a unit, and "
            "these data have fewer on average. It stays near the model's own estimate. "
            f"{NO_FIRST_STAGE}"
        )
    return notes
