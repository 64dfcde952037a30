"""The search for all of a game's equilibria at one θ, and their stability."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from bayesddc.errors import ConvergenceError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.game import NOT_KNOWN, GameSolver
from bayesddc.solvers.solver import Solved

STARTS = 60
MOST_EQUILIBRIA = 100
_MOST_DENSE = 1000


class Equilibria(NamedTuple):
    """Those found, the most stable first, and what the search cannot promise."""

    found: list[Solved]
    radii: list[float]
    notes: list[str]


def alike(one: Floats, other: Floats, tolerance: float = 1e-5) -> bool:
    """Whether two sets of indices are the same equilibrium."""
    return bool((np.abs(one - other) <= tolerance * (1 + np.abs(one))).all())


def _later(model: Primitives) -> Indices:
    return np.flatnonzero(model.first_pair != np.arange(len(model.pairs)))


def _restricted(model: Primitives, operator: Callable[[Floats], Floats], rows: Floats) -> Floats:
    whole = np.zeros((len(rows), len(model.pairs)))
    whole[:, _later(model)] = rows
    return operator(whole)[:, _later(model)] if len(rows) else rows


def radius_of(model: Primitives, operator: Callable[[Floats], Floats]) -> float:
    """The spectral radius of a linear map, which takes changes in the indices, one a row."""
    if not (size := len(_later(model))):
        return 0.0
    start = np.random.default_rng(0).normal(size=(1, size))
    if not (reach := np.abs(_restricted(model, operator, start)).max()) > 1e-10:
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
    """Of Ψ's derivative in P. Above 1, iterating best responses leads away from an equilibrium."""
    return radius_of(solver.primitives, lambda rows: solver.react(solved, rows))


def _index_sum(solver: GameSolver, found: list[Solved]) -> int:
    """The sum of the signs of det(I - J), which is 1 over all the equilibria of a regular game."""
    if len(_later(solver.primitives)) > _MOST_DENSE:
        return len(found) % 2
    return int(sum(np.linalg.slogdet(solver.newton_matrix(solved))[0] for solved in found))


def _recombined(solver: GameSolver, found: list[Solved]) -> list[Solved]:
    """Each type plays its own equilibrium, so every combination of theirs is one too."""
    model = solver.primitives
    if model.types == 1 or not found:
        return found
    types, pieces = model.space.places("type", model.pairs.states), list[list[Floats]]()
    for k in range(model.types):
        pieces.append([])
        for own in (solver.indices(one) * (types == k) for one in found):
            pieces[k] += [own] * (not any(alike(own, other) for other in pieces[k]))
    listed = itertools.islice(itertools.product(*pieces), MOST_EQUILIBRIA)
    solved = (solver.near(found[0].numbers, np.sum(parts, axis=0)) for parts in listed)
    return [one for one in solved if not one.failure]


def equilibria(solver: GameSolver, theta: Floats, starts: int = STARTS) -> Equilibria:
    """Search until ``starts`` tries in a row bring nothing new, and on if one is missing."""
    first, random = solver.solve(theta), np.random.default_rng(1)
    found = [] if first.failure else [first]
    for patience in (starts, 5 * starts):
        idle = 0
        while idle < patience and len(found) < MOST_EQUILIBRIA:
            known = np.array([solver.indices(one) for one in found]) if found else NOT_KNOWN
            start, idle = solver.random_index(random), idle + 1
            if found and idle % 3:  # a missing one often lies between two that are known
                start = random.dirichlet(np.full(len(found), 0.5)) @ known + start / (idle % 3 * 3)
            solved = solver.near(first.numbers, start, known if idle % 2 else NOT_KNOWN)
            if not solved.failure and not any(alike(solver.indices(solved), k) for k in known):
                found, idle = [*found, solved], 0
        found = _recombined(solver, found)
        if not found:
            raise ConvergenceError(f"No equilibrium was found: {first.failure}.")
        if complete := len(found) < MOST_EQUILIBRIA and _index_sum(solver, found) == 1:
            break
    notes = []
    if len(found) == MOST_EQUILIBRIA:
        notes.append(f"The search stopped at its limit of {MOST_EQUILIBRIA} equilibria.")
    elif not complete:
        notes.append(
            "The search has missed an equilibrium, or two are about to merge: a game's equilibria "
            "have indices that sum to 1, and these do not. Give it more 'starts'."
        )
    radii = [spectral_radius(solver, solved) for solved in found]
    order = sorted(range(len(found)), key=lambda k: (round(radii[k], 5), *found[k].log_p.round(5)))
    return Equilibria([found[k] for k in order], [radii[k] for k in order], notes)
