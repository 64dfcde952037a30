"""The search for all of a game's equilibria at one θ, and their stability."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from bayesddc.errors import EquilibriumError, Note
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.game import NOT_KNOWN, GameSolver
from bayesddc.solvers.solutions import Solved

STARTS = 60
MOST_EQUILIBRIA = 100
_MOST_DENSE = 1000


class Equilibria(NamedTuple):
    """The equilibria that were found, the most stable first, and what the search cannot promise."""

    found: list[Solved]
    radii: list[float]
    notes: list[Note]


def alike(one: Floats, other: Floats, tolerance: float = 1e-5) -> bool:
    """Whether two sets of indices are the same equilibrium."""
    return bool((np.abs(one - other) <= tolerance * (1 + np.abs(one))).all())


def _restricted(model: Primitives, operator: Callable[[Floats], Floats], rows: Floats) -> Floats:
    """A linear map of the indices, applied to rows that leave out each state's first action."""
    later = model.layout.later_pairs
    by_pair = np.zeros((len(rows), len(model.pairs)))
    by_pair[:, later] = rows
    return operator(by_pair)[:, later] if len(rows) else rows


def radius_of(model: Primitives, operator: Callable[[Floats], Floats]) -> float:
    """The spectral radius of a linear map, which takes changes in the indices, one a row."""
    size = len(model.layout.later_pairs)
    if not size:
        return 0.0
    start = np.random.default_rng(0).normal(size=(1, size))
    reach = np.abs(_restricted(model, operator, start)).max()
    if not reach > 1e-10:
        return 0.0 if np.isfinite(reach) else np.nan
    if size > _MOST_DENSE / 5:
        linear = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: _restricted(model, operator, x.reshape(1, -1))[0], dtype=float
        )
        try:
            values = scipy.sparse.linalg.eigs(linear, 4, v0=start[0], ncv=40, tol=1e-7, maxiter=60)
            return float(np.abs(values[0]).max())
        except scipy.sparse.linalg.ArpackError:
            if size > 5 * _MOST_DENSE:
                return np.nan
    return float(np.abs(np.linalg.eigvals(_restricted(model, operator, np.eye(size)))).max())


def spectral_radius(solver: GameSolver, solved: Solved) -> float:
    """The spectral radius of Ψ's derivative in P. Above 1, an equilibrium is unstable."""
    return radius_of(solver.primitives, lambda rows: solver.response_changes(solved, rows))


def _index_sum(solver: GameSolver, found: list[Solved]) -> int:
    """The sum of the signs of det(I - J), which is 1 over all the equilibria of a regular game."""
    if len(solver.primitives.layout.later_pairs) > _MOST_DENSE:
        return len(found) % 2
    return int(sum(np.linalg.slogdet(solver.newton_matrix(solved))[0] for solved in found))


def _recombined(solver: GameSolver, found: list[Solved]) -> list[Solved]:
    """Each type plays its own equilibrium, so every combination of theirs is one too."""
    model = solver.primitives
    if not found:
        return found
    types = model.state_types[model.pairs.states % model.market.space.size]
    by_type = []
    for k in range(model.types):
        distinct: list[Floats] = []
        for solved in found:
            piece = np.where(types == k, solver.indices(solved), 0.0)
            if not any(alike(piece, other) for other in distinct):
                distinct.append(piece)
        by_type.append(distinct)
    combinations = itertools.islice(itertools.product(*by_type), MOST_EQUILIBRIA)
    numbers = found[0].numbers
    tried = (solver.equilibrium_near(numbers, np.sum(pieces, axis=0)) for pieces in combinations)
    return [solved for solved in tried if not solved.failure]


def _searched(
    solver: GameSolver, numbers: Floats, found: list[Solved], tries: int, rng: np.random.Generator
) -> list[Solved]:
    """The equilibria found so far, and any more before some tries in a row bring nothing new."""
    found, idle = list(found), 0
    while idle < tries and len(found) < MOST_EQUILIBRIA:
        known = np.array([solver.indices(solved) for solved in found]) if found else NOT_KNOWN
        start = solver.random_index(rng)
        idle += 1
        if found and idle % 3:  # a missing one often lies between two that are known
            start = rng.dirichlet(np.full(len(found), 0.5)) @ known + start / (idle % 3 * 3)
        solved = solver.equilibrium_near(numbers, start, known if idle % 2 else NOT_KNOWN)
        if not solved.failure and not any(alike(solver.indices(solved), row) for row in known):
            found.append(solved)
            idle = 0
    return found


def equilibria(solver: GameSolver, theta: Floats, starts: int = STARTS) -> Equilibria:
    """Search until ``starts`` tries in a row bring nothing new, and on if one is missing."""
    first, rng = solver.solve(theta), np.random.default_rng(1)
    found = [] if first.failure else [first]
    for tries in (starts, 5 * starts):
        found = _recombined(solver, _searched(solver, first.numbers, found, tries, rng))
        if not found:
            raise EquilibriumError(f"No equilibrium was found: {first.failure}.")
        complete = len(found) < MOST_EQUILIBRIA and _index_sum(solver, found) == 1
        if complete:
            break
    notes = []
    if len(found) == MOST_EQUILIBRIA:
        text = f"The search stopped at its limit of {MOST_EQUILIBRIA} equilibria."
        notes.append(Note("equilibrium_limit", text))
    elif not complete:
        text = (
            "The search has missed an equilibrium, or two are about to merge: a game's equilibria "
            "have indices that sum to 1, and these do not. Give it more 'starts'."
        )
        notes.append(Note("missed_equilibrium", text))
    radii = [spectral_radius(solver, solved) for solved in found]
    order = sorted(range(len(found)), key=lambda k: (round(radii[k], 5), *found[k].log_p.round(5)))
    return Equilibria([found[k] for k in order], [radii[k] for k in order], notes)
