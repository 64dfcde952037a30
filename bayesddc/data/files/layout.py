"""Where the table is among a page's rows: below any titles, and above any notes."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.spelling import folded
from bayesddc.data.table import Table
from bayesddc.errors import DataError, Note, counted
from bayesddc.kernels.jit import Mask

HEAD_ROWS = 300  # in which the header is sought
_FOOT_ROWS = 50  # in which notes are sought


def count_filled(row: Sequence[object]) -> int:
    """How many of a row's cells hold something."""
    return sum(bool(str(cell).strip()) for cell in row)


def count_wanted(row: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the folded names that the model may want are in a row."""
    return len({folded(cell) for cell in row}.intersection(wanted))


def header_of(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The first row with the most wanted names, among those that are at least half full."""
    usual = np.median([count_filled(row) for row in rows if count_filled(row)] or [0])
    scores = [(2 * count_filled(row) > usual, count_wanted(row, wanted)) for row in rows]
    return scores.index(max(scores))


def is_note(row: Sequence[object], width: float, apart: bool) -> bool:
    """Whether a row at the foot of a table of some ``width`` is prose.

    It is ``apart`` if an empty row comes before it.
    """
    filled = count_filled(row)
    if filled >= width:
        return False
    first = next((str(cell) for cell in row if str(cell).strip()), "")
    like_remark = re.match(r"\s*(#|\*|\(|[^\W\d][\w ]*:(\s|$))", first) is not None
    return filled == 1 or like_remark or (apart and 2 * filled <= width)


def _rows_where_all(frame: pd.DataFrame, test: Callable[[Any, str], Any]) -> Mask:
    """The rows in which every cell passes a test, given some words and their column's name."""
    rows = np.ones(len(frame), bool)
    # The columns with the fewest distinct words go first, as they are the cheapest to test.
    for name, column in sorted(frame.items(), key=lambda item: _word_count(item[1])):
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows &= np.asarray(test(column.cat.categories, name))[column.array.codes]
        else:
            rows[rows] = test(column[rows], name)
        if not rows.any():
            break
    return rows


def _word_count(column: pd.Series) -> int:
    return len(getattr(column.dtype, "categories", column))


def _footnotes(table: Table, skipped: Mask) -> list[int]:
    """The rows of prose at the foot of a table, in order, among those not ``skipped`` already."""
    end = len(table) - np.argmax(~skipped[::-1]) if len(table) else 0
    foot = [row for row in range(max(end - _FOOT_ROWS, 0), end) if not skipped[row]]
    width = count_filled(table.names)
    notes: list[int] = []
    for k in reversed(range(1, len(foot))):
        apart = bool(table.lines[foot[k]] - table.lines[foot[k - 1]] > 1)
        if not is_note(table.frame.iloc[foot[k]].tolist(), width, apart):
            break
        notes.insert(0, foot[k])
    return notes


def _tell_of_titles(table: Table, titles: Sequence[Sequence[str]], header: int) -> None:
    """Record the rows above the header, with a warning if they are as wide as the data."""
    titles = [row for row in titles if count_filled(row)]
    if not titles:
        return
    width = count_filled(table.names)
    fact = f"The header is {table.noun} {header}, below {counted(len(titles), 'row')} of titles"
    if width > 1 and sum(count_filled(row) >= width for row in titles) > 1:
        table.warn(Note("data_above_header", f"{fact}, which look like data."))
    else:
        table.tell(fact)


def without_margins(table: Table, titles: Sequence[Sequence[str]], header: int) -> Table:
    """A table of text without its empty rows, its notes, or a header that comes again.

    ``titles`` are the rows that came above the header, and ``header`` is the header's line.
    """
    frame = table.frame
    empty = _rows_where_all(frame, lambda words, name: words.str.strip() == "")
    header_again = _rows_where_all(frame, lambda words, name: words.str.strip() == name)
    skipped = empty | header_again
    if notes := _footnotes(table, skipped):
        skipped[notes] = True
        start = " ".join(frame.iloc[notes[0]].tolist()).strip()[:60]
        text = (
            f"Left out {counted(len(notes), 'row')} below the table as notes, from "
            f"{table.at(notes[0])}: {start!r}."
        )
        table.warn(Note("footnotes_left_out", text))
    _tell_of_titles(table, titles, header)
    for rows, noun in ((empty, "empty row"), (header_again & ~empty, "repeated header")):
        if rows.any():
            table.tell(f"Skipped {counted(int(rows.sum()), noun)}")
    if skipped.all():
        raise DataError(f"{table.source} has no rows of data under a header.")
    if not skipped.any():
        return table
    return replace(table, frame=frame[~skipped].reset_index(drop=True), lines=table.lines[~skipped])
