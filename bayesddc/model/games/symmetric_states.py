"""The states of a symmetric game, as one player sees them: its own, and counts of its rivals.

A player's *kind* is the combination of its own states. The rivals' kinds, in increasing order, are
their *census*, which is numbered by the combinatorial number system.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import Cells, Grid, check_size
from bayesddc.model.states.space import Space


@dataclass(frozen=True, eq=False)
class SymmetricStates:
    """The map between the ``full`` market, with a copy of each own state a player, and the view."""

    full: Space

    @property
    def players(self) -> int:
        """How many there are."""
        return len(self.full.players)

    @cached_property
    def own(self) -> Space:
        """The kinds, as a space."""
        grids = {name: self.full.grids[self.full.copies(name)[0]] for name in self.full.per_player}
        return Space(grids, self.full.actions)

    @cached_property
    def base(self) -> Space:
        """The shared states and then the player's own."""
        copies = {copy for name in self.full.per_player for copy in self.full.copies(name)}
        shared = {name: grid for name, grid in self.full.grids.items() if name not in copies}
        return Space(shared | dict(self.own.grids), self.full.actions)

    @cached_property
    def count(self) -> int:
        """The number of censuses."""
        count = math.comb(self.own.size + self.players - 2, self.players - 1)
        check_size(count * self.base.size)
        return count

    @property
    def size(self) -> int:
        """The number of symmetric states."""
        return self.count * self.base.size

    @cached_property
    def _ranks(self) -> Indices:
        places, kinds = range(self.players - 1), range(self.own.size)
        return np.array([[math.comb(kind + k, k + 1) for kind in kinds] for k in places])

    def number(self, kinds: Indices) -> Indices:
        """The census of each row of kinds, among those of as many players."""
        return self._ranks[np.arange(kinds.shape[1]), np.sort(kinds)].sum(axis=1)

    @cached_property
    def members(self) -> Indices:
        """The rivals' kinds in each census."""
        listed = itertools.combinations_with_replacement(range(self.own.size), self.players - 1)
        rows = np.array(list(listed))
        return rows[np.argsort(self.number(rows))]

    @cached_property
    def sizes(self) -> Indices:
        """The number of rivals of each kind, in each census."""
        cells = np.arange(self.count)[:, None] * self.own.size + self.members
        return np.bincount(cells.ravel(), minlength=self.count * self.own.size).reshape(
            self.count, -1
        )

    def totals(self) -> dict[str, Cells]:
        """The rivals' sum of each own state, or their number at each word, by census."""
        found, kinds = dict[str, Cells](), np.arange(self.own.size)
        for name, grid in self.own.grids.items():
            cells = grid.cells[self.own.places(name, kinds)]
            each = {f"{name} == {w!r}": 1.0 * (cells == w) for w in grid.values[1:] if grid.text}
            each |= {} if grid.text else {name: cells}
            found |= {f"rivals({k})": (self.sizes @ v).round(10) for k, v in each.items()}
        return found

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """The state that holds the census, unless all players are of one kind."""
        if self.own.size <= 2:
            sums = ((name, cells) for name, cells in self.totals().items() if np.ptp(cells))
            return {
                name: Grid(tuple(int(v) if v % 1 == 0 else v for v in cells.tolist()))
                for name, cells in sums
            }
        words = Grid.product(list(self.own.grids.values())).values
        labels = (
            "; ".join(f"{n} at {w}" for n, w in zip(row, words, strict=True) if n)
            for row in self.sizes
        )
        return {"rivals": Grid(tuple(labels))}

    def space(self, outcomes: int = 1) -> "Viewed":
        """The market that is solved, given the most outcomes of the rivals' choices in a state."""
        grids = {**self.base.grids, **self.grids}
        return Viewed(grids, self.full.actions, ("each",), symmetric_states=self, outcomes=outcomes)

    def parts(self, states: Indices) -> tuple[Indices, Indices, Indices]:
        """The shared states' number, the player's kind and the census, in some viewed states."""
        base, symmetric_states = np.divmod(states, self.count)
        return *np.divmod(base, self.own.size), symmetric_states

    def whole(self, shared: Indices, kind: Any, symmetric_states: Indices) -> Indices:
        """The reverse."""
        return (shared * self.own.size + kind) * self.count + symmetric_states

    @cached_property
    def representatives(self) -> Indices:
        """For each viewed state, a full one in which the first player sees it."""
        base, symmetric_states = np.divmod(np.arange(self.base.size * self.count), self.count)
        states, strides = np.zeros(len(base), np.int64), self.full.strides
        for name in self.base.grids:
            first, *others = self.full.copies(name)
            states += strides[first] * self.base.places(name, base)
            if others:
                states += (self.own.places(name, self.members) @ [strides[k] for k in others])[
                    symmetric_states
                ]
        return states

    def seen(self, states: Indices) -> Indices:
        """What each player sees in some full states, with a column a player."""
        distinct, inverse = np.unique(states, return_inverse=True)
        base = np.zeros((len(distinct), self.players), np.int64)
        for name, stride in self.base.strides.items():
            each = [self.full.places(copy, distinct) for copy in self.full.copies(name)]
            base += stride * np.transpose(each)
        # Leaving out one player moves those after it in the order down by one place.
        order = np.argsort(base, axis=1)
        kinds = np.take_along_axis(base, order, axis=1) % self.own.size
        places = np.arange(self.players - 1)
        before, after = self._ranks[places, kinds[:, :-1]], self._ranks[places, kinds[:, 1:]]
        ranked = after.sum(axis=1, keepdims=True) + np.pad(
            (before - after).cumsum(1), ((0, 0), (1, 0))
        )
        return (base * self.count + np.take_along_axis(ranked, order.argsort(axis=1), axis=1))[
            inverse
        ]

    def shares(self, weights: Floats) -> Floats:
        """Each viewed state's share, if each player's own is drawn as ``weights`` over ``base``."""
        kinds = weights.reshape(-1, self.own.size).sum(axis=0) / weights.sum()
        ways = np.exp(-gammaln(self.sizes + 1).sum(axis=1)) * kinds[self.members].prod(axis=1)
        return np.outer(weights, ways).ravel() / (weights.sum() * ways.sum())


