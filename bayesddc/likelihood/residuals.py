"""The ``constrained`` likelihood: latent choice probabilities, held near the fixed point.

In each observed state, log P = log P*(θ) + r, renormalised. The residuals r are normal, with the
*tolerance* as the standard deviation of the log-odds between any two actions.

Sampling r itself would mix badly when the tolerance is small, and r / tolerance when the data
are many. So r = Qρ is turned onto the axes of the state's information H = Q diag(h) Qᵀ, and

    ρ = w·y(θ) + sd·z,      v = tolerance² / 2,   w = hv / (1 + hv),   sd² = v / (1 + hv),

where y is the data's own residual. Then z is close to standard normal at any tolerance. Being
only a change of variables, this leaves the posterior as it is.

With types or hidden states any state may be the one that a unit is in, so every state has a
residual. None has counts of its own, so h = 0 and z is the residual in units of its prior.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives

DEFAULT_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays by observed state and action. Actions that are not allowed have no residual."""

    pairs: Indices  # -1 where the action is not allowed
    axes: Floats  # Q, with a last axis of one less than the actions
    strength: Floats  # h
    observed: Floats  # the log of smoothed frequencies

    @classmethod
    def around(cls, model: Primitives, counts: Floats, probabilities: Floats) -> Self:
        """The change of variables for some counts, given plausible choice probabilities."""
        table, guess = model.by_state(counts), model.by_state(np.maximum(probabilities, 1e-12))
        states = np.arange(len(table)) if model.latent else np.flatnonzero(table.sum(axis=1))
        pairs, actions = model.pair_at[states], table.shape[1]
        totals = table[states].sum(axis=1, keepdims=True)
        smooth = (table[states] + guess[states]) / (totals + 1)
        axes, strength = np.zeros((*pairs.shape, actions - 1)), np.zeros((len(pairs), actions - 1))
        for k, allowed in enumerate(pairs >= 0):
            p = smooth[k, allowed]
            contrasts = scipy.linalg.null_space(np.ones((1, len(p))))
            h, turn = np.linalg.eigh(contrasts.T @ (np.diag(p) - np.outer(p, p)) @ contrasts)
            axes[k, allowed, : len(h)], strength[k, : len(h)] = contrasts @ turn, totals[k] * abs(h)
        return cls(pairs, axes, strength, np.log(np.where(pairs >= 0, smooth, 1.0)))

    @classmethod
    def everywhere(cls, model: Primitives) -> Self:
        """For a model whose states are not all seen. The axes are the same for every type."""
        even = 1 / model.state_totals(np.ones(len(model.pairs)))
        return cls.around(model, 0 * even, even)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of z."""
        return self.strength.shape

    def apply(self, log_p: Any, z: Any, tolerance: Any) -> tuple[Any, Any]:
        """Latent log P as a flat table of observed states by actions, and z's extra log-density.

        The arguments are all arrays, or include tensors.
        """
        xp = np if isinstance(log_p, np.ndarray) and isinstance(z, np.ndarray) else pt
        allowed = self.pairs >= 0
        exact = log_p[np.where(allowed, self.pairs, self.pairs.max(axis=1, keepdims=True))]
        variance = tolerance**2 / 2
        share = 1 + self.strength * variance
        own = (self.axes * (self.observed - exact)[:, :, None]).sum(axis=1)
        standard = self.strength * xp.sqrt(variance) / share * own + z / xp.sqrt(share)
        residual = (self.axes * (xp.sqrt(variance) * standard)[:, None, :]).sum(axis=2)
        total = (xp.exp(exact + residual) * allowed).sum(axis=1, keepdims=True)
        correction = (z**2 - standard**2 - xp.log(share)).sum() / 2
        return (exact + residual - xp.log(total)).ravel(), correction

    def places(self, pairs: Indices) -> Indices:
        """Where pairs of observed states are in the flat table."""
        flat = self.pairs.ravel()
        return np.flatnonzero(flat >= 0)[np.searchsorted(flat[flat >= 0], pairs)]
