"""The one way from a user's data to a table: a frame, a public data set, or any file."""

import bz2
import gzip
import hashlib
import json
import lzma
import os
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesddc import datasets
from bayesddc.data.files import binary
from bayesddc.data.files.text import read_text
from bayesddc.data.spelling import folded
from bayesddc.data.table import Table, from_frame
from bayesddc.errors import DataError, InputError, listing
from bayesddc.model.described import Described
from bayesddc.model.schema import FileTable, Mistakes

_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), "zstd"),
}
# By the first bytes, which a file keeps whatever it is called.
_FORMATS = {
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", binary.stata),
    "Parquet": (rb"PAR1", binary.parquet),
    "Excel": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", binary.spreadsheet),
    "SPSS": (rb"\$FL[23]|.{40}ASCII SPSS PORT", binary.spss),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*", binary.sas),
    "R": (rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n", binary.r_data),
}
_USUAL = {"unit", "period", "action", "household", "week", "market_ids", "shares", "prices"}


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _unpacked(path: Path, folder: Path, blank: Table) -> Path:
    """The file inside a compressed one, or else the file itself."""
    opener = next((one for mark, one in _PACKED.items() if _head(path).startswith(mark)), None)
    if _head(path).startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [one for one in archive.infolist() if not one.is_dir()]
        binary.check_bytes(sum(one.file_size for one in members), blank.source)
        names = [m.filename for m in members if not re.search(r"(^|/)(\.|__MACOSX)", m.filename)]
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            if len(names) != 1:
                raise DataError(
                    f"{blank.source} holds {listing(names)}. Unpack the one that is meant."
                )
            opener = lambda path: zipfile.Path(path, names[0]).open("rb")  # noqa: E731
    if opener is None:
        return path
    with opener(path) as packed, (inner := folder / "unpacked").open("wb") as file:
        for chunk in iter(partial(packed.read, 2**22), b""):
            binary.check_bytes(file.tell() + len(chunk), blank.source)
            file.write(chunk)
    blank.tell("The file is compressed")
    return inner


def from_file(path: Path, keys: FileTable, wanted: Collection[str]) -> Table:
    """A file's rows. The ``wanted`` words help to find its header, its sheet and its encoding."""
    blank = Table(pd.DataFrame(), np.empty(0, int), "row", path.name, "", keys.decimal)
    kind = "compressed"
    with tempfile.TemporaryDirectory() as folder:
        try:
            if path.is_fifo():
                with path.open("rb") as pipe, (path := Path(folder) / "piped").open("wb") as copy:
                    shutil.copyfileobj(pipe, copy)
            elif path.exists() and not path.is_file():
                raise DataError(f"Cannot read the data file {path}: it is a folder or a device.")
            binary.check_bytes(path.stat().st_size, blank.source)
            with path.open("rb") as file:
                blank = replace(blank, checksum=hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise DataError(f"Cannot read the data file {path}: {error.strerror}.") from None
        try:
            path = _unpacked(path, Path(folder), blank)
            for kind, (mark, reader) in _FORMATS.items():
                if re.match(mark, _head(path), re.DOTALL):
                    blank.tell(f"Read as {kind} data")
                    with warnings.catch_warnings(action="ignore"):
                        return reader(path, blank, keys.sheet, wanted)
        except (InputError, MemoryError):
            raise
        # Each reader has its own errors for a damaged file.
        except Exception as error:
            raise DataError(
                f"{blank.source} starts as {kind} data, but cannot be read ({error}). It may be "
                "damaged, cut short or locked with a password. Save it anew."
            ) from None
        return read_text(path, blank, keys.encoding, wanted)


def _wanted(model: Described, keys: Mapping[str, Any]) -> set[str]:
    """The model's words that a file may hold, folded: more than it needs, but none of its own."""
    description = model._description
    sources = [v for k, v in keys.items() if k not in FileTable.model_fields and k != "columns"]
    sources += [*keys.get("columns", {}).values(), *description.get("states", {})]
    flat = [
        str(one) for given in sources for one in (given if isinstance(given, list) else [given])
    ]
    parts = (re.findall(r"`([^`]+)`|'[^']*'|\"[^\"]*\"|([^\W\d]\w*)", text) for text in flat)
    names = {*flat, *("".join(pair) for part in parts for pair in part)}
    everything = json.dumps(
        [description, keys], default=lambda _: "", ensure_ascii=False, skipkeys=True
    )
    accented = {word for word in re.findall(r"\w+", everything) if not word.isascii()}
    return {folded(name) for name in names | accented | _USUAL if not name.isdigit()} - {""}


def table_for(data: Any, model: Described, given: Mapping[str, Any] | None = None) -> Table:
    """The rows that are given, or else those that the model names."""
    keys, mistakes = {**model._description.get("data", {}), **(given or {})}, Mistakes()
    own = {key: value for key, value in keys.items() if key in FileTable.model_fields}
    options = mistakes.read(FileTable, "data", own)[0]
    if not isinstance(keys.get("columns", {}), Mapping):
        mistakes.add("data.columns", "Give a table with an expression for each state.")
    if mistakes.lines:
        raise DataError("\n".join(mistakes.lines))
    if type(data).__module__.partition(".")[0] in ("polars", "pyarrow") and hasattr(
        data, "columns" if not hasattr(data, "collect") else "collect"
    ):
        whole = data.collect() if hasattr(data, "collect") else data
        data = (whole if isinstance(whole, pa.Table) else whole.to_arrow()).to_pandas(
            integer_object_nulls=True
        )
    if isinstance(data, pd.DataFrame):
        return replace(from_frame(data), decimal=options.decimal)
    if isinstance(data, str | os.PathLike):
        return from_file(Path(data).expanduser(), options, _wanted(model, keys))
    if data is not None:
        kind = type(data).__name__
        raise InputError(f"Data are a path, or a pandas or Polars DataFrame, not a {kind}.")
    if options.dataset is not None:
        return from_frame(datasets.load(options.dataset), f"the data set {options.dataset}")
    if options.file is None:
        raise InputError("There are no data. Give them, or name a 'file' under the model's [data].")
    path = (model._folder or Path()) / os.path.expanduser(options.file)
    return from_file(path, options, _wanted(model, keys))
