"""Random moves of states that are never listed. A law is evaluated where it is first needed."""

import math

import numpy as np

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.rules import Rules
from bayesddc.model.schema import Mistakes
from bayesddc.model.states.laws import Law

_MOST_REMEMBERED = 1_000_000  # contexts of one law


class Ragged:
    """Rows of probabilities, laid end to end."""

    def __init__(self, probabilities: Floats, starts: Indices) -> None:
        self.below, self.starts = np.concatenate([[0.0], np.cumsum(probabilities)]), starts

    def draw(self, rows: Indices, uniform: Floats) -> Indices:
        """An entry of each of some rows."""
        if len(self.below) == len(self.starts):  # each row has one
            return rows
        ends = self.starts[rows + 1]
        low, high = self.below[self.starts[rows]], self.below[ends]
        entries = np.searchsorted(self.below, low + uniform * (high - low), side="right") - 1
        return np.minimum(entries, ends - 1)


class Motion:
    """One state's law at one θ. States and actions are the market's."""

    def __init__(self, rules: Rules, name: str, theta: Floats) -> None:
        self.rules, self.name, self.theta = rules, name, theta
        self._owner = rules.copies[name][1]
        self._reads: list[str] = []
        self._acts = False
        self._rows: Indices | None = None  # of each context, or -1; None if they are too many
        self._probabilities, self._starts, self._targets = (
            np.empty(0),
            np.zeros(1, int),
            np.empty(0, int),
        )

    def _law(self, states: Indices, actions: Indices) -> Law:
        with Mistakes.raised(f"states.{self.name}") as mistakes:
            law = self.rules.law(
                self.name, self.rules.market(states, actions), Ranges(None), mistakes
            )
            law.check(self.theta)
        return law

    def _plan(self, law: Law) -> None:
        space = self.rules.space
        self._reads = sorted(law.reads & space.grids.keys())
        self._acts = bool(law.reads & {*space.actions, "action"})
        size = math.prod(len(space.grids[name]) for name in self._reads) * len(space.actions)
        others = space.players and self._acts and (self._owner is None or "rivals" in law.reads)
        if size <= _MOST_REMEMBERED and not others:
            self._rows = np.full(size, -1)

    def _keys(self, states: Indices, actions: Indices) -> Indices:
        space, keys = self.rules.space, np.zeros(len(states), np.int64)
        if self._acts:
            keys += actions if self._owner is None else space.action_of(actions, self._owner)
        for name in self._reads:
            keys = keys * len(space.grids[name]) + space.places(name, states)
        return keys

    def __call__(self, states: Indices, actions: Indices, uniform: Floats) -> Indices:
        """The state's next place on its grid."""
        if self._rows is None:
            self._plan(law := self._law(states, actions))
            table = Ragged(law.probabilities.value(self.theta), law.row)
            return law.target[table.draw(law.context, uniform)]
        keys = self._keys(states, actions)
        if len(new := np.flatnonzero(self._rows[keys] < 0)):
            new = new[np.unique(keys[new], return_index=True)[1]]
            law = self._law(states[new], actions[new])
            self._rows[keys[new]] = len(self._starts) - 1 + law.context
            self._starts = np.append(self._starts, len(self._targets) + law.row[1:])
            self._probabilities = np.append(
                self._probabilities, law.probabilities.value(self.theta)
            )
            self._targets = np.append(self._targets, law.target)
        return self._targets[
            Ragged(self._probabilities, self._starts).draw(self._rows[keys], uniform)
        ]
