"""Minimum distance in probabilities (Aguirregabiria and Nevo, equation 32).

The residuals are e = f - Ψ(θ, P̂), for the frequencies f of each observed state's later actions.
The optimal weights are the inverse of e's covariance at the two-step estimate, in which an error in
P̂ counts through the beliefs. A free law's moves add their log-likelihood.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesddc.errors import InputError
from bayesddc.estimators.first_stages.frequencies import FirstStage
from bayesddc.estimators.sandwich import Local
from bayesddc.inference.search.newton import Derivatives
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.criterion import Criterion, Errors

WEIGHTINGS = ("optimal", "identity")
_MOST_RESIDUALS = 5000


@dataclass(frozen=True, eq=False)
class Distance(Criterion):
    """-|root · e|² / 2. A ``root`` with one axis is a diagonal."""

    root: Floats = field(kw_only=True)

    @classmethod
    def of(cls, given: Criterion, root: Floats) -> Self:
        """The distance from the best response of a pseudo-likelihood."""
        return cls(given.solver, given.counts, given.policy, root=root)

    @cached_property
    def places(self) -> Indices:
        """The exposed cells that have a residual."""
        pairs = self.exposed[: self.exposed_pairs]
        return np.flatnonzero(self.solver.primitives.first_pair[pairs] != pairs)

    def weighted(self, log_p: Any) -> Any:
        """root · e, for an array or a tensor."""
        exposed, counts, totals = (part[self.places] for part in self._cells)
        xp = np if isinstance(log_p, np.ndarray) else pt
        residuals = counts / totals - xp.exp(log_p[exposed])
        return self.root * residuals if self.root.ndim == 1 else xp.dot(self.root, residuals)

    def _weigh(self, rows: Floats, back: bool = False) -> Floats:
        return (
            rows * self.root if self.root.ndim == 1 else rows @ (self.root if back else self.root.T)
        )

    def value(self, x: Floats) -> float:
        """Minus half the distance, with the moves' log-likelihood."""
        if (solved := self.solve(theta := self.admissible.theta(x))).failure:
            return -np.inf
        exposed, counts = self.exposed[self.exposed_pairs :], self._cells[1][self.exposed_pairs :]
        moves = counts[counts > 0] @ self.log_cells(theta, solved)[exposed[counts > 0]]
        total = moves - np.sum(self.weighted(solved.log_p) ** 2) / 2
        return float(total) if np.isfinite(total) else -np.inf

    def _design(self, scores: Floats, expected: Floats) -> Floats:
        return self._weigh((scores * expected / self._cells[2])[:, self.places])

    def scoring(self, x: Floats) -> Derivatives:
        """Gauss and Newton's approximation."""
        scores, expected, _ = self.scores(x)
        design, k = self._design(scores, expected), self.exposed_pairs
        residuals = self.weighted(self.solve(self.admissible.theta(x)).log_p)
        curvature = design @ design.T + (scores * expected)[:, k:] @ scores[:, k:].T
        weights = np.maximum(np.diag(curvature), 1e-10 / self.admissible.spread**2)
        return Derivatives(
            design @ residuals + scores[:, k:] @ self._cells[1][k:], curvature, weights
        )

    def gradient(self, x: Floats) -> Floats:
        """The gradient."""
        return self.scoring(x).gradient

    def effect(self, local: Local, stage: FirstStage, rows: Floats) -> Floats:
        """Linear functions of the residuals, one a row, as functions of the counts."""
        pairs, by_log_p = self.exposed[self.places], np.zeros((len(rows), len(stage.probabilities)))
        by_log_p[:, pairs] = -rows * np.exp(local.solved.log_p[pairs])
        by_counts = local.to_counts(stage, local.to_beliefs(by_log_p))
        by_counts[:, self.places] += rows / self._cells[2][self.places]
        return by_counts


def _errors(stage: FirstStage, distance: Any, x: Floats) -> Errors:
    local, (gradient, curvature, _) = Local(distance, x), distance.scoring(x)
    bread, k = local.inverse(curvature), distance.exposed_pairs
    rows = bread @ distance._weigh(distance._design(local.scores, local.expected), back=True)
    by_counts = distance.effect(local, stage, rows)
    by_counts[:, k:] += bread @ local.scores[:, k:]
    return Errors(local.covariance(by_counts), bread @ gradient)


def distance(given: Criterion, stage: FirstStage, x: Floats, weighting: str) -> Distance:
    """The criterion, from the two-step pseudo-likelihood and its maximum x."""
    if given.counts.measured:
        raise InputError("'minimum-distance' assumes that there are no measurements. Use 'full'.")
    bare = Distance.of(given, np.ones(1))
    # Any constant gives the same estimate. This one puts the distance on a likelihood's scale.
    root = np.full(size := len(bare.places), 2 * np.sqrt(stage.counts.sum() / max(size, 1)))
    if weighting == "optimal":
        if size > _MOST_RESIDUALS:
            raise InputError(
                f"Optimal weights for {size:,} probabilities pass the limit of "
                f"{_MOST_RESIDUALS:,}. Use the weighting 'identity', or the method 'full'."
            )
        local = Local(given, x)
        covariance = local.covariance(bare.effect(local, stage, np.eye(size)))
        spread = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
        sizes, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
        root = (axes / np.sqrt(np.maximum(sizes, 1e-10))).T / spread
    return replace(Distance.of(given, root), errors=partial(_errors, stage))
