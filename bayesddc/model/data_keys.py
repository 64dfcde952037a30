"""The table ``[data]``, as far as it can be checked without the data."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bayesddc import datasets
from bayesddc.errors import counted, listing, suggestion
from bayesddc.model.language.expression import FUNCTIONS, parse
from bayesddc.model.schema import DataTable, Mistakes
from bayesddc.model.states.space import Space

DATA_FUNCTIONS = {
    **FUNCTIONS,
    "lag": (1, 1),
    "year": (1, 1),
    "bin": (2, math.inf),
    "quantile_bin": (2, 2),
}


def _check_columns(key: str, source: Any, players: Sequence[str], mistakes: Mistakes) -> None:
    """Check that a key gives a column for each of some players or, with none, a single column."""
    if not players:
        if isinstance(source, list) or (key == "data.action" and not isinstance(source, str)):
            mistakes.add(
                key, "Give one column. A list is for a game with a column for each player."
            )
    elif not isinstance(source, list) or len(source) != len(players):
        if isinstance(source, dict):
            held = "a table"
        else:
            held = counted(len(source) if isinstance(source, list) else 1, "column")
        mistakes.add(
            key,
            f"It has {held} for {counted(len(players), 'player')}. Give a list with one for each, "
            f"in the order {listing(players, 20)}; or, if each has its own row, name the column "
            "'player'.",
        )
    elif twice := [c for c in source if source.count(c) > 1 and str(c)[:1].isalpha()]:
        mistakes.add(key, f"'{twice[0]}' is listed for two players. Give each its own column.")


def read_data_table(
    keys: Mapping[str, Any], space: Space, mistakes: Mistakes, unchecked: Collection[str] = ()
) -> DataTable:
    """Check as much of ``[data]`` as can be checked without the data.

    ``columns`` may also name whatever is in ``unchecked``: traits, and states that have a mistake.
    """
    table, _ = mistakes.read(DataTable, "data", keys)
    states = [*space.grids, *space.per_player, *unchecked]
    # In long form each player has its own row, and so no column of its own.
    with_columns = space.players if table.player is None else ()
    if table.player is not None and not space.players:
        mistakes.add("data.player", "It is for a game. For who chose, give 'unit'.")
    if table.action is not None:
        _check_columns("data.action", table.action, with_columns, mistakes)
    if table.file is not None and table.dataset is not None:
        mistakes.add("data", "Give 'file' or 'dataset', not both.")
    if table.dataset is not None and table.dataset not in datasets.NAMES:
        hint = suggestion(table.dataset, datasets.NAMES)
        mistakes.add("data.dataset", f"Unknown data set '{table.dataset}'. {hint}")
    for name, source in table.columns.items():
        if name in states and name not in unchecked:
            players = with_columns if name in space.per_player else ()
            _check_columns(f"data.columns.{name}", source, players, mistakes)
        if name not in states:
            mistakes.add("data.columns", f"'{name}' is not a state. {suggestion(name, states)}")
    if table.keep is not None:
        with mistakes.at("data.keep"):
            parse(table.keep, DATA_FUNCTIONS)
    return table
