"""What a family of shocks says about choices and values, in units of its scale σ.

With choice values q and the state's value V = E max(q + σε), an action's *index* is its q less that
of its state's first action, over σ, and its *shortfall* is ψ = (V - q) / σ. Shocks have mean zero.
Hotz and Miller showed that the choice probabilities P reveal both.

Arrays have an entry for each pair (a state with an allowed action) along their last axis.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesddc.kernels.jit import Floats, Indices


@dataclass(frozen=True, eq=False)
class PairLayout:
    """How pairs fall into states: those of state s are ``starts[s]`` to ``starts[s + 1]``."""

    starts: Indices

    @cached_property
    def states(self) -> Indices:
        """The state of each pair."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def first_pair(self) -> Indices:
        """For each pair, the first pair of its state."""
        return self.starts[self.states]

    @cached_property
    def later_pairs(self) -> Indices:
        """The pairs that are not the first of their state."""
        return np.flatnonzero(self.first_pair != np.arange(len(self.first_pair)))

    def totals(self, by_pair: Floats) -> Floats:
        """A vector's sum over each state's pairs."""
        return np.bincount(self.states, by_pair)

    def row_totals(self, by_pair: Floats) -> Floats:
        """For each pair, the sum over its state's pairs, in a vector or in each row of a matrix."""
        return np.add.reduceat(by_pair, self.starts[:-1], axis=-1)[..., self.states]

    def maxima(self, by_pair: Floats) -> Floats:
        """A vector's largest entry in each state."""
        return np.maximum.reduceat(by_pair, self.starts[:-1])


@dataclass(frozen=True)
class Shocks(ABC):
    """A distribution of the shocks. Where indices go in, their level in a state does not matter.

    A family whose ``kernel_code`` is None has no part in ``kernels.shocks``. A single agent is
    then solved in NumPy with the methods here, and a game is refused.
    """

    name: ClassVar[str]
    kernel_code: ClassVar[int | None] = None
    most_actions: ClassVar[int | None] = None
    # About how many times larger a logit's indices are, at the same probabilities.
    logit_ratio: ClassVar[float] = 1.0

    @property
    def compiled_code(self) -> int:
        """The ``kernel_code``, for a solver that cannot do without one."""
        if self.kernel_code is None:
            raise TypeError(f"The kernels have no code for {self.name} shocks.")
        return self.kernel_code

    @abstractmethod
    def log_probabilities(self, layout: PairLayout, indices: Floats) -> Floats:
        """log P by pair, from the indices."""

    @abstractmethod
    def log_p_changes(self, layout: PairLayout, indices: Floats, changes: Floats) -> Floats:
        """The change in log P for a change in the indices, or for each row of such changes."""

    @abstractmethod
    def index_gradient(self, layout: PairLayout, indices: Floats, by_log_p: Floats) -> Floats:
        """A gradient in log P as one in the indices: the transpose of ``log_p_changes``."""

    @abstractmethod
    def invert(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """The indices that give some probabilities. Not finite where a probability is zero."""

    @abstractmethod
    def shortfalls(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """ψ by pair. It is not finite where a probability is zero."""

    @abstractmethod
    def shortfall_gradient(
        self, layout: PairLayout, probabilities: Floats, by_shortfalls: Floats
    ) -> Floats:
        """Each row of gradients in ψ as a gradient in P. It is zero where a probability is."""

    @abstractmethod
    def draw(self, layout: PairLayout, rng: np.random.Generator) -> Floats:
        """One random shock for each pair."""

    def expected_shock(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """Each state's mean shock of the chosen action: Σ P ψ."""
        shortfalls = np.where(probabilities == 0, 0.0, self.shortfalls(layout, probabilities))
        return layout.totals(probabilities * shortfalls)

    def expected_shock_of_table(self, probabilities: Floats) -> Floats:
        """``expected_shock`` for a table whose first axis is the action, with zero if forbidden."""
        by_state = probabilities.reshape(len(probabilities), -1).T
        layout = PairLayout(np.arange(0, by_state.size + 1, len(probabilities)))
        return self.expected_shock(layout, by_state.ravel()).reshape(probabilities.shape[1:])

    def revealed_values(self, layout: PairLayout, probabilities: Floats) -> Floats:
        """q / σ up to a level in each state, from as few of its probabilities as will do."""
        return self.invert(layout, probabilities)
