"""The second step: the law of the inclusive values, and the test of whether they suffice.

A *class* is a type in a group. Its weeks are sorted into regimes by k-means on ω. With z a regime's
standardised ω, next week's regime is a logit in z' ⊗ z, which is what a normal autoregression gives
on these points, with a constant for each regime and one for staying. Unlike a normal law, it keeps
the skew of rare, deep sales.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.stats
from scipy.cluster.vq import kmeans, vq
from scipy.special import log_softmax

from bayesddc.demand.storable.brands import Brands, summing_matrix
from bayesddc.errors import ConvergenceError
from bayesddc.inference.search.newton import newton_ascent
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.derivatives import Derivatives
from bayesddc.model.parameters.polytope import Polytope

# The standard deviations of the normal priors on the logit's coefficients.
_CONSTANT_SD = 1.0
_STAYING_SD = 2.0
_AUTOREGRESSION_SD = 3.0


@dataclass(frozen=True, eq=False)
class _RegimeLogit:
    """The log-posterior of one class's law, whose coefficients have standard normal priors."""

    design: Floats  # by regime, next regime and coefficient
    offset: Floats  # by next regime
    counts: Floats  # by regime and next regime

    def log_transitions(self, x: Floats) -> Floats:
        return log_softmax(self.offset + self.design @ x, axis=1)

    def value(self, x: Floats) -> float:
        return float(np.sum(self.counts * self.log_transitions(x)) - x @ x / 2)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        transitions = np.exp(self.log_transitions(x))
        means = np.einsum("rs,rsk->rk", transitions, self.design)
        centred = (self.design - means[:, None]).reshape(-1, len(x))
        expected = (self.counts.sum(axis=1)[:, None] * transitions).ravel()
        curvature = centred.T * expected @ centred + np.eye(len(x))
        return Derivatives(self.counts.ravel() @ centred - x, curvature, np.diag(curvature))


def _design(centres: Floats, shares: Floats, most_regimes: int) -> Floats:
    """The logit's regressors by regime, next regime and coefficient, from each regime's mean ω."""
    n = len(centres)
    z = centres - shares @ centres
    variances, axes = np.linalg.eigh(z.T * shares @ z)
    scale = np.sqrt(np.maximum(variances, 0.01 * variances.max()) + 1e-300)
    z = z @ axes * (variances > 1e-12) / scale
    parts = [
        _CONSTANT_SD * np.eye(n, most_regimes)[None],
        _STAYING_SD * np.eye(n)[..., None],
        _AUTOREGRESSION_SD * np.einsum("ra,sb->rsab", z, z).reshape(n, n, -1),
        _AUTOREGRESSION_SD * np.einsum("sa,sb->sab", z, z).reshape(1, n, -1) / 2,
    ]
    return np.concatenate([np.broadcast_to(part, (n, n, part.shape[2])) for part in parts], axis=2)


def _case_classes(brands: Brands) -> Indices:
    """Each case's class."""
    group = brands.purchases.group
    return (np.arange(brands.purchases.type_count)[:, None] * (group.max() + 1) + group).ravel()


