"""Which action a column's word or number means."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns
from bayesddc.data.panel import downcast
from bayesddc.data.spelling import MISSING, folded, truth_values
from bayesddc.data.table import Table
from bayesddc.errors import DataError, Note, counted, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.language.expression import Expression
from bayesddc.model.states.grid import Cells, label

# In place of an index: a cell that is empty, and one that holds something that the model lacks.
ABSENT = -2
UNKNOWN = -1


def _locator(known: Mapping[str, int]) -> Callable[[Cells], Indices]:
    """A function from cells to actions, given the action that each folded word means."""

    def action(cell: object) -> int:
        word = "" if cell is None else folded(label(cell)).removesuffix(".0")
        return known.get(word, ABSENT if word in MISSING else UNKNOWN)

    return lambda cells: np.array([action(cell) for cell in cells])


def actions_in(
    columns: Columns, source: Expression, rows: Indices, names: tuple[str, ...]
) -> Indices:
    """Each row's index among the actions' ``names``, or ``ABSENT``, or ``UNKNOWN``.

    A cell may give its action by name, by a value label, by yes or no, or by number.
    """
    by_name = {folded(name): k for k, name in enumerate(names)}
    by_number = {str(k): k for k in range(len(names))}
    # Actions may be named "1" and "2". Then a number is a name, and never also a position.
    known = by_name if by_name.keys() & by_number.keys() else by_number | by_name
    column = source.bare
    if column is None:
        return columns.mapped(source, rows, _locator(known), names)
    table = columns.table
    coded = table.words(column)
    assert coded.codes is not None
    codes = coded.codes[rows]
    words = {folded(word) for word in coded.values[pd.unique(codes)] if word is not None}
    words -= MISSING - by_name.keys()
    if not words & by_name.keys():
        namesake = by_name.get(folded(column).partition("[")[0])
        truth = truth_values(words) if len(names) == 2 and words else {}
        if not truth:
            _warn_of_numbers(table, column, names, namesake)
            return columns.mapped(source, rows, _locator(known), ())
        yes = _action_for_yes(by_name) if namesake is None else namesake
        known = {word: yes if answer else 1 - yes for word, answer in truth.items()}
        table.tell(f"In '{column}', {max(truth, key=truth.__getitem__)} means '{names[yes]}'")
    return downcast(_locator(known)(coded.values))[codes]


def _action_for_yes(by_name: Mapping[str, int]) -> int:
    """Of two actions, the one whose own name is a yes, or else the second."""
    truth = truth_values(set(by_name))
    return by_name[max(truth, key=truth.__getitem__)] if truth else 1


def _warn_of_numbers(
    table: Table, column: str, names: tuple[str, ...], namesake: int | None
) -> None:
    """Warn if a column's numbers may mean other than the actions' positions.

    ``namesake`` is the action that the column is named for, if there is one.
    """
    if labels := table.value_labels(column):
        code, word = next(iter(labels.items()))
        text = (
            f"The value labels of '{column}', such as '{word}' for {label(code)}, are not the "
            f"actions' names, so its numbers are used: 0 is '{names[0]}', and so on."
        )
        table.warn(Note("value_labels_ignored", text))
    if namesake == 0 and len(names) == 2:
        text = (
            f"In column '{column}', 1 means '{names[1]}', since numbers count the actions from "
            f"0. If it means '{names[0]}', write action = \"1 - {column}\"."
        )
        table.warn(Note("ambiguous_action_coding", text))


def more_rows(count: int) -> str:
    """A sentence that counts further rows with the same mistake, or nothing if there are none."""
    return f" The same goes for {counted(count, 'more row')}." if count else ""


def refuse_action(
    columns: Columns, source: Expression, wrong: Indices, names: tuple[str, ...]
) -> None:
    """Raise an error that names the first of some rows whose action is unknown."""
    word = label(columns.cells(source, wrong[:1], names)[0])
    raise DataError(
        f"{columns.blame(source, wrong[0])} is not an action.{more_rows(len(wrong) - 1)} "
        f"{suggestion(word, names)} Numbers count from 0, in that order."
    )
