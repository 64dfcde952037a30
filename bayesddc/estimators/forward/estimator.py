"""The criteria of ``forward`` and ``bbl``, with the first stage's error and the simulation's.

The simulated contrasts are the payoffs of a static model in the observed states. Where they are not
linear in θ they are taken as linear around it, and simulated again at each new maximum.

The first stage moves the estimate through the paths. That is measured along each of its independent
errors, on one small batch with the same random numbers. The simulation's own error and bias come
from a jackknife over ten batches.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayesddc.data.panel import Rows
from bayesddc.errors import ConvergenceError, InputError
from bayesddc.estimators.first_stages.frequencies import Maximiser
from bayesddc.estimators.forward.deviations import Deviations, require_suitable
from bayesddc.estimators.forward.paths import MOST_PERIODS, Paths, Simulated
from bayesddc.estimators.forward.policy import Policy
from bayesddc.estimators.lookahead import static
from bayesddc.estimators.sandwich import Local, inverse
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion, Errors, SimulationError
from bayesddc.likelihood.observed import Observed, observed
from bayesddc.model.primitives import Primitives
from bayesddc.workers.seam import gathered, spread

BATCHES = 10
_DEPTH, _MOST_DEPTH, _MOST_TWINS = 5, 100, 2_000_000  # of a batch, unless the user says
_MOST_ROUNDS, _NUDGE = 30, 0.1
_MOST_SHARE, _MOST_NOISE = 0.5, 0.15  # of a standard error, and of the information


@dataclass(frozen=True, eq=False)
class _Simulation:
    """All the batches at one θ."""

    paths: Paths
    inequalities: bool
    parts: list[Simulated]

    @cached_property
    def whole(self) -> Floats:
        return np.mean([part.contrasts for part in self.parts], axis=0)

    @cached_property
    def criterion(self) -> Criterion:
        return self.given(self.whole, self.paths.policy)

    def given(self, contrasts: Floats, policy: Policy) -> Criterion:
        seen, slope = self.paths.seen, contrasts[:, 1:]
        solver = static(seen.static, contrasts[:, 0] - slope @ self.paths.theta, slope)
        if not self.inequalities:
            return Criterion(solver, seen.counts)
        return Deviations(solver, seen.counts, observed=policy.observed)

    def noise(self, x: Floats) -> "_Noise":
        """By leaving out each batch in turn."""
        (gradient, curvature, weights), local = self.criterion.scoring(x), Local(self.criterion, x)
        shifts, spurious = [], np.zeros(curvature.shape)
        for part in self.parts:
            rest = (BATCHES * self.whole - part.contrasts) / (BATCHES - 1)
            shifts.append((other := self.given(rest, self.paths.policy)).gradient(x) - gradient)
            change = other.scores(x)[0] - local.scores
            spurious += (change * local.expected) @ change.T * (BATCHES - 1) / BATCHES
        bread = self.criterion.admissible.basis @ inverse(curvature, weights)
        variance = (BATCHES - 1) * np.atleast_2d(np.cov(np.transpose(shifts), bias=True))
        shares = np.linalg.eigvals(local.inverse(local.information) @ spurious)
        return _Noise(
            variance,
            np.sqrt(np.abs(np.diag(bread @ variance @ bread.T))),
            (BATCHES - 1) * bread @ np.mean(shifts, axis=0),
            np.sqrt(np.abs(np.diag(bread @ curvature @ bread.T))),
            float(shares.real.max()),
        )


class _Noise(NamedTuple):
    """The simulation's variance in the gradient, and its error and bias in θ."""

    variance: Floats
    error: Floats
    bias: Floats
    plain: Floats  # standard errors from the curvature alone
    spurious: float  # its largest share of the information in any direction

    def shares(self, errors: Floats) -> Floats:
        """The error or twice the bias, whichever is larger, over some standard errors."""
        size = np.maximum(self.error, 2 * np.abs(self.bias))
        return np.where(errors > 1e-12, size / np.maximum(errors, 1e-12), 0.0)


def _settled(
    paths: Paths, inequalities: bool, maximise: Maximiser, start: Floats | None
) -> tuple[_Simulation, Floats]:
    """A simulation that was made at its own maximum, unless any θ would give the same."""
    for _ in range(_MOST_ROUNDS):
        found = _Simulation(paths, inequalities, gathered(paths, range(BATCHES)))
        start = x = maximise(found.criterion, start)
        step = x - paths.theta[paths.model.admissible.kept]
        curved = any(part.curved for part in found.parts)
        if not curved or step @ found.criterion.scoring(x).curvature @ step < 1e-3:
            return found, x
        paths = replace(paths, theta=paths.model.admissible.theta(x))
    raise ConvergenceError(
        f"Forward simulation did not settle in {_MOST_ROUNDS} rounds. Fix or bound the parameters "
        "that enter non-linearly, or centre their priors on plausible values."
    )


