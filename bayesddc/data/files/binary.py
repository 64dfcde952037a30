"""The files of Stata, Excel, Parquet, SPSS, SAS and R, through their established readers."""

import importlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.files.layout import HEAD, filled, header_of, named, without_margins
from bayesddc.data.table import Table, flattened
from bayesddc.errors import DataError, listing, suggestion
from bayesddc.limits import Limit

type Labels = Mapping[str, Mapping[Any, str]]


def check_bytes(size: int, source: str) -> None:
    """Refuse data that are too large, as stored or once unpacked."""
    Limit.DATA_BYTES.check(size, f"{source} takes {{}} bytes or more", "Keep fewer columns")


def _extra(package: str, blank: Table) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise DataError(
            f"Reading {blank.source} needs {package}, which comes with the extra 'formats'. In "
            'bayesddc\'s folder, run: pip install ".[formats]"'
        ) from None


def _filled(blank: Table, frame: pd.DataFrame, labels: Labels | None = None) -> Table:
    """Its rows count from 1, as the programs that write these files show them."""
    return replace(
        blank, frame=flattened(frame), lines=1 + np.arange(len(frame)), labels=labels or {}
    )


def _chosen(marks: Mapping[str, int], given: str | None, noun: str, blank: Table) -> str:
    """The sheet or the frame that is given, or else the one with the most of the model's names."""
    if given is not None and given not in marks:
        raise DataError(
            f"data.sheet: {blank.source} has no {noun} '{given}'. {suggestion(given, marks)}"
        )
    if not marks:
        raise DataError(f"{blank.source} holds no {noun} with data.")
    best = [given] if given else [name for name in marks if marks[name] == max(marks.values())]
    if len(best) > 1:
        raise DataError(
            f"{blank.source} has more than one {noun} that could be meant: {listing(best)}. Name "
            f'one under [data], as sheet = "{best[0]}".'
        )
    if len(marks) > 1:
        blank.tell(f"The {noun} is '{best[0]}'")
    return best[0]


def stata(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Numbers keep their value labels apart, since those need not be distinct."""
    with pd.read_stata(
        path, iterator=True, convert_categoricals=False, convert_dates=False
    ) as file:
        frame, sets = file.read(), file.value_labels()
        # pandas gives no public way to these two lists.
        formats, names = (
            dict(zip(frame, own, strict=True)) for own in (file._fmtlist, file._lbllist)
        )
    for name, shown in formats.items():
        # Stata's weeks, months and quarters are consecutive numbers already.
        if clock := re.match(r"%-?(td|d|tc|tC)", shown):
            unit = "D" if "d" in clock[1] else "ms"
            frame[name] = pd.to_datetime(frame[name].astype(float), unit=unit, origin="1960-01-01")
    labels = {
        name: {int(k): v for k, v in sets[own].items()}
        for name, own in names.items()
        if own in sets
    }
    return _filled(blank, frame, labels)


def parquet(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Long whole numbers keep their digits beside missing ones."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns, blank.source)
        return _filled(blank, file.read().to_pandas(integer_object_nulls=True))


def spreadsheet(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Every cell becomes text, so that a sheet is read as a text file is."""
    from python_calamine import CalamineWorkbook

    def spelt(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return str(cell).removesuffix(".0").replace(".", blank.decimal or ".")

    def words(name: str, most: int | None = None) -> list[list[str]]:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)
        return [list(map(spelt, row)) for row in rows]

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        heads = {name: words(name, HEAD) for name in book.sheet_names}
        marks = {
            name: named(rows[header_of(rows, wanted)], wanted)
            for name, rows in heads.items()
            if any(map(filled, rows))
        }
        rows = words(_chosen(marks, sheet, "sheet", blank))
    start = header_of(rows[:HEAD], wanted)
    frame = pd.DataFrame(rows[start + 1 :], columns=[c.strip() for c in rows[start]], dtype="str")
    lines = start + 2 + np.arange(len(frame))
    table = replace(blank, frame=frame, lines=lines)
    return without_margins(table, rows[:start], start + 1)


def _by_readstat(reader: str, path: Path, blank: Table) -> Table:
    frame, about = getattr(_extra("pyreadstat", blank), reader)(str(path))
    return _filled(blank, frame, about.variable_value_labels)


def spss(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """Values that the file declares missing are missing."""
    return _by_readstat("read_por" if path.suffix.lower() == ".por" else "read_sav", path, blank)


def sas(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """A data set, or a transport file."""
    with path.open("rb") as file:
        transport = file.read(6) == b"HEADER"
    return _by_readstat("read_xport" if transport else "read_sas7bdat", path, blank)


def r_data(path: Path, blank: Table, sheet: str | None, wanted: Collection[str]) -> Table:
    """One data frame, from saveRDS or from a workspace. A factor is its labels."""
    rdata = _extra("rdata", blank)

    def dates(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(pd.Series(values, dtype=float), unit=unit).array

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        labels = attributes["labels"].to_series().to_dict() if "labels" in attributes else {}
        sets.append((own := pd.Series(values), {code: word for word, code in labels.items()}))
        return own.array

    sets: list[tuple[pd.Series, dict[Any, str]]] = []
    classes = {"Date": dates("D"), "POSIXct": dates("s"), "haven_labelled": labelled}
    with path.open("rb") as file:
        workspace = file.read(2) == b"RD"
    parsed = rdata.parser.parse_file(path, extension=".rda" if workspace else ".rds")
    found = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    found = found if isinstance(found, dict) else {"": found}
    frames = {str(name): one for name, one in found.items() if isinstance(one, pd.DataFrame)}
    marks = {name: named(list(one), wanted) for name, one in frames.items()}
    frame = frames[_chosen(marks, sheet if len(frames) > 1 else None, "data frame", blank)]
    labels = {}
    for name, column in frame.reset_index(drop=True).items():
        # Two columns with the very same numbers cannot be told apart, and keep no labels.
        own = [words for values, words in sets if values.equals(column)]
        if own and all(words == own[0] for words in own):
            labels[str(name)] = own[0]
    return _filled(blank, frame, labels)
