"""From a table to a panel. A row is used, or left out for a stated reason, or is an error."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns, expression_over
from bayesddc.data.histories import tally
from bayesddc.data.panel import Panel, Rows, layout
from bayesddc.data.table import Table
from bayesddc.errors import DataError, InputError, counted, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.data_keys import read_data_table
from bayesddc.model.description import plain
from bayesddc.model.expression import Expression
from bayesddc.model.grid import Cells, Grid, label
from bayesddc.model.measurement import Measurement
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import DataTable, Mistakes
from bayesddc.model.space import Space


def read(
    table: Table, model: Primitives, in_model: Mapping[str, Any], given: Mapping[str, Any]
) -> Panel:
    """A panel by the model's ``[data]``, with the keys that the caller has ``given`` on top."""
    space, traits = model.shown, model.latent.traits if model.latent else ()
    extras = {"weight", "regime", "row", "line", "type", *model.measurements, *traits}
    extras = (extras | set(model.market.space.grids)) - set(space.grids)
    keys = _keys(table, space, in_model, given, extras, traits)
    sources = {
        copy: source
        for name, listed in sorted(keys.columns.items(), key=lambda item: item[0] not in space.own)
        for copy, source in zip(space.copies(name), _each(listed), strict=True)
    }
    texts = " ".join(map(str, [keys.keep, *sources.values()]))
    quoted = re.findall(r"""["']([^"']*)["']""", texts)
    words = [word for grid in space.grids.values() if grid.text for word in grid.values]
    columns = Columns(table, keys.unit, keys.time, {*space.actions, *words, *quoted})
    actions = [columns.read("action", source) for source in _each(keys.action)]
    own = {name: columns.read(f"columns.{name}", sources.get(name, name)) for name in traits}
    states = {n: columns.read(f"columns.{n}", sources.get(n, n)) for n in space.grids}

    sieve = _Sieve(columns)
    for expression in [*states.values(), *([columns.read("keep", keys.keep)] if keys.keep else [])]:
        sieve.warnings += columns.absent_words(expression)
    if keys.keep is not None:
        keep = columns.read("keep", keys.keep)
        sieve.present(keep, columns.numbers(keep, sieve.rows))
        sieve.drop(columns.numbers(keep, sieve.rows) == 0, f"not meeting {keys.keep}")
    if keys.weight is not None:
        weight = columns.read("weight", keys.weight)
        sieve.present(weight, columns.numbers(weight, sieve.rows))
        sieve.drop(_weights(columns, weight, sieve.rows) == 0, "with a weight of 0")
    if keys.unit is not None:
        unit = columns.units[0][sieve.rows]
        sieve.drop(unit < 0, f"with no value in column '{keys.unit}'", warn=True)
    if keys.time is not None:
        sieve.present(columns.read("time", keys.time), columns.times(sieve.rows))
        if keys.unit is not None:
            columns.refuse_repeats(sieve.rows, columns.times(sieve.rows))
    for expression in (*actions, *states.values(), *own.values()):
        sieve.present(expression, columns.cells(expression, sieve.rows))
    used = sieve.rows
    if not len(used):
        reasons = "; ".join(f"{counted(n, 'row')} {reason}" for reason, n in sieve.dropped)
        raise DataError(f"No row of {table.source} is left to use{': ' * bool(reasons)}{reasons}.")

    state = np.zeros(len(used), np.int64)
    for name, expression in states.items():
        state += space.strides[name] * _places(columns, expression, used, name, space.grids[name])
    profile = np.zeros(len(used), np.int64)
    for action in actions:
        profile = profile * len(space.actions) + _actions(columns, action, used, space.actions)
    codes, units = None, ()
    if keys.unit is not None:
        codes, present = pd.factorize(columns.units[0][used])
        units = tuple(columns.units[1][k] for k in present)
    rows = Rows(
        space=space,
        state=state,
        action=profile,
        weight=np.ones(len(used)) if keys.weight is None else _weights(columns, weight, used),
        unit=codes,
        units=units,
        time=None if keys.time is None else columns.times(used).astype(np.int64),
        line=table.lines[used],
        noun=table.noun,
        measured={name: _measured(columns, part, used) for name, part in model.measurements.items()}
        | {name: columns.numbers(source, used) for name, source in own.items()},
    )
    panel = Panel(rows, table.source, table.checksum, tuple(sieve.dropped), tuple(sieve.warnings))
    return replace(panel, warnings=panel.warnings + tally(rows, model).warnings)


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
    unit, period, action = layout(space)
    named = list(space.action_columns(action, np.zeros(1, int)))
    defaults: dict[str, Any] = {"action": named if space.players else action}
    if set(table.names) - extras == {unit, period, *named, *space.grids} and not (
        "action" in in_model and _applies(table, in_model)
    ):
        weight = {"weight": "weight"} if "weight" in set(table.names) - set(space.grids) else {}
        in_model, defaults = {}, defaults | {"unit": unit, "time": period, **weight}
    keys = {**defaults, **in_model, **given}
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
        self.columns, self.rows = columns, np.arange(len(columns.table))
        self.dropped: list[tuple[str, int]] = []
        self.warnings: list[str] = []

    def drop(self, unwanted: Mask, reason: str, warn: bool = False) -> None:
        gone, self.rows = self.rows[unwanted], self.rows[~unwanted]
        if len(gone):
            self.dropped.append((reason, len(gone)))
        if len(gone) and warn:
            lines = listing(map(self.columns.table.at, gone[:5]))
            more = f" and {len(gone) - 5:,} more" * (len(gone) > 5)
            self.warnings.append(f"Left out {counted(len(gone), 'row')} {reason}: {lines}{more}.")

    def present(self, expression: Expression, cells: Cells) -> None:
        for reason, rows in self.columns.why_missing(expression, self.rows[pd.isna(cells)]).items():
            self.drop(np.isin(self.rows, rows), reason, warn=True)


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


