"""Pseudo-likelihoods with types or hidden states (Arcidiacono and Miller, 2011).

The first stage ``auto`` is their EM algorithm: each round maximises the pseudo-likelihood, shares
each unit out among the types, and takes those weighted frequencies, shrunk in thin states towards
the best response. ``frequency`` and ``logit`` go on from there to the maximum of a free mixture.

For one agent, Ψ's derivative in P is zero, so the first stage's error does not matter. For a game
and for finite dependence it does, and all the stages are run again on slightly reweighted units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesddc.errors import ConvergenceError, InputError
from bayesddc.estimation import lookahead
from bayesddc.estimation.criterion import Criterion, Errors, objective_of
from bayesddc.estimation.first_stage import NO_FIRST_STAGE, FirstStage, frequency_share, thin
from bayesddc.estimation.latent.criterion import LatentCriterion
from bayesddc.estimation.latent.free_mixture import FreeMixture
from bayesddc.estimation.latent.maxima import maxima, pooled_chances, scattered
from bayesddc.estimation.latent.relabel import Labels
from bayesddc.estimation.sandwich import inverse
from bayesddc.estimation.search import climb_from
from bayesddc.kernels.jit import Floats
from bayesddc.model.game import GameSolver

_MOST_ROUNDS, _MOST_EM, _REPEATED = 200, 3000, 150
_REPLICATES, _NUDGE = 60, 0.02
_MOST_LINEAR = 2000
type _Top = Callable[[LatentCriterion, Floats], Floats]


def _top(penalised: bool, given: LatentCriterion, x: Floats) -> Floats:
    if not len(x):
        return x
    with np.errstate(all="ignore"):
        objective, admissible = objective_of(given, penalised), given.admissible
        return climb_from(objective, admissible, x + 1e-7 * (admissible.inside(x) - x), 100).x


def _response(given: LatentCriterion, x: Floats) -> tuple[Floats, Floats]:
    """Ψ at x, and the counts by pair that are expected under it."""
    solved = given.solver.require(theta := given.admissible.theta(x), given.policy)
    expected = given.expected(given.filtered(given.logs(theta, solved.log_p)))
    return np.exp(solved.log_p), expected[: len(solved.log_p)]


def _stage(given: LatentCriterion, x: Floats, share: Floats | None) -> FirstStage:
    model, (target, counts) = given.counts.model, _response(given, x)
    if share is None:
        share = frequency_share(model, counts, target)
        share = np.where(thin(model, counts), share, 1.0) if model.joint else share
    return FirstStage(model, counts, share, target, np.empty, "the model's own best response")  # type: ignore[arg-type]


def _rounds(
    criterion: LatentCriterion,
    top: _Top,
    x: Floats,
    chances: Floats,
    share: Floats | None,
    most: int,
) -> tuple[Floats, FirstStage, int]:
    """EM until it settles. The frequencies' share is chosen in the first rounds, unless given."""
    for turn in range(1, most + 1):
        stage = _stage(given := criterion.given(chances), x := top(given, x), share)
        share = stage.share if turn >= 8 else share
        before, chances = chances, stage.chances
        if share is not None and np.abs(chances - before).max() < 1e-6:
            break
    return x, stage, turn


def _updated(given: LatentCriterion, x: Floats, update: str) -> LatentCriterion:
    solver, solved = given.solver, given.solver.require(given.admissible.theta(x), given.policy)
    if not isinstance(solver, GameSolver):
        return given.given(np.exp(solved.log_p))
    index, old = solver.indices(solved), given.policy[: len(solved.log_p)]
    if update == "newton":
        step = solver.settle(solved, index - old)
        index = old + step / max(np.max(np.abs(step) / (2 + np.abs(old) / 2)), 1.0)
    return replace(given, policy=np.concatenate([old, index]) if update == "modified" else index)


def _iterated(
    given: LatentCriterion, top: _Top, x: Floats, update: str, most: int
) -> tuple[LatentCriterion, Floats, int]:
    """After a maximum at x, more steps until they settle: the last, its maximum, and how many."""
    for turn in range(most):
        before, given = _response(given, x)[0], _updated(given, x, update)
        x = top(given, x)
        if np.abs(_response(given, x)[0] - before).max() < 1e-7:
            return given, x, turn
    return given, x, most


