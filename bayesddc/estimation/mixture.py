"""A game's posterior where several branches of equilibria fit, or one folds within it.

Every equilibrium has the same prior weight, so θ's density is the sum over the distinct equilibria
there. That jumps at a fold, where its gradient is infinite too, which stalls NUTS. So θ is drawn by
Metropolis and Hastings's independence sampler, and its branch then exactly. The proposal is fitted
by adaptive importance sampling, whose draws are also searched for further branches.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from bayesddc.errors import ConvergenceError, in_series
from bayesddc.estimation.branches import anchor_of, missed, normal_root, reaches, solver_of
from bayesddc.estimation.criterion import Criterion
from bayesddc.estimation.density import Density
from bayesddc.estimation.nuts import Run, Settings
from bayesddc.estimation.proposal import Proposal
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.equilibria import spectral_radius

MOST_BRANCHES = 10
_MOST_ROUNDS, _GOOD, _MOST_THINNING = 8, 0.45, 12
_TIE = 1e-4


class _Target:
    """The posterior on each branch that is known so far."""

    def __init__(self, density: Callable[[Criterion], Density]) -> None:
        self.density, self.branches, self.densities = density, list[Criterion](), list[Density]()

    def add(self, branch: Criterion) -> None:
        self.branches.append(replace(branch, rivals=()))
        self.densities.append(self.density(self.branches[-1]))

    def extended(self, points: Floats, logs: Floats) -> tuple[Floats, Indices]:
        """Log-densities by point and branch, from those on the first ones, and the last's status.

        An equilibrium that an earlier branch reaches has no density on a later one.
        """
        admissible, first = self.branches[0].admissible, logs.shape[1]
        logs = np.pad(logs, ((0, 0), (0, len(self.branches) - first)))
        statuses = np.zeros(len(points), int)
        for k in range(first, len(self.branches)):
            for row, point in enumerate(points):
                value, _, statuses[row] = self.densities[k](point)
                logs[row, k] = value if np.isfinite(value) else -np.inf
            with np.errstate(invalid="ignore"):
                ties = np.argwhere(np.abs(logs[:, :k] - logs[:, k : k + 1]) < _TIE)
            for row, other in ties:
                x, own = points[row, : len(admissible.kept)], self.branches[k]
                if reaches(
                    self.branches[other], x, own.solver.indices(own.solve(admissible.theta(x)))
                ):
                    logs[row, k] = -np.inf
        return logs, statuses

    def draw(
        self, proposal: Proposal, count: int, random: np.random.Generator
    ) -> tuple[Floats, int]:
        """Points within the linear restrictions, and how many were tried."""
        polytope, kept, tried = self.branches[0].admissible.polytope, list[Floats](), 0
        while sum(map(len, kept)) < count:
            if tried > 2000 * count:
                raise ConvergenceError(
                    "Too few proposals meet the restrictions. Use the method 'ccp'."
                )
            x = proposal.draw(count, random)
            inside = np.flatnonzero((x @ polytope.rows.T < polytope.bounds).all(axis=1))
            inside = inside[: count - sum(map(len, kept))]
            kept.append(x[inside])
            tried += count if sum(map(len, kept)) < count else inside[-1] + 1
        latent = random.normal(size=(count, self.densities[0].size - x.shape[1]))
        return np.hstack([np.vstack(kept), latent]), int(tried)


def _log_proposal(proposal: Proposal, points: Floats) -> Floats:
    n = proposal.means.shape[1]
    return proposal.log_density(points[:, :n]) - (points[:, n:] ** 2).sum(axis=1) / 2


def _adapt(target: _Target, random: np.random.Generator) -> tuple[Proposal, float, bool]:
    """A proposal, the share of its draws that are effective, and whether branches were left out."""
    n, crowded = len(target.branches[0].admissible.kept), False
    proposal = Proposal.around([(anchor_of(one), normal_root(one)) for one in target.branches])
    points, logs = np.empty((0, target.densities[0].size)), np.empty((0, len(target.branches)))
    used: list[tuple[Proposal, int]] = []
    for turn in range(_MOST_ROUNDS):
        new, tried = target.draw(proposal, 250 + 50 * n, random)
        own = target.extended(new, np.empty((len(new), 0)))[0]
        if not np.isfinite(own).any():
            raise ConvergenceError(
                "The game could not be solved near its estimate. Narrow the priors."
            )
        efficiency = (
            1
            / np.sum(softmax(logsumexp(own, axis=1) - _log_proposal(proposal, new)) ** 2)
            / len(new)
        )
        points, logs = np.vstack([points, new]), np.vstack([logs, own])
        used.append((proposal, tried))
        pooled = logsumexp(
            [_log_proposal(one, points) + np.log(size) for one, size in used], axis=0
        )
        weights, found = softmax(logs - pooled[:, None]), list[Criterion]()
        for k in np.flatnonzero(weights.sum(axis=0) > 0.03) if turn in (0, 1, 3) else ():
            share, known = weights[:, k].sum(), [*target.branches, *found]
            some = random.choice(points[:, :n], int(10 + 50 * share), p=weights[:, k] / share)
            found += missed(target.branches[k], some, known, share, random)
        crowded |= len(found) > (room := MOST_BRANCHES - len(target.branches))
        for branch in found[:room]:
            target.add(branch)
        logs = target.extended(points, logs)[0]
        starts = [(anchor_of(one), normal_root(one)) for one in target.branches]
        proposal = Proposal.fitted(points[:, :n], softmax(logs - pooled[:, None]), starts, random)
        if turn and efficiency > _GOOD and not found[:room]:
            break
    return proposal, float(efficiency), crowded


def over_branches(
    criterion: Criterion, density: Callable[[Criterion], Density], settings: Settings
) -> tuple[Criterion, Run, list[str]]:
    """Draws from all branches, numbered from the likeliest, which the criterion then holds."""
    target, random = _Target(density), np.random.default_rng(settings.seed)
    for branch in (criterion, *criterion.rivals)[:MOST_BRANCHES]:
        target.add(branch)
    proposal, efficiency, crowded = _adapt(target, random)
    thinning = int(min(np.ceil(1.3 / efficiency), _MOST_THINNING))
    length = 50 * thinning + settings.draws * thinning
    points, _ = target.draw(proposal, settings.chains * length, random)
    logs, statuses = target.extended(points, np.empty((len(points), 0)))
    totals = logsumexp(logs, axis=1)
    ratios, bars = totals - _log_proposal(proposal, points), np.log(random.random(len(points)))
    held = np.arange(len(points))
    for k in np.flatnonzero(held % length):
        if ratios[k] < bars[k] + ratios[held[k - 1]] or ratios[k] == -np.inf:
            held[k] = held[k - 1]
    blocks = np.arange(len(points)).reshape(settings.chains, -1, thinning)[:, -settings.draws :]
    taken, failed = held[blocks[..., -1]], (totals == -np.inf) & (statuses > 0)
    if np.isinf(totals[taken]).any():
        raise ConvergenceError("The sampler found no equilibrium to start from. Narrow the priors.")
    labels = np.argmax(logs[taken] + random.gumbel(size=logs[taken].shape), axis=2)
    shares = np.bincount(labels.ravel(), minlength=logs.shape[1]) / labels.size
    order = np.argsort(-shares, kind="stable")
    columns = {
        "diverging": np.zeros(taken.shape, bool),
        "logp": totals[taken],
        "failed_solves": failed[blocks].sum(axis=2),
        "equilibrium": np.argsort(order)[labels],
    }
    places = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    statistics = xr.Dataset({key: (tuple(places), value) for key, value in columns.items()}, places)
    reasons, counts = np.unique(statuses[blocks][failed[blocks]], return_counts=True)
    run = Run(points[taken], statistics, dict(zip(reasons.tolist(), counts.tolist(), strict=True)))
    best, *rest = (target.branches[k] for k in order if shares[k])
    return replace(best, rivals=tuple(rest)), run, _notes(shares[order], crowded)


def _notes(shares: Floats, crowded: bool) -> list[str]:
    notes = []
    if crowded:
        notes.append(
            f"More than {MOST_BRANCHES} branches of equilibria fit these data, and the rest are "
            "left out, so intervals may be too narrow. Narrow the priors, or use 'ccp'."
        )
    if shares[0] < 0.99:
        listed = [f"{share:.2f}" for share in shares[shares >= 0.005]]
        notes.append(
            "The data do not settle which equilibrium was played. The posterior averages over "
            f"branches with the probabilities {in_series(listed)}."
        )
    return notes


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
