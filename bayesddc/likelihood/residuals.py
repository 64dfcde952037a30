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
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Tensor, Term
from bayesddc.model.primitives import Primitives

DEFAULT_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays by state that has a residual, and by action. A forbidden action has no residual."""

    tolerance: Term  # one row
    pairs: Indices  # -1 where the action is not allowed
    axes: Floats  # Q, with a last axis of one less than the actions
    strength: Floats  # h
    observed: Floats  # the log of smoothed frequencies
    size: int  # the number of the model's pairs

    @classmethod
    def around(
        cls, model: Primitives, tolerance: Term, states: Indices, counts: Floats, guess: Floats
    ) -> Self:
        """The change of variables in some states, given counts and plausible P, both by pair."""
        table = model.by_state(counts)[states]
        totals = table.sum(axis=1, keepdims=True)
        smooth = (table + model.by_state(np.maximum(guess, 1e-12))[states]) / (totals + 1)
        pairs, actions = model.pair_at[states], table.shape[1]
        axes = np.zeros((*pairs.shape, actions - 1))
        strength = np.zeros((len(pairs), actions - 1))
        for k, allowed in enumerate(pairs >= 0):
            p = smooth[k, allowed]
            contrasts = scipy.linalg.null_space(np.ones((1, len(p))))
            h, rotation = np.linalg.eigh(contrasts.T @ (np.diag(p) - np.outer(p, p)) @ contrasts)
            axes[k, allowed, : len(h)] = contrasts @ rotation
            strength[k, : len(h)] = totals[k] * abs(h)
        observed = np.log(np.where(pairs >= 0, smooth, 1.0))
        return cls(tolerance, pairs, axes, strength, observed, len(counts))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of z."""
        return self.strength.shape

    @cached_property
    def _places(self) -> Indices:
        """Where each pair's log P is, in the flat table followed by the model's own log P."""
        flat = self.pairs.ravel()
        places = len(flat) + np.arange(self.size)
        places[flat[flat >= 0]] = np.flatnonzero(flat >= 0)
        return places

    def apply(
        self, theta: Floats | Tensor, log_p: Floats | Tensor, z: Floats | Tensor
    ) -> tuple[Floats | Tensor, float | Tensor]:
        """The latent log P by pair, and z's extra log-density, for arrays or for tensors."""
        if isinstance(theta, np.ndarray):
            xp, tolerance = np, self.tolerance.value(theta)[0]
        else:
            xp, tolerance = pt, self.tolerance.tensor(theta)[0]
        allowed = self.pairs >= 0
        exact = log_p[np.where(allowed, self.pairs, self.pairs.max(axis=1, keepdims=True))]
        variance = tolerance**2 / 2
        share = 1 + self.strength * variance
        revealed = (self.axes * (self.observed - exact)[:, :, None]).sum(axis=1)
        standard = self.strength * xp.sqrt(variance) / share * revealed + z / xp.sqrt(share)
        residual = (self.axes * (xp.sqrt(variance) * standard)[:, None, :]).sum(axis=2)
        total = (xp.exp(exact + residual) * allowed).sum(axis=1, keepdims=True)
        correction = (z**2 - standard**2 - xp.log(share)).sum() / 2
        table = (exact + residual - xp.log(total)).ravel()
        return xp.concatenate([table, log_p])[self._places], correction
