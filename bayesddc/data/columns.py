"""A table's columns, and the expressions of ``[data]`` over them."""

import ast
import functools
import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesddc.data import periods
from bayesddc.data.panel import BLOCK, in_order, predecessors
from bayesddc.data.spelling import MISSING, folded
from bayesddc.data.table import Coded, Table
from bayesddc.errors import DataError, InputError, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.data_keys import DATA_FUNCTIONS
from bayesddc.model.language.evaluate import RowError, Scope
from bayesddc.model.language.expression import Expression, parse
from bayesddc.model.schema import FileTable
from bayesddc.model.states.grid import Cells, label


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
    keys: FileTable = field(default_factory=FileTable)
    weight: str | None = None
    _cells: dict[str, Coded] = field(default_factory=dict)
    _known: dict[tuple[str, Any], object] = field(default_factory=dict)

    def read(self, key: str, source: object) -> Expression:
        """The expression under a key of ``[data]``, if the table has its columns."""
        try:
            expression = expression_over(self.table, source)
            expression.require(self.table.names, "column")
        except InputError as error:
            raise DataError(f"{self.table.source}, for data.{key}: {error}") from None
        return expression

    def require(self, key: str, name: str) -> str:
        """A column's name under a key of ``[data]``, if the table has it."""
        if name not in self.table.names:
            hint = suggestion(name, self.table.names)
            raise DataError(f"{self.table.source}, for data.{key}: Unknown column '{name}'. {hint}")
        return name

    def _once[T](self, key: tuple[str, Any], make: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]  # type: ignore[return-value]

    @property
    def worded(self) -> list[str]:
        """The columns that have been read as dates, or by their value labels."""
        keys = (key for key, found in self._known.items() if found is not None)
        return [name for kind, name in keys if kind in ("labels", "periods")]

    def _coded(self, name: str, words: Collection[str] = ()) -> Coded:
        """A column's value labels if any is one of the ``words``, and otherwise its own cells."""
        labels = self.table.value_labels(name).values()
        if labels and set(map(folded, labels)) & set(map(folded, words)):
            return self._once(("labels", name), lambda: self.table.words(name))
        if name not in self._cells:
            self._cells[name] = self.table.coded(name, self.meant)
        return self._cells[name]

    def column(self, name: str, rows: Indices, words: Collection[str] = ()) -> Cells:
        """One column's cells."""
        cells = self._coded(name, words).take(rows)
        for k in np.flatnonzero(np.isinf(cells))[:1] if cells.dtype != object else ():
            raise RowError(int(rows[k]), name, "is infinite.")
        return cells

    def cells(self, expression: Expression, rows: Indices, words: Collection[str] = ()) -> Cells:
        """Numbers or text. Value labels are used if they are among the ``words``."""
        return self._evaluate(expression, rows, False, words)

    def numbers(self, expression: Expression, rows: Indices) -> Floats:
        """Numbers, with NaN for missing."""
        return self._evaluate(expression, rows, True, ())

    def mapped(
        self,
        expression: Expression,
        rows: Indices,
        place: Callable[[Cells], Indices],
        words: Collection[str],
        distinct: bool,
    ) -> Indices:
        """A place for each row's cell. With ``distinct``, each is sought once a block."""
        places = np.empty(len(rows), np.int32)
        for start in range(0, len(rows), BLOCK):
            cells = self.cells(expression, rows[start : start + BLOCK], words)
            codes, cells = pd.factorize(cells, use_na_sentinel=False) if distinct else (..., cells)
            places[start : start + BLOCK] = place(cells)[codes]
        return places

    def _evaluate(
        self, expression: Expression, rows: Indices, numbers: bool, words: Collection[str]
    ) -> Cells:
        nodes = ast.walk(expression.tree)
        quoted = [
            n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)
        ]
        scope = Scope(
            functools.partial(self.column, words=[*words, *quoted]),
            earlier=lambda: self._earlier,
            functions={"bin": self._bin, "quantile_bin": self._quantile_bin, "year": self._year},
        )
        try:
            return scope.term(expression, rows).offset if numbers else scope.cells(expression, rows)
        except RowError as error:
            place = f"Column '{error.subject}', {self.table.at(error.row)}"
            raise DataError(
                f"{place}: the cell {error.complaint} Correct it, or empty it."
            ) from None
        except InputError as error:
            raise DataError(str(error)) from None

    def _bin(self, scope: Scope, arguments: list[ast.expr], rows: Indices) -> Floats:
        values, *edges = (scope.term(one, rows).offset for one in arguments)
        if any((high <= low).any() for low, high in itertools.pairwise(edges)):
            raise InputError("The edges of bin() must rise.")
        return sum(np.heaviside(values - edge, 1.0) for edge in edges) + np.zeros(len(rows))

    def _quantile_bin(self, scope: Scope, arguments: list[ast.expr], rows: Indices) -> Floats:
        source, count = arguments[0], getattr(arguments[1], "value", None)
        if not (isinstance(count, float) and count % 1 == 0 and 2 <= count <= 10_000):
            raise InputError("quantile_bin() takes a column and a whole number of bins, 2 or more.")

        def edges() -> Floats:
            values = scope.term(source, every := np.arange(len(self.table))).offset
            weights = self.numbers(self.read("weight", self.weight or 1), every)
            if not (used := np.isfinite(values) & (weights > 0)).any():
                raise InputError(f"quantile_bin() finds no value of {ast.unparse(source)}.")
            shares = np.arange(1, count) / count
            found = np.quantile(values[used], shares, weights=weights[used], method="inverted_cdf")
            if not np.diff(found, append=values[used].max()).all():
                raise InputError(
                    f"{ast.unparse(source)} has too many ties for {count:.0f} bins, and one would "
                    "be empty. Ask for fewer, or give the edges to bin()."
                )
            ends = listing(map(label, found), 20)
            self.table.tell(
                f"The {count:.0f} bins of {ast.unparse(source)} end at {ends} and the top"
            )
            return found

        values = scope.term(source, rows).offset
        return np.searchsorted(self._once((ast.dump(source), count), edges), values) + 0 * values

    def _year(self, scope: Scope, arguments: list[ast.expr], rows: Indices) -> Floats:
        name = getattr(arguments[0], "id", None)
        if name is None or self._periods(name) is None:
            raise InputError(
                "year() takes a column of dates, months or quarters, by its name alone."
            )
        return self._dated(name, rows, years=True)

    def _periods(self, name: str) -> tuple[periods.Periods, Cells, Indices] | None:
        """The periods of a column's distinct cells, unless it holds plain numbers."""

        def read() -> tuple[periods.Periods, Cells, Indices] | None:
            words, codes = self.table.words(name, labelled=False)
            assert codes is not None
            words[[folded(word) in MISSING for word in words]] = None
            try:
                found, own, numbers = None, self._coded(name), None
                if own.values.dtype != object and not self.keys.dates:
                    rows = np.zeros(len(words), int)
                    rows[codes] = np.arange(len(codes), dtype=np.int32)
                    numbers = np.where(pd.isna(words), np.nan, own.take(rows))
                    found = periods.from_numbers(numbers, self.keys.period)
                if numbers is None or (
                    found is None and not (numbers >= 13).any() and (numbers % 1 > 0).any()
                ):  # as 03.2010
                    found = periods.from_words(words, self.keys.dates, self.keys.period)
            except DataError as error:
                raise DataError(f"Column '{name}': {error}") from None
            if not (found and (found.how or self.keys.dates)):
                return None
            self.table.tell(f"'{name}' holds {found.how}")
            if found.doubt:
                self.table.tell(f"Column '{name}': {found.doubt}", warn=True)
            return found, words, codes

        return self._once(("periods", name), read)

    def _dated(self, name: str, rows: Indices, years: bool = False) -> Floats:
        found = self._periods(name)
        assert found is not None
        numbers, words, codes = found[0].years if years else found[0].numbers, *found[1:]
        for k in np.flatnonzero((np.isnan(numbers) & ~pd.isna(words))[codes[rows]])[:1]:
            raise DataError(
                f"Column '{name}', {self.table.at(rows[k])}: {words[codes[rows[k]]]} is no period "
                "spelt as the others are. Correct it, or give the spelling under [data], as "
                'dates = "%d/%m/%Y".'
            )
        return numbers[codes[rows]]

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
                if word not in (held := dict.fromkeys(filter(None, self.table.words(name).values))):
                    notes.append(f"Column '{name}' never holds '{word}'. {suggestion(word, held)}")
        return notes

    def blame(self, expression: Expression, row: int) -> str:
        """The words "Column 'hours', line 5: 4200"."""
        names = listing(f"'{name}'" for name in expression.names)
        shown = (self._coded(n, self.table.value_labels(n).values()) for n in expression.names)
        cells = listing(label(one.take(np.array([row]))[0]) for one in shown)
        if isinstance(expression.tree, ast.Name):
            return f"Column {names}, {self.table.at(row)}: {cells}"
        start = f"Column{'s' * (len(expression.names) > 1)} {names}, " if names else ""
        return f"{start}{self.table.at(row)}: {expression.text}{f' at {cells}' * bool(names)}"

    def why_missing(self, expression: Expression, rows: Indices) -> dict[str, Indices]:
        """Rows in which an expression has no value, by reason. With no good reason, an error."""
        reasons = {}
        for name in expression.names:
            empty = pd.isna(self.column(name, rows)) if len(rows) else rows > 0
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
        # As text, since long identifiers lose digits as numbers.
        words, codes = self.table.words(self.require("unit", self.unit), labelled=False)
        assert codes is not None
        names = words[:-1].tolist()
        lower = pc.utf8_lower(pa.array(names, pa.string()))
        if len(counts := lower.value_counts()) < len(names):
            twin = counts.field(0)[int(np.argmax(counts.field(1)))].as_py()
            alike = listing(f"'{name}'" for name in names if name.lower() == twin)
            self.table.tell(
                f"In '{self.unit}', {alike} differ only in letter case, and are taken to be "
                "separate units. If they are one, spell them alike.",
                warn=True,
            )
        absent = np.flatnonzero(pc.is_in(lower, pa.array(MISSING))).tolist()
        # Among names, 'NA' may be Namibia.
        if absent and np.isnan(pd.to_numeric(np.delete(words[:-1], absent), errors="coerce")).any():
            absent = [k for k in absent if names[k].startswith(".")]
        if absent:
            codes = np.where(np.isin(codes, absent), -1, codes)
        return codes, names

    def times(self, rows: Indices) -> Floats:
        """Each row's period, or NaN."""
        expression = self.read("time", self.time)
        if _lags(expression):
            raise DataError("data.time cannot use lag(), which needs the time itself.")
        if expression.bare and self._periods(expression.bare):
            return self._dated(expression.bare, rows)
        try:
            times = self.numbers(expression, rows)
        except DataError as error:
            remedy = 'If it is a date, give its spelling under [data], as dates = "%d/%m/%Y".'
            raise DataError(f"{error} {remedy}") from None
        for k in np.flatnonzero((np.floor(times) < times) | (times >= 2**53) | (times <= -(2**53)))[
            :1
        ]:
            raise DataError(
                f"{self.blame(expression, rows[k])} is not a whole number. Periods count in steps "
                "of 1, as in '4 * year + quarter'."
            )
        return times

    def refuse_repeats(self, rows: Indices, times: Floats) -> None:
        """Refuse a unit that appears twice in one period."""
        codes, names = self.units
        order, steps = in_order(own := codes[rows], times)
        for k in np.flatnonzero((steps == 0) & (own[order][1:] >= 0))[:1]:
            one, two = rows[order][k : k + 2]
            period = self.read("time", self.time).bare
            period = self.table.text(period)[one] if period else label(times[order][k])
            raise DataError(
                f"Columns '{self.unit}' and '{self.time}', {self.table.at(two)}: "
                f"'{names[codes[one]]}' is in period {period} again, as in "
                f"{self.table.at(one)}. A unit has one row a period: remove one, or correct it."
            )
        if (steps > 1).any() and not (steps == 1).any():
            self.table.tell(
                f"No unit has two periods in a row in '{self.time}', so there are no moves and no "
                'lags. If they are evenly spaced, count them one by one: as time = "year / 2" '
                'for numbers, or with period = "year" for dates.',
                warn=True,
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
