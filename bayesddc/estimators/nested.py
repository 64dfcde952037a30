"""Two-step, K-step and iterated pseudo-likelihoods for games (Aguirregabiria and Nevo, 3.4).

One step maximises at given probabilities, and updates them:

    plain       to the best response there. This is the NPL mapping.
    modified    each player's own later choices only. Beliefs about rivals stay at the first stage.
    newton      by Newton's method on the NPL mapping's fixed point, which need not be stable.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesddc.errors import ConvergenceError
from bayesddc.estimators.first_stages.frequencies import FirstStage, Maximiser, shaken
from bayesddc.estimators.sandwich import Local, at_fixed_point, stepwise
from bayesddc.inference.branches import solver_of
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion, objective_of
from bayesddc.solvers.equilibria import alike, radius_of

UPDATES = ("auto", "plain", "modified", "newton")
_MOST_ROUNDS = {"plain": 200, "modified": 200, "newton": 40}
_SHAKEN = 3
UNSTABLE = "The NPL mapping has a spectral radius"


def mapping_radius(local: Local) -> float:
    """The spectral radius of the NPL mapping: Ψ's derivative, less what the estimate takes up."""
    solver, basis = solver_of(local.given), local.given.admissible.basis
    slopes = basis.T @ solver.index_jacobian(local.theta, local.solved, False)[0]
    undone = local.inverse(local.information) @ slopes

    def mapping(rows: Floats) -> Floats:
        moved = solver.react(local.solved, rows)
        return moved - local.pull(solver.log_p_changes(local.solved, moved)) @ undone

    return radius_of(solver.primitives, mapping)


class _Iteration(NamedTuple):
    """How to maximise and to update."""

    maximise: Maximiser
    penalised: bool
    update: str

    def following(self, local: Local) -> Local:
        solver, policy = solver_of(local.given), local.given.policy
        index = solver.indices(local.solved)
        if self.update == "modified":
            index = np.concatenate([policy[: len(index)], index])
        elif self.update == "newton":
            step, (slopes, fall) = solver.settle(local.solved, index - policy), local.settled()
            if len(local.x):
                prior = (
                    objective_of(local.given, self.penalised).derivatives(local.x, False).curvature
                )
                push = local.pull(
                    solver.log_p_changes(local.solved, (step - index + policy)[None])
                )[0]
                step -= local.inverse(fall + prior - local.information) @ push @ slopes
            index = policy + step / max(np.max(np.abs(step) / (2 + np.abs(policy) / 2)), 1.0)
        given = replace(local.given, policy=index)
        return Local(given, self.maximise(given, local.x))

    def limit(self, local: Local) -> Local | None:
        try:
            for _ in range(_MOST_ROUNDS[self.update]):
                index = solver_of(local.given).indices(local.solved)
                if alike(index, local.given.policy[-len(index) :], 1e-7):
                    return local
                local = self.following(local)
        except (ConvergenceError, np.linalg.LinAlgError):
            pass
        return None


def nested(
    criterion: Criterion,
    stage: FirstStage,
    maximise: Maximiser,
    penalised: bool,
    steps: int | None,
    update: str,
) -> tuple[Criterion, list[str]]:
    """The pseudo-likelihood of the last of some ``steps``, or else at the iteration's limit."""
    given = criterion.given(stage.probabilities)
    first = Local(given, maximise(given, None))
    radius, notes = mapping_radius(first), []
    automatic = update == "auto"
    update = ("plain" if radius < 1 else "newton") if automatic else update
    if radius >= 1 and (automatic or update == "plain"):
        outcome = "The updates 'newton' and 'modified' of 'npl', and the method 'full', do not."
        if steps != 1:
            outcome = (
                "So Newton's update is used." if automatic else f"Do not rely on it. {outcome}"
            )
        notes.append(
            f"{UNSTABLE} of {radius:.3g} after the first step, so plain "
            f"iteration moves away from the estimate. {outcome}"
        )
    iteration, trail = _Iteration(maximise, penalised, update), [first]
    if steps:
        for _ in range(steps - 1):
            trail.append(iteration.following(trail[-1]))
    elif update == "modified":
        trail += filter(None, [iteration.limit(first)])
    else:
        limits = _limits(iteration, first, stage, automatic)
        trail += limits[:1]
        values = [one.given.value(one.x) for one in limits]
        for other, value in zip(limits[1:], values[1:], strict=True):
            if value > values[0] - 3 and not alike(
                other.given.policy, limits[0].given.policy, 1e-3
            ):
                notes.append(
                    "The iteration has another fixed point that fits nearly as well, at "
                    f"{criterion.admissible.parameters.at(other.theta)}. The method 'full' weighs "
                    "such equilibria."
                )
                break
    if not steps and len(trail) == 1:
        raise ConvergenceError(
            f"The pseudo-likelihood iteration did not settle under the update '{update}' (spectral "
            f"radius {radius:.3g}). Use another update, a number of steps, or the method 'full'."
        )
    errors = partial(stepwise, stage, trail[:-1] if update == "plain" else [])
    settled = len(trail) > 1 and (update == "newton" or (update == "plain" and not steps))
    return replace(
        trail[-1].given, errors=at_fixed_point if settled else errors, radius=radius
    ), notes


def _limits(iteration: _Iteration, first: Local, stage: FirstStage, automatic: bool) -> list[Local]:
    """The fixed points from several starts, the best first."""
    random, found = np.random.default_rng(0), []
    others = [shaken(stage.model, stage.counts, stage.target, random) for _ in range(_SHAKEN)]
    for probabilities in (stage.probabilities, stage.target, *others):
        try:
            given = first.given.given(probabilities)
            start = Local(given, iteration.maximise(given, first.x))
        except ConvergenceError:
            continue
        if not (limit := iteration.limit(start)) and automatic and iteration.update == "plain":
            iteration = iteration._replace(update="newton")
            limit = iteration.limit(start)
        found += [limit] if limit else []
    return sorted(found, key=lambda one: -objective_of(one.given, iteration.penalised).value(one.x))
