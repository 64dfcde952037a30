"""The joint state space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.kernels.jit import Indices
from bayesddc.model.states.grid import Cells, Grid


@dataclass(frozen=True)
class Space:
    """Every combination of the states' values, the last state changing fastest.

    With a finite horizon the first state is ``t``. In a game, ``player`` comes before even that,
    and the states that are ``per_player`` have a copy for each player, named as ``was[a]``.
    """

    grids: Mapping[str, Grid]
    actions: tuple[str, ...]
    players: tuple[str, ...] = ()
    per_player: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each state."""
        return tuple(len(grid) for grid in self.grids.values())

    @property
    def size(self) -> int:
        """The number of joint states."""
        return math.prod(self.shape)

    @cached_property
    def strides(self) -> dict[str, int]:
        """How far the joint state's number moves with a step in each state."""
        return {name: math.prod(self.shape[k + 1 :]) for k, name in enumerate(self.grids)}

    def places(self, name: str, states: Indices) -> Indices:
        """One state's place on its grid, in each joint state."""
        return states // self.strides[name] % len(self.grids[name])

    def frame(self, states: Indices) -> pd.DataFrame:
        """The values in each joint state, a column for each state."""
        columns = {
            name: np.array(grid.values)[self.places(name, states)]
            for name, grid in self.grids.items()
        }
        return pd.DataFrame(columns, index=range(len(states)))

    def describe(self, state: int) -> str:
        """A joint state, for a message."""
        places = {name: self.places(name, np.array([state]))[0] for name in self.grids}
        return ", ".join(f"{name} = {self.grids[name].labels[k]}" for name, k in places.items())

    @property
    def has_profiles(self) -> bool:
        """Whether this is a game's market, whose actions are profiles: one action a player."""
        return bool(self.players) and "player" not in self.grids

    @property
    def profile_count(self) -> int:
        """The number of actions, or of profiles."""
        return len(self.actions) ** (len(self.players) if self.has_profiles else 1)

    @cached_property
    def market(self) -> "Space":
        """The same without ``player``."""
        grids = {name: grid for name, grid in self.grids.items() if name != "player"}
        return replace(self, grids=grids) if self.players else self

    @cached_property
    def player_states(self) -> "Space":
        """The same with ``player``."""
        grids = {"player": Grid(self.players), **self.grids}
        return replace(self, grids=grids) if self.players else self

    def copies(self, name: str) -> list[str]:
        """Each player's copy of a state, or else the state itself."""
        return (
            [f"{name}[{player}]" for player in self.players] if name in self.per_player else [name]
        )

    def by_copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values by state, where one for a per-player state stands for each copy not named."""
        shared = {copy: value for name, value in values.items() for copy in self.copies(name)}
        return shared | {
            name: value for name, value in values.items() if name not in self.per_player
        }

    def own_cells(self, name: str, states: Indices, who: Indices) -> Cells:
        """The value of a given player's copy of a state, in each joint state."""
        strides = np.array([self.strides[copy] for copy in self.copies(name)])
        grid = self.grids[self.copies(name)[0]]
        return grid.cells[states // strides[who] % len(grid)]

    @property
    def action_strides(self) -> Indices:
        """What each player's action is multiplied by in a profile's number."""
        return len(self.actions) ** np.arange(max(len(self.players), 1))[::-1]

    def action_of(self, profiles: Indices, who: Indices | int) -> Indices:
        """A player's action in each profile. The last player's changes fastest."""
        return profiles // len(self.actions) ** (len(self.players) - 1 - who) % len(self.actions)

    def action_columns(self, name: str, actions: Indices) -> dict[str, Any]:
        """The actions' names as a column, or a column for each player."""
        words = np.array(self.actions)
        if not self.has_profiles:
            return {name: words[actions]}
        each = enumerate(self.players)
        return {f"{name}[{player}]": words[self.action_of(actions, k)] for k, player in each}

    def action_words(self, action: int) -> str:
        """An action or a profile, for a message."""
        columns = self.action_columns("", np.array([action]))
        return ", ".join(str(words[0]) for words in columns.values())

    def in_full(self, states: Indices) -> tuple["Space", Indices]:
        """The space in which formulas are evaluated, and the same states there."""
        return self, states

    def view(self, states: Indices) -> dict[str, Cells]:
        """The states as the one who decides sees them: its own copies, and its rivals' totals."""
        copies = {copy for name in self.per_player for copy in self.copies(name)}
        shared = (item for item in self.grids.items() if item[0] not in copies)
        seen = {name: grid.cells[self.places(name, states)] for name, grid in shared}
        for name in self.per_player:
            seen[name] = self.own_cells(name, states, who := self.places("player", states))
            if seen[name].dtype != object:
                n = len(self.players)
                others = [self.own_cells(name, states, (who + k) % n) for k in range(1, n)]
                seen[f"rivals({name})"] = sum(others, np.zeros(len(states))).round(10)
        return seen
