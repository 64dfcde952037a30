"""What a predictive check compares: shares that can be read off any panel of one shape."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesddc.analysis.checks.replicas import spells
from bayesddc.data.panel import Rows
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.counts import seated
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.grid import Grid
from bayesddc.model.states.space import Space

CHECKS = {
    "choices": "choices by state",
    "hazards": "hazards by duration",
    "time": "shares over time",
    "states": "time spent in each state",
}
_MOST_GROUPS = 25


@dataclass(frozen=True, eq=False)
class _Bins:
    """Groups of whole numbers, each from its edge up to the next. The outer ones are open."""

    edges: Indices
    words: list[str]

    @classmethod
    def of(cls, values: Indices, labels: list[str] | None = None) -> Self:
        seen = np.unique(values)
        groups = np.array_split(seen, min(len(seen), _MOST_GROUPS))
        words = [
            " to ".join(str(k) if labels is None else labels[k] for k in np.unique(group[[0, -1]]))
            for group in groups
        ]
        return cls(np.array([group[0] for group in groups]), words)

    def __call__(self, values: Indices) -> Indices:
        return np.searchsorted(self.edges[1:], values, side="right")


def _runs(rows: Rows) -> tuple[Indices, Indices, Indices]:
    """Rows that follow another, those others, and how long the earlier action had been taken."""
    order, first = spells(rows)
    opens = np.zeros(len(order), bool)
    opens[first] = True
    new = opens | (np.diff(rows.action[order], prepend=-1) != 0)
    places = np.arange(len(order))
    duration = places - np.maximum.accumulate(np.where(new, places, 0)) + 1
    later = np.flatnonzero(~opens)
    return order[later], order[later - 1], duration[later - 1]


def as_seen(rows: Rows, model: Primitives) -> Rows:
    """A game's rows by player, with the states as that player sees them, and its rivals' actions.

    Players choose independently, so the last shows a common cause that the model lacks.
    """
    if not rows.space.players:
        return rows
    each, n = seated(rows, model), len(rows.space.players)
    grids, places = {}, []
    for name, cells in each.space.view(np.arange(each.space.size)).items():
        values, place = np.unique(cells, return_inverse=True)
        grids[name] = Grid(tuple(values.tolist()))
        places.append(place[each.state])
    grids["rivals(action)"] = Grid(tuple(range((n - 1) * (len(each.space.actions) - 1) + 1)))
    places.append(np.repeat(each.action.reshape(-1, n).sum(axis=1), n) - each.action)
    space = Space(grids, each.space.actions)
    return replace(each, space=space, state=np.ravel_multi_index(places, space.shape))


class Summaries:
    """The shares to compare, with groups that are cut to suit the observed panel."""

    def __init__(self, observed: Rows) -> None:
        space, (_, earlier, duration) = observed.space, _runs(observed)
        self.space, self.dynamic = space, len(earlier) > 0
        self.states = {
            name: _Bins.of(space.places(name, observed.state), list(grid.labels))
            for name, grid in space.grids.items()
        }
        # Simulated panels may go where the data never do, and that is a misfit to show.
        self.visited = {
            name: _Bins.of(np.arange(len(grid)), list(grid.labels))
            if len(grid) <= _MOST_GROUPS
            else self.states[name]
            for name, grid in space.grids.items()
            if name != "player"
        }
        # A model can match every margin and still miss the states' combinations.
        visits = np.bincount(observed.state, observed.weight) * (len(space.grids) > 1)
        self.busiest = np.sort(np.argsort(-visits)[: min(np.count_nonzero(visits), _MOST_GROUPS)])
        self.durations = {
            action: _Bins.of(duration[observed.action[earlier] == action])
            for action in np.unique(observed.action[earlier]).tolist()
        }
        varies = observed.time is not None and np.ptp(observed.time)
        self.periods = _Bins.of(observed.time) if varies and observed.time is not None else None
        listed = [
            (*names, word, action)
            for names, words, actions, _, _ in self._parts(observed)
            for word in words
            for action in actions
        ]
        self.labels = pd.DataFrame(listed, columns=["check", "by", "value", "action"])

    @cached_property
    def _joint_words(self) -> list[str]:
        columns = (
            np.array(grid.labels)[self.space.places(name, self.busiest)]
            for name, grid in self.space.grids.items()
        )
        return [", ".join(words) for words in zip(*columns, strict=True)]

    def _parts(self, rows: Rows) -> Iterator[tuple[tuple[str, str], list, list, Floats, Floats]]:
        actions = list(self.space.actions)

        def shares(bins: _Bins, values: Indices, kept: Any = 1) -> tuple[list, list, Any, Any]:
            cells = bins(values) * len(actions) + rows.action
            table = np.bincount(cells, rows.weight * kept, len(bins.words) * len(actions))
            totals = table.reshape(-1, len(actions)).sum(axis=1)
            return bins.words, actions, table, np.repeat(totals, len(actions))

        if not self.states:
            yield ("choices", ""), *shares(_Bins(np.zeros(1, int), ["all"]), rows.state)
        places = {name: self.space.places(name, rows.state) for name in self.states}
        for name, bins in self.states.items():
            yield ("choices", name), *shares(bins, places[name])
        if len(self.busiest):
            joint = _Bins(self.busiest, self._joint_words)
            names = ("choices", ", ".join(self.states))
            yield names, *shares(joint, rows.state, np.isin(rows.state, self.busiest))
        later, earlier, duration = _runs(rows)
        for action, bins in self.durations.items():
            own = rows.action[earlier] == action
            at, weight = bins(duration[own]), rows.weight[later[own]]
            stops = np.bincount(at, weight * (rows.action[later[own]] != action), len(bins.words))
            totals = np.bincount(at, weight, len(bins.words))
            yield ("hazards", "duration"), bins.words, [actions[action]], stops, totals
        if self.periods and rows.time is not None:
            yield ("time", "period"), *shares(self.periods, rows.time)
        for name, bins in self.visited.items() if self.dynamic else ():
            visits = np.bincount(bins(places[name]), rows.weight, len(bins.words))
            yield ("states", name), bins.words, [""], visits, np.full(len(visits), visits.sum())

    def __call__(self, rows: Rows) -> Floats:
        """The counts behind the shares, and then their totals, as two rows."""
        return np.hstack([part[3:] for part in self._parts(rows)]).astype(float)