def _shifted(paths: Paths, error: tuple[float, Floats, Floats]) -> Floats:
    """One batch after a step along an error, which moves the policy and the laws."""
    step, in_policy, in_laws = error
    policy, laws = paths.policy.moved(step * in_policy), paths.laws_at + step * in_laws
    return replace(paths, policy=policy, laws_at=laws)(0).contrasts


def _through_first_stage(
    found: _Simulation, x: Floats, moves: Criterion | None, laws_x: Floats
) -> Floats:
    """How the gradient at x depends on the count of each cell, by way of the paths."""
    paths, base = found.paths, found.parts[0].contrasts
    if paths.depth > _DEPTH:
        paths = replace(paths, depth=_DEPTH)
        base = paths(0).contrasts
    errors, by_counts = _errors_of(paths, moves, laws_x)
    responses = np.zeros((len(errors), len(x)))
    for k, contrasts in spread(partial(_shifted, paths), errors, len(errors)):
        nudged = found.whole + _NUDGE * (contrasts - base) / errors[k][0]
        responses[k] = found.given(nudged, paths.policy.moved(_NUDGE * errors[k][1])).gradient(x)
    return (responses - found.criterion.gradient(x)).T @ by_counts / _NUDGE


def _moves_alone(model: Primitives, seen: Observed) -> Criterion | None:
    """The likelihood of the free laws' moves, if there are any such laws."""
    counts, nothing = seen.counts, np.zeros((seen.counts.pairs, len(model.parameters.names)))
    if not (reads := frozenset().union(*(law.probabilities.reads for law in model.free_laws))):
        return None
    moves = Criterion(static(seen.static, nothing[:, 0], nothing), counts).of_moves()
    kept, x = model.admissible.kept, model.admissible.probes[0]
    told = np.abs(moves.scores(x)[0]).sum(axis=1) > 0 if len(moves.exposed) else kept < 0
    if lacking := reads.intersection(kept[~told]):
        raise InputError(
            f"Forward simulation takes the laws from the observed moves, and none shows "
            f"{model.parameters.named(lacking)}. Give 'unit' and 'time', or fix the law."
        )
    return moves


def _errors_of(
    paths: Paths, moves: Criterion | None, laws_x: Floats
) -> tuple[list[tuple[float, Floats, Floats]], Floats]:
    """The first stage's independent errors, and how each depends on the count of each cell."""
    policy, counts, admissible = paths.policy, paths.seen.counts, paths.model.admissible
    step = max(0.03 * np.sqrt(counts.choices.sum()), 1.0)
    errors, rows = [], []
    for direction in policy.directions():
        errors.append((step, direction, 0 * paths.theta))
        by_pair = (policy.logit.features @ direction)[policy.logit.allowed]
        rows.append(np.pad(by_pair, (0, len(counts.cells) - counts.pairs)))
    if moves is not None:
        _, curvature, weights = moves.scoring(laws_x)
        sizes, axes = np.linalg.eigh(curvature / np.sqrt(np.outer(weights, weights)))
        for direction in (axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])).T / np.sqrt(
            weights
        ):
            tried = (sign * step / 2**k for k in range(20) for sign in (1, -1))
            own = next((h for h in tried if admissible.holds(laws_x + h * direction)), None)
            if own is not None:  # or else the estimate is in a corner, and cannot move that way
                errors.append((own, 0 * policy.coefficients, admissible.basis @ direction))
                rows.append(np.zeros(len(counts.cells)))
                rows[-1][moves.exposed] = direction @ moves.scores(laws_x)[0]
    return errors, np.reshape(rows, (len(rows), len(counts.cells)))


def _sandwich(through: Floats, noise: Floats, given: Criterion, x: Floats) -> Errors:
    """From the gradient's dependence on the counts ``through`` the first stage, and its noise."""
    local, (gradient, curvature, weights) = Local(given, x), given.scoring(x)
    direct = local.scores.copy()
    direct[:, : given.exposed_pairs] *= not isinstance(given, Deviations)
    bread = inverse(curvature, weights)
    meat = local.covariance(direct + through[:, given.exposed]) + noise
    return Errors(bread @ meat @ bread.T, bread @ gradient)


