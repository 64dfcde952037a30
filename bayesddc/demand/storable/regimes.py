"""The second step: the law of the inclusive values, and the test of whether they suffice.

A *class* is a type in a group. Its weeks are sorted into regimes by k-means on ω. With z a regime's
standardised ω, next week's regime is a logit in z' ⊗ z, which is what a normal autoregression gives
on these points, with a constant for each regime and one for staying. Unlike a normal law, it keeps
the skew of rare, deep sales.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.stats
from scipy.cluster.vq import kmeans, vq
from scipy.special import log_softmax

from bayesddc.demand.storable.brands import Brands, adding
from bayesddc.errors import ConvergenceError
from bayesddc.inference.search.newton import Derivatives, newton_ascent
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.parameters.polytope import Polytope

_OWN, _STAYING, _SLOPES = 1.0, 2.0, 3.0  # the deviations of the normal priors


@dataclass(frozen=True, eq=False)
class _Law:
    """A logit's log-posterior, whose parameters have standard normal priors."""

    design: Floats  # by regime, next regime and parameter
    offset: Floats
    counts: Floats

    def logs(self, x: Floats) -> Floats:
        return log_softmax(self.offset + self.design @ x, axis=1)

    def value(self, x: Floats) -> float:
        return float(np.sum(self.counts * self.logs(x)) - x @ x / 2)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        probabilities = np.exp(self.logs(x))
        centred = self.design - np.einsum("rs,rsk->rk", probabilities, self.design)[:, None]
        flat = centred.reshape(-1, len(x))
        curvature = flat.T * (
            self.counts.sum(axis=1)[:, None] * probabilities
        ).ravel() @ flat + np.eye(len(x))
        return Derivatives(self.counts.ravel() @ flat - x, curvature, np.diag(curvature))


def classes_of(brands: Brands) -> Indices:
    """Of each case."""
    group = brands.purchases.group
    return (np.arange(brands.purchases.types)[:, None] * (group.max() + 1) + group).ravel()


def sort_weeks(brands: Brands, omega: Floats) -> Indices:
    """Each case's regime. Those of one class have numbers in a row."""
    most, classes = brands.purchases.model._keys.regimes, classes_of(brands)
    nodes, taken = np.empty(brands.count, np.int64), 0
    for own in range(classes.max() + 1):
        centres = np.unique(omega[classes == own].round(9), axis=0)
        if len(centres) > most:
            weeks = brands.cases[classes[brands.cases] == own]
            some = omega[np.sort(weeks)[:: len(weeks) // 3000 + 1]]
            centres = kmeans(some, min(most, len(some)), 20, rng=np.random.default_rng(0))[0]
        found = pd.factorize(vq(omega[classes == own], centres)[0])[0]
        nodes[classes == own], taken = taken + found, taken + found.max() + 1
    return nodes


@dataclass(frozen=True, eq=False)
class Regimes:
    """The log-odds of the moves from ``origin`` to ``target`` are ``logs`` + ``root`` · latent."""

    nodes: Indices  # by case
    classes: Indices  # by regime
    weeks: Floats  # by case: its share of its regime's
    origin: Indices
    target: Indices
    logs: Floats
    root: scipy.sparse.csr_array

    @property
    def size(self) -> int:
        """Of the latent vector, which is standard normal."""
        return self.root.shape[1]

    @classmethod
    def of(cls, brands: Brands, omega: Floats, nodes: Indices) -> Self:
        """The law's posterior, by Laplace's approximation."""
        weeks, count = np.bincount(brands.cases.ravel()).astype(float), nodes.max() + 1
        totals, classes = (
            np.bincount(nodes, weeks),
            classes_of(brands)[np.unique(nodes, return_index=True)[1]],
        )
        centres = (
            adding(nodes, np.arange(len(nodes)), (count, len(nodes)), weeks / totals[nodes]) @ omega
        )
        (rows, weights), at = brands.purchases.moves, nodes[brands.cases]
        counts = adding(at[:, rows], at[:, rows + 1], (count, count), weights).toarray()
        logs, roots, most = [], [], brands.purchases.model._keys.regimes
        for own in (np.flatnonzero(classes == k) for k in range(classes.max() + 1)):
            shares, n = totals[own] / totals[own].sum(), len(own)
            z = centres[own] - shares @ centres[own]
            sizes, axes = np.linalg.eigh(z.T * shares @ z)
            z = z @ axes * (sizes > 1e-12) / np.sqrt(np.maximum(sizes, 0.01 * sizes.max()) + 1e-300)
            parts = [
                _OWN * np.eye(n, most)[None],
                _STAYING * np.eye(n)[..., None],
                _SLOPES * np.einsum("ra,sb->rsab", z, z).reshape(n, n, -1),
                _SLOPES * np.einsum("sa,sb->sab", z, z).reshape(1, n, -1) / 2,
            ]
            design = np.concatenate([np.broadcast_to(p, (n, n, p.shape[2])) for p in parts], axis=2)
            law, size = _Law(design, np.log(shares), counts[np.ix_(own, own)]), design.shape[2]
            top = newton_ascent(law, np.zeros(size), Polytope(np.empty((0, size)), np.empty(0)))
            if not top.converged:
                raise ConvergenceError(
                    "The inclusive values' law did not converge. Lower 'regimes'."
                )
            root = np.linalg.inv(np.linalg.cholesky(law.derivatives(top.x, True).curvature)).T
            logs.append(law.logs(top.x).ravel())
            roots.append(scipy.sparse.csr_array(design.reshape(n * n, -1) @ root))
        origin, target = np.nonzero(classes[:, None] == classes)
        stacked = scipy.sparse.block_diag(roots, "csr")
        return cls(
            nodes, classes, weeks / totals[nodes], origin, target, np.concatenate(logs), stacked
        )


def sufficiency(brands: Brands, omega: Floats) -> tuple[float, float, str] | None:
    """Whether a price predicts next week's ω, given a quadratic in today's.

    It gives the largest score statistic, clustered by week, with its p-value for all together and
    the price's name; or nothing, if ω leaves no price free to vary.
    """
    purchases, classes = brands.purchases, classes_of(brands)
    (rows, weights), keys = purchases.moves, purchases.model._keys
    weeks, prices = (
        pd.factorize(purchases.week[rows])[0],
        purchases.columns["price"][purchases.situation[rows]],
    )
    found = {}
    for cases in brands.cases if len(rows) else ():
        for own in np.unique(classes[cases[rows]]):
            some = classes[cases[rows]] == own
            today, root = omega[cases[rows[some]]], np.sqrt(weights[some])[:, None]
            today = np.column_stack([np.ones(len(today)), today - today.mean(axis=0)])
            known = root * (today[:, :, None] * today[:, None]).reshape(len(today), -1)
            both = root * np.hstack([prices[some], omega[cases[rows[some] + 1]]])
            left = both - known @ np.linalg.lstsq(known, both, rcond=1e-9)[0]
            free = np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(both, axis=0)
            for p, x in np.argwhere(np.outer(free[: prices.shape[1]], free[prices.shape[1] :])):
                scores = np.bincount(weeks[some], left[:, p] * left[:, prices.shape[1] + x])
                name = f"{keys.brands[purchases.brands[p]]} {keys.sizes[purchases.sizes[p]]}"
                found[own, p, x] = abs(scores.sum()) / np.linalg.norm(scores), name
    if not found:
        return None
    statistic, name = max(found.values())
    return statistic, min(2 * len(found) * scipy.stats.norm.sf(statistic), 1.0), name
