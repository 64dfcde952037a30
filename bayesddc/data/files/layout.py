"""Where the table is among a page's rows: below any titles, and above any notes."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.spelling import folded
from bayesddc.data.table import Table
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Mask

HEAD, _TAIL = 300, 50  # the rows in which the header is sought, and the notes


def filled(row: Sequence[object]) -> int:
    """How many cells hold something."""
    return sum(bool(str(cell).strip()) for cell in row)


def named(row: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the names that the model may want are in a row."""
    return len({folded(cell) for cell in row}.intersection(wanted))


def header_of(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The first row with the most wanted names, among those that are at least half full."""
    usual = np.median([filled(row) for row in rows if filled(row)] or [0])
    marks = [(2 * filled(row) > usual, named(row, wanted)) for row in rows]
    return marks.index(max(marks))


def is_note(row: Sequence[object], width: int, apart: bool) -> bool:
    """Whether a row at the foot is prose. It is ``apart`` if an empty row comes before it."""
    first = next((str(cell) for cell in row if str(cell).strip()), "")
    remark = re.match(r"\s*(#|\*|\(|[^\W\d][\w ]*:(\s|$))", first)
    return filled(row) < width and bool(
        filled(row) == 1 or remark or (apart and 2 * filled(row) <= width)
    )


def _throughout(frame: pd.DataFrame, holds: Callable[[Any, str], Any]) -> Mask:
    """The rows in which something holds of every cell, given its column's name."""
    rows = np.ones(len(frame), bool)
    for name, column in sorted(frame.items(), key=lambda one: _distinct(one[1])):
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows &= np.asarray(holds(column.cat.categories, name))[column.array.codes]
        else:
            rows[rows] = holds(column[rows], name)
        if not rows.any():
            break
    return rows


def _distinct(column: pd.Series) -> int:
    return len(getattr(column.dtype, "categories", column))


def without_margins(table: Table, titles: Sequence[Sequence[str]], header: int) -> Table:
    """A table of text without its empty rows, its notes, or a header that comes again."""
    frame, width = table.frame, filled(table.names)
    empty = _throughout(frame, lambda words, name: words.str.strip() == "")
    again = _throughout(frame, lambda words, name: words.str.strip() == name)
    gone, notes = empty | again, 0
    last = len(table) - np.argmax(~gone[::-1]) if len(table) else 0
    foot = [row for row in range(max(last - _TAIL, 0), last) if not gone[row]]
    for k in reversed(range(1, len(foot))):
        lines = table.lines[foot[k - 1 :]]
        gaps = np.flatnonzero(np.diff(lines) > 1)
        apart = bool(len(gaps) and gaps[0] == 0)
        if not is_note(frame.iloc[foot[k]].tolist(), width, apart):
            break
        gone[foot[k]], notes = True, notes + 1
    if notes:
        text = " ".join(frame.iloc[foot[-notes]].tolist()).strip()[:60]
        table.tell(
            f"Left out {counted(notes, 'row')} below the table as notes, from "
            f"{table.at(foot[-notes])}: {text!r}.",
            warn=True,
        )
    if above := [row for row in titles if filled(row)]:
        fact = f"The header is {table.noun} {header}, below {counted(len(above), 'row')} of titles"
        doubt = width > 1 and sum(filled(row) >= width for row in above) > 1
        table.tell(fact + ", which look like data." * doubt, warn=doubt)
    for rows, what in ((empty, "empty row"), (again & ~empty, "repeated header")):
        if rows.any():
            table.tell(f"Skipped {counted(int(rows.sum()), what)}")
    if gone.all():
        raise DataError(f"{table.source} has no rows of data under a header.")
    if not gone.any():
        return table
    return replace(table, frame=frame[~gone].reset_index(drop=True), lines=table.lines[~gone])
