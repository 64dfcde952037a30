"""The branches into which a posterior's drawn equilibria fall."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.spatial

from bayesddc.estimation.branches import anchor_of, solver_of
from bayesddc.estimation.criterion import Criterion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.equilibria import alike, spectral_radius
from bayesddc.model.game import GameSolver
from bayesddc.model.solver import Solved

_LINKED, _NEIGHBOURS, _FEWEST = 300, 6, 3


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
    distances, group = scipy.spatial.distance.cdist(indices, indices[some]), np.arange(len(some))
    nearest = distances[some].argsort(axis=1)[:, 1 : 1 + _NEIGHBOURS]
    for rank, one in np.ndindex(nearest.shape[::-1]):
        if group[one] != group[other := nearest[one, rank]]:
            start, end = solved[some[one]], solved[some[other]]
            reached = solver.follow(start.numbers, solver.indices(start), end.numbers)
            if not reached.failure and alike(solver.indices(reached), solver.indices(end)):
                group[group == group[one]] = group[other]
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


def branch_table(branches: Sequence[Criterion], labels: Indices) -> pd.DataFrame:
    """Each branch's share of the draws, and its stability and behaviour at its anchor."""
    rows = []
    for k, branch in enumerate(branches):
        model, solved = (
            branch.solver.primitives,
            branch.solve(branch.admissible.theta(anchor_of(branch))),
        )
        space, visits = model.space, np.bincount(model.pairs.states, branch.counts.choices)
        expected = model.by_state(np.exp(solved.log_p)) * visits[:, None] / visits.sum()
        shares = expected.reshape(len(space.players), -1, len(space.actions)).sum(axis=1)
        rows.append(
            {
                "probability": (labels == k).mean(),
                "spectral_radius": spectral_radius(solver_of(branch), solved),
            }
            | {
                f"{action}[{player}]": share
                for player, own in zip(space.players, shares * len(shares), strict=True)
                for action, share in zip(space.actions[1:], own[1:], strict=True)
            }
        )
    return pd.DataFrame(rows).rename_axis("equilibrium")
