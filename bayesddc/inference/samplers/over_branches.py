"""A game's posterior where several equilibria fit, or one folds within it.

Every equilibrium has the same prior weight, so θ's density is the sum over those there. It jumps at
a fold, where its gradient is infinite too, which stalls NUTS. So θ is drawn by Metropolis and
Hastings's independence sampler, and its equilibrium exactly. The equilibria at θ are those that
Newton's method reaches from some fixed *seeds*. Rounds of importance sampling fit the proposal, and
add seeds until a wider search finds nothing of weight that they miss.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from threadpoolctl import threadpool_limits

from bayesddc.errors import ConvergenceError, Note, in_series
from bayesddc.inference.branches import (
    anchor_of,
    neighbours,
    normal_root,
    on_branch,
    solver_of,
)
from bayesddc.inference.diagnostics import diagnostics, mixed
from bayesddc.inference.samplers.branch_labels import branch_labels
from bayesddc.inference.samplers.proposal import Proposal
from bayesddc.inference.samplers.retries import RETRIES
from bayesddc.inference.samplers.runs import FEWEST_DRAWS, Run, Settings, statistics_of
from bayesddc.kernels.bellman import FOLDED
from bayesddc.kernels.equilibrium import search_each
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.posterior_model import Likelihood

_MOST_SEEDS, _MOST_ROUNDS, _MOST_THINNING = 24, 8, 12
MANY_EQUILIBRIA = "So many equilibria fit these data"
_BURN_IN = 20  # thinned draws
_GOOD = 0.45  # the share of a proposal's draws that are effective
_PROBES, _MOST_MISSED, _AT_ONCE = 120, 0.01, 500


class _Values(NamedTuple):
    """At some points: the log-posterior by seed, the status, and the indices of one equilibrium."""

    logs: Floats
    statuses: Indices
    indices: np.ndarray  # each is drawn by its share of the point's density


class _Posterior:
    """The posterior. Each seed belongs to the ``group`` of a branch that has a maximum."""

    def __init__(self, likelihood: Likelihood, random: np.random.Generator) -> None:
        self.likelihood, self.criterion, self.random = likelihood, likelihood.criterion, random
        self.solver, self.admissible = solver_of(self.criterion), self.criterion.admissible
        branches = (self.criterion, *self.criterion.other_branches)
        self.normals = [(anchor_of(one), normal_root(one)) for one in branches]
        known = (one.solver.primitives.branch for one in branches)
        self.seeds, self.groups = (
            np.array([one.index for one in known if one]),
            np.arange(len(branches)),
        )
        self.size = len(self.admissible.kept)

    def draw(self, proposal: Proposal, count: int) -> tuple[Floats, int]:
        """Points within the restrictions, with latent variables, and how many were tried."""
        kept, tried = list[Floats](), 0
        while len(kept) < count:
            if tried > 1000 * count:
                raise ConvergenceError(
                    "Too few proposals meet the restrictions. Use the method 'ccp'."
                )
            for x in proposal.draw(count - len(kept), self.random):
                tried += 1
                if self.admissible.holds(x):
                    kept.append(x)
        latent = int(np.prod(self.likelihood.residuals.shape)) if self.likelihood.residuals else 0
        return np.hstack([kept, self.random.normal(size=(count, latent))]), tried

    def __call__(self, points: Floats) -> _Values:
        thetas, z = (
            self.admissible.origin + points[:, : self.size] @ self.admissible.basis.T,
            points[:, self.size :],
        )
        logs, statuses = (
            np.full((len(points), len(self.seeds)), -np.inf),
            np.zeros(len(points), int),
        )
        indices, noise = (
            np.zeros((len(points), self.seeds.shape[1]), np.float32),
            self.random.gumbel(size=logs.shape),
        )
        for k, theta in enumerate(thetas):
            found, log_p, status = search_each(
                self.solver.whole, self.solver.numbers(theta), self.seeds
            )
            if len(new := np.flatnonzero(np.isfinite(log_p[:, 0]))):
                logs[k, new] = self.likelihood.totals(theta, log_p[new], z[k])
                indices[k] = found[np.argmax(logs[k] + noise[k])]
            else:
                statuses[k] = status or FOLDED
        logs += self._log_priors(points)[:, None]
        return _Values(np.where(np.isnan(logs), -np.inf, logs), statuses, indices)

    def _log_priors(self, points: Floats) -> Floats:
        thetas = self.admissible.origin + points[:, : self.size] @ self.admissible.basis.T
        own = (
            p.prior.log_density(p.free, thetas[:, at])
            for p, at in self.admissible.parameters
            if p.prior
        )
        return sum(own) - (points[:, self.size :] ** 2).sum(axis=1) / 2

    def widen(self, points: Floats, levels: Floats) -> float:
        """The mean density that the seeds miss at some points, over their levels. It adds seeds."""
        shares = np.zeros(len(points))
        for k, level in enumerate(levels - self._log_priors(points)):
            theta, z = self.admissible.theta(points[k, : self.size]), points[k, self.size :]
            found = search_each(
                self.solver.whole, numbers := self.solver.numbers(theta), self.seeds
            )[0]
            new = np.flatnonzero(np.isfinite(found[:, 0]))
            one = self.random.choice(new if len(new) else len(found))
            if (
                solved := self.solver.near(numbers, (found if len(new) else self.seeds)[one])
            ).failure:
                continue
            others = [solved] * (not len(new))
            others += neighbours(self.criterion, solved, self.random, found[new[new != one]])
            if not others:
                continue
            ratios = np.exp(
                self.likelihood.totals(theta, np.array([o.log_p for o in others]), z) - level
            )
            shares[k] = ratios.sum()
            if shares[k] > 0.02 and len(self.seeds) < _MOST_SEEDS:
                self.seeds = np.vstack([self.seeds, self.solver.indices(others[np.argmax(ratios)])])
                self.groups = np.append(self.groups, self.groups[one])
        return float(shares.mean() / (1 + shares.mean()))


def _log_proposal(proposal: Proposal, points: Floats) -> Floats:
    n = proposal.means.shape[1]
    return proposal.log_density(points[:, :n]) - (points[:, n:] ** 2).sum(axis=1) / 2


def _adapt(target: _Posterior) -> tuple[Proposal, float, float]:
    """A proposal, the share of its draws that are effective, and the share that the seeds miss."""
    proposal, random = Proposal.around(target.normals), target.random
    rounds: list[tuple[Proposal, int, Floats, Floats]] = []
    for turn in range(_MOST_ROUNDS):
        new, tried = target.draw(proposal, 200 + 40 * target.size)
        if not np.isfinite(own := target(new).logs).any():
            raise ConvergenceError(
                "The game could not be solved near its estimate. Narrow the priors."
            )
        whole, offered = logsumexp(own, axis=1), _log_proposal(proposal, new)
        ratios = softmax(whole - offered)
        grouped = [
            logsumexp(own[:, target.groups == k], axis=1) for k in range(len(target.normals))
        ]
        rounds = [*rounds[-3:], (proposal, tried, new, np.transpose(grouped))]
        points, logs = np.vstack([one[2] for one in rounds]), np.vstack([one[3] for one in rounds])
        pooled = logsumexp(
            [_log_proposal(one, points) + np.log(size) for one, size, _, _ in rounds], axis=0
        )
        proposal = Proposal.fitted(
            points[:, : target.size], softmax(logs - pooled[:, None]), target.normals, random
        )
        # Half of the probes go where the posterior seems to be, and half wherever it might.
        probabilities, efficiency = (ratios + 1 / len(new)) / 2, 1 / (ratios @ ratios) / len(new)
        probes = random.choice(len(new), _PROBES, p=probabilities)
        missed = target.widen(
            new[probes], (offered + np.log(probabilities) + logsumexp(whole - offered))[probes]
        )
        if turn and efficiency > _GOOD and missed < _MOST_MISSED:
            break
    return proposal, float(efficiency), missed


@dataclass(frozen=True, eq=False, kw_only=True)
class EquilibriumRun(Run):
    """A run in which each draw has its own equilibrium."""

    indices: Floats  # of each draw's equilibrium
    criterion: Criterion  # on the likeliest branch, with the other branches that were drawn


class OverEquilibria:
    """The sampler for a game's likelihood that is a sum over equilibria. It needs no gradient."""

    def sample(self, target: Likelihood, settings: Settings, extend: bool) -> EquilibriumRun:
        """Draw, and if ``extend``, try again with more draws after a poor run."""
        n = len(target.model.admissible.kept)
        for _ in range(1 + RETRIES if extend else 1):
            with np.errstate(all="ignore"), threadpool_limits(1):
                result = run(target, settings)
            if result.partial or mixed(diagnostics(result.points[..., :n])):
                break
            settings = replace(settings, draws=2 * settings.draws)
        return result


