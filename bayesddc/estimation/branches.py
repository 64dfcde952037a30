"""The branches of a game's equilibria that could have made the data.

The search starts from the data's own choice probabilities, which need not be an equilibrium. It
takes the equilibrium as linear in θ, maximises, and repeats (the efficient pseudo-likelihood of
Dearing and Blevins, 2025). That passes folds and unstable equilibria alike.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesddc.errors import ConvergenceError
from bayesddc.estimation.climb import Summit
from bayesddc.estimation.coordinates import root_covariance
from bayesddc.estimation.criterion import Criterion, Penalised, objective_of
from bayesddc.estimation.first_stage import model_free, shaken
from bayesddc.estimation.search import climb_from, starts
from bayesddc.kernels.bellman import FOLDED, SOLVED
from bayesddc.kernels.jit import Floats
from bayesddc.model.equilibria import alike, equilibria, spectral_radius
from bayesddc.model.game import GameSolver, game_solver
from bayesddc.model.primitives import Branch, Primitives
from bayesddc.model.shocks import log_chances, log_slopes
from bayesddc.model.solver import NONE, Solved

_SHAKEN = 4
_MOST_ROUNDS, _LONGEST = 40, 3.0
_LEAST_SHARE = 0.003  # of the posterior, for a branch to count
_FAR_BELOW = 12.0  # in log-likelihood
_CALM = 0.5  # a spectral radius below which no other equilibrium is near


@dataclass(frozen=True, eq=False)
class _Linear(GameSolver):
    """Indices that are linear in θ."""

    line: Branch = field(kw_only=True)

    def index_at(self, theta: Floats) -> Floats:
        return self.line.index + (theta - self.line.anchor) @ self.line.slopes

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        log_p = log_chances(self.primitives, self.index_at(theta))
        return Solved(NONE, 0.0, np.ones(1), log_p, np.zeros(1), NONE)

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        slopes = log_slopes(self.primitives, self.index_at(theta), self.line.slopes)
        return slopes, slopes[:, :0]


def solver_of(criterion: Criterion) -> GameSolver:
    """A game's criterion's solver."""
    assert isinstance(criterion.solver, GameSolver)
    return criterion.solver


def anchor_of(criterion: Criterion) -> Floats:
    """The coordinates at which a criterion's branch is known."""
    assert criterion.solver.primitives.branch is not None
    return criterion.solver.primitives.branch.anchor[criterion.admissible.kept]


def on_branch(criterion: Criterion, x: Floats, solved: Solved) -> Criterion:
    """The criterion on the branch through an equilibrium."""
    model = solver_of(criterion).on(criterion.admissible.theta(x), solved)
    return replace(criterion, solver=game_solver(model), rivals=())


def rebuilt(model: Primitives, anchor: Floats, index: Floats) -> Primitives:
    """The model on a branch of which only an equilibrium's indices are in hand."""
    solver = game_solver(model)
    if (solved := solver.near(solver.numbers(anchor), index)).failure:
        raise ConvergenceError(f"The equilibrium could not be found again: {solved.failure}.")
    return solver.on(anchor, solved)


def reaches(branch: Criterion, x: Floats, index: Floats) -> bool:
    """Whether an equilibrium at x lies on a branch."""
    solved = branch.solve(branch.admissible.theta(x))
    return not solved.failure and alike(branch.solver.indices(solved), index)


def _approach(
    criterion: Criterion, penalised: bool, x: Floats, index: Floats
) -> tuple[Floats, Solved]:
    solver, admissible = solver_of(criterion), criterion.admissible
    for _ in range(_MOST_ROUNDS if len(x) else 0):
        if (solved := solver.solve(theta := admissible.theta(x), policy=index)).failure:
            break
        level = index + solver.settle(solved, solver.indices(solved) - index)
        line = Branch(theta, level, NONE, solver.index_slopes(theta, solved, True)[0])
        linear = _Linear(solver.primitives, solver.packed, solver.known, solver.factors, line=line)
        objective = objective_of(replace(criterion, solver=linear), penalised)
        top = climb_from(objective, admissible, x, 30, near=True).x
        step = linear.index_at(admissible.theta(top)) - index
        if not np.isfinite(length := np.max(np.abs(step) / (1 + np.abs(index) / 4))):
            break
        share = min(1.0, _LONGEST / max(length, 1e-300))
        x, index = x + share * (top - x), index + share * step
        if length < 1e-4:
            break
    return x, solver.near(solver.numbers(admissible.theta(x)), index)


