"""The branches of a game's equilibria that could have made the data.

The search starts from the data's own choice probabilities, which need not be an equilibrium. It
takes the equilibrium as linear in θ, maximises, and repeats (the efficient pseudo-likelihood of
Dearing and Blevins, 2025). That passes folds and unstable equilibria alike.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesddc.errors import ConvergenceError
from bayesddc.estimators.first_stages.frequencies import model_free, shaken
from bayesddc.inference.samplers.coordinates import root_covariance
from bayesddc.inference.search.multistart import local_maximum, starts
from bayesddc.inference.search.newton import Optimum
from bayesddc.kernels.bellman import FOLDED
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion, Penalised, objective_of
from bayesddc.model.primitives import Branch, Primitives
from bayesddc.solvers.equilibria import alike, equilibria, spectral_radius
from bayesddc.solvers.game import GameSolver, game_solver
from bayesddc.solvers.solver import NONE, Solved

_SHAKEN = 4
_MOST_ROUNDS, _LONGEST = 40, 3.0
_FAR_BELOW, _WEIGHTY = 12.0, 4.5  # gaps in log-likelihood
_CALM = 0.5  # a spectral radius below which no other equilibrium is near


@dataclass(frozen=True, eq=False)
class _Linear(GameSolver):
    """Indices that are linear in θ."""

    line: Branch = field(kw_only=True)

    def index_at(self, theta: Floats) -> Floats:
        return self.line.index + (theta - self.line.anchor) @ self.line.slopes

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        log_p = self.primitives.shocks.log_probabilities(
            self.primitives.layout, self.index_at(theta)
        )
        return Solved(NONE, 0.0, np.ones(1), log_p, np.zeros(1), NONE)

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        slopes = self.primitives.shocks.log_p_changes(
            self.primitives.layout, self.index_at(theta), self.line.slopes
        )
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
    return replace(criterion, solver=game_solver(model), other_branches=(), starts=())


def rebuilt(model: Primitives, anchor: Floats, index: Floats) -> Primitives:
    """The model on a branch of which only an equilibrium's indices are in hand."""
    solver = game_solver(model)
    if (solved := solver.near(solver.numbers(anchor), index)).failure:
        raise ConvergenceError(f"The equilibrium could not be found again: {solved.failure}.")
    return solver.on(anchor, solved)


def _approach(
    criterion: Criterion, penalised: bool, x: Floats, index: Floats
) -> tuple[Floats, Solved]:
    solver, admissible = solver_of(criterion), criterion.admissible
    for _ in range(_MOST_ROUNDS if len(x) else 0):
        if (solved := solver.solve(theta := admissible.theta(x), policy=index)).failure:
            break
        level = index + solver.settle(solved, solver.indices(solved) - index)
        line = Branch(theta, level, NONE, solver.index_jacobian(theta, solved, True)[0])
        linear = _Linear(solver.primitives, line=line)
        objective = objective_of(replace(criterion, solver=linear), penalised)
        top = local_maximum(objective, admissible, x, 30, near=True).x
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
) -> tuple[Criterion, Optimum]:
    """The top of an equilibrium's branch, and that branch as seen from there."""
    for _ in range(3):
        branch = on_branch(criterion, x, solved)
        objective, admissible = objective_of(branch, penalised), criterion.admissible
        if not len(x):
            return branch, Optimum(x, branch.value(x), True)
        optimum = local_maximum(objective, admissible, x, 50)
        x, solved = optimum.x, branch.solve(admissible.theta(optimum.x))
        if solved.failure:
            return branch, Optimum(x, -np.inf, False)
        if optimum.converged:
            break
        beyond, other = _approach(criterion, penalised, x, solver_of(branch).indices(solved))
        if other.failure:
            break
        x, solved, optimum = beyond, other, Optimum(beyond, optimum.value, False)
    return on_branch(criterion, x, solved), optimum


def neighbours(
    criterion: Criterion, solved: Solved, random: np.random.Generator, others: Iterable[Floats] = ()
) -> Iterator[Solved]:
    """More equilibria beside one: from the data, and along its weakest direction."""
    solver, model = solver_of(criterion), criterion.solver.primitives
    known, weakest = [solver.indices(solved), *others], solver.random_index(random)
    for _ in range(2):
        weakest = solver.settle(solved, weakest)
    step = np.nan_to_num(weakest / np.abs(weakest).max(initial=1e-300)) * 10 ** random.uniform(
        -1.2, 0.2
    )
    data = solver.policy(shaken(model, criterion.counts.choices, np.exp(solved.log_p), random))
    for start, repelled in ((data, False), (known[0] + step, True), (known[0] - step, True)):
        other = solver.near(solved.numbers, start, np.array(known)[: len(known) * repelled])
        if not other.failure and not any(alike(solver.indices(other), one) for one in known):
            known.append(solver.indices(other))
            yield other


def _openings(criterion: Criterion, random: np.random.Generator) -> list[tuple[Floats, Floats]]:
    model, counts = criterion.solver.primitives, criterion.counts.choices
    first = starts(model.admissible) if model.parameters.names else model.admissible.probes
    stage = model_free("auto", 1, model, counts)
    tried = [
        stage.probabilities,
        *(shaken(model, counts, stage.target, random) for _ in range(_SHAKEN)),
    ]
    return [
        (first[k % len(first)], probabilities)
        for k, probabilities in enumerate([*tried, stage.target])
    ]


