"""A panel: rows of states and actions, on a model's grids."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed, number
from bayesddc.errors import counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.space import Space

BLOCK = 2**16  # rows at a time, so that the parts of a calculation never fill the memory


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are used. ``unit`` numbers the ``units``, and ``line`` is for messages.

    In a game the space is the market's, and an action is a profile.
    """

    space: Space
    state: Indices
    action: Indices
    weight: Floats
    unit: Indices | None
    units: tuple[str, ...]
    time: Indices | None
    line: Indices
    noun: str
    measured: Mapping[str, Floats] = field(default_factory=dict)  # and traits; NaN for no value

    def at(self, row: int) -> str:
        """The words 'line 5'."""
        return f"{self.noun} {self.line[row]}"

    def take(self, rows: Indices) -> "Rows":
        """Some of the rows, with only their own units."""
        unit, units = None, self.units
        if self.unit is not None:
            present, unit = np.unique(self.unit[rows], return_inverse=True)
            units = tuple(units[k] for k in present)
        return replace(
            self,
            state=self.state[rows],
            action=self.action[rows],
            weight=self.weight[rows],
            unit=unit,
            units=units,
            time=None if self.time is None else self.time[rows],
            line=self.line[rows],
            measured={name: values[rows] for name, values in self.measured.items()},
        )

    def by_player(self) -> "Rows":
        """A row for each player's choice, row by row. A unit's players are units of their own."""
        if not self.space.has_profiles:
            return self
        n = len(self.space.players)
        row, who = np.divmod(np.arange(n * len(self.state)), n)
        return replace(
            self,
            space=self.space.player_states,
            state=who * self.space.size + self.state[row],
            action=self.space.action_of(self.action[row], who),
            weight=self.weight[row],
            unit=None if self.unit is None else n * self.unit[row] + who,
            time=None if self.time is None else self.time[row],
            line=self.line[row],
        )

    def distinct(self) -> tuple[Indices, Indices]:
        """A row with each distinct state and action, and each row's place among those."""
        states, actions = (pd.factorize(part, sort=True)[0] for part in (self.state, self.action))
        keys = states * (actions.max(initial=0) + 1) + actions
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def unit_weights(self) -> Floats | None:
        """How many identical units each one stands for: the mean weight of its rows."""
        if self.unit is None:
            return None
        return np.bincount(self.unit, self.weight) / np.bincount(self.unit)


def downcast(indices: Indices) -> Indices:
    """In half the memory, if they fit with room to spare."""
    return indices.astype(np.int32, copy=False) if indices.max(initial=0) < 2**30 else indices


def in_order(unit: Indices, time: Floats | Indices) -> tuple[Indices | slice, Indices]:
    """The rows by unit and period, and the step from each to the next.

    A step is 0 in one period, 1 to the next, 2 over a gap, and -1 to another unit or to no period.
    """
    same, order = unit[1:] == unit[:-1], slice(None)
    if not ((unit[1:] > unit[:-1]) | (same & (time[1:] >= time[:-1]))).all():
        ranks, periods = pd.factorize(time, sort=True, use_na_sentinel=False)
        ranks += (unit + np.int64(1)) * len(periods)
        if (bits := len(unit).bit_length()) + int(ranks.max()).bit_length() < 63:
            # With the row in its low bits, a plain sort does, and that is several times faster.
            ranks <<= bits
            ranks |= np.arange(len(unit), dtype=np.int32 if bits < 32 else np.int64)
            ranks.sort()
            order = downcast(ranks & (2**bits - 1))  # type: ignore[assignment]
            ranks >>= bits
        else:
            ranks = ranks[order := np.argsort(ranks, kind="stable")]  # type: ignore[assignment]
        unit, time = downcast(ranks // len(periods)), periods[ranks % len(periods)]
        del ranks
        same = unit[1:] == unit[:-1]
    steps = np.minimum(gaps := np.diff(time), 2, out=gaps)
    steps[~(same & (steps >= 0))] = -1
    return order, steps.astype(np.int8)


def predecessors(unit: Indices, time: Floats | Indices) -> Indices:
    """For each row, the row of the same unit in the period before, or -1."""
    order, steps = in_order(unit, time)
    rows, earlier = np.arange(len(unit))[order], np.full(len(unit), -1)
    follows = (steps == 1) & (unit[order][1:] >= 0)
    earlier[rows[1:][follows]] = rows[:-1][follows]
    return earlier


def key_column_names(space: Space) -> tuple[str, ...]:
    """What a simulated panel calls its unit, its period and its action."""
    return tuple(name + "_" * (name in space.grids) for name in ("unit", "period", "action"))


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Displayed):
    """Data that have been checked against a model. ``read_panel`` makes one.

    It serves any model with the same states and actions.

    Attributes
    ----------
    source, checksum
        Where the rows came from, and the SHA-256 of the file or of the frame's contents.
    reading
        How the file and its columns were understood.
    dropped
        Each reason for which rows were left out, with their number.
    warnings
        What to know about these data.
    """

    _rows: Rows
    source: str
    checksum: str
    dropped: tuple[tuple[str, int], ...]
    warnings: tuple[str, ...]
    reading: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self._rows.state)

    @property
    def observations(self) -> float:
        """The number of choices that the rows stand for, counting each player's."""
        return float(self._rows.weight.sum()) * max(len(self._rows.space.players), 1)

    def to_frame(self) -> pd.DataFrame:
        """The rows that are used, as the model sees them, indexed by their line or row."""
        rows = self._rows
        unit, period, action = key_column_names(rows.space)
        frame = rows.space.frame(rows.state)
        if rows.time is not None:
            frame.insert(0, period, rows.time)
        if rows.unit is not None:
            frame.insert(0, unit, np.array(rows.units)[rows.unit])
        frame = frame.assign(**rows.space.action_columns(action, rows.action), **rows.measured)
        if (rows.weight != 1).any():
            frame["weight" + "_" * ("weight" in frame)] = rows.weight
        return frame.set_axis(pd.Index(rows.line, name=rows.noun))

    def _heading(self) -> list[str]:
        rows = self._rows
        units = f" of {counted(len(rows.units), 'unit')}" if rows.units else ""
        weighted = f", standing for {number(self.observations)} choices" * bool(
            (rows.weight != 1).any()
        )
        return [
            f"{counted(len(self), 'row')}{units} from {self.source}{weighted}",
            f"{len(np.unique(rows.state)):,} of {counted(rows.space.size, 'state')} are observed",
            *(f"Left out: {counted(count, 'row')}, {reason}" for reason, count in self.dropped),
        ]

    def _table(self) -> pd.DataFrame:
        rows, space = self._rows.by_player(), self._rows.space
        index = pd.Index(space.actions, name="action")
        if space.players:
            index = pd.MultiIndex.from_product([space.players, index], names=["player", "action"])
        cells = rows.state // space.size * len(space.actions) + rows.action
        counts = np.bincount(cells, rows.weight, len(index))
        return pd.DataFrame({"choices": counts, "share": counts / self._rows.weight.sum()}, index)
