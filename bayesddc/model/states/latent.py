"""What the data lack: the type and any hidden states, and how they start.

Both are states like any other to a solver. The type is one that never moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.sources import Source
from bayesddc.model.language.term import Term
from bayesddc.model.states.space import Space


class Population(NamedTuple):
    """Units, by their first state as the data show it and their traits."""

    states: Indices
    traits: Mapping[str, Floats]
    sizes: Floats


@dataclass(frozen=True, eq=False)
class Latent:
    """A unit's type has probabilities in proportion to ``weights`` × exp(``log_odds``)."""

    everywhere: Situations  # the market's states
    names: tuple[str, ...]  # of the hidden states, with each player's copy, and not of the type
    typed: bool
    initial: str
    weights: Term
    log_odds: Source | None
    traits: tuple[str, ...]
    start: Term | None  # by state, the chance of its hidden part at first, unless it is long-run
    ordered: bool
    reads: frozenset[int]  # the entries of θ in the weights, the odds and the start
    population: Population | None = None

    @property
    def count(self) -> int:
        """The number of types."""
        return len(self.weights)

    @property
    def lacking(self) -> tuple[str, ...]:
        """The states that the data lack."""
        return ("type",) * self.typed + self.names

    @property
    def long_run(self) -> bool:
        """Whether a unit's first state comes from the long-run distribution."""
        return self.initial != "given"

    @cached_property
    def shown(self) -> Space:
        """The states that the data hold."""
        space = self.everywhere.space
        grids = {name: grid for name, grid in space.grids.items() if name not in self.lacking}
        own = tuple(name for name in space.own if space.copies(name)[0] in grids)
        return replace(space, grids=grids, own=own)

    def _listed(self, names: tuple[str, ...]) -> Indices:
        space, states = self.everywhere.space, np.zeros(1, np.int64)
        for name in names:
            steps = np.arange(len(space.grids[name])) * space.strides[name]
            states = (states[:, None] + steps).ravel()
        return states

    @cached_property
    def states(self) -> Indices:
        """The market's state, by shown state, by type and by the hidden states' joint value."""
        unseen = self._listed(self.lacking).reshape(self.count, -1)
        return self._listed(tuple(self.shown.grids))[:, None, None] + unseen

    @cached_property
    def parts(self) -> tuple[Indices, ...]:
        """The three places in ``states`` of each of the market's states."""
        return np.unravel_index(np.argsort(self.states, axis=None), self.states.shape)

    def odds(self, states: Indices, traits: Mapping[str, Floats]) -> Term:
        """``log_odds`` for some units, type by type within each, from their first shown states."""
        if self.log_odds is None:
            return Term.full(len(states) * self.count, 0.0)
        extra = {name: np.repeat(traits[name], self.count) for name in self.traits}
        units = replace(self.everywhere, states=self.states[states, :, 0].ravel(), extra=extra)
        return units.term(self.log_odds)

    @cached_property
    def _odds(self) -> dict[int, tuple[Population, Term]]:
        return {}

    def shares(self, theta: Floats, population: Population | None) -> Floats:
        """The types' shares, above their derivatives in θ. With ``log_odds`` they need units."""
        odds, sizes = Term.full(self.count, 0.0), None
        if population:
            if id(population) not in self._odds:
                self._odds[id(population)] = population, self.odds(*population[:2])
            odds, sizes = self._odds[id(population)][1], population.sizes
        weights = np.maximum(self.weights.value(theta), 1e-300)
        each = softmax(np.log(weights) + odds.value(theta).reshape(-1, self.count), axis=1)
        slopes = odds.jacobian(theta).reshape(len(theta), *each.shape)
        slopes = slopes + (self.weights.jacobian(theta) / weights)[:, None]
        slopes = each * (slopes - (each * slopes).sum(axis=2, keepdims=True))
        return np.average(np.concatenate([each[None], slopes]), axis=1, weights=sizes)
