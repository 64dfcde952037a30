"""From a table to a panel. A row is used, or left out for a stated reason, or is an error."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.actions import ABSENT, UNKNOWN, actions_in, refuse_action
from bayesddc.data.columns import Columns, expression_over
from bayesddc.data.long_form import widened
from bayesddc.data.panel import Panel, Rows, downcast, key_column_names
from bayesddc.data.spelling import folded
from bayesddc.data.table import Table
from bayesddc.errors import DataError, InputError, counted, listing
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.data_keys import read_data_table
from bayesddc.model.description import plain
from bayesddc.model.language.expression import Expression
from bayesddc.model.measurement import Measurement
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import DataTable, Mistakes
from bayesddc.model.states.grid import Cells, Grid, label
from bayesddc.model.states.space import Space

_CLOCK = (
    "A finite horizon's period is the state 't'. If it is an age, say, then write "
    'horizon = { from = FIRST, to = LAST } and, under [data], columns = { t = "age" }. The age '
    "then needs no state of its own."
)


def read(
    table: Table, model: Primitives, in_model: Mapping[str, Any], given: Mapping[str, Any]
) -> Panel:
    """A panel by the model's ``[data]``, with the keys that the caller has ``given`` on top."""
    space, traits = model.observed_space, model.latent.traits if model.latent else ()
    extras = {"weight", "regime", "row", "line", "type", *model.measurements, *traits}
    extras = (extras | set(model.market.space.grids)) - set(space.grids)
    keys = _keys(table, space, in_model, given, extras, traits)
    columns = _columns(table, keys, space)
    if keys.player is not None:
        shared = [*(name for name in space.grids if "[" not in name), *traits]
        table, keys = widened(columns, keys, space, shared)
        columns = _columns(table, keys, space)
    sources = {
        copy: source
        for name, listed in sorted(
            keys.columns.items(), key=lambda item: item[0] not in space.per_player
        )
        for copy, source in zip(space.copies(name), _each(listed), strict=True)
    }
    actions = [columns.read("action", source) for source in _each(keys.action)]
    own = {name: columns.read(f"columns.{name}", sources.get(name, name)) for name in traits}
    if model.horizon and "t" not in sources and "t" not in table.names:
        raise DataError(f"{table.source} has no column 't'. {_CLOCK}")
    states = {n: columns.read(f"columns.{n}", sources.get(n, n)) for n in space.grids}
    _refuse_shared(table, [*actions, *states.values()])

    sieve = _Sieve(columns)
    for expression in [*states.values(), *([columns.read("keep", keys.keep)] if keys.keep else [])]:
        sieve.warnings += columns.absent_words(expression)
    _sift_by_keys(sieve, keys)
    for k, action in enumerate(actions):
        sieve.held[k] = actions_in(columns, action, sieve.rows, space.actions)
        sieve.present(action, sieve.held[k] == ABSENT)
    for name, source in states.items():
        sieve.held["state", name] = _places(columns, source, sieve.rows, space.grids[name])
        sieve.present(source, sieve.held["state", name] == ABSENT)
    for expression in own.values():
        sieve.present(expression, pd.isna(columns.cells(expression, sieve.rows)))
    used, held = sieve.rows, sieve.held
    if not len(used):
        reasons = "; ".join(f"{counted(n, 'row')} {reason}" for reason, n in sieve.dropped)
        notes = "".join(f" {note}" for note in table.notes)
        raise DataError(
            f"No row of {table.source} is left to use{': ' * bool(reasons)}{reasons}.{notes}"
        )

    state, profile = _numbered(sieve, space, states, actions)
    codes, units = None, ()
    if keys.unit is not None:
        codes, present = pd.factorize(held.pop("unit"))
        units = tuple(np.array(columns.units[1], object)[present])
    rows = Rows(
        space=space,
        state=state,
        action=profile,
        weight=held["weight"] if keys.weight else np.ones(len(used)),
        unit=codes,
        units=units,
        time=held.get("time"),
        line=table.lines[used],
        noun=table.noun,
        measured={name: _measured(columns, part, used) for name, part in model.measurements.items()}
        | {name: columns.numbers(source, used) for name, source in own.items()},
    )
    told = (*table.notes, *sieve.warnings)
    return Panel(rows, table.source, table.checksum, tuple(sieve.dropped), told, tuple(table.how))


