"""Bajari, Benkard and Levin's (2007) criterion: no perturbed policy may beat the observed one.

A policy is perturbed for one period, by adding δ to an action's contrast. If no such deviation
pays, no lasting one does. With the choice values q, the observed policy's lead is

    g = Σ (P̂ - P') q + surplus(P̂) - surplus(P')

The criterion is -Σ w min(g, 0)² / 2. Its weights make each size of δ count alike, and put it on the
scale of a likelihood. A free law's moves add their log-likelihood.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from bayesddc.errors import InputError
from bayesddc.inference.search.newton import Derivatives
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.observed import Observed
from bayesddc.model.language.term import Term, stack
from bayesddc.model.primitives import Primitives

_SIZES = (1e-5, 0.1, 1.0)


def require_suitable(model: Primitives, seen: Observed) -> None:
    """Refuse cases in which the first stage's form, and not the data, would decide."""
    if not model.discount.constant:
        raise InputError(
            "'bbl' fits the first stage's logit, which a discount factor of 0 can match exactly, "
            "whatever the truth. Fix the discount factor, or use the method 'forward'."
        )
    chosen = np.bincount(seen.static.actions, seen.counts.choices)
    if len(never := np.setdiff1d(seen.static.actions, np.flatnonzero(chosen))):
        raise InputError(
            f"'{model.space.actions[never[0]]}' is never chosen, so the data show no policy for "
            "'bbl' to perturb. Use the method 'forward'."
        )


@dataclass(frozen=True, eq=False)
class Deviations(Criterion):
    """The solver is a static one, whose payoffs are the simulated contrasts."""

    observed: Floats = field(kw_only=True)  # P̂

    @cached_property
    def _leads(self) -> tuple[Floats, Floats]:
        """√w g as an offset and slopes in x, by size of δ. The smallest comes first."""
        model, parts = self.solver.primitives, list[Term]()
        probabilities = np.maximum(self.observed, 1e-12)
        probabilities /= model.state_totals(probabilities)
        index, states, pairs = (
            model.shocks.invert(model.layout, probabilities),
            model.pairs.states,
            np.arange(len(probabilities)),
        )
        weights = np.sqrt(model.state_totals(self.counts.choices) / len(_SIZES))
        weights /= np.sqrt(np.maximum(probabilities * (1 - probabilities), 1e-12))
        for step in (sign * size for size in _SIZES for sign in (1, -1)):
            for action in range(1, len(model.space.actions)):
                moved = (model.actions == action) & (model.first_pair != pairs)
                other = np.exp(model.shocks.log_probabilities(model.layout, index + step * moved))
                lead = model.payoffs.premultiplied(
                    scipy.sparse.csr_array((probabilities - other, (states, pairs)))
                )
                lead += Term(
                    model.shocks.expected_shock(model.layout, probabilities)
                    - model.shocks.expected_shock(model.layout, other)
                )
                parts.append(lead.take(states[moved]).scaled(weights[moved] / abs(step)))
        whole, admissible = stack(parts), self.admissible
        return whole.value(admissible.origin), admissible.basis.T @ whole.jacobian(
            admissible.origin
        )

    @cached_property
    def _moves(self) -> Criterion:
        return self.of_moves()

    def value(self, x: Floats) -> float:
        """Minus half the squared shortfalls, with the moves' log-likelihood."""
        short = np.minimum(self._leads[0] + x @ self._leads[1], 0)
        return float(-short @ short / 2) + self._moves.value(x)

    def scoring(self, x: Floats) -> Derivatives:
        """Of the smallest deviation and its opposite, one is as good as always short."""
        offset, slopes = self._leads
        short = np.minimum(offset + x @ slopes, 0)
        counted = np.where(np.arange(len(short)) < len(short) / len(_SIZES), 0.5, short < 0)
        gradient, curvature = -slopes @ short, (slopes * counted) @ slopes.T
        if len(self._moves.exposed):
            moves = self._moves.scoring(x)
            gradient, curvature = gradient + moves.gradient, curvature + moves.curvature
        return Derivatives(
            gradient, curvature, np.maximum(np.diag(curvature), 1e-10 / self.admissible.spread**2)
        )

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """The same, since differences would straddle the kinks."""
        return self.scoring(x)

    def gradient(self, x: Floats) -> Floats:
        """The gradient."""
        return self.scoring(x).gradient
