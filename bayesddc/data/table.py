"""A user's rows, from a file or a frame, each with the line by which a message names it."""

import contextlib
import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesddc.data.spelling import MISSING, Numerals, folded, matching, truths
from bayesddc.errors import DataError, listing
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import Cells, label

_MARKS = {".": "a decimal point", ",": "a decimal comma"}
_GLANCE = 2000


class Coded(NamedTuple):
    """A column as its distinct cells, of which the last is missing, and each row's place there."""

    values: Cells
    codes: Indices | None  # or None, if there is a value for each row

    def take(self, rows: Indices | slice) -> Cells:
        """The cells of some rows."""
        return self.values[rows if self.codes is None else self.codes[rows]]


class Names(list[str]):
    """Columns' names. One is found in any letter case, and with stray spaces."""

    def like(self, name: object) -> list[str]:
        """The exact matches or, failing those, the loose ones."""
        exact = [own for own in self if own == name]
        return exact or [own for own in self if folded(own) == folded(name)]

    def __contains__(self, name: object) -> bool:
        return bool(self.like(name))


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name. ``lines`` are a file's lines, or a frame's rows, as ``noun`` says.

    ``how`` says how it was read, and ``notes`` are warnings. Both grow as columns are read.
    """

    frame: pd.DataFrame
    lines: Indices
    noun: str
    source: str
    checksum: str
    decimal: str | None = None
    delimiter: str = ","
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # of Stata's and SPSS's
    how: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def names(self) -> Names:
        """The columns' names."""
        return Names(self.frame.columns)

    def at(self, row: int) -> str:
        """The words 'line 5'."""
        return f"{self.noun} {self.lines[row]}"

    def tell(self, fact: str, warn: bool = False) -> None:
        """Record, once, how something was read."""
        if fact not in (told := self.notes if warn else self.how):
            told.append(fact)

    def find(self, name: str) -> str:
        """The one column that a name means."""
        own, *others = self.names.like(name)
        if others:
            spelt = listing(f"'{one}'" for one in dict.fromkeys([own, *others]))
            raise DataError(f"{self.source} has two columns named {spelt}. Rename one.")
        if own != name:
            self.tell(f"'{name}' is the column '{own}'")
        return own

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """The words that a column's numbers stand for, if any."""
        return self.labels.get(self.find(name), {})

    def _words(self, name: str) -> tuple[Any, Indices | None]:
        """An Arrow array, untrimmed. A long column of varied text is not searched for repeats."""
        series = self.frame[self.find(name)]
        if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.pyarrow_dtype == pa.string():
            return pa.chunked_array(pa.array(series)), None
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, distinct = series.array.codes, series.cat.categories
        else:
            codes, distinct = pd.factorize(series)
        if isinstance(distinct, pd.PeriodIndex):
            distinct = distinct.astype(str).str[:10]
        if isinstance(distinct.dtype, pd.StringDtype):
            return pa.concat_arrays([pa.array(distinct, pa.string()), pa.nulls(1, "string")]), codes
        return pa.array([*(label(one, 17) for one in distinct), None], pa.string()), codes

    def words(self, name: str, labelled: bool = True) -> Coded:
        """A column as trimmed text, with None in empty cells. Value labels replace numbers."""
        words, codes = self._words(name)
        if codes is None:
            encoded = words.combine_chunks().dictionary_encode()
            words, codes = encoded.dictionary, np.asarray(encoded.indices.fill_null(-1))
        distinct = _trimmed(words).dictionary_encode()
        places = np.append(distinct.indices.fill_null(-1), -1)
        values = np.append(np.asarray(distinct.dictionary), np.array([None]))
        if labelled and (names := {label(k): v for k, v in self.value_labels(name).items()}):
            values = np.array([names.get(str(word), word) for word in values], object)
        return Coded(values, places.astype(np.min_scalar_type(-len(values)))[codes])

    def text(self, name: str) -> Cells:
        """The same, for each row."""
        return self.words(name).take(slice(None))

    def coded(self, name: str, meant: Collection[str] = ()) -> Coded:
        """A column as numbers if it holds nothing else, and otherwise as text.

        'NA' and its like are missing values, unless they are among the words that are ``meant``.
        """
        series = self.frame[self.find(name)]
        if pd.api.types.is_numeric_dtype(series) or pd.api.types.is_bool_dtype(series):
            self._refuse_renumbered(name)
            return Coded(_floats(series), None)
        words, codes = self._words(name)
        own = [folded(word) for word in meant]
        if not any(map(_is_number, own)) and (plain := self._plain(words)) is not None:
            return Coded(plain, codes)
        lower = pc.utf8_lower(words := _trimmed(words))
        words = pc.if_else(pc.is_in(lower, pa.array(MISSING - {*own}, "string")), None, words)
        kept = np.asarray(pc.is_in(lower, pa.array(own, pa.string())))
        present = np.asarray(words.is_valid())
        few = pc.unique(lower.filter(present))[:3].to_pylist()
        if few and not kept.any() and (truth := truths(set(few))):
            numbers = pc.index_in(lower, pa.array(list(truth))).cast(pa.float64())
            return Coded(np.asarray(numbers), codes)
        numerals = Numerals(pc.if_else(kept, None, words))
        if 2 * numerals.numeric.sum() < present.sum():
            return Coded(np.asarray(words), codes)
        numbers = numerals.readings[self._decimal(name, numerals, codes)]
        if np.array_equal(read := ~np.isnan(numbers), present):
            return Coded(numbers, codes)
        cells = np.asarray(words).copy()
        cells[read] = [label(one, 17) for one in numbers[read]]
        return Coded(cells, codes)

    def cells(self, name: str, meant: Collection[str] = ()) -> Cells:
        """The same, for each row."""
        return self.coded(name, meant).take(slice(None))

    def _plain(self, words: Any) -> Floats | None:
        """The numbers, where that takes no thought."""
        if self.decimal != "," and "," not in (glance := Numerals(words[:_GLANCE])).proofs:
            with contextlib.suppress(pa.ArrowInvalid):
                numbers = np.asarray(words.cast(pa.float64()))
                if glance.proofs or (not (numbers % 1 > 0).any() and not glance.unsure.any()):
                    return numbers
        return None

    def _decimal(self, name: str, numerals: Numerals, codes: Indices | None) -> str:
        """The decimal mark: as given, or as this column or the others show it."""

        def cell(k: int) -> str:
            row = k if codes is None else int(np.argmax(codes == k))
            return f"{self.at(row)}: {numerals.words[k]}"

        if self.decimal or not (numerals.proofs or numerals.unsure.any()):
            return self.decimal or "."
        if len(marks := set(numerals.proofs)) > 1:
            one, other = (f"{cell(k)} has {_MARKS[mark]}" for mark, k in numerals.proofs.items())
            raise DataError(f"Column '{name}', {one}, but in {other}. Use one throughout.")
        seen = {m for m in _MARKS if (numerals.unsure & matching(numerals.words, f"[{m}]")).any()}
        marks = marks or self._marks_elsewhere
        if len(marks) != 1 and seen == {"."} and self.delimiter == ",":
            marks = seen
        elif len(marks) != 1 and len(seen) == 1:
            marks = set(_MARKS) - seen if numerals.grouped else set()
        if len(marks) != 1:
            first = cell(int(np.argmax(numerals.unsure)))
            doubt = f"Column '{name}', {first} may have decimals or thousands"
            remedy = 'Say which, as decimal = "." or decimal = "," under [data].'
            if seen != {"."} or self.delimiter == ";":
                raise DataError(f"{doubt}, and nothing in {self.source} settles it. {remedy}")
            self.tell(f"{doubt}, and is read with a decimal point. {remedy}", warn=True)
            return "."
        if marks == {","} or (numerals.unsure.any() and "," in seen):
            self.tell(f"'{name}' is read with {_MARKS[min(marks)]}")
        return min(marks)

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        marks: set[str] = set()
        for _, column in self.frame[:_GLANCE].select_dtypes(exclude="number").items():
            words = [word.strip() for word in column.tolist() if isinstance(word, str)]
            # A month, as 03.2010, shows nothing.
            words = [word for word in words if not re.fullmatch(r"\d\d?\.\d{4}", word)]
            if 2 * (numerals := Numerals(pa.array(words, pa.string()))).numeric.sum() > len(words):
                marks |= numerals.proofs.keys()
        return marks

    def _refuse_renumbered(self, name: str) -> None:
        labels = self.value_labels(name)
        if labels and all(map(_is_number, labels.values())):
            for code, word in labels.items():
                if float(word) != code:
                    raise DataError(
                        f"Column '{name}' stores {label(code)} under the value label '{word}', so "
                        "either could be meant. Decode it into numbers, or remove its labels."
                    )


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", word.strip()))