def _ascend(
    criterion: Criterion, penalised: bool, x: Floats, solved: Solved
) -> tuple[Criterion, Summit]:
    """The top of an equilibrium's branch, and that branch as seen from there."""
    for _ in range(3):
        branch = on_branch(criterion, x, solved)
        objective, admissible = objective_of(branch, penalised), criterion.admissible
        if not len(x):
            return branch, Summit(x, branch.value(x), True)
        summit = climb_from(objective, admissible, x, 50)
        x, solved = summit.x, branch.solve(admissible.theta(summit.x))
        if solved.failure:
            return branch, Summit(x, -np.inf, False)
        if summit.converged:
            break
        beyond, other = _approach(criterion, penalised, x, solver_of(branch).indices(solved))
        if other.failure:
            break
        x, solved, summit = beyond, other, Summit(beyond, summit.value, False)
    return on_branch(criterion, x, solved), summit


def neighbours(branch: Criterion, x: Floats, random: np.random.Generator) -> Iterator[Solved]:
    """Other equilibria at x, from the data's probabilities and along the weakest direction."""
    solver, model = solver_of(branch), branch.solver.primitives
    if (solved := branch.solve(branch.admissible.theta(x))).failure:
        return
    known, weakest = [solver.indices(solved)], solver.random_index(random)
    for _ in range(2):
        weakest = solver.settle(solved, weakest)
    step = np.nan_to_num(weakest / np.abs(weakest).max(initial=1e-300)) * random.uniform(0.2, 1.5)
    data = solver.policy(shaken(model, branch.counts.choices, np.exp(solved.log_p), random))
    for start, repelled in ((data, False), (known[0] + step, True), (known[0] - step, True)):
        other = solver.near(solved.numbers, start, np.array(known)[: len(known) * repelled])
        if not other.failure and not any(alike(solver.indices(other), one) for one in known):
            known.append(solver.indices(other))
            yield other


def best_branch(criterion: Criterion, penalised: bool) -> Criterion:
    """The criterion on the branch that fits best, with any that come close as ``rivals``."""
    solver, admissible, model = (
        solver_of(criterion),
        criterion.admissible,
        criterion.solver.primitives,
    )
    counts, random = criterion.counts.choices, np.random.default_rng(0)
    stage = model_free("auto", 1, model, counts)
    tried = [stage.chances, *(shaken(model, counts, stage.target, random) for _ in range(_SHAKEN))]
    found: list[tuple[Criterion, Summit]] = []

    def consider(x: Floats, solved: Solved) -> None:
        def known(x: Floats, solved: Solved) -> bool:
            index = solver.indices(solved)
            return any(
                alike(solver.indices(b.solve(admissible.theta(s.x))), index, 1e-3) for b, s in found
            )

        if not solved.failure and not known(x, solved):
            branch, summit = _ascend(criterion, penalised, x, solved)
            if np.isfinite(summit.value) and not known(
                summit.x, branch.solve(admissible.theta(summit.x))
            ):
                found.append((branch, summit))

    with np.errstate(all="ignore"):
        first = starts(admissible) if model.parameters.names else admissible.probes
        for k, chances in enumerate([*tried, stage.target]):
            x, given = first[k % len(first)], criterion.given(chances)
            if len(x):
                x = climb_from(objective_of(given, penalised), admissible, x, 100).x
            consider(*_approach(criterion, penalised, x, given.policy))
        if not found:
            x = first[0]
            for solved in equilibria(solver, admissible.theta(x), 10).found[:10]:
                consider(x, solved)
        if not found:
            raise ConvergenceError(
                "No equilibrium was found that gives the data a chance. Centre the priors on "
                "plausible values."
            )
        branch, summit = max(found, key=lambda one: one[1].value)
        for solved in (s for _ in range(2) for s in neighbours(branch, summit.x, random)):
            if counts @ solved.log_p > _choices(branch, summit.x) - 3 * _FAR_BELOW:
                consider(*_approach(criterion, penalised, summit.x, solver.indices(solved)))
    # A climb that stopped short counts only if no summit is as high.
    (best, top), *rest = sorted(found, key=lambda one: -one[1].value - 1e-4 * one[1].converged)
    rivals = [b for b, s in rest if s.converged and s.value > top.value - _FAR_BELOW]
    return replace(best, rivals=tuple(rivals))