def best_branch(
    criterion: Criterion, penalised: bool, tried: Sequence[tuple[Floats, Floats]] = ()
) -> Criterion:
    """The criterion on the branch that fits best, with any that come close as ``rivals``.

    The search begins at each point and choice probabilities in ``tried``, or else at its own.
    """
    solver, admissible, random = (
        solver_of(criterion),
        criterion.admissible,
        np.random.default_rng(0),
    )
    tried = tried or _openings(criterion, random)
    found: list[tuple[Criterion, Optimum]] = []
    again: list[tuple[Floats, Floats]] = []  # points at which a known equilibrium came up

    def consider(x: Floats, solved: Solved) -> None:
        def known(x: Floats, solved: Solved) -> bool:
            index = solver.indices(solved)
            return any(
                alike(solver.indices(b.solve(admissible.theta(s.x))), index, 1e-3) for b, s in found
            )

        if not solved.failure and known(x, solved):
            again.append((x, solver.indices(solved)))
        elif not solved.failure:
            branch, optimum = _ascend(criterion, penalised, x, solved)
            if np.isfinite(optimum.value) and not known(
                optimum.x, branch.solve(admissible.theta(optimum.x))
            ):
                found.append((branch, optimum))

    with np.errstate(all="ignore"):
        for x, probabilities in tried:
            given = criterion.given(probabilities)
            if len(x):
                x = local_maximum(objective_of(given, penalised), admissible, x, 100).x
            consider(*_approach(criterion, penalised, x, given.policy))
        if not found:
            x = tried[0][0]
            for solved in equilibria(solver, admissible.theta(x), 10).found[:10]:
                consider(x, solved)
        if not found:
            raise ConvergenceError(
                "No equilibrium was found that gives the data a chance. Centre the priors on "
                "plausible values."
            )
        branch, optimum = max(found, key=lambda one: one[1].value)
        highest = branch.solve(theta := admissible.theta(optimum.x))
        floor = criterion.level(theta, highest.log_p) - 3 * _FAR_BELOW
        for solved in (s for _ in range(2) for s in neighbours(branch, highest, random)):
            if criterion.level(theta, solved.log_p) > floor:
                consider(*_approach(criterion, penalised, optimum.x, solver.indices(solved)))
    # A climb that stopped short counts only if no summit is as high.
    (best, top), *rest = sorted(found, key=lambda one: -one[1].value - 1e-4 * one[1].converged)

    def own(x: Floats, index: Floats) -> bool:
        solved = best.solve(admissible.theta(x))
        return not solved.failure and alike(solver.indices(solved), index, 1e-3)

    close = [(b, s) for b, s in rest if s.value > top.value - _FAR_BELOW]
    again += [(s.x, solver.indices(b.solve(admissible.theta(s.x)))) for b, s in close]
    rivals = (
        b
        for (b, _), at in zip(close, again[len(again) - len(close) :], strict=True)
        if not own(*at)
    )
    return replace(
        best, other_branches=tuple(rivals), starts=tuple(x for x, index in again if own(x, index))
    )


def rival_notes(criterion: Criterion) -> list[str]:
    """A warning if another branch fits nearly as well as the best."""
    for rival in criterion.other_branches[:1]:
        x, admissible = anchor_of(rival), criterion.admissible
        if (value := rival.value(x)) > criterion.value(anchor_of(criterion)) - 3:
            return [
                f"Another equilibrium fits nearly as well (log-likelihood {value:.4f}), at "
                f"{admissible.parameters.at(admissible.theta(x)) or 'the same values'}. These "
                "results ignore it, so take intervals from fit, which weighs both."
            ]
    return []


def crowded(branch: Criterion, draws: Floats, random: np.random.Generator) -> bool:
    """Whether at some of a branch's draws it has folded, or another equilibrium fits too."""
    solver, lively = solver_of(branch), False
    for looked, x in enumerate(random.permutation(draws)[:60]):
        if (solved := branch.solve(theta := branch.admissible.theta(x))).failure:
            if solved.work[0] == FOLDED:
                return True
        elif looked < 8 or lively:
            lively = lively or not spectral_radius(solver, solved) < _CALM
            floor = branch.level(theta, solved.log_p) - _WEIGHTY
            if any(
                branch.level(theta, one.log_p) > floor for one in neighbours(branch, solved, random)
            ):
                return True
    return False


def normal_root(branch: Criterion) -> Floats:
    """A square root of the posterior's covariance on a branch, from the curvature at its anchor."""
    return root_covariance(Penalised(branch).derivatives(anchor_of(branch), False).curvature)


def alone(criterion: Criterion) -> tuple[Criterion, bool]:
    """The same with only the rivals that have weight, and whether its branch has it all."""
    x, admissible, random = anchor_of(criterion), criterion.admissible, np.random.default_rng(0)
    if not len(x):
        return criterion, not criterion.other_branches

    def mass(branch: Criterion) -> float:
        return (
            Penalised(branch).value(anchor_of(branch)) + np.linalg.slogdet(normal_root(branch))[1]
        )

    rivals = tuple(
        one for one in criterion.other_branches if not mass(one) < mass(criterion) - 2 * _WEIGHTY
    )
    draws = x + random.normal(size=(100, len(x))) @ normal_root(criterion).T
    with np.errstate(all="ignore"):
        shared = rivals or crowded(
            criterion, draws[[admissible.holds(one) for one in draws]], random
        )
    return replace(criterion, other_branches=rivals), not shared


def with_draws(model: Primitives, theta: Floats, indices: Floats) -> Primitives:
    """A model on a branch, which at each of some draws of θ has the equilibrium that was drawn."""
    assert model.branch is not None
    drawn = {one.tobytes(): index for one, index in zip(theta, indices, strict=True)}
    return replace(model, branch=replace(model.branch, drawn=drawn))