def _columns(table: Table, keys: DataTable, space: Space) -> Columns:
    texts = " ".join(map(str, [keys.keep, *itertools.chain(*map(_each, keys.columns.values()))]))
    quoted = re.findall(r"""["']([^"']*)["']""", texts)
    words = [word for grid in space.grids.values() if grid.text for word in grid.values]
    meant = {*(name for name in space.actions if not name.isdigit()), *words, *quoted}
    return Columns(table, keys.unit, keys.time, meant, keys, keys.weight)


def _refuse_shared(table: Table, expressions: list[Expression]) -> None:
    """Refuse names such as p and P that would both find one column."""
    found: dict[str, str] = {}
    for name in itertools.chain(*(expression.names for expression in expressions)):
        if (other := found.setdefault(table.find(name), name)) != name:
            raise DataError(
                f"'{other}' and '{name}' would both be read from the column '{table.find(name)}'. "
                "Give each its own, or spell them alike."
            )


def _each(given: Any) -> list[Any]:
    """A column for each player, or the only one."""
    return given if isinstance(given, list) else [given]


def _keys(
    table: Table,
    space: Space,
    in_model: Mapping[str, Any],
    given: Mapping[str, Any],
    extras: set[str],
    traits: tuple[str, ...],
) -> DataTable:
    unit, period, action = key_column_names(space)
    named = list(space.action_columns(action, np.zeros(1, int)))
    wide = space.players and "player" not in {**in_model, **given}
    defaults: dict[str, Any] = {"action": named if wide else action}
    if set(table.names) - extras == {unit, period, *named, *space.grids} and not (
        "action" in in_model and _applies(table, in_model)
    ):
        weight = {"weight": "weight"} if "weight" in set(table.names) - set(space.grids) else {}
        in_model, defaults = {}, {"unit": unit, "time": period, **weight}
        defaults["action"] = named if space.players else action
    keys = {**defaults, **in_model, **given}
    if "player" in given and "player" not in in_model:  # the model's own lists are for wide data
        in_model = {
            "columns": {
                k: v for k, v in in_model.get("columns", {}).items() if k not in space.per_player
            }
        }
        keys |= in_model | {"action": action, **given}
    if isinstance(given.get("columns"), Mapping):
        keys["columns"] = {**in_model.get("columns", {}), **given["columns"]}
    mistakes = Mistakes()
    checked = read_data_table(plain(keys), space, mistakes, traits)
    if mistakes.lines:
        raise DataError("\n".join(mistakes.lines))
    return checked


def _applies(table: Table, keys: Mapping[str, Any]) -> bool:
    """Whether the table has every column that the keys of ``[data]`` read."""
    sources = [keys[key] for key in ("action", "unit", "time", "weight", "keep") if key in keys]
    try:
        for given in (*sources, *keys.get("columns", {}).values()):
            for source in _each(given):
                expression_over(table, source).require(table.names)
    except InputError:
        return False
    return True


