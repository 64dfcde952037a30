"""The likelihood with types and hidden states summed out, as numbers and as a graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse

from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.counts import Counts
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.histories import Histories
from bayesddc.model.language.term import Tensor, Term, stack
from bayesddc.model.primitives import Primitives
from bayesddc.ops.latent import ForwardFilter, row_product
from bayesddc.solvers.solver import Solved, solver_for

LEAST = 1e-300  # stands for a probability that has underflowed


class Pass(NamedTuple):
    """The filter's answer: the cells' log-probabilities, and each path's share of its history."""

    cells: Floats
    shares: Floats
    paths: Floats
    work: Floats


@dataclass(frozen=True, eq=False)
class LatentCriterion(Criterion):
    """Its cells are histories. The sum of their scores' squares stands for the information."""

    counts: Histories

    @cached_property
    def probabilities(self) -> Term:
        """The probabilities among the logs that θ gives directly."""
        model, latent = self.counts.model, self.counts.layout.latent
        start = [] if latent.start is None else [latent.start]
        return stack([*(law.probabilities for law in model.free_laws), latent.weights, *start])

    def logs(self, theta: Floats, log_p: Floats) -> Floats:
        """The logs of ``likelihood.trellis``."""
        chain, probabilities = self.counts.chain, self.probabilities.value(theta)
        probabilities = (
            probabilities if chain is None else np.append(probabilities, chain.shares(theta, log_p))
        )
        logs = np.log(np.maximum(probabilities, LEAST))
        return np.concatenate([log_p, logs, self.counts.odds.value(theta)])

    def filtered(self, logs: Floats) -> Pass:
        """Run the filter."""
        counts, size = self.counts, len(self.counts.start)
        paths, work = counts.trellis.forward(logs)
        paths = paths.reshape(-1, counts.model.types)
        with np.errstate(all="ignore"):
            top = paths.max(axis=1, keepdims=True)
            shares = np.exp(paths - top)
            totals = np.log(sums := shares.sum(axis=1)) + top[:, 0]
            cells = np.append(totals[:size] - totals[size:][counts.start], logs[counts.shared])
            return Pass(cells, shares / sums[:, None], paths, work)

    def log_cells(self, theta: Floats, solved: Solved) -> Floats:
        """The log-probability of every history and shared move."""
        return self.filtered(self.logs(theta, solved.log_p)).cells

    def level(self, theta: Floats, log_p: Floats) -> float:
        """The log-likelihood at some choice probabilities."""
        return float(self.weights @ self.filtered(self.logs(theta, log_p)).cells)

    @property
    def weights(self) -> Floats:
        """The count of each cell."""
        return self.counts.cells if self.redrawn is None else self.redrawn

    def at(self, theta: Floats) -> Pass:
        """The filter's answer at θ."""
        return self.filtered(self.logs(theta, self.solve(theta).log_p))

    def slopes_of_cells(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The cells' log-probabilities, and their derivatives in x, a row for each cell."""
        counts, logs = self.counts, self.logs(theta, solved.log_p)
        d_log_p, d_probabilities = (
            self.solver.jacobian(theta, solved)[0],
            self.probabilities.jacobian(theta),
        )
        if counts.chain:
            d_probabilities = np.hstack(
                [d_probabilities, counts.chain.slopes(theta, solved.log_p, d_log_p)]
            )
        probabilities = np.exp(logs[counts.layout.edges[0] : counts.layout.edges[3]])
        d_probabilities = d_probabilities / np.maximum(probabilities, 1e-150)
        d_logs = (
            np.hstack([d_log_p, d_probabilities, counts.odds.jacobian(theta)]).T
            @ self.admissible.basis
        )
        found, size = self.filtered(logs), len(counts.start)
        slopes = counts.trellis.slopes(found.work, found.paths.size, d_logs)
        slopes = np.einsum(
            "hk,hkn->hn", found.shares, slopes.reshape(*found.paths.shape, len(d_logs.T))
        )
        slopes = np.vstack([slopes[:size] - slopes[size:][counts.start], d_logs[counts.shared]])
        # What moves nothing leaves only rounding, which scaling would magnify.
        payoffs = self.solver.primitives.payoffs.jacobian(theta) / solved.scale.min()
        moved = np.abs(
            self.admissible.basis.T @ np.hstack([payoffs, self.probabilities.jacobian(theta)])
        )
        slopes[:, np.abs(slopes).max(axis=0) < 1e-11 * moved.max(axis=1)] = 0.0
        return found.cells, slopes

    def scores(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """For each cell: d log-probability / dx, and twice its count."""
        exposed, counts, _ = self._cells
        if (solved := self.solve(theta := self.admissible.theta(x))).failure:
            return np.full((len(x), len(exposed)), np.nan), counts, counts
        return self.slopes_of_cells(theta, solved)[1][exposed].T, counts, counts

    def expected(self, found: Pass, cells: Floats | None = None) -> Floats:
        """EM's E-step: how often each of the logs is expected to count."""
        cells = self.weights if cells is None else cells
        size, weights = len(self.counts.start), np.zeros(found.paths.shape)
        weights[:size] = found.shares[:size] * cells[:size, None]
        expected = self.counts.trellis.expected(found.work, weights.ravel())
        expected[self.counts.shared] += cells[size:]
        return expected

    def completed(self, expected: Floats) -> Criterion:
        """The ordinary criterion for choices and moves that are seen as often as expected."""
        model, edges = self.counts.model, self.counts.layout.edges
        blocks = [model.pairs.states]
        for law in model.free_laws:
            blocks.append(blocks[-1][-1] + 1 + law.origin)
        cells = np.pad(expected[: edges[1]], (0, max(edges[1] - len(expected), 0)))
        groups = scipy.sparse.csr_array(cells[None])
        counts = Counts(groups, np.ones(1), 0 * cells, np.concatenate(blocks), edges[0], (), ())
        return Criterion(self.solver, counts, self.policy)

    def informed(self, x: Floats) -> "LatentCriterion":
        """The same, with the units shared out among the pairs as they are at x."""
        expected = self.expected(self.at(self.admissible.theta(x)))
        return replace(
            self, counts=replace(self.counts, expected=expected[: self.counts.layout.edges[0]])
        )

    def graph(self, theta: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' log-likelihoods, a row for each history and start, and the logs."""
        counts, trellis = self.counts, self.counts.trellis
        probabilities = self.probabilities.tensor(theta)
        if counts.chain:
            probabilities = pt.concatenate([probabilities, counts.chain.graph(theta, log_p)])
        odds = [counts.odds.tensor(theta)] if len(counts.odds) else []
        logs = pt.concatenate([log_p, pt.log(pt.maximum(probabilities, LEAST)), *odds])
        paths = row_product(trellis.sums.matrix, logs)
        paths = paths + trellis.sums.offset if trellis.sums.offset.any() else paths
        paths = paths if trellis.plan is None else ForwardFilter()(trellis.plan, paths)[0]
        return paths.reshape((-1, counts.model.types)), logs

    def cells_graph(self, theta: Tensor, log_p: Tensor) -> Tensor:
        """``log_cells`` as a graph."""
        (paths, logs), counts = self.graph(theta, log_p), self.counts
        totals, size = pt.logsumexp(paths, axis=1), len(counts.start)
        cells = totals[:size] - totals[size + counts.start]
        cells = pt.concatenate([cells, logs[counts.shared]]) if len(counts.shared) else cells
        return pt.switch(pt.isfinite(log_p[0]), cells, -np.inf)


def criterion_for(model: Primitives, counts: Counts, **options: Any) -> Criterion:
    """The likelihood of either."""
    if not isinstance(counts, Histories):
        return Criterion(solver_for(model), counts, **options)
    return LatentCriterion(solver_for(with_population(model, counts)), counts, **options)


def with_population(model: Primitives, counts: Counts) -> Primitives:
    """The model with the panel's units, if the types' shares depend on them."""
    latent = counts.model.latent if isinstance(counts, Histories) else None
    return replace(model, latent=latent) if latent and latent.population else model
