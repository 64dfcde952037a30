"""A game's data with a row for each player, turned into a row for each market and period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns, expression_over
from bayesddc.data.spelling import folded
from bayesddc.data.table import Table
from bayesddc.errors import DataError, counted, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.language.expression import renamed
from bayesddc.model.schema import DataTable
from bayesddc.model.states.space import Space


def _player_rows(columns: Columns, keys: DataTable, players: tuple[str, ...]) -> Indices:
    """For each market in each period, each player's row, or -1."""
    table, rows = columns.table, np.arange(len(columns.table))
    if keys.time is None and keys.unit is None:
        raise DataError(
            "data.player: Give 'unit' and 'time' too, which say whose rows go together."
        )
    names, codes = table.words(columns.require("player", str(keys.player)))
    places = {folded(name): k for k, name in enumerate(players)}
    who = np.array([places.get(folded(name), -1) for name in names])[codes]
    for k in np.flatnonzero(who < 0)[:1]:
        name = table.text(str(keys.player))[k] or "an empty cell"
        raise DataError(
            f"Column '{keys.player}', {table.at(k)}: {name} is not a player. "
            f"{suggestion(name, players)}"
        )
    unit = columns.units[0] if keys.unit else 0 * rows
    time = columns.times(rows) if keys.time else 0.0 * rows
    for k in np.flatnonzero((unit < 0) | np.isnan(time))[:1]:
        raise DataError(
            f"{table.source}, {table.at(k)}: with no unit or no period, this row belongs to no "
            "market. Fill it in, or remove it."
        )
    market = pd.factorize(
        unit.astype(np.int64) * len(rows) + pd.factorize(time)[0].astype(np.int64)
    )[0]
    player_rows = np.full((market.max() + 1, len(players)), -1)
    player_rows[market, who] = rows
    for k in np.flatnonzero(player_rows[market, who] != rows)[:1]:
        raise DataError(
            f"Column '{keys.player}', {table.at(player_rows[market[k], who[k]])}: "
            f"'{players[who[k]]}' "
            "has "
            f"a second row for the market and period of {table.at(k)}. Remove one."
        )
    return player_rows


def widened(
    columns: Columns, keys: DataTable, space: Space, shared: list[str]
) -> tuple[Table, DataTable]:
    """The wide table, whose columns are named as ``active[a]``, and the keys that read it.

    The ``shared`` states and traits must be the same in all of a market's rows.
    """
    table, player_rows = columns.table, _player_rows(columns, keys, space.players)
    first = np.where(player_rows < 0, len(table), player_rows).min(axis=1)
    wide, labels = {}, {}

    def copy(name: str, new: str, rows: Indices) -> None:
        series = table.frame[table.find(name)].reset_index(drop=True)
        series = series.astype(object) if series.dtype == bool else series
        wide[new], labels[new] = series.reindex(rows).array, table.value_labels(name)

    def each(key: str, source: Any) -> list[str]:
        expression = columns.read(key, source)
        bare = expression.names and expression_over(table, source).text.strip() in table.names
        for name in expression.names:
            for player, rows in zip(space.players, player_rows.T, strict=True):
                copy(name, f"{name}[{player}]", rows)
        text = f"`{expression.names[0]}`" if bare else expression.text
        return [
            renamed(text, {n: f"{n}[{who}]" for n in expression.names}) for who in space.players
        ]

    common = {"keep": keys.keep, "weight": keys.weight}
    common |= {f"columns.{name}": keys.columns.get(name, name) for name in shared}
    for key, source in common.items():
        for name in columns.read(key, source).names if source is not None else ():
            codes = pd.factorize(table.cells(name, columns.meant))[0]
            for m, p in np.argwhere(
                (player_rows >= 0) & (codes[player_rows] != codes[first, None])
            )[:1]:
                raise DataError(
                    f"Column '{name}', {table.at(player_rows[m, p])}: it differs from "
                    f"{table.at(first[m])}, "
                    f"in the same market and period, but data.{key} is the same for all players."
                )
            copy(name, name, first)
    for name in [
        *filter(None, [keys.unit]),
        *(columns.read("time", keys.time).names if keys.time else ()),
    ]:
        copy(name, name, first)
    own = {
        name: each(f"columns.{name}", keys.columns.get(name, name))
        for name in space.per_player
        if space.copies(name)[0] in space.grids
    }
    changes = {"action": each("action", keys.action), "columns": keys.columns | own}
    table.tell(
        f"Long form: {counted(len(table), 'row')} make {len(player_rows):,} of a market and a "
        "period"
    )
    joined = replace(table, frame=pd.DataFrame(wide), lines=table.lines[first], labels=labels)
    return joined, keys.model_copy(update=changes)
