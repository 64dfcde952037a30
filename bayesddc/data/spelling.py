"""Numbers, truth values and missing values, as people of any locale write them."""

import string
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayesddc.kernels.jit import Floats, Mask

MISSING = {"", ".", "..", "na", "n/a", "n.a.", "#n/a", "#null!", "nan", "null", "<na>", "\\n"}
MISSING |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's extended ones
_NO_AND_YES = [
    ("false", "true"),
    ("no", "yes"),
    ("f", "t"),
    ("n", "y"),
    ("falsch", "wahr"),
    ("faux", "vrai"),
    ("falso", "verdadero"),
]
_SPACES = " '’\u00a0\u202f\u2009"


def folded(word: object) -> str:
    """A word without its letter case, its stray spaces or its way of storing accents."""
    return " ".join(unicodedata.normalize("NFC", str(word)).casefold().split())


def truths(words: set[str]) -> dict[str, int]:
    """0 and 1 for folded words that are all one kind of no and yes; or else nothing."""
    pair = next((pair for pair in _NO_AND_YES if words <= set(pair)), ())
    return {word: k for k, word in enumerate(pair)}


def matching(words: Any, pattern: str) -> Mask:
    """Which of an Arrow array's words match."""
    return np.asarray(pc.match_substring_regex(words, pattern).fill_null(False))


@dataclass(frozen=True, eq=False)
class Numerals:
    """Some words, read with a decimal point and with a decimal comma."""

    words: Any  # an Arrow array

    def _read(self, mark: str, group: str) -> Floats:
        group = f"[{group}{_SPACES}]"
        whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
        number = rf"(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?)"
        fits = matching(self.words, f"^[-+−]?({number})$")
        text = pc.replace_substring_regex(self.words.filter(fits), rf"{group}|^\+", "")
        text = pc.replace_substring(pc.replace_substring(text, mark, "."), "−", "-")
        numbers = np.full(len(fits), np.nan)
        numbers[fits] = np.asarray(text.cast(pa.float64()))
        return numbers

    @cached_property
    def readings(self) -> dict[str, Floats]:
        """By decimal mark, with NaN for a word that is no number."""
        return {".": self._read(".", ","), ",": self._read(",", ".")}

    @cached_property
    def numeric(self) -> Mask:
        """The words that are numbers one way or the other."""
        return ~np.isnan(list(self.readings.values())).all(axis=0)

    @cached_property
    def proofs(self) -> dict[str, int]:
        """For each decimal mark, the first word that is a number under it alone."""
        alone = {".": np.isnan(self.readings[","]), ",": np.isnan(self.readings["."])}
        return {
            mark: int(np.argmax(own)) for mark in alone if (own := alone[mark] & self.numeric).any()
        }

    @cached_property
    def unsure(self) -> Mask:
        """The words like 1,234, which are another number each way."""
        point, comma = self.readings.values()
        return (point < comma) | (point > comma)

    @property
    def grouped(self) -> bool:
        """Whether the unsure words have thousands: as decimals, 1,260 and 900 fit no one format."""
        padded = self.unsure & matching(self.words, "0$")
        return bool(padded.any() and matching(self.words, r"^-?[1-9]\d{0,2}$").any())