def simulated(
    model: Primitives,
    rows: Rows,
    inequalities: bool,
    degree: int | None,
    rounds: int | None,
    maximise: Maximiser,
) -> tuple[Criterion, list[str]]:
    """The criterion, and warnings. Without a number of ``rounds``, paths are added as needed."""
    if model.latent or model.measurements:
        raise InputError(
            "Forward simulation starts from choices in observed states, so it takes no types, "
            "hidden states or measurements. Use the method 'full'."
        )
    model.parameters.require_free()
    seen, admissible = observed(rows, model), model.admissible
    if inequalities:
        require_suitable(model, seen)
    policy, notes = Policy.chosen(model.rules.space, seen, degree, model.rules.table.symmetric)
    moves = _moves_alone(model, seen)
    laws_x = admissible.probes[0] if moves is None else maximise(moves, None)
    x = np.where(np.isin(admissible.kept, list(model.linear)), admissible.probes[0], laws_x)
    x = x if admissible.holds(x) else laws_x
    depth = _DEPTH if rounds is None else rounds // BATCHES
    paths = Paths(model, seen, policy, admissible.theta(x), admissible.theta(laws_x), depth)
    most = min(_MOST_DEPTH, depth * _MOST_TWINS // max(paths.sizes.sum(), 1))
    found, x = _settled(paths, inequalities, maximise, None)
    noise = found.noise(x)
    while rounds is None and (depth := min(3 * depth, most)) > 1.5 * found.paths.depth:
        if noise.shares(noise.plain).max() < _MOST_SHARE and noise.spurious < _MOST_NOISE:
            break
        found, x = _settled(replace(found.paths, depth=depth), inequalities, maximise, x)
        noise = found.noise(x)
    sandwich = partial(_sandwich, _through_first_stage(found, x, moves, laws_x), noise.variance)
    covariance = admissible.basis @ sandwich(found.criterion, x).covariance @ admissible.basis.T
    notes += _warnings(found, noise, errors := np.sqrt(np.abs(np.diag(covariance))))
    notes += _against_choices(found.criterion, x, errors, maximise) if inequalities else []
    told = SimulationError(
        BATCHES * int(found.paths.depth), policy.degree, noise.error.tolist(), noise.bias.tolist()
    )
    criterion = replace(found.criterion, errors=sandwich, simulation=told)
    return criterion, [*seen.counts.warnings, *notes]


def _against_choices(bbl: Criterion, x: Floats, errors: Floats, maximise: Maximiser) -> list[str]:
    """A warning if the same paths give another answer when set against the choices themselves."""
    admissible, other = bbl.admissible, maximise(Criterion(bbl.solver, bbl.counts), x)
    apart = np.abs(admissible.basis @ (other - x)) > 1.5 * errors + 1e-6
    note = (
        f"'bbl' fits the first stage's logit, and not the choices. For "
        f"{admissible.parameters.named(np.flatnonzero(apart))} that moves the estimate by over 1.5 "
        "standard errors. Raise the 'degree', or use the method 'forward'."
    )
    return [note] if apart.any() else []


def _warnings(found: _Simulation, noise: _Noise, errors: Floats) -> list[str]:
    notes, paths = [], BATCHES * found.paths.depth
    remedy = f"Raise 'paths' from {paths} to {4 * paths} or more."
    if len(rough := np.flatnonzero(noise.shares(errors) > _MOST_SHARE)):
        notes.append(
            f"For {found.paths.model.parameters.named(rough)}, the simulation's error is over half "
            "of a standard error, or its bias over a quarter. The intervals hold the error but not "
            f"the bias. {remedy}"
        )
    if noise.spurious > _MOST_NOISE:
        notes.append(
            f"In some direction {min(noise.spurious, 1):.0%} of the information is simulation "
            f"noise, which draws estimates towards zero and narrows intervals. {remedy} If that "
            "share does not fall, the data do not identify that direction."
        )
    if (outside := np.mean([part.outside for part in found.parts])) > 0.05:
        notes.append(
            f"The simulated paths spend {outside:.0%} of their time beyond the range of the "
            "observed states, where the first stage only extrapolates. The estimates rest on that."
        )
    if (unfinished := np.mean([part.unfinished for part in found.parts])) > 1e-3:
        notes.append(
            f"Paths were cut off after {MOST_PERIODS:,} periods, with {unfinished:.1%} of their "
            "weight still to come, which biases the estimates. Use a method that solves the model."
        )
    return notes
