"""The files of Stata, Excel, Parquet, SPSS, SAS and R, through their established readers.

Every reader takes the file's ``path``, a ``blank`` table that holds its name and checksum, the
``sheet`` that the user named, if any, and the folded names that the model may have ``wanted``.
"""

import importlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesddc._compat.pandas import stata_columns
from bayesddc.data.files.layout import (
    HEAD_ROWS,
    count_filled,
    count_wanted,
    header_of,
    without_margins,
)
from bayesddc.data.table import Table, flattened
from bayesddc.errors import DataError, listing, suggestion
from bayesddc.limits import Limit

type Labels = Mapping[str, Mapping[Any, str]]


def check_bytes(size: int, source: str) -> None:
    """Refuse data that are too large, as stored or once unpacked."""
    Limit.DATA_BYTES.check(size, f"{source} takes {{}} bytes or more", "Keep fewer columns")


def _import_optional(package: str, blank: Table) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise DataError(
            f"Reading {blank.source} needs {package}, which comes with the extra 'formats'. In "
            'bayesddc\'s folder, run: pip install ".[formats]"'
        ) from None


def _with_frame(blank: Table, frame: pd.DataFrame, labels: Labels | None = None) -> Table:
    """A blank table, filled. Its rows count from 1, as the programs that write them show them."""
    return replace(
        blank, frame=flattened(frame), lines=1 + np.arange(len(frame)), labels=labels or {}
    )


def _chosen(scores: Mapping[str, int], given: str | None, noun: str, blank: Table) -> str:
    """The sheet or the frame that is ``given``, or else the one with the highest score.

    A score counts the model's names among the columns.
    """
    if given is not None and given not in scores:
        raise DataError(
            f"data.sheet: {blank.source} has no {noun} '{given}'. {suggestion(given, scores)}"
        )
    if not scores:
        raise DataError(f"{blank.source} holds no {noun} with data.")
    best = [given] if given else [name for name in scores if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"{blank.source} has more than one {noun} that could be meant: {listing(best)}. Name "
            f'one under [data], as sheet = "{best[0]}".'
        )
    if len(scores) > 1:
        blank.tell(f"The {noun} is '{best[0]}'")
    return best[0]


def stata(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read a Stata file. Value labels stay apart from the numbers, as they need not be distinct."""
    with pd.read_stata(
        path, iterator=True, convert_categoricals=False, convert_dates=False
    ) as file:
        frame = file.read()
        label_sets = file.value_labels()
        formats, names = stata_columns(file, frame.columns)
    for name, display_format in formats.items():
        # Stata's weeks, months and quarters are consecutive numbers already.
        if clock := re.match(r"%-?(td|d|tc|tC)", display_format):
            unit = "D" if "d" in clock[1] else "ms"
            frame[name] = pd.to_datetime(frame[name].astype(float), unit=unit, origin="1960-01-01")
    labels = {
        name: {int(k): v for k, v in label_sets[set_name].items()}
        for name, set_name in names.items()
        if set_name in label_sets
    }
    return _with_frame(blank, frame, labels)


def parquet(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read a Parquet file. Long whole numbers keep their digits beside missing ones."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns, blank.source)
        return _with_frame(blank, file.read().to_pandas(integer_object_nulls=True))


def spreadsheet(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read a workbook. Every cell becomes text, so that a sheet is read as a text file is."""
    from python_calamine import CalamineWorkbook

    def as_text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return str(cell).removesuffix(".0").replace(".", blank.decimal or ".")

    def rows_of(name: str, most: int | None = None) -> list[list[str]]:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)
        return [list(map(as_text, row)) for row in rows]

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        heads = {name: rows_of(name, HEAD_ROWS) for name in book.sheet_names}
        scores = {
            name: count_wanted(rows[header_of(rows, wanted)], wanted)
            for name, rows in heads.items()
            if any(map(count_filled, rows))
        }
        rows = rows_of(_chosen(scores, sheet, "sheet", blank))
    start = header_of(rows[:HEAD_ROWS], wanted)
    frame = pd.DataFrame(rows[start + 1 :], columns=[c.strip() for c in rows[start]], dtype="str")
    lines = start + 2 + np.arange(len(frame))
    table = replace(blank, frame=frame, lines=lines)
    return without_margins(table, rows[:start], start + 1)


def _by_readstat(reader: str, path: Path, blank: Table) -> Table:
    frame, metadata = getattr(_import_optional("pyreadstat", blank), reader)(str(path))
    return _with_frame(blank, frame, metadata.variable_value_labels)


def spss(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read an SPSS file. Values that the file declares missing are missing."""
    return _by_readstat("read_por" if path.suffix.lower() == ".por" else "read_sav", path, blank)


def sas(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read a SAS data set, or a transport file."""
    with path.open("rb") as file:
        transport = file.read(6) == b"HEADER"
    return _by_readstat("read_xport" if transport else "read_sas7bdat", path, blank)


def r_data(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read one of R's data frames, from saveRDS or from a workspace. A factor is its labels."""
    rdata = _import_optional("rdata", blank)

    labelled_columns: list[tuple[pd.Series, dict[Any, str]]] = []

    def dates(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(pd.Series(values, dtype=float), unit=unit).array

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        codes = attributes["labels"].to_series().to_dict() if "labels" in attributes else {}
        column = pd.Series(values)
        labelled_columns.append((column, {code: word for word, code in codes.items()}))
        return column.array

    classes = {"Date": dates("D"), "POSIXct": dates("s"), "haven_labelled": labelled}
    with path.open("rb") as file:
        workspace = file.read(2) == b"RD"
    parsed = rdata.parser.parse_file(path, extension=".rda" if workspace else ".rds")
    objects = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    if not isinstance(objects, dict):
        objects = {"": objects}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    scores = {name: count_wanted(list(frame), wanted) for name, frame in frames.items()}
    frame = frames[_chosen(scores, sheet if len(frames) > 1 else None, "data frame", blank)]
    labels = {}
    for name, column in frame.reset_index(drop=True).items():
        # Two columns with the very same numbers cannot be told apart, and keep no labels.
        matches = [words for values, words in labelled_columns if values.equals(column)]
        if matches and all(words == matches[0] for words in matches):
            labels[str(name)] = matches[0]
    return _with_frame(blank, frame, labels)