def _trimmed(words: Any) -> Any:
    """Without spaces around, or the apostrophe that keeps a spreadsheet from seeing a formula."""
    if not pc.all(pc.string_is_ascii(words)).as_py():
        words = pc.replace_substring_regex(pc.utf8_normalize(words, "NFC"), "[\u200b\ufeff]", "")
        words = pc.replace_substring(words, "\u00a0", " ")
    if pc.any(pc.starts_with(words := pc.utf8_trim_whitespace(words), "'")).as_py():
        words = pc.replace_substring_regex(words, r"^'([=+\-@])", r"\1")
    return pc.if_else(pc.equal(words, ""), None, words)


def _floats(series: pd.Series) -> Floats:
    """In double precision. A single-precision 0.1 becomes 0.1, and not 0.10000000149."""
    if series.dtype.kind != "f" or series.dtype.itemsize != 4:
        return series.to_numpy(dtype=float, na_value=np.nan)
    singles = series.to_numpy(dtype=np.float32, na_value=np.nan)
    printed = np.asarray(pa.array(singles).cast(pa.string()).cast(pa.float64()))
    return np.where(singles % 1 == 0, singles, printed)


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """With an index's named levels as columns, and each column's name as trimmed text."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(["_".join(map(str, c)).strip("_") for c in frame.columns], axis=1)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    return frame.rename(columns=lambda name: str(name).strip())


def from_frame(frame: pd.DataFrame, source: str = "the data frame") -> Table:
    """A frame's rows, named by its index if that is distinct integers, or else by position."""
    numbered = pd.api.types.is_integer_dtype(frame.index) and frame.index.is_unique
    lines = frame.index.to_numpy(np.int64) if numbered else np.arange(len(frame))
    frame, digest = flattened(frame), hashlib.sha256()
    for _, column in frame.items():
        plain = column if pd.api.types.is_numeric_dtype(column) else column.astype(str)
        digest.update(pd.util.hash_pandas_object(plain, index=False).to_numpy().tobytes())
    return Table(frame, lines, "row", source, digest.hexdigest())
