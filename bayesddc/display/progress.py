"""A progress bar, on standard error."""

import sys
from typing import Any


def progress_bar(title: str, total: int, wanted: bool) -> Any:
    """A tqdm bar that leaves no trace. It shows only in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(desc=title, total=total, leave=False, delay=0.5, disable=not (wanted and watched))
