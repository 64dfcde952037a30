"""A user's table as a model of demand reads it. It remembers which columns it used."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesddc.data.columns import Columns
from bayesddc.data.table import Table
from bayesddc.display.result import Displayed
from bayesddc.errors import DataError, counted, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.grid import Cells, Grid


@dataclass(frozen=True, eq=False, repr=False)
class DemandPanel(Displayed):
    """The data of a fit: ``source``, ``checksum``, ``observations`` and ``warnings``."""

    _used: Table
    _lines: tuple[str, ...]
    observations: int
    warnings: tuple[str, ...]

    @property
    def source(self) -> str:
        """Where the rows came from."""
        return self._used.source

    @property
    def checksum(self) -> str:
        """The SHA-256 of the file, or of the frame's contents."""
        return self._used.checksum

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
    def of(cls, table: Table, keep: str | None, time: str, meant: Collection[str] = ()) -> Self:
        """The rows that meet ``keep``."""
        sheet = cls(Columns(table, None, time, meant), np.arange(len(table)))
        if keep is None:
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
        if name not in self.table.names:
            hint = suggestion(name, self.table.names)
            raise DataError(f"{self.table.source}, for data.{key}: Unknown column '{name}'. {hint}")
        self.texts.add(name)
        words = self.table.text(name)[self.rows]
        words[pd.isna(self.table.cells(name, self.columns.meant)[self.rows])] = None
        return words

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
        self.cells("time", self.columns.time, lambda k: "")
        return self.columns.times(self.rows).astype(np.int64)

    def panel(self, lines: list[str]) -> DemandPanel:
        """What has been read so far."""
        table, read = self.table, self.columns._cells
        used = {
            name: table.text(name) if name in self.texts else read[name]
            for name in table.names
            if name in self.texts or name in read
        }
        if left := len(table) - len(self.rows):
            lines = [*lines, f"Left out: {counted(left, 'row')}, not meeting 'keep'"]
        slim = replace(table, frame=pd.DataFrame(used))
        return DemandPanel(slim, tuple(lines), len(self.rows), tuple(self.notes))


def distinct(columns: list[Any], size: int) -> tuple[Indices, Indices]:
    """A number for each distinct row of some columns, and the first row that has each."""
    codes = np.zeros(size, np.int64)
    for column in columns:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * (len(values) + 1) + own)[0]
    return codes, np.unique(codes, return_index=True)[1]