def sort_weeks(brands: Brands, omega: Floats) -> Indices:
    """Each case's regime, from ω by case and size. A class's regimes are numbered in a row."""
    most_regimes = brands.purchases.specification.keys.regimes
    classes = _case_classes(brands)
    regimes = np.empty(brands.case_count, np.int64)
    numbered = 0
    for k in range(classes.max() + 1):
        in_class = classes == k
        centres = np.unique(omega[in_class].round(9), axis=0)
        if len(centres) > most_regimes:
            weeks = brands.cases[classes[brands.cases] == k]
            thinned = omega[np.sort(weeks)[:: len(weeks) // 3000 + 1]]
            count = min(most_regimes, len(thinned))
            centres = kmeans(thinned, count, 20, rng=np.random.default_rng(0))[0]
        nearest = pd.factorize(vq(omega[in_class], centres)[0])[0]
        regimes[in_class] = numbered + nearest
        numbered += nearest.max() + 1
    return regimes


@dataclass(frozen=True, eq=False)
class Regimes:
    """The regimes, and the posterior of their law.

    The log-odds of the moves from ``origin`` to ``target`` are ``log_transitions + root @ latent``,
    where the latent vector is standard normal.
    """

    of_case: Indices  # each case's regime
    classes: Indices  # each regime's class
    case_shares: Floats  # each case's share of its regime's weeks
    origin: Indices
    target: Indices
    log_transitions: Floats
    root: scipy.sparse.csr_array

    @property
    def latent_size(self) -> int:
        """The length of the latent vector."""
        return self.root.shape[1]

    @property
    def mode(self) -> Floats:
        """The latent vector at which the law is that of its posterior's mode."""
        return np.zeros(self.latent_size)

    @classmethod
    def of(cls, brands: Brands, omega: Floats, of_case: Indices) -> Self:
        """Fit each class's law by Laplace's approximation, given each case's ω and regime."""
        count = of_case.max() + 1
        case_weeks = np.bincount(brands.cases.ravel()).astype(float)
        regime_weeks = np.bincount(of_case, case_weeks)
        case_shares = case_weeks / regime_weeks[of_case]
        classes = _case_classes(brands)[np.unique(of_case, return_index=True)[1]]
        means = summing_matrix(of_case, np.arange(len(of_case)), (count, len(of_case)), case_shares)
        centres = means @ omega
        rows, weights = brands.purchases.moves
        regime = of_case[brands.cases]  # by type and row
        counts = summing_matrix(regime[:, rows], regime[:, rows + 1], (count, count), weights)
        counts = counts.toarray()

        log_transitions, roots = [], []
        for k in range(classes.max() + 1):
            members = np.flatnonzero(classes == k)
            shares = regime_weeks[members] / regime_weeks[members].sum()
            design = _design(centres[members], shares, brands.purchases.specification.keys.regimes)
            logit = _RegimeLogit(design, np.log(shares), counts[np.ix_(members, members)])
            size = design.shape[2]
            unrestricted = Polytope(np.empty((0, size)), np.empty(0))
            optimum = newton_ascent(logit, np.zeros(size), unrestricted)
            if not optimum.converged:
                raise ConvergenceError(
                    "The inclusive values' law did not converge. Lower 'regimes'."
                )
            root = np.linalg.inv(np.linalg.cholesky(logit.derivatives(optimum.x, True).curvature)).T
            log_transitions.append(logit.log_transitions(optimum.x).ravel())
            roots.append(scipy.sparse.csr_array(design.reshape(-1, size) @ root))
        origin, target = np.nonzero(classes[:, None] == classes)
        return cls(
            of_case=of_case,
            classes=classes,
            case_shares=case_shares,
            origin=origin,
            target=target,
            log_transitions=np.concatenate(log_transitions),
            root=scipy.sparse.block_diag(roots, "csr"),
        )


class Sufficiency(NamedTuple):
    """The strongest sign that a price says more of next week's ω than today's ω does."""

    statistic: float  # a score statistic, clustered by week
    p_value: float  # for all prices and sizes together
    product: str  # whose price it is


def sufficiency(brands: Brands, omega: Floats) -> Sufficiency | None:
    """Test whether a price predicts next week's ω, given a quadratic in today's.

    There is no test if ω leaves no price free to vary.
    """
    purchases, keys = brands.purchases, brands.purchases.specification.keys
    rows, weights = purchases.moves
    if not len(rows):
        return None
    classes = _case_classes(brands)
    weeks = pd.factorize(purchases.week[rows])[0]
    prices = purchases.columns["price"][purchases.situation[rows]]
    product_count = prices.shape[1]
    tests = []
    for cases in brands.cases:
        for k in np.unique(classes[cases[rows]]):
            in_class = classes[cases[rows]] == k
            root_weights = np.sqrt(weights[in_class])[:, None]
            today = omega[cases[rows[in_class]]]
            today = np.column_stack([np.ones(len(today)), today - today.mean(axis=0)])
            quadratic = root_weights * (today[:, :, None] * today[:, None]).reshape(len(today), -1)
            next_week = omega[cases[rows[in_class] + 1]]
            explained = root_weights * np.hstack([prices[in_class], next_week])
            residuals = explained - quadratic @ np.linalg.lstsq(quadratic, explained, rcond=1e-9)[0]
            free = np.linalg.norm(residuals, axis=0) > 1e-7 * np.linalg.norm(explained, axis=0)
            for product, size in np.argwhere(np.outer(free[:product_count], free[product_count:])):
                covariation = residuals[:, product] * residuals[:, product_count + size]
                scores = np.bincount(weeks[in_class], covariation)
                brand = keys.brands[purchases.brands[product]]
                name = f"{brand} {keys.sizes[purchases.sizes[product]]}"
                tests.append((abs(scores.sum()) / np.linalg.norm(scores), name))
    if not tests:
        return None
    statistic, name = max(tests)
    return Sufficiency(statistic, min(2 * len(tests) * scipy.stats.norm.sf(statistic), 1.0), name)
