"""Which action a column's word or number means."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns
from bayesddc.data.panel import downcast
from bayesddc.data.spelling import MISSING, folded, truths
from bayesddc.errors import DataError, counted, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.language.expression import Expression
from bayesddc.model.states.grid import Cells, label

ABSENT, UNKNOWN = -2, -1


def _places(known: dict[str, int]) -> Callable[[Cells], Indices]:
    def place(cell: object) -> int:
        word = "" if cell is None else folded(label(cell)).removesuffix(".0")
        return known.get(word, ABSENT if word in MISSING else UNKNOWN)

    return lambda cells: np.array([place(cell) for cell in cells])


def actions_in(
    columns: Columns, source: Expression, rows: Indices, names: tuple[str, ...]
) -> Indices:
    """Each row's place among the actions: by name, by a value label, by yes or no, or by number."""
    by_name = {folded(name): k for k, name in enumerate(names)}
    numbers = {str(k): k for k in range(len(names))}
    # Actions may be named "1" and "2". Then a number is a name, and never also a position.
    known = by_name if by_name.keys() & numbers.keys() else numbers | by_name
    if (name := source.bare) is None:
        return columns.mapped(source, rows, _places(known), names, distinct=True)
    table, coded = columns.table, columns.table.words(name)
    assert coded.codes is not None
    seen = coded.values[pd.unique(codes := coded.codes[rows])]
    words = {folded(word) for word in seen if word is not None} - (MISSING - by_name.keys())
    own = by_name.get(folded(name).partition("[")[0])
    if len(names) == 2 and not words & by_name.keys() and words and (truth := truths(words)):
        # Yes is the action that the column is named for, or that is itself a yes, or the second.
        answers = truths(set(by_name))
        yes = (
            own
            if own is not None
            else by_name[max(answers, key=answers.__getitem__)]
            if answers
            else 1
        )
        known = {word: yes if answer else 1 - yes for word, answer in truth.items()}
        table.tell(f"In '{name}', {max(truth, key=truth.__getitem__)} means '{names[yes]}'")
    elif not words & by_name.keys():
        if labels := table.value_labels(name):
            code, word = next(iter(labels.items()))
            table.tell(
                f"The value labels of '{name}', such as '{word}' for {label(code)}, are not the "
                f"actions' names, so its numbers are used: 0 is '{names[0]}', and so on.",
                warn=True,
            )
        if own == 0 and len(names) == 2:
            table.tell(
                f"In column '{name}', 1 means '{names[1]}', since numbers count the actions from "
                f"0. If it means '{names[0]}', write action = \"1 - {name}\".",
                warn=True,
            )
        return columns.mapped(source, rows, _places(known), (), distinct=True)
    return downcast(_places(known)(coded.values))[codes]


def refuse_action(
    columns: Columns, source: Expression, wrong: Indices, names: tuple[str, ...]
) -> None:
    """Name the first of some rows whose action is unknown."""
    word = label(columns.cells(source, wrong[:1], names)[0])
    others = f" The same goes for {counted(len(wrong) - 1, 'more row')}." * (len(wrong) > 1)
    raise DataError(
        f"{columns.blame(source, wrong[0])} is not an action.{others} {suggestion(word, names)} "
        "Numbers count from 0, in that order."
    )
