"""Pseudo-likelihoods with types or hidden states (Arcidiacono and Miller, 2011).

For one agent, Ψ's derivative in P is zero, so the first stage's error does not matter. For a game
and for finite dependence it does, and all the stages are run again on slightly reweighted units.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesddc.errors import ConvergenceError, InputError
from bayesddc.estimators import lookahead
from bayesddc.estimators.first_stages.em import (
    MOST_ROUNDS,
    Stages,
    Top,
    response,
    settled,
    top_near,
    warnings_of,
)
from bayesddc.estimators.sandwich import inverse
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion, Errors, objective_of
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.solvers.game import GameSolver

STEPPED = ("ccp", "npl", "finite-dependence")
_REPLICATES, _NUDGE = 60, 0.02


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
    given: LatentCriterion, top: Top, x: Floats, update: str, most: int
) -> tuple[LatentCriterion, Floats, int]:
    """After a maximum at x, more steps until they settle: the last, its maximum, and how many."""
    for turn in range(most):
        before, given = response(given, x)[0], _updated(given, x, update)
        x = top(given, x)
        if np.abs(response(given, x)[0] - before).max() < 1e-7:
            return given, x, turn
    return given, x, most


def _newton(given: LatentCriterion, x: Floats, penalised: bool) -> Top:
    """A quick way to the maximum of criteria near this one, with the same pull of any prior."""
    slopes = objective_of(given, penalised).derivatives(x, True)
    bread, level = inverse(slopes.curvature, slopes.weights), given.gradient(x)
    return lambda other, start: start + bread @ (other.gradient(start) - level)


def _bootstrap(given: LatentCriterion, x: Floats, again: Callable[[Floats], Floats]) -> Floats:
    """A covariance, from the estimate for other counts. What the scores explain of it is exact."""
    scores, counts, _ = given.scores(x)
    slopes, random = given.derivatives(x, False), np.random.default_rng(0)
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
    slopes = given.derivatives(x, True)
    moves = given.admissible.basis.T @ solver.index_jacobian(theta, given.solve(theta), True)[0]
    steps = 1e-3 * slopes.weights**-0.5
    pulls = [
        (replace(given, policy=given.policy + step * row).gradient(x) - slopes.gradient) / step
        for step, row in zip(steps, moves, strict=True)
    ]
    bread = inverse(slopes.curvature - np.transpose(pulls), slopes.weights)
    return Errors(bread @ given.derivatives(x, False).curvature @ bread.T, bread @ slopes.gradient)


def _shortcut(first: Stages, penalised: bool) -> tuple[LatentCriterion, Floats, Floats]:
    """The last step by finite dependence."""
    criterion, model = first.criterion, first.criterion.counts.model
    given = replace(first.stage, share=0 * first.stage.share, target=first.probabilities())
    dependence = lookahead.dependence_of(criterion.solver, given)[0]

    def ahead(probabilities: Floats) -> LatentCriterion:
        solver = lookahead.static(
            model, *lookahead.choice_values(criterion.solver, dependence, probabilities)
        )
        return replace(criterion, solver=solver, ahead=dependence.periods)

    x = top_near(penalised, short := ahead(given.probabilities), first.x)
    inner, last = (
        _newton(criterion.given(first.stage.probabilities), first.x, penalised),
        _newton(short, x, penalised),
    )

    def again(cells: Floats) -> Floats:
        return last(replace(ahead(first.probabilities(cells, inner)), redrawn=cells), x)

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
    model, top = criterion.counts.model, partial(top_near, penalised)
    first = settled(criterion, penalised, kind, degree)
    notes = warnings_of(first) if steps or update == "modified" else []
    x = top(given := criterion.given(first.probabilities()), first.x)
    if name == "finite-dependence" or (name == "ccp" and kind != "logit" and len(x)):
        try:
            short, there, covariance = _shortcut(first, penalised)
        except InputError:
            if name != "ccp":
                raise
        else:
            slopes = given.derivatives(x, True)
            variance = np.diag(inverse(slopes.curvature, slopes.weights))
            close = (np.diag(covariance) <= lookahead.MOST_WIDENING**2 * variance).all()
            if name != "ccp" or (close and ((there - x) ** 2 <= 0.01 * variance).all()):
                return replace(short, errors=partial(_known, covariance), starts=(there,)), notes
    start, most = (given, x), steps - 1 if steps else MOST_ROUNDS
    for way in (
        ("plain", "newton")[: 1 + (model.is_game and not steps)] if update == "auto" else (update,)
    ):
        try:
            given, x, turns = _iterated(start[0], top, start[1], way, most)
        except ConvergenceError:
            turns = MOST_ROUNDS
        if turns < MOST_ROUNDS:
            break
    else:
        raise ConvergenceError(
            "The pseudo-likelihood iteration did not settle. Use the method 'full', or give a "
            "number of steps."
        )
    given = replace(given, starts=(x,))
    if not model.is_game or not len(x):
        return given, notes
    if not steps and way != "modified":
        return replace(given, errors=_at_fixed_point), notes
    inner = _newton(criterion.given(first.stage.probabilities), first.x, penalised)
    outer, last = _newton(*start, penalised), _newton(given, x, penalised)

    def again(cells: Floats) -> Floats:
        own = replace(criterion.given(first.probabilities(cells, inner)), redrawn=cells)
        own, point, _ = _iterated(own, outer, outer(own, start[1]), way, min(turns + 1, most))
        return last(own, last(own, point))

    return replace(given, errors=partial(_known, _bootstrap(given, x, again))), notes


def _known(covariance: Floats, given: Criterion, x: Floats) -> Errors:
    slopes = given.derivatives(x, True)
    return Errors(covariance, inverse(slopes.curvature, slopes.weights) @ slopes.gradient)
