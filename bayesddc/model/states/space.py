"""The joint state space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import Cells, Grid, starting_shares


@dataclass(frozen=True)
class Space:
    """Every combination of the states' values, numbered with the last state changing fastest.

    With a finite horizon the first state is ``t``. A game has two spaces. In its ``market`` an
    action is a *profile*, one action for each player. Its ``player_states`` start with the state
    ``player``, and their actions are that player's own. In both, each state that is ``per_player``
    has a copy for each player, named as ``was[a]``.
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

    @property
    def player_count(self) -> int:
        """The number of players. A single agent is one."""
        return max(len(self.players), 1)

    @cached_property
    def strides(self) -> dict[str, int]:
        """How far the joint state's number moves with a step in each state."""
        return {name: math.prod(self.shape[k + 1 :]) for k, name in enumerate(self.grids)}

    def places(self, name: str, states: Indices) -> Indices:
        """One state's *place*, its index on its own grid, in each of some joint states."""
        return states // self.strides[name] % len(self.grids[name])

    def frame(self, states: Indices) -> pd.DataFrame:
        """The values in some joint states, with a row for each and a column for each state."""
        columns = {
            name: np.array(grid.values)[self.places(name, states)]
            for name, grid in self.grids.items()
        }
        return pd.DataFrame(columns, index=range(len(states)))

    def describe(self, state: int) -> str:
        """A joint state for a message, in words such as 'age = 3, price = high'."""
        places = {name: self.places(name, np.array([state]))[0] for name in self.grids}
        return ", ".join(f"{name} = {self.grids[name].labels[k]}" for name, k in places.items())

    @property
    def has_profiles(self) -> bool:
        """Whether this is a game's market, whose actions are profiles: one action a player."""
        return bool(self.players) and "player" not in self.grids

    @property
    def profile_count(self) -> int:
        """The number of profiles in a game's market, and of actions in any other space."""
        return len(self.actions) ** (len(self.players) if self.has_profiles else 1)

    @cached_property
    def market(self) -> "Space":
        """This space without the state ``player``. A single agent's is unchanged."""
        grids = {name: grid for name, grid in self.grids.items() if name != "player"}
        return replace(self, grids=grids) if self.players else self

    @cached_property
    def player_states(self) -> "Space":
        """This space with ``player`` as its first state. A single agent's is unchanged."""
        grids = {"player": Grid(self.players), **self.grids}
        return replace(self, grids=grids) if self.players else self

    @property
    def action_names(self) -> tuple[str, ...]:
        """The names by which an expression reads the action: each action's own, and 'action'."""
        return (*self.actions, "action")

    def copies(self, name: str) -> list[str]:
        """The names of each player's copy of a state, or else of the state itself."""
        if name in self.per_player:
            return [f"{name}[{player}]" for player in self.players]
        return [name]

    @property
    def shared_grids(self) -> dict[str, Grid]:
        """The grids of the states that are no player's copy."""
        copies = {copy for name in self.per_player for copy in self.copies(name)}
        return {name: grid for name, grid in self.grids.items() if name not in copies}

    def by_copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values by state, where one for a per-player state stands for each copy not named."""
        spread = {copy: value for name, value in values.items() for copy in self.copies(name)}
        named = {name: value for name, value in values.items() if name not in self.per_player}
        return spread | named

    def own_cells(self, name: str, states: Indices, player: Indices) -> Cells:
        """The value of a per-player state in some joint states, for a given player in each."""
        strides = np.array([self.strides[copy] for copy in self.copies(name)])
        grid = self.grids[self.copies(name)[0]]
        return grid.cells[states // strides[player] % len(grid)]

    @property
    def action_strides(self) -> Indices:
        """What each player's action is multiplied by in a profile's number."""
        return len(self.actions) ** np.arange(self.player_count)[::-1]

    def action_of(self, profiles: Indices, player: Indices | int) -> Indices:
        """A player's action in each profile. The last player's changes fastest."""
        stride = len(self.actions) ** (self.player_count - 1 - player)
        return profiles // stride % len(self.actions)

    def action_columns(self, name: str, actions: Indices) -> dict[str, Any]:
        """Some actions' names as a column called ``name``, or profiles' as a column a player."""
        words = np.array(self.actions)
        if not self.has_profiles:
            return {name: words[actions]}
        return {
            f"{name}[{player}]": words[self.action_of(actions, k)]
            for k, player in enumerate(self.players)
        }

    def action_index(self) -> pd.Index:
        """An index for a table with a row for each action or, in a game, each player's action."""
        if not self.players:
            return pd.Index(self.actions, name="action")
        return pd.MultiIndex.from_product([self.players, self.actions], names=["player", "action"])

    def action_words(self, action: int) -> str:
        """An action or a profile, for a message."""
        columns = self.action_columns("", np.array([action]))
        return ", ".join(str(words[0]) for words in columns.values())

    @property
    def start_grids(self) -> Mapping[str, Grid]:
        """The states to which a start can give values."""
        return self.grids

    def start_shares(self, initial: Mapping[str, Any]) -> Floats:
        """Each joint state's share at a start. A state that ``initial`` leaves out is uniform."""
        weights = np.ones(self.size)
        for name, value in self.by_copy(initial).items():
            if name not in self.grids:
                remedy = suggestion(name, self.grids)
                raise InputError(f"'initial' names '{name}', not a state. {remedy}")
            shares = starting_shares(name, self.grids[name], value)
            weights *= shares[self.places(name, np.arange(self.size))]
        return weights / weights.sum()

    def in_full(self, states: Indices) -> tuple["Space", Indices]:
        """The space in which formulas are evaluated, and these states' numbers in it.

        That is this very space, except in a symmetric game.
        """
        return self, states

    def view(self, states: Indices) -> dict[str, Cells]:
        """Some states as the decider sees them: shared ones, its own copies, its rivals' totals."""
        columns = {
            name: grid.cells[self.places(name, states)] for name, grid in self.shared_grids.items()
        }
        for name in self.per_player:
            player = self.places("player", states)
            columns[name] = self.own_cells(name, states, player)
            if columns[name].dtype != object:
                total = np.zeros(len(states))
                for turn in range(1, self.player_count):
                    total += self.own_cells(name, states, (player + turn) % self.player_count)
                columns[f"rivals({name})"] = total.round(10)
        return columns