def run(likelihood: Likelihood, settings: Settings) -> EquilibriumRun:
    """Run once: fit a proposal, evaluate all of its draws, and then pass a chain through them."""
    rng = np.random.default_rng(settings.seed)
    posterior = _Posterior(likelihood, rng)
    proposal, efficiency, missed = _adapt(posterior)
    thinning = int(min(np.ceil(2 / efficiency), _MOST_THINNING))
    length = (_BURN_IN + settings.draws) * thinning
    points, _ = posterior.draw(proposal, settings.chains * length)
    batches: list[_Values] = []
    partial = False
    try:
        for start in range(0, len(points), _AT_ONCE):
            batches.append(posterior(points[start : start + _AT_ONCE]))
    except KeyboardInterrupt:
        # The proposals are independent, so those so far make one chain.
        done = min(len(batches) * _AT_ONCE, len(points)) // thinning
        if not settings.keep or done < _BURN_IN + FEWEST_DRAWS:
            raise
        settings = replace(settings, chains=1, draws=done - _BURN_IN)
        length = done * thinning
        partial = True
    points = points[: settings.chains * length]
    logs, statuses, indices = (
        np.concatenate(arrays)[: len(points)] for arrays in zip(*batches, strict=True)
    )
    totals = logsumexp(logs, axis=1)
    held = _metropolis(totals - _log_proposal(proposal, points), length, rng)
    blocks = np.arange(len(points)).reshape(settings.chains, -1, thinning)[:, -settings.draws :]
    taken = held[blocks[..., -1]]
    if np.isinf(totals[taken]).any():
        raise ConvergenceError("The sampler found no equilibrium to start from. Narrow the priors.")

    x = points[taken.ravel(), : posterior.size]
    labels, centres = branch_labels(posterior.solver, x, indices[taken.ravel()].astype(float), rng)
    best, *others = (on_branch(likelihood.criterion, x[k], solved) for k, solved in centres)
    columns = {
        "diverging": np.zeros(taken.shape, bool),
        "logp": totals[taken],
        "failed_solves": (statuses[blocks] > 0).sum(axis=2),
        "equilibrium": labels.reshape(taken.shape),
    }
    counts = np.bincount(statuses[blocks].ravel())
    return EquilibriumRun(
        points[taken],
        statistics_of(columns, settings),
        {status: int(count) for status, count in enumerate(counts) if status and count},
        partial=partial,
        notes=tuple(_notes(np.bincount(labels) / len(labels), missed)),
        indices=indices[taken],
        criterion=replace(best, other_branches=tuple(others)),
    )


