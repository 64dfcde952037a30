"""The warnings of a saved fit: their texts, with their codes beside them.

The first release saved texts alone. Those get their codes on loading, from a frozen table of that
release's wordings. This is the only place that reads a warning's words.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from bayesddc.errors import Note

# A pattern for each wording of the first release, and its code. Later warnings are saved with
# their codes, so nothing is ever added here, and a change of today's wording changes nothing here.
_RELEASED = (
    (r"^This fit is partial: the sampler was interrupted", "partial"),
    (r"^The posterior has another mode", "other_mode"),
)


def code_of_released(text: str) -> str:
    """The code of a warning in the first release's words, or ``"other"`` for an unknown text."""
    for pattern, code in _RELEASED:
        if re.search(pattern, text):
            return code
    return "other"


def stored(notes: Sequence[str]) -> dict[str, Any]:
    """The keys under which some warnings are saved."""
    codes = [getattr(note, "code", None) or code_of_released(note) for note in notes]
    return {"warnings": list(notes), "warning_codes": codes}


def restored(about: Mapping[str, Any]) -> tuple[Note, ...]:
    """The warnings that are saved under those keys, or under ``warnings`` alone in an old file."""
    texts = about["warnings"]
    codes = about.get("warning_codes")
    if codes is None:
        codes = [code_of_released(text) for text in texts]
    return tuple(Note(code, text) for code, text in zip(codes, texts, strict=True))
