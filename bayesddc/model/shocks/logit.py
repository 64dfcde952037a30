"""Independent extreme-value shocks:  P ∝ exp(index),  and the shortfall is ψ = -log P."""

import numpy as np
import scipy.special

from bayesddc.kernels.jit import Floats
from bayesddc.kernels.shocks import LOGIT
from bayesddc.model.shocks.family import PairLayout, Shocks


class Logit(Shocks):
    """Logit shocks, for any number of actions."""

    name = "logit"
    kernel_code = LOGIT

    def log_probabilities(self, layout: PairLayout, indices: Floats) -> Floats:
        """log P by pair, from the indices."""
        indices = indices - layout.maxima(indices)[layout.states]
        return indices - np.log(layout.totals(np.exp(indices)))[layout.states]

    def log_p_changes(self, layout: PairLayout, indices: Floats, changes: Floats) -> Floats:
        """Each change in an index, less the mean change in its state."""
        probabilities = np.exp(self.log_probabilities(layout, indices))
        return changes - layout.row_totals(changes * probabilities)

    def index_gradient(self, layout: PairLayout, indices: Floats, by_log_p: Floats) -> Floats:
        """The gradient in log P, less P times its total in the state."""
        probabilities = np.exp(self.log_probabilities(layout, indices))
        return by_log_p - probabilities * layout.row_totals(by_log_p)

    @np.errstate(all="ignore")
    def invert(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """The log-odds against each state's first action."""
        return np.log(probabilities / probabilities[layout.first_pair])

    @np.errstate(all="ignore")
    def shortfalls(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """-log P."""
        return -np.log(probabilities)

    @np.errstate(all="ignore")
    def shortfall_gradient(
        self, layout: PairLayout, probabilities: Floats, by_shortfalls: Floats
    ) -> Floats:
        """Each ψ depends on its own probability alone, with the derivative -1 / P."""
        return by_shortfalls * np.nan_to_num(-1 / probabilities, neginf=0)

    def draw(self, layout: PairLayout, rng: np.random.Generator) -> Floats:
        """Gumbel draws, less their mean."""
        return rng.gumbel(-np.euler_gamma, size=len(layout.states))

    def expected_shock(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """The entropy of each state's choice."""
        return layout.totals(scipy.special.entr(probabilities))

    def expected_shock_of_table(self, probabilities: Floats) -> Floats:
        """The entropy along the first axis."""
        return scipy.special.entr(probabilities).sum(axis=0)

    @np.errstate(all="ignore")
    def revealed_values(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """log P, since log-odds would need the first action's probability too."""
        return np.log(probabilities)
