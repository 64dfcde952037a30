"""Two actions whose shocks differ by a standard normal.

With d an action's index less the other's,  P = Φ(d),  and the shortfall is ψ = φ(d) - d (1 - P).
"""

import numpy as np
import scipy.special

from bayesddc.kernels.jit import Floats
from bayesddc.kernels.shocks import PROBIT
from bayesddc.model.shocks.family import PairLayout, Shocks

_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def _density(probabilities: Floats) -> Floats:
    """The normal density at the quantile of each probability."""
    return np.exp(-0.5 * scipy.special.ndtri(probabilities) ** 2) / _ROOT_TWO_PI


def _leads(layout: PairLayout, indices: Floats) -> Floats:
    """d: each pair's index less that of the other in its state, or zero if there is no other."""
    second = layout.later_pairs
    leads = np.zeros(indices.shape)
    leads[..., second] = indices[..., second] - indices[..., second - 1]
    leads[..., second - 1] = -leads[..., second]
    return leads


class Probit(Shocks):
    """Probit shocks."""

    name = "probit"
    kernel_code = PROBIT
    most_actions = 2
    logit_ratio = 1.7

    def log_probabilities(self, layout: PairLayout, indices: Floats) -> Floats:
        """log Φ(d), or zero where only one action is allowed."""
        has_choice = np.diff(layout.starts)[layout.states] > 1
        return scipy.special.log_ndtr(_leads(layout, indices)) * has_choice

    def _mills_ratios(self, layout: PairLayout, indices: Floats) -> Floats:
        log_p = self.log_probabilities(layout, indices)
        return np.exp(-0.5 * _leads(layout, indices) ** 2 - log_p) / _ROOT_TWO_PI

    def log_p_changes(self, layout: PairLayout, indices: Floats, changes: Floats) -> Floats:
        """The change in d, times φ(d) / Φ(d)."""
        return _leads(layout, changes) * self._mills_ratios(layout, indices)

    def index_gradient(self, layout: PairLayout, indices: Floats, by_log_p: Floats) -> Floats:
        """The gradient in each action's d, less that in the other's."""
        return _leads(layout, by_log_p * self._mills_ratios(layout, indices))

    def invert(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """Φ⁻¹(P) for second actions, taken from the rarer action, which keeps more digits."""
        later = layout.later_pairs
        first, second = probabilities[later - 1], probabilities[later]
        indices = np.zeros(len(probabilities))
        indices[later] = np.where(
            first < second, -scipy.special.ndtri(first), scipy.special.ndtri(second)
        )
        return indices

    @np.errstate(all="ignore")
    def shortfalls(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """φ(d) - d (1 - P), or zero for an action that is certain."""
        gaps = _density(probabilities) - scipy.special.ndtri(probabilities) * (1 - probabilities)
        return np.where(probabilities == 1, 0.0, gaps)

    @np.errstate(all="ignore")
    def shortfall_gradient(
        self, layout: PairLayout, probabilities: Floats, by_shortfalls: Floats
    ) -> Floats:
        """Each ψ depends on its own probability alone, with the derivative (P - 1) / φ(d)."""
        derivatives = (probabilities - 1) / _density(probabilities)
        derivatives[probabilities == 1] = 0.0
        return by_shortfalls * np.nan_to_num(derivatives, neginf=0)

    def draw(self, layout: PairLayout, rng: np.random.Generator) -> Floats:
        """Independent normal draws, each with half of the difference's variance."""
        return rng.normal(0, np.sqrt(0.5), len(layout.states))

    def expected_shock(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """φ(d) in each state."""
        others = layout.totals(probabilities)[layout.states] - probabilities
        return layout.totals(_density(np.minimum(probabilities, others)) / 2)

    def expected_shock_of_table(self, probabilities: Floats) -> Floats:
        """φ(d), from the rarer action along the first axis."""
        return _density(probabilities.min(axis=0))