@dataclass(frozen=True)
class Viewed(Space):
    """A game of one player. A profile is an outcome of the rivals' choices, and its own action."""

    symmetric_states: SymmetricStates = field(kw_only=True, compare=False)
    outcomes: int = 1

    @property
    def profile_count(self) -> int:
        """The number of actions, or of profiles."""
        return len(self.actions) * (self.outcomes if self.has_profiles else 1)

    def view(self, states: Indices) -> dict[str, Cells]:
        """The shared states, its own, and its rivals' totals."""
        base, symmetric_states = np.divmod(states, self.symmetric_states.count)
        space = self.symmetric_states.base
        seen = {name: grid.cells[space.places(name, base)] for name, grid in space.grids.items()}
        return seen | {
            name: cells[symmetric_states] for name, cells in self.symmetric_states.totals().items()
        }

    @property
    def start_grids(self) -> Mapping[str, Grid]:
        """The shared states and a player's own, since all players start alike."""
        return self.symmetric_states.base.grids

    def start_shares(self, initial: Mapping[str, Any]) -> Floats:
        """Each state's share at a start, if every player's own states are drawn independently."""
        for name in initial:
            if name not in self.start_grids:
                raise InputError(
                    f"Here all players start alike, so 'initial' cannot name '{name}'. "
                    f"{suggestion(name, self.start_grids)}"
                )
        return self.symmetric_states.shares(self.symmetric_states.base.start_shares(initial))

    def in_full(self, states: Indices) -> tuple[Space, Indices]:
        """The first player's seats."""
        return self.symmetric_states.full.player_states, self.symmetric_states.representatives[
            states
        ]