class _Sieve:
    """The rows still in use, and an account of the others."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.rows = columns, downcast(np.arange(len(columns.table)))
        self.held: dict[object, Any] = {}  # arrays with an entry for each of those rows
        self.dropped: list[tuple[str, int]] = []
        self.warnings: list[str] = []

    def drop(self, unwanted: Mask, reason: str, warn: bool = False) -> None:
        if len(gone := self.rows[unwanted]):
            self.rows = self.rows[~unwanted]
            self.held = {key: values[~unwanted] for key, values in self.held.items()}
            self.dropped.append((reason, len(gone)))
        if len(gone) and warn:
            lines = listing(map(self.columns.table.at, gone[:5]))
            more = f" and {len(gone) - 5:,} more" * (len(gone) > 5)
            self.warnings.append(f"Left out {counted(len(gone), 'row')} {reason}: {lines}{more}.")

    def present(self, expression: Expression, absent: Mask) -> None:
        for reason, rows in self.columns.why_missing(expression, self.rows[absent]).items():
            self.drop(np.isin(self.rows, rows), reason, warn=True)


def _sift_by_keys(sieve: _Sieve, keys: DataTable) -> None:
    """Apply ``keep``, and hold the weight, unit and time of each row that has them."""
    columns = sieve.columns
    if keys.keep is not None:
        keep = columns.read("keep", keys.keep)
        sieve.present(keep, np.isnan(columns.numbers(keep, sieve.rows)))
        sieve.drop(columns.numbers(keep, sieve.rows) == 0, f"not meeting {keys.keep}")
    if keys.weight is not None:
        weight = columns.read("weight", keys.weight)
        sieve.present(weight, np.isnan(columns.numbers(weight, sieve.rows)))
        sieve.held["weight"] = _weights(columns, weight, sieve.rows)
        sieve.drop(sieve.held["weight"] == 0, "with a weight of 0")
    if keys.unit is not None:
        sieve.held["unit"] = columns.units[0][sieve.rows]
        sieve.drop(sieve.held["unit"] < 0, f"with no value in column '{keys.unit}'", warn=True)
    if keys.time is not None:
        sieve.held["time"] = columns.times(sieve.rows)
        sieve.present(columns.read("time", keys.time), np.isnan(sieve.held["time"]))
        if keys.unit is not None:
            columns.refuse_repeats(sieve.rows, sieve.held["time"])
        sieve.held["time"] = sieve.held["time"].astype(np.int64)


def _numbered(
    sieve: _Sieve, space: Space, states: Mapping[str, Expression], actions: list[Expression]
) -> tuple[Indices, Indices]:
    """Each row's state and profile, taken out of the sieve. Refuse a value that the model lacks."""
    columns, used, held = sieve.columns, sieve.rows, sieve.held
    state, profile = np.zeros(len(used), np.int64), np.zeros(len(used), np.int64)
    for name, source in states.items():
        if len(wrong := used[held["state", name] == UNKNOWN]):
            _refuse_place(columns, source, wrong, name, space.grids[name])
        state += np.int64(space.strides[name]) * held.pop(("state", name))
    for k, action in enumerate(actions):
        if len(wrong := used[held[k] == UNKNOWN]):
            refuse_action(columns, action, wrong, space.actions)
        profile *= len(space.actions)
        profile += held.pop(k)
    return state, profile


def _weights(columns: Columns, expression: Expression, rows: Indices) -> Floats:
    weights = columns.numbers(expression, rows)
    for k in np.flatnonzero((weights < 0) | np.isinf(weights))[:1]:
        raise DataError(
            f"{columns.blame(expression, rows[k])} cannot be a weight, which counts observations. "
            "Give a finite number, 0 or more."
        )
    return weights


def _measured(columns: Columns, measurement: Measurement, rows: Indices) -> Floats:
    # A simulated panel has the measurement under its own name.
    own = measurement.name in columns.table.names and not _applies(
        columns.table, {"keep": measurement.column}
    )
    source = columns.read(measurement.name, measurement.name if own else measurement.column)
    numbers = columns.numbers(source, rows)
    columns.why_missing(source, rows[np.isnan(numbers)])
    for k in np.flatnonzero(np.isinf(numbers))[:1]:
        raise DataError(f"{columns.blame(source, rows[k])} is not a finite number.")
    return numbers


def _places(columns: Columns, source: Expression, rows: Indices, grid: Grid) -> Indices:
    loose = {folded(value): k for k, value in enumerate(grid.values)} if grid.text else {}
    if len(loose) < len(grid):
        loose = {}  # letter case tells some values apart

    def place(cells: Cells) -> Indices:
        places = grid.locate(cells)
        for k in np.flatnonzero(places < 0) if loose else ():
            places[k] = loose.get(folded(label(cells[k])), UNKNOWN)
        return np.where(pd.isna(cells), ABSENT, places)

    return columns.mapped(source, rows, place, grid.values if grid.text else (), distinct=True)


def _refuse_place(
    columns: Columns, source: Expression, wrong: Indices, name: str, grid: Grid
) -> None:
    cell = (
        columns.cells(source, wrong[:1], grid.values)
        if grid.text
        else columns.numbers(source, wrong[:1])
    )
    table = name.partition("[")[0]
    remedy = f"Widen [states.{table}], or bin or cap it under 'columns', with bin(...) or min(...)."
    if name == "t":
        remedy = _CLOCK
    others = f" The same goes for {counted(len(wrong) - 1, 'more row')}." * (len(wrong) > 1)
    raise DataError(
        f"{columns.blame(source, wrong[0])} puts '{name}' at {label(cell[0])}, but its values are "
        f"{grid}.{others} {remedy}"
    )


def measure(table: Table, rows: Rows, source: str) -> Floats:
    """An expression in a table's columns, in the rows of a panel that was read from it."""
    columns, used = Columns(table, None, None, ()), pd.Index(table.lines).get_indexer(rows.line)
    expression = columns.read("measured", source)
    values = columns.numbers(expression, used)
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise DataError(f"{columns.blame(expression, used[k])} is not a finite number.")
    return values