@dataclass(frozen=True, eq=False)
class _Stages:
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
        criterion, chances = self.criterion, self.stage.chances
        logs = criterion.logs(
            criterion.admissible.theta(self.x), np.log(np.maximum(chances, 1e-12))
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
        settled = self.mixture.step(logs)
        power = np.array([self.mixture.step(logs + 1e-4 * row) - settled for row in total]) / 1e-4
        for _ in range(max(turns, 255).bit_length()):
            total, power = total + total @ power, power @ power
        return total

    def chances(self, cells: Floats | None = None, top: _Top | None = None) -> Floats:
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
            return self.stage.chances
        again = replace(self.criterion, redrawn=cells)
        most = min(self.turns, _REPEATED)
        return _rounds(again, top, self.x, self.stage.chances, self.stage.share, most)[1].chances


def _newton(given: LatentCriterion, x: Floats, penalised: bool) -> _Top:
    """A quick way to the maximum of criteria near this one, with the same pull of any prior."""
    slopes = objective_of(given, penalised).slopes(x, True)
    bread, level = inverse(slopes.curvature, slopes.weights), given.gradient(x)
    return lambda other, start: start + bread @ (other.gradient(start) - level)


def _bootstrap(given: LatentCriterion, x: Floats, again: Callable[[Floats], Floats]) -> Floats:
    """A covariance, from the estimate for other counts. What the scores explain of it is exact."""
    scores, counts, _ = given.scores(x)
    slopes, random = given.slopes(x, False), np.random.default_rng(0)
    noise = np.sqrt(counts) * random.choice([-1.0, 1.0], (_REPLICATES + 3 * len(x), len(counts)))
    nudge = _NUDGE * min(np.sqrt(counts.min()), 1.0)
    with np.errstate(all="ignore"):
        moved = np.array([again(counts + nudge * row) for row in noise]) / nudge
    if not np.isfinite(moved).all():
        raise ConvergenceError(
            "The first stage's error could not be worked out, since the estimate is at the edge of "
            "what is allowed. Use the method 'full'."
        )
    unit = slopes.weights**-0.5
    direct = np.column_stack([noise @ scores.T * unit, np.ones(len(noise))])
    loadings = np.linalg.lstsq(direct, moved, rcond=1e-8)[0]
    rest, effect = moved - direct @ loadings, loadings[:-1].T * unit @ scores
    covariance = (effect * counts) @ effect.T + rest.T @ rest / (len(rest) - len(loadings))
    return covariance


def _at_fixed_point(given: Criterion, x: Floats) -> Errors:
    """For beliefs that are an equilibrium at the estimate (Aguirregabiria and Mira, 2007)."""
    solver, theta = given.solver, given.admissible.theta(x)
    assert isinstance(solver, GameSolver)
    slopes = given.slopes(x, True)
    settled = given.admissible.basis.T @ solver.index_slopes(theta, given.solve(theta), True)[0]
    steps = 1e-3 * slopes.weights**-0.5
    pulls = [
        (replace(given, policy=given.policy + step * row).gradient(x) - slopes.gradient) / step
        for step, row in zip(steps, settled, strict=True)
    ]
    bread = inverse(slopes.curvature - np.transpose(pulls), slopes.weights)
    return Errors(bread @ given.slopes(x, False).curvature @ bread.T, bread @ slopes.gradient)


def _first(criterion: LatentCriterion, penalised: bool, kind: str, degree: int) -> _Stages:
    """EM from the best few maxima of the pseudo-likelihood at pooled frequencies."""
    top, pooled, admissible = (
        partial(_top, penalised),
        pooled_chances(criterion),
        criterion.admissible,
    )
    points = scattered(criterion)
    points = maxima(criterion.given(pooled), penalised, points)[:3] if len(points[0]) else points
    labels, found = Labels.of(criterion.counts.model), list[tuple[float, int, _Stages]]()
    for x in points:
        if labels.interchangeable(criterion, theta := admissible.theta(x)):
            x = labels.moved(theta, labels.ascending(theta))[admissible.kept]
        x, stage, turns = _rounds(criterion, top, x, pooled, None, _MOST_ROUNDS)
        mixture = None if kind == "auto" else FreeMixture(criterion, kind, degree)
        value = objective_of(criterion.given(stage.chances), penalised).value(x)
        found.append((-round(value, 2), len(found), _Stages(criterion, x, stage, mixture, turns)))
    return min(found)[2]


def _shortcut(first: _Stages, penalised: bool) -> tuple[LatentCriterion, Floats, Floats]:
    """The last step by finite dependence."""
    criterion, model = first.criterion, first.criterion.counts.model
    given = replace(first.stage, share=0 * first.stage.share, target=first.chances())
    dependence = lookahead.dependence_of(criterion.solver, given)[0]

    def ahead(chances: Floats) -> LatentCriterion:
        solver = lookahead.static(
            model, *lookahead.choice_values(criterion.solver, dependence, chances)
        )
        return replace(criterion, solver=solver, ahead=dependence.periods)

    x = _top(penalised, short := ahead(given.chances), first.x)
    inner, last = (
        _newton(criterion.given(first.stage.chances), first.x, penalised),
        _newton(short, x, penalised),
    )

    def again(cells: Floats) -> Floats:
        return last(replace(ahead(first.chances(cells, inner)), redrawn=cells), x)

    return short, x, _bootstrap(short, x, again)


def stepped(
    criterion: LatentCriterion,
    penalised: bool,
    name: str,
    kind: str,
    degree: int,
    steps: int | None,
    update: str,
) -> tuple[Criterion, list[str]]:
    """The pseudo-likelihood of the last of some ``steps``, or at their limit, and warnings."""
    model, top = criterion.counts.model, partial(_top, penalised)
    first = _first(criterion, penalised, kind, degree)
    notes = _notes(first) if steps or update == "modified" else []
    x = top(given := criterion.given(first.chances()), first.x)
    if name == "finite-dependence" or (name == "ccp" and kind != "logit" and len(x)):
        try:
            short, there, covariance = _shortcut(first, penalised)
        except InputError:
            if name != "ccp":
                raise
        else:
            slopes = given.slopes(x, True)
            variance = np.diag(inverse(slopes.curvature, slopes.weights))
            close = (np.diag(covariance) <= lookahead.MOST_WIDENING**2 * variance).all()
            if name != "ccp" or (close and ((there - x) ** 2 <= 0.01 * variance).all()):
                return replace(short, errors=partial(_known, covariance), starts=(there,)), notes
    start, most = (given, x), steps - 1 if steps else _MOST_ROUNDS
    for way in (
        ("plain", "newton")[: 1 + (model.joint is not None and not steps)]
        if update == "auto"
        else (update,)
    ):
        try:
            given, x, turns = _iterated(start[0], top, start[1], way, most)
        except ConvergenceError:
            turns = _MOST_ROUNDS
        if turns < _MOST_ROUNDS:
            break
    else:
        raise ConvergenceError(
            "The pseudo-likelihood iteration did not settle. Use the method 'full', or give a "
            "number of steps."
        )
    given = replace(given, starts=(x,))
    if not model.joint or not len(x):
        return given, notes
    if not steps and way != "modified":
        return replace(given, errors=_at_fixed_point), notes
    inner = _newton(criterion.given(first.stage.chances), first.x, penalised)
    outer, last = _newton(*start, penalised), _newton(given, x, penalised)

    def again(cells: Floats) -> Floats:
        own = replace(criterion.given(first.chances(cells, inner)), redrawn=cells)
        own, point, _ = _iterated(own, outer, outer(own, start[1]), way, min(turns + 1, most))
        return last(own, last(own, point))

    return replace(given, errors=partial(_known, _bootstrap(given, x, again))), notes


def _known(covariance: Floats, given: Criterion, x: Floats) -> Errors:
    slopes = given.slopes(x, True)
    return Errors(covariance, inverse(slopes.curvature, slopes.weights) @ slopes.gradient)


def _notes(first: _Stages) -> list[str]:
    criterion, model = first.criterion, first.criterion.counts.model
    notes = first.stage.unseen_in_reach(criterion.solver)
    if first.free[1] == _MOST_EM - 1 if first.mixture else first.turns == _MOST_ROUNDS:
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
