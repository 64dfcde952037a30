"""Delimited text. Arrow reads a regular file; Python's reader takes the rest, and names a fault."""

import codecs
import csv
import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayesddc.data.files.encoding import encoding_of
from bayesddc.data.files.layout import HEAD, filled, header_of, is_note, named, without_margins
from bayesddc.data.panel import downcast
from bayesddc.data.table import Table
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Indices

_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
type Record = tuple[int, list[str]]  # with the line on which it starts


@dataclass(frozen=True)
class _Text:
    """A file, split in one way."""

    path: Path
    source: str
    encoding: str
    delimiter: str
    wanted: Collection[str]

    def records(self, skip: int = 0, strict: bool = True) -> Iterator[Record]:
        utf8 = codecs.lookup(self.encoding).name == "utf-8"
        with self.path.open(encoding="utf-8-sig" if utf8 else self.encoding, newline="") as file:
            lines = (line.rstrip("\x1a") for line in itertools.islice(file, skip, None))
            reader = csv.reader(
                lines, delimiter=self.delimiter, strict=strict, skipinitialspace=True
            )
            line = skip + 1
            try:
                for row in reader:
                    yield line, row
                    line = skip + reader.line_num + 1
            except csv.Error as error:
                if strict:
                    raise DataError(
                        f"{self.source}, line {line}: this is not valid CSV ({error}). Check its "
                        "quotes."
                    ) from None

    @cached_property
    def head(self) -> list[Record]:
        return list(itertools.islice(self.records(strict=False), HEAD)) or [(1, [])]

    @cached_property
    def start(self) -> int:
        return header_of([row for _, row in self.head], self.wanted)

    @property
    def header(self) -> list[str]:
        return self.head[self.start][1]

    @cached_property
    def body(self) -> list[list[str]]:
        return [row for _, row in self.head[self.start + 1 :] if filled(row)]

    @property
    def merit(self) -> tuple[int, bool, int]:
        """Spaces split a file only if that finds more of the model's names."""
        even = sum(abs(len(row) - len(self.header)) < 2 for row in self.body)
        split = len(self.header) > 1 and 2 * even >= len(self.body) and self.delimiter != " "
        return named(self.header, self.wanted), split, len(self.header) * split

    @cached_property
    def names(self) -> list[str]:
        """With a name for R's row names, or for what follows a last delimiter."""
        names = [name.strip() for name in self.header]
        if not self.body or any(len(row) != len(names) + 1 for row in self.body):
            return names
        if not any(row[-1].strip() for row in self.body):
            return [*names, ""]
        firsts = [row[0] for row in self.body]
        numbered = all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts) > 1
        return ["", *names] if numbered and self.delimiter in " \t" else names

    def quickly(self) -> tuple[pd.DataFrame, Indices] | None:
        """The rows, if each is one line with the header's number of fields."""
        if not self.body or self.delimiter == " ":
            return None
        first, places = self.head[self.start + 1][0], list(map(str, range(len(self.names))))
        # A varied column stays text, since a search for its repeats in each block would not pay.
        varied = [2 * len(set(cells)) > HEAD for cells in itertools.zip_longest(*self.body)]
        kinds = [pa.string() if one else pa.dictionary(pa.int32(), pa.string()) for one in varied]
        try:
            table = pyarrow.csv.read_csv(
                pa.OSFile(str(self.path)),
                pyarrow.csv.ReadOptions(
                    skip_rows=first - 1,
                    column_names=places,
                    encoding=self.encoding,
                    block_size=2**22,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict(zip(places, kinds, strict=False))),
            )
        except pa.ArrowInvalid:
            return None
        columns = {}
        for place in places:
            column, table = table[place], table.drop_columns(place)
            coded = pa.types.is_dictionary(column.type)
            column = column.combine_chunks() if coded else column
            for words in [column.dictionary] if coded else column.chunks:
                text = (words.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
                if any(sign in text for sign in b'"\r\n\x1a'):
                    return None
            columns[place] = column.to_pandas() if coded else pd.arrays.ArrowExtensionArray(column)
        pa.default_memory_pool().release_unused()
        frame = pd.DataFrame(columns, copy=False)
        return frame, downcast(np.arange(first, first + len(frame)))

    def slowly(self, notes: list[str]) -> tuple[pd.DataFrame, Indices]:
        """The rows, of which only notes at the foot may have another number of fields."""
        width, header = len(self.names), self.head[self.start][0]
        needed = len(self.names) - (self.names[-1:] == [""])
        rows, lines, odd = list[list[str]](), list[int](), None
        for line, row in itertools.islice(self.records(header - 1), 1, None):
            prose = len(row) != width and is_note(row[: width - 1] or row, width, False)
            if filled(row) and (len(row) < needed or filled(row[width:])):
                odd = odd or (line, len(row))
                apart = bool(rows) and not filled(rows[-1])
                if not ((prose and is_note(row, 2**30, False)) or is_note(row, width, apart)):
                    self._refuse(*odd)
                row = [self.delimiter.join(row)]
            elif odd and filled(row) and not is_note(row, width, not filled(rows[-1])):
                self._refuse(*odd)
            if not notes and any(
                self._swallows(cell) for cell in row if "\n" in cell or "\r" in cell
            ):
                notes.append(
                    f"{self.source}, line {line}: a quoted cell runs over lines that look like "
                    "rows, and those are not read as rows. Check its quotes."
                )
            rows.append((row + [""] * width)[:width])
            lines.append(line)
        return pd.DataFrame(rows, columns=range(width), dtype="str"), np.array(lines, int)

    def _swallows(self, cell: str) -> bool:
        return any(
            line.count(self.delimiter) >= len(self.names) - 1 for line in cell.splitlines()[1:]
        )

    def _refuse(self, line: int, fields: int) -> None:
        usual = Counter(map(len, self.body)).most_common(1)
        hint = " A number with a comma in it needs quotes." * (
            self.delimiter == "," and max(fields, *(size for size, _ in usual), 0) > len(self.names)
        )
        raise DataError(
            f"{self.source}, line {line}: there are {counted(fields, 'field')}, but the header, in "
            f"line {self.head[self.start][0]}, has {len(self.names)}. Mend one of them.{hint}"
        )


def read_text(path: Path, blank: Table, encoding: str | None, wanted: Collection[str]) -> Table:
    """Fill a blank table from a file. The ``wanted`` words help to find the header."""
    encoding = encoding_of(path, blank.source, encoding, wanted)
    splits = (_Text(path, blank.source, encoding, one, wanted) for one in _DELIMITERS)
    text = max(splits, key=lambda one: one.merit)
    if not filled(text.header):
        for _ in text.records():
            pass  # a fault in the quotes is the better message
        raise DataError(f"{blank.source} has no rows of data under a header.")
    blank.tell(f"Read as {encoding} text, split by {_DELIMITERS[text.delimiter]}")
    frame, lines = text.quickly() or text.slowly(blank.notes)
    frame.columns = pd.Index(text.names)
    table = replace(blank, frame=frame, lines=lines, noun="line", delimiter=text.delimiter)
    titles = [row for _, row in text.head[: text.start]]
    return without_margins(table, titles, text.head[text.start][0])
