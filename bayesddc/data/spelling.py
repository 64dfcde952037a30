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
_SPACES = " '’\u00a0\u202f\u2009"  # that may separate thousands


def folded(word: object) -> str:
    """A word without its letter case, its stray spaces or its way of storing accents."""
    return " ".join(unicodedata.normalize("NFC", str(word)).casefold().split())


def truth_values(words: set[str]) -> dict[str, int]:
    """``{no: 0, yes: 1}`` in the spelling that covers all these folded words, or else ``{}``."""
    for no, yes in _NO_AND_YES:
        if words <= {no, yes}:
            return {no: 0, yes: 1}
    return {}


def matching(words: Any, pattern: str) -> Mask:
    """Which of an Arrow array's words match a regular expression."""
    return np.asarray(pc.match_substring_regex(words, pattern).fill_null(False))


@dataclass(frozen=True, eq=False)
class Numerals:
    """Words read as numbers in two ways: with a decimal point, and with a decimal comma."""

    words: Any  # an Arrow array

    def _read(self, mark: str, separator: str) -> Floats:
        """The numbers under one decimal ``mark`` and one ``separator`` of thousands."""
        gap = f"[{separator}{_SPACES}]"
        # Digits that are not grouped, or grouped in threes, or in the Indian way: 12,34,567.
        integer = rf"\d+|[1-9]\d{{0,2}}({gap}\d{{3}})+|[1-9]\d?({gap}\d\d)+{gap}\d{{3}}"
        number = rf"(({integer})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?)"
        fits = matching(self.words, f"^[-+−]?({number})$")
        text = pc.replace_substring_regex(self.words.filter(fits), rf"{gap}|^\+", "")
        text = pc.replace_substring(pc.replace_substring(text, mark, "."), "−", "-")
        numbers = np.full(len(fits), np.nan)
        numbers[fits] = np.asarray(text.cast(pa.float64()))
        return numbers

    @cached_property
    def readings(self) -> dict[str, Floats]:
        """The numbers under each decimal mark, with NaN for a word that is no number."""
        return {".": self._read(".", ","), ",": self._read(",", ".")}

    @cached_property
    def numeric(self) -> Mask:
        """The words that are numbers under either mark."""
        return ~np.isnan(list(self.readings.values())).all(axis=0)

    @cached_property
    def proofs(self) -> dict[str, int]:
        """For each decimal mark, the first word that is a number under it alone, if any is."""
        proofs = {}
        for mark, other in ((".", ","), (",", ".")):
            alone = np.isnan(self.readings[other]) & self.numeric
            if alone.any():
                proofs[mark] = int(np.argmax(alone))
        return proofs

    @cached_property
    def ambiguous(self) -> Mask:
        """The words like 1,234, which are a different number under each mark."""
        point, comma = self.readings["."], self.readings[","]
        return (point < comma) | (point > comma)

    @property
    def has_thousands(self) -> bool:
        """Whether the ambiguous words must be thousands: as decimals, 1,260 and 900 clash."""
        padded = self.ambiguous & matching(self.words, "0$")
        return bool(padded.any() and matching(self.words, r"^-?[1-9]\d{0,2}$").any())
