"""The branches into which a posterior's drawn equilibria fall."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.spatial

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.equilibria import alike, spectral_radius
from bayesddc.solvers.game import GameSolver, game_solver
from bayesddc.solvers.solver import Solved

_LINKED, _NEIGHBOURS, _FEWEST, _MOST_GROUPS = 300, 4, 3, 30
_DESCRIBED = 15


def branch_labels(
    solver: GameSolver, x: Floats, indices: Floats, random: np.random.Generator
) -> tuple[Indices, list[tuple[int, Solved]]]:
    """Each draw's branch, numbered from the commonest, and a draw near each branch's middle.

    Some hundreds of draws are linked wherever one's equilibrium leads to a neighbour's. Each other
    draw joins the nearest of those, and so do groups too small to be told from a failed link.
    """
    admissible, distinct = solver.primitives.admissible, np.unique(x, axis=0, return_index=True)[1]
    tried = random.permutation(distinct)[:_LINKED]
    solved = {k: solver.near(solver.numbers(admissible.theta(x[k])), indices[k]) for k in tried}
    some = np.array([k for k in tried if not solved[k].failure])
    places = np.hstack([indices, (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300) / 20])
    distances, group = scipy.spatial.distance.cdist(places, places[some]), np.arange(len(some))

    def link(one: int, other: int) -> None:
        if group[one] != group[other]:
            start, end = solved[some[one]], solved[some[other]]
            reached = solver.follow(start.numbers, solver.indices(start), end.numbers)
            if not reached.failure and alike(solver.indices(reached), solver.indices(end)):
                group[group == group[one]] = group[other]

    nearest = distances[some].argsort(axis=1)[:, 1 : 1 + _NEIGHBOURS]
    for rank, one in np.ndindex(nearest.shape[::-1]):
        link(one, nearest[one, rank])
    # Neighbours alone leave gaps, so the groups also try their closest pairs.
    members = [np.flatnonzero(group == k) for k in np.unique(group)]
    for first, second in itertools.combinations(sorted(members, key=len)[-_MOST_GROUPS:], 2):
        gaps = distances[some[first]][:, second]
        for k in np.argsort(gaps, axis=None)[:2]:
            link(first[k // len(second)], second[k % len(second)])
    sizes = np.bincount(group)[group]
    kept = np.flatnonzero(sizes >= min(_FEWEST, int(sizes.max())))
    _, labels, counts = np.unique(
        group[kept][distances[:, kept].argmin(axis=1)], return_inverse=True, return_counts=True
    )
    labels, centres = np.argsort(np.argsort(-counts, kind="stable"))[labels], []
    for label in range(len(counts)):
        own = some[kept][labels[some[kept]] == label]
        middle = own[
            ((indices[own] - indices[labels == label].mean(axis=0)) ** 2).sum(axis=1).argmin()
        ]
        centres.append((middle, solved[middle]))
    return labels, centres


def branch_table(
    models: Sequence[Primitives], theta: Floats, labels: Indices, counts: Floats
) -> pd.DataFrame:
    """Each branch's share of the draws, and its stability and behaviour over a few of them."""
    rows = []
    for k, model in enumerate(models):
        own, solver, space = theta[labels == k], game_solver(model), model.space
        some = (solver.solve(own[j]) for j in np.linspace(0, len(own) - 1, _DESCRIBED).astype(int))
        solved, visits = (
            [one for one in some if not one.failure],
            np.bincount(model.pairs.states, counts),
        )
        probabilities = model.by_state(np.mean([np.exp(one.log_p) for one in solved], axis=0))
        expected = (probabilities * visits[:, None]).reshape(
            len(space.players), -1, len(space.actions)
        )
        shares = expected.sum(axis=1) / expected.sum(axis=(1, 2))[:, None]
        radius = np.median([spectral_radius(solver, one) for one in solved])
        each = {
            f"{action}[{player}]": share
            for player, its in zip(space.players, shares, strict=True)
            for action, share in zip(space.actions[1:], its[1:], strict=True)
        }
        rows.append({"probability": len(own) / len(theta), "spectral_radius": radius, **each})
    return pd.DataFrame(rows).rename_axis("equilibrium")
