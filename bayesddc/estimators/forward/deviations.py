"""Bajari, Benkard and Levin's (2007) criterion: no perturbed policy may beat the observed one.

A policy is perturbed for one period, by adding δ to an action's index. If no such deviation pays,
no lasting one does. With the choice values q, the observed policy's lead is

    g = Σ (P̂ - P') q + E[shock | P̂] - E[shock | P']

The criterion is -Σ w min(g, 0)² / 2. Its weights make each size of δ count alike, and put it on the
scale of a likelihood. A free law's moves add their log-likelihood.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.derivatives import Derivatives
from bayesddc.likelihood.pooling.observed import Observed
from bayesddc.model.language.term import Term, stack
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.choice_models import Static

_SIZES = (1e-5, 0.1, 1.0)


def require_suitable(model: Primitives, seen: Observed) -> None:
    """Refuse cases in which the first stage's form, and not the data, would decide."""
    if not model.discounting.constant:
        raise InputError(
            "'bbl' fits the first stage's logit, which a discount factor of 0 can match exactly, "
            "whatever the truth. Fix the discount factor, or use the method 'forward'."
        )
    chosen = np.flatnonzero(np.bincount(seen.actions, seen.counts.choices))
    never = np.setdiff1d(seen.actions, chosen)
    if len(never):
        raise InputError(
            f"'{model.space.actions[never[0]]}' is never chosen, so the data show no policy for "
            "'bbl' to perturb. Use the method 'forward'."
        )


@dataclass(frozen=True, eq=False)
class Deviations(Criterion):
    """The criterion, from √w g as ``leads`` in θ, by size of δ with the smallest first."""

    leads: Term = field(kw_only=True)
    moves: Criterion | None = field(kw_only=True)

    @classmethod
    def of(cls, static: Static, seen: Observed, policy: Floats, moves: Criterion | None) -> Self:
        """The criterion for simulated choice values, and the first stage's P̂ by pair."""
        layout, shocks = seen.layout, static.model.shocks
        policy = np.maximum(policy, 1e-12)
        policy /= layout.row_totals(policy)
        indices, pairs = shocks.invert(layout, policy), np.arange(len(policy))
        weights = np.sqrt(layout.row_totals(seen.counts.choices) / len(_SIZES))
        weights /= np.sqrt(np.maximum(policy * (1 - policy), 1e-12))
        expected_shock = shocks.expected_shock(layout, policy)
        parts = []
        for delta in (sign * size for size in _SIZES for sign in (1, -1)):
            for action in range(1, seen.allowed.shape[1]):
                moved = (seen.actions == action) & (layout.first_pair != pairs)
                other = np.exp(shocks.log_probabilities(layout, indices + delta * moved))
                difference = scipy.sparse.csr_array((policy - other, (layout.states, pairs)))
                lead = static.choice_values.premultiplied(difference)
                lead += Term(expected_shock - shocks.expected_shock(layout, other))
                parts.append(lead.take(layout.states[moved]).scaled(weights[moved] / abs(delta)))
        return cls(static, seen.counts, leads=stack(parts), moves=moves)

    @cached_property
    def _d_leads(self) -> Floats:
        return self.admissible.basis.T @ self.leads.jacobian(self.admissible.origin)

    def _shortfalls(self, x: Floats) -> Floats:
        return np.minimum(self.leads.value(self.admissible.theta(x)), 0)

    def value(self, x: Floats) -> float:
        """Minus half the squared shortfalls, with the moves' log-likelihood."""
        shortfalls = self._shortfalls(x)
        of_moves = self.moves.value(x) if self.moves else 0.0
        return float(-shortfalls @ shortfalls / 2) + of_moves

    def scoring(self, x: Floats) -> Derivatives:
        """The gradient, and the curvature that is to be expected.

        Of the smallest deviation and its opposite, one is as good as always short.
        """
        shortfalls, d_leads = self._shortfalls(x), self._d_leads
        smallest = np.arange(len(shortfalls)) < len(shortfalls) / len(_SIZES)
        counted = np.where(smallest, 0.5, shortfalls < 0)
        gradient, curvature = -d_leads @ shortfalls, (d_leads * counted) @ d_leads.T
        if self.moves:
            of_moves = self.moves.scoring(x)
            gradient, curvature = gradient + of_moves.gradient, curvature + of_moves.curvature
        return Derivatives(gradient, curvature, self.floored(np.diag(curvature)))

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """``scoring``'s derivatives, even if ``exact``: differences would straddle the kinks."""
        return self.scoring(x)

    def gradient(self, x: Floats) -> Floats:
        """The gradient."""
        return self.scoring(x).gradient
