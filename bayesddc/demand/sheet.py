"""A user's table as a model of demand reads it. It remembers which columns it used."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns
from bayesddc.data.spelling import MISSING, folded
from bayesddc.data.table import Table
from bayesddc.display.result import Displayed
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import Cells, Grid


@dataclass(frozen=True, eq=False, repr=False)
class DemandPanel(Displayed):
    """The data of a fit: ``source``, ``checksum``, ``observations`` and ``warnings``."""

    _used: Table
    _lines: tuple[str, ...]
    observations: int
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return self.observations

    @property
    def dropped(self) -> tuple[tuple[str, int], ...]:
        """The one reason for which rows are left out, with their number."""
        left = len(self._used) - self.observations
        return (("not meeting 'keep'", left),) if left else ()

    @property
    def source(self) -> str:
        """Where the rows came from."""
        return self._used.source

    @property
    def checksum(self) -> str:
        """The SHA-256 of the file, or of the frame's contents."""
        return self._used.checksum

    @property
    def reading(self) -> tuple[str, ...]:
        """How the file and its columns were understood."""
        return tuple(self._used.how)

    def to_frame(self) -> pd.DataFrame:
        """The columns that were read, with any rows that ``keep`` left out."""
        return self._used.frame.set_axis(pd.Index(self._used.lines, name=self._used.noun))

    def _table(self) -> pd.DataFrame:
        return self.to_frame().head()

    def _heading(self) -> list[str]:
        return list(self._lines)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Some of a table's rows, in some order."""

    columns: Columns
    rows: Indices
    texts: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, keys: Any, time: str, meant: Collection[str] = ()) -> Self:
        """The rows that meet the ``keep`` among the keys of ``[data]``."""
        sheet = cls(Columns(table, None, time, meant, keys), np.arange(len(table)))
        if (keep := keys.keep) is None:
            return sheet
        sheet.notes.extend(sheet.columns.absent_words(sheet.columns.read("keep", keep)))
        if not len(kept := np.flatnonzero(sheet.numbers("keep", keep, lambda k: ""))):
            raise DataError(f"No row of {table.source} meets data.keep, {keep}.")
        return sheet.take(kept)

    @property
    def table(self) -> Table:
        """All the rows."""
        return self.columns.table

    def take(self, places: Indices) -> Self:
        """Some of these rows."""
        return replace(self, rows=self.rows[places])

    def at(self, place: int) -> str:
        """The words 'sales.csv, line 5'."""
        return f"{self.table.source}, {self.table.at(self.rows[place])}"

    def cells(self, key: str, source: Any, where: Callable[[int], str] | None) -> Cells:
        """A column or an expression. A missing value is refused, if ``where`` can name its row."""
        expression = self.columns.read(key, source)
        cells = self.columns.cells(expression, self.rows)
        bad = pd.isna(cells) if cells.dtype == object else ~np.isfinite(cells)
        for k in np.flatnonzero(bad)[:1] if where else ():
            assert where is not None
            raise DataError(
                f"{self.at(k)}: '{expression.text}' has no finite value{where(k)}. Fill it in, or "
                "leave the row out with 'keep'."
            )
        return cells

    def numbers(self, key: str, source: Any, where: Callable[[int], str] | None) -> Floats:
        """The same, where text is a mistake."""
        self.cells(key, source, where)
        return self.columns.numbers(self.columns.read(key, source), self.rows)

    def words(self, key: str, name: str) -> Cells:
        """A column as text, with None in its empty cells."""
        self.texts.add(self.columns.require(key, name))
        words, codes = self.table.words(name)
        absent = MISSING - set(map(folded, self.columns.meant))
        words[[folded(word) in absent for word in words]] = None
        return words[codes][self.rows]

    def labels(self, key: str, name: str) -> tuple[Indices, Grid]:
        """Each row's place among a column's distinct values, and those as text."""
        codes, words = pd.factorize(self.words(key, name))
        for k in np.flatnonzero(codes < 0)[:1]:
            raise DataError(f"{self.at(k)}: column '{name}' is empty. Fill it in.")
        numbers = np.asarray(pd.to_numeric(words, errors="coerce"), dtype=float)
        order = np.lexsort((words.astype(str), numbers))
        return np.argsort(order)[codes], Grid(tuple(words[order]))

    def times(self) -> Indices:
        """Each row's period."""
        times = self.columns.times(self.rows)
        for k in np.flatnonzero(np.isnan(times))[:1]:
            raise DataError(f"{self.at(k)}: '{self.columns.time}' has no value. Fill it in.")
        return times.astype(np.int64)

    def panel(self, lines: list[str]) -> DemandPanel:
        """What has been read so far, with its numbers in one spelling."""
        table, labels = self.table, self.table.labels
        used = {table.find(n): own.take(slice(None)) for n, own in self.columns._cells.items()}
        for name in map(table.find, [*sorted(self.texts), *self.columns.worded]):
            used[name] = table.cells(name) if labels.get(name) else table.text(name)
        if left := len(table) - len(self.rows):
            lines = [*lines, f"Left out: {counted(left, 'row')}, not meeting 'keep'"]
        frame = pd.DataFrame({name: used[name] for name in table.names if name in used})
        own = {name: labels[name] for name in used if labels.get(name)}
        slim = replace(table, frame=frame, decimal=".", labels=own)
        return DemandPanel(slim, tuple(lines), len(self.rows), (*table.notes, *self.notes))


def distinct(columns: list[Any], size: int) -> tuple[Indices, Indices]:
    """A number for each distinct row of some columns, and the first row that has each."""
    codes = np.zeros(size, np.int64)
    for column in columns:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * (len(values) + 1) + own)[0]
    return codes, np.unique(codes, return_index=True)[1]
