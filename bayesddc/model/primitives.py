"""Primitives: all that solving, estimation and simulation know about a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.admissible import Admissible
from bayesddc.model.laws import Law
from bayesddc.model.measurement import Measurement
from bayesddc.model.parameters import Parameters
from bayesddc.model.space import Situations, Space
from bayesddc.model.term import Term


@dataclass(frozen=True, eq=False)
class Primitives:
    """A model as differentiable maps from θ, and the structure that θ never changes.

    A *pair* is a state with an action that is allowed there, numbered state by state.
    """

    pairs: Situations
    moving: Indices  # the pairs after which the problem goes on; the laws are for these
    horizon: int | None
    probit: bool
    ends: Mask  # one an action
    payoffs: Term  # one a pair
    discount: Term  # one row
    scale: Term  # one a state
    terminal: Term  # one for each state after the last period, or none
    laws: Mapping[str, Law]
    admissible: Admissible
    measurements: Mapping[str, Measurement]

    @property
    def space(self) -> Space:
        """The states and the actions."""
        return self.pairs.space

    @property
    def parameters(self) -> Parameters:
        """The parameters, fixed and free."""
        return self.pairs.parameters

    @property
    def actions(self) -> Indices:
        """The action of each pair."""
        assert self.pairs.actions is not None
        return self.pairs.actions

    @cached_property
    def pair_at(self) -> Indices:
        """The pair for each state and action, or -1 where the action is not allowed."""
        table = np.full((self.space.size, len(self.space.actions)), -1)
        table[self.pairs.states, self.actions] = np.arange(len(self.pairs))
        return table

    @cached_property
    def free_laws(self) -> list[Law]:
        """The laws that hold free parameters. Their observed moves are evidence."""
        return [law for law in self.laws.values() if not law.chances.constant]

    @cached_property
    def linear(self) -> frozenset[int]:
        """The entries of θ that enter only payoffs, terminal values and means, and linearly."""
        others = [self.discount, self.scale, *(law.chances for law in self.free_laws)]
        others += [measurement.sd for measurement in self.measurements.values()]
        means = [measurement.mean for measurement in self.measurements.values()]
        bent = [term.curve.reads for term in (self.payoffs, self.terminal, *means) if term.curve]
        return frozenset(range(len(self.parameters.names))).difference(
            *bent, *(t.reads for t in others)
        )

    @cached_property
    def first_pair(self) -> Indices:
        """For each pair, the first pair of its state."""
        return np.searchsorted(self.pairs.states, self.pairs.states)

    def contexts(self, law: Law) -> Indices:
        """A law's context in each pair, or -1 where nothing follows."""
        contexts = np.full(len(self.pairs), -1)
        contexts[self.moving] = law.context
        return contexts

    def by_state(self, by_pair: Floats) -> Floats:
        """A table of states by actions, with zero where an action is not allowed."""
        return np.where(self.pair_at >= 0, by_pair[self.pair_at], 0.0)

    def state_totals(self, by_pair: Floats) -> Floats:
        """For each pair, the sum over its state's pairs."""
        return np.bincount(self.pairs.states, by_pair)[self.pairs.states]
