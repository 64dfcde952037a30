"""A game's posterior over its branches, each of which has the same prior weight.

Each branch is sampled alone, and bridge sampling (Meng and Wong, 1996) gives its evidence. Its
draws are searched for further branches. Where two have an equilibrium in common, it counts once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from bayesddc.errors import in_series
from bayesddc.estimation.branches import anchor_of, missed, reaches, solver_of
from bayesddc.estimation.criterion import Criterion
from bayesddc.estimation.density import Density
from bayesddc.estimation.nuts import Run
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.equilibria import spectral_radius

MOST_BRANCHES = 10
_LEAST_SHARE = 0.004  # of the posterior, for a branch to be sampled
_BRIDGE_DRAWS = 1500


@dataclass(frozen=True, eq=False)
class _Sampled:
    """A branch's draws. Those that no earlier branch reaches are ``new``."""

    branch: Criterion
    run: Run
    density: Density
    new: Mask
    seed: int

    @cached_property
    def log_mass(self) -> float:
        if not self.new.any():
            return -np.inf
        random, n = np.random.default_rng(self.seed), len(self.branch.admissible.kept)
        flat = random.permutation(self.run.points.reshape(-1, self.density.size))
        return _log_evidence(self.density, flat, n, random) + float(np.log(self.new.mean()))


def _log_evidence(density: Density, draws: Floats, n: int, random: np.random.Generator) -> float:
    """From a normal bridge that is fitted to half of the draws. Latent ones are independent."""
    fitted, used = draws[::2], draws[1::2][:_BRIDGE_DRAWS]
    mean, spread = fitted.mean(axis=0), np.maximum(fitted.std(axis=0), 1e-300)
    root, standard = np.eye(len(mean)), (fitted - mean)[:, :n] / spread[:n]
    root[:n, :n] = np.linalg.cholesky(standard.T @ standard / len(fitted) + 1e-9 * np.eye(n))
    root *= spread[:, None]

    def ratios(z: Floats) -> Floats:
        values = np.array([density(point)[0] for point in mean + z @ root.T])
        return np.where(np.isnan(values), -np.inf, values) + (z**2).sum(axis=1) / 2

    own = ratios(np.linalg.solve(root, (used - mean).T).T)
    own, proposed = own[np.isfinite(own)], ratios(random.normal(size=used.shape))
    level = np.median(own)
    for _ in range(100):
        shares = (
            scipy.special.expit(proposed - level).mean(),
            scipy.special.expit(level - own).mean(),
        )
        level += (step := np.log(max(shares[0], 1e-300) / shares[1]))
        if abs(step) < 1e-6:
            break
    return float(level + np.log(np.diag(root)).sum())


def _shares(done: list[_Sampled]) -> Floats:
    return scipy.special.softmax([one.log_mass for one in done]) if done[1:] else np.ones(1)


def over_branches(
    criterion: Criterion, draw: Callable[[Criterion], tuple[Run, Density]], seed: int
) -> tuple[Criterion, Run, list[str]]:
    """Draws from all branches, numbered from the likeliest, which the criterion then holds."""
    admissible, n = criterion.admissible, len(criterion.admissible.kept)
    waiting, done = [replace(criterion, rivals=()), *criterion.rivals], list[_Sampled]()
    while waiting and len(done) < MOST_BRANCHES:
        run, density = draw(branch := waiting.pop(0))
        x = run.points[..., :n]
        new = np.ones(x.shape[:2], bool)
        for at in np.ndindex(new.shape) if done else ():
            index = branch.solver.indices(branch.solve(admissible.theta(x[at])))
            new[at] = not any(reaches(one.branch, x[at], index) for one in done)
        done.append(_Sampled(branch, run, density, new, seed + len(done)))
        if (share := _shares(done)[-1]) > _LEAST_SHARE:
            known = [*(one.branch for one in done[:-1]), *waiting]
            with np.errstate(all="ignore"):
                waiting += missed(branch, x[new], known, _LEAST_SHARE / share, seed)
    shares, random = _shares(done), np.random.default_rng(seed)
    done, shares = [done[k] for k in np.argsort(-shares)], -np.sort(-shares)
    run = _mixed(done, shares, random)
    used = int(run.statistics["equilibrium"].max()) + 1
    notes = []
    if waiting:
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
    best, *rest = (one.branch for one in done[:used])
    return replace(best, rivals=tuple(rest)), run, notes


def _mixed(done: list[_Sampled], shares: Floats, random: np.random.Generator) -> Run:
    """Each chain takes its share of each branch's draws, evenly spaced, in a random weave."""
    first = done[0].run
    chains, draws = first.points.shape[:2]
    slots = (np.arange(draws) + random.random((chains, 1))) / draws
    labels = random.permuted(np.searchsorted(np.cumsum(shares)[:-1], slots), axis=1)
    points = first.points.copy()
    columns = {name: values.to_numpy().copy() for name, values in first.statistics.items()}
    failures: dict[int, int] = {}
    for k, one in enumerate(done[: labels.max() + 1]):
        for chain in range(chains):
            own = one.new & (np.arange(chains) == chain)[:, None]
            pool, places = np.argwhere(own if own.any() else one.new), labels[chain] == k
            taken = tuple(pool[np.linspace(0, len(pool) - 1, places.sum()).round().astype(int)].T)
            points[chain, places] = one.run.points[taken]
            for name, values in columns.items():
                values[chain, places] = one.run.statistics[name].to_numpy()[taken]
        for status, count in one.run.failures.items():
            failures[status] = failures.get(status, 0) + count
    variables = {k: (("chain", "draw"), v) for k, v in (columns | {"equilibrium": labels}).items()}
    return Run(points, xr.Dataset(variables, first.statistics.coords), failures)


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