def rival_notes(criterion: Criterion) -> list[str]:
    """A warning if another branch fits nearly as well as the best."""
    for rival in criterion.rivals[:1]:
        x, admissible = anchor_of(rival), criterion.admissible
        if (value := rival.value(x)) > criterion.value(anchor_of(criterion)) - 3:
            return [
                f"Another equilibrium fits nearly as well (log-likelihood {value:.4f}), at "
                f"{admissible.parameters.at(admissible.theta(x)) or 'the same values'}. These "
                "results ignore it, so take intervals from fit, which weighs both."
            ]
    return []


def _choices(branch: Criterion, x: Floats) -> float:
    return float(branch.counts.choices @ branch.solve(branch.admissible.theta(x)).log_p)


def missed(
    branch: Criterion,
    draws: Floats,
    known: Sequence[Criterion],
    share: float,
    random: np.random.Generator,
) -> list[Criterion]:
    """Branches beside one that has some ``share`` of the posterior, at some of its draws."""
    solver, least = solver_of(branch), _LEAST_SHARE / share
    points: list[tuple[Floats, Solved, float]] = []
    lively, looked = False, 0
    for looked, x in enumerate(draws[random.permutation(len(draws))[:60]], 1):
        if looked <= 8:
            lively |= not spectral_radius(solver, branch.solve(branch.admissible.theta(x))) < _CALM
        elif not (lively or points):
            break
        for other in neighbours(branch, x, random):
            ratio = branch.counts.choices @ other.log_p - _choices(branch, x)
            if ratio > -_FAR_BELOW and not any(reaches(b, x, solver.indices(other)) for b in known):
                points.append((x, other, float(np.exp(np.minimum(ratio, 50.0)))))
    found = []
    while sum(ratio for _, _, ratio in points) > least * looked:
        x, solved, _ = max(points, key=lambda point: point[2])
        new = on_branch(branch, x, solved)
        on = [reaches(new, at, solver.indices(other)) or at is x for at, other, _ in points]
        own = [point for point, inside in zip(points, on, strict=True) if inside]
        points = [point for point, inside in zip(points, on, strict=True) if not inside]
        # A branch is followed best from its middle, away from its folds.
        middle = np.average([at for at, _, _ in own], 0, [ratio for _, _, ratio in own])
        if not (central := new.solve(new.admissible.theta(middle))).failure:
            new = on_branch(branch, middle, central) if new.admissible.holds(middle) else new
        found += [new] * bool(sum(ratio for _, _, ratio in own) > least * looked)
    return found


def normal_root(branch: Criterion) -> Floats:
    """A square root of the posterior's covariance on a branch, from the curvature at its anchor."""
    return root_covariance(Penalised(branch).slopes(anchor_of(branch), False).curvature)


def with_neighbours(criterion: Criterion) -> tuple[Criterion, bool]:
    """The same with the rivals that normal draws find, and whether any draw is past a fold."""
    x, admissible, random = anchor_of(criterion), criterion.admissible, np.random.default_rng(0)
    if not len(x):
        return criterion, False
    draws = x + random.normal(size=(100, len(x))) @ normal_root(criterion).T
    draws = draws[[admissible.holds(one) for one in draws]]
    statuses = np.array([criterion.solve(admissible.theta(one)).work[0] for one in draws])
    with np.errstate(all="ignore"):
        found = missed(criterion, draws[statuses == SOLVED], criterion.rivals, 1.0, random)
    top = Penalised(criterion).value(x) + np.linalg.slogdet(normal_root(criterion))[1]
    masses = (
        Penalised(b).value(anchor_of(b)) + np.linalg.slogdet(normal_root(b))[1]
        for b in criterion.rivals
    )
    weighty = [b for b, mass in zip(criterion.rivals, masses, strict=True) if not mass < top - 9]
    return replace(criterion, rivals=(*weighty, *found)), bool((statuses == FOLDED).any())
