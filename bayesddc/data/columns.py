"""A table's columns, and the expressions of ``[data]`` over them."""

import ast
import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesddc.data.panel import predecessors
from bayesddc.data.table import Table
from bayesddc.errors import DataError, InputError, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.data_keys import DATA_FUNCTIONS
from bayesddc.model.evaluate import RowError, Scope
from bayesddc.model.expression import Expression, parse
from bayesddc.model.grid import Cells, label


def expression_over(table: Table, source: object) -> Expression:
    """A column's name, whatever signs it holds, or else an expression."""
    if isinstance(source, str) and source.strip() in table.names:
        return Expression(source, ast.Name(source.strip()), (source.strip(),))
    return parse(source, DATA_FUNCTIONS)


def _lags(expression: Expression) -> bool:
    calls = [node.func for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    return any(isinstance(call, ast.Name) and call.id == "lag" for call in calls)


@dataclass(frozen=True, eq=False)
class Columns:
    """Evaluates expressions in chosen rows, and words their mistakes by column and line."""

    table: Table
    unit: str | None
    time: str | None
    meant: Collection[str]  # words that are values, even if they look like 'NA'
    _cells: dict[str, Cells] = field(default_factory=dict)

    def read(self, key: str, source: object) -> Expression:
        """The expression under a key of ``[data]``, if the table has its columns."""
        try:
            expression = expression_over(self.table, source)
            expression.require(self.table.names, "column")
        except InputError as error:
            raise DataError(f"{self.table.source}, for data.{key}: {error}") from None
        return expression

    def column(self, name: str, rows: Indices) -> Cells:
        """One column's cells."""
        if name not in self._cells:
            self._cells[name] = self.table.cells(name, self.meant)
        cells = self._cells[name][rows]
        for k in np.flatnonzero(np.isinf(cells))[:1] if cells.dtype != object else ():
            raise RowError(int(rows[k]), name, "is infinite.")
        return cells

    def cells(self, expression: Expression, rows: Indices) -> Cells:
        """Numbers or text."""
        return self._evaluate(expression, rows, numbers=False)

    def numbers(self, expression: Expression, rows: Indices) -> Floats:
        """Numbers, with NaN for missing."""
        return self._evaluate(expression, rows, numbers=True)

    def _evaluate(self, expression: Expression, rows: Indices, numbers: bool) -> Cells:
        scope = Scope(self.column, earlier=lambda: self._earlier)
        try:
            return scope.term(expression, rows).offset if numbers else scope.cells(expression, rows)
        except RowError as error:
            place = f"Column '{error.subject}', {self.table.at(error.row)}"
            raise DataError(
                f"{place}: the cell {error.complaint} Correct it, or empty it."
            ) from None
        except InputError as error:
            raise DataError(str(error)) from None

    def absent_words(self, expression: Expression) -> list[str]:
        """A warning for each word that a column is compared with, and never holds."""
        notes = []
        for node in ast.walk(expression.tree):
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            words = [
                s.value for s in sides if isinstance(s, ast.Constant) and isinstance(s.value, str)
            ]
            for word, name in itertools.product(
                words, (s.id for s in sides if isinstance(s, ast.Name))
            ):
                if word not in (held := dict.fromkeys(filter(None, self.table.text(name)))):
                    notes.append(f"Column '{name}' never holds '{word}'. {suggestion(word, held)}")
        return notes

    def blame(self, expression: Expression, row: int) -> str:
        """The words "Column 'hours', line 5: 4200"."""
        names = listing(f"'{name}'" for name in expression.names)
        cells = listing(label(self.column(name, np.array([row]))[0]) for name in expression.names)
        if isinstance(expression.tree, ast.Name):
            return f"Column {names}, {self.table.at(row)}: {cells}"
        start = f"Column{'s' * (len(expression.names) > 1)} {names}, " if names else ""
        return f"{start}{self.table.at(row)}: {expression.text}{f' at {cells}' * bool(names)}"

    def why_missing(self, expression: Expression, rows: Indices) -> dict[str, Indices]:
        """Rows in which an expression has no value, by reason. With no good reason, an error."""
        reasons = {}
        for name in expression.names:
            empty = pd.isna(self.column(name, rows))
            reasons[f"with no value in column '{name}'"], rows = rows[empty], rows[~empty]
        if _lags(expression):
            reasons[f"with no previous period's value for {expression.text}"] = rows
        elif len(rows):
            raise DataError(
                f"{self.blame(expression, rows[0])} is not a number. Correct the row, or leave it "
                "out with 'keep'."
            )
        return {reason: some for reason, some in reasons.items() if len(some)}

    @functools.cached_property
    def units(self) -> tuple[Indices, list[str]]:
        """Each row's unit as a number, -1 if it has none, and the units' names."""
        assert self.unit is not None
        if self.unit.strip() not in self.table.names:
            hint = suggestion(self.unit, self.table.names)
            raise DataError(
                f"{self.table.source}, for data.unit: Unknown column '{self.unit}'. {hint}"
            )
        # As text, since long identifiers lose digits as numbers.
        words, cells = self.table.text(self.unit.strip()), self.table.cells(self.unit.strip())
        if cells.dtype != object:
            words[np.isnan(cells)] = None
        codes, names = pd.factorize(words)
        return codes, list(names)

    def times(self, rows: Indices) -> Floats:
        """Each row's period, or NaN."""
        expression = self.read("time", self.time)
        if _lags(expression):
            raise DataError("data.time cannot use lag(), which needs the time itself.")
        try:
            times = self.numbers(expression, rows)
        except DataError as error:
            raise DataError(f"{error} If it is a date, number the periods instead.") from None
        for k in np.flatnonzero(~np.isnan(times) & ~((times % 1 == 0) & (abs(times) < 2**53)))[:1]:
            raise DataError(
                f"{self.blame(expression, rows[k])} is not a whole number. Periods count in steps "
                "of 1, as in '4 * year + quarter'."
            )
        return times

    def refuse_repeats(self, rows: Indices, times: Floats) -> None:
        """Refuse a unit that appears twice in one period."""
        codes, names = self.units
        order = np.lexsort((times, codes[rows]))
        same = (np.diff(codes[rows][order]) == 0) & (np.diff(times[order]) == 0)
        for k in np.flatnonzero(same & (codes[rows][order][1:] >= 0))[:1]:
            one, two = rows[order[k]], rows[order[k + 1]]
            raise DataError(
                f"Columns '{self.unit}' and '{self.time}', {self.table.at(two)}: "
                f"'{names[codes[one]]}' is in period {label(times[order[k]])} again, as in "
                f"{self.table.at(one)}. A unit has one row a period: remove one, or correct it."
            )

    @functools.cached_property
    def _earlier(self) -> Indices:
        if self.unit is None or self.time is None:
            raise DataError(
                "lag() needs to know each row's unit and period. Give 'unit' and 'time'."
            )
        rows = np.arange(len(self.table))
        times = self.times(rows)
        self.refuse_repeats(rows, times)
        return predecessors(self.units[0], times)