def _others(wrong: Indices) -> str:
    return f" The same goes for {counted(len(wrong) - 1, 'more row')}." * (len(wrong) > 1)


def _places(columns: Columns, source: Expression, rows: Indices, name: str, grid: Grid) -> Indices:
    cells = columns.cells(source, rows) if grid.text else columns.numbers(source, rows)
    places = grid.locate(cells)
    if len(wrong := np.flatnonzero(places < 0)):
        table = name.partition("[")[0]
        remedy = f"Widen [states.{table}], or bin or cap it under 'columns', as with min(...)."
        if name == "t":
            remedy = "'t' counts from 0 up to the horizon: set it under 'columns', as 'age - 16'."
        raise DataError(
            f"{columns.blame(source, rows[wrong[0]])} puts '{name}' at {label(cells[wrong[0]])}, "
            f"but its values are {grid}.{_others(wrong)} {remedy}"
        )
    return places


def _actions(
    columns: Columns, source: Expression, rows: Indices, names: tuple[str, ...]
) -> Indices:
    codes, distinct = pd.factorize(columns.cells(source, rows))
    numbers = {str(k): k for k in range(len(names))}
    by_name = {name.strip().casefold(): k for k, name in enumerate(names)}
    words = [label(word).casefold().removesuffix(".0") for word in distinct]
    # Actions may be named "1" and "2". Then a number is a name, and never also a position.
    known = by_name if by_name.keys() & numbers.keys() else numbers | by_name
    actions = np.array([known.get(word, -1) for word in words])[codes]
    if len(wrong := np.flatnonzero(actions < 0)):
        hint = suggestion(label(distinct[codes[wrong[0]]]), names)
        raise DataError(
            f"{columns.blame(source, rows[wrong[0]])} is not an action.{_others(wrong)} {hint} "
            f"Numbers count from 0, in that order."
        )
    return actions


def measure(table: Table, rows: Rows, source: str) -> Floats:
    """An expression in a table's columns, in the rows of a panel that was read from it."""
    columns, used = Columns(table, None, None, ()), pd.Index(table.lines).get_indexer(rows.line)
    expression = columns.read("measured", source)
    values = columns.numbers(expression, used)
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise DataError(f"{columns.blame(expression, used[k])} is not a finite number.")
    return values