def _metropolis(log_ratios: Floats, length: int, rng: np.random.Generator) -> Indices:
    """The proposal that is held at each step of some chains, which lie end to end.

    ``log_ratios`` has each proposal's log-posterior less its log-density as a proposal.
    """
    log_uniforms = np.log(rng.random(len(log_ratios)))
    held = np.arange(len(log_ratios))
    for k in np.flatnonzero(held % length):
        if not log_ratios[k] > log_uniforms[k] + log_ratios[held[k - 1]]:
            held[k] = held[k - 1]
    return held


def _notes(shares: Floats, missed: float) -> list[Note]:
    """Warnings, from each branch's share of the draws and the share that the seeds miss."""
    notes = []
    if missed > 3 * _MOST_MISSED:
        text = (
            f"{MANY_EQUILIBRIA} that the sampler misses about {missed:.0%} of the "
            "posterior, and intervals may be too narrow. Narrow the priors, or use 'ccp'."
        )
        notes.append(Note("many_equilibria", text))
    if shares[0] < 0.99:
        listed = [f"{share:.2f}" for share in shares[shares >= 0.005]]
        text = (
            "The data do not settle which equilibrium was played. The posterior averages over "
            f"branches with the probabilities {in_series(listed)}."
        )
        notes.append(Note("unsettled_equilibrium", text))
    return notes
