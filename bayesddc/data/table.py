"""A user's rows, from a file or a frame, each with the line by which a message names it."""

import csv
import hashlib
import io
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesddc import datasets
from bayesddc.errors import DataError, InputError, counted
from bayesddc.kernels.jit import Indices
from bayesddc.model.described import Described
from bayesddc.model.grid import Cells, label

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name. ``lines`` are a file's lines, or a frame's rows, as ``noun`` says."""

    frame: pd.DataFrame
    lines: Indices
    noun: str
    source: str
    checksum: str

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return list(self.frame.columns)

    def at(self, row: int) -> str:
        """The words 'line 5'."""
        return f"{self.noun} {self.lines[row]}"

    def _series(self, name: str) -> pd.Series:
        if self.names.count(name) > 1:
            raise DataError(f"{self.source} has two columns named '{name}'. Rename one.")
        return self.frame[name]

    def text(self, name: str) -> Cells:
        """A column as trimmed text, with None in empty cells."""
        codes, words = self._words(name)
        return words[codes]

    def _words(self, name: str) -> tuple[Indices, Cells]:
        codes, distinct = pd.factorize(self._series(name))
        words = [label(value, 17).strip() or None for value in distinct]
        return codes, np.array([*words, None], dtype=object)

    def cells(self, name: str, meant: Collection[str] = ()) -> Cells:
        """A column as numbers if it holds nothing else, and otherwise as text.

        'NA' and its like are missing values, unless they are among the words that are ``meant``.
        """
        series = self._series(name)
        if pd.api.types.is_numeric_dtype(series) or pd.api.types.is_bool_dtype(series):
            return series.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(series.dtype, pd.PeriodDtype):
            return np.where(series.isna(), np.nan, series.array.asi8)
        codes, words = self._words(name)
        words[[word in _MISSING and word not in meant for word in words]] = None
        truth = {"true": "1", "false": "0"}
        plain = [word if word in meant else truth.get(str(word).lower(), word) for word in words]
        numbers = np.asarray(pd.to_numeric(np.array(plain, object), errors="coerce"), dtype=float)
        numeric = (np.isnan(numbers) == pd.isna(words)).all() and not set(meant) & set(words)
        return (numbers if numeric else words)[codes]


def from_frame(frame: pd.DataFrame, source: str = "the data frame") -> Table:
    """A frame's rows, named by its index if that is distinct integers, or else by position."""
    numbered = pd.api.types.is_integer_dtype(frame.index) and frame.index.is_unique
    lines = frame.index.to_numpy(np.int64) if numbered else np.arange(len(frame))
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(
        columns=lambda c: str(c).strip()
    )
    hashes = pd.util.hash_pandas_object(frame.astype(str), index=False).to_numpy()
    return Table(frame, lines, "row", source, hashlib.sha256(hashes.tobytes()).hexdigest())


def from_file(path: Path) -> Table:
    """A CSV file's rows. The header is line 1, and fields may be split by tabs or semicolons."""
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except OSError as error:
        raise DataError(f"Cannot read the data file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise DataError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as CSV in UTF-8, or read it "
            "with pandas and pass the frame."
        ) from None
    heading = text.lstrip()[:100_000].partition("\n")[0]
    delimiter = max(",\t;", key=heading.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=True
    )
    rows: list[list[str]] = []
    lines: list[int] = []
    line = 1
    try:
        for row in reader:
            if any(row) and (len(row) > 1 or row[0].strip()):
                if rows and len(row) != len(rows[0]):
                    raise DataError(
                        f"{path}, line {line}: there are {counted(len(row), 'field')}, but the "
                        f"header, in line {lines[0]}, has {len(rows[0])}. Mend one of them."
                    )
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{path}, line {line}: this is not valid CSV ({error}). Check its quotes."
        ) from None
    if len(rows) < 2:
        raise DataError(f"{path} has no rows of data under a header.")
    frame = pd.DataFrame(rows[1:], columns=[name.strip() for name in rows[0]], dtype=object)
    return Table(frame, np.array(lines[1:]), "line", path.name, hashlib.sha256(raw).hexdigest())


def table_for(data: pd.DataFrame | str | os.PathLike[str] | None, model: Described) -> Table:
    """The rows that are given, or else those that the model names."""
    keys = model._description.get("data", {})
    if isinstance(data, pd.DataFrame):
        rows = from_frame(data)
    elif isinstance(data, str | os.PathLike):
        rows = from_file(Path(data))
    elif data is not None:
        raise InputError(f"Data are a pandas DataFrame or a path, not a {type(data).__name__}.")
    elif "dataset" in keys:
        rows = from_frame(datasets.load(keys["dataset"]), f"the data set {keys['dataset']}")
    elif "file" in keys:
        rows = from_file((model._folder or Path()) / keys["file"])
    else:
        raise InputError("There are no data. Give them, or name a 'file' under the model's [data].")
    return rows
