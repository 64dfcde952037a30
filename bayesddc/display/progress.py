"""A progress bar, on standard error."""

import sys
from typing import Any


def progress_bar(title: str, total: int, wanted: bool, delay: float = 0.5, **more: Any) -> Any:
    """A tqdm bar that leaves no trace. It shows only in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=title, total=total, leave=False, delay=delay, disable=not (wanted and watched), **more
    )


def working_on(title: str, wanted: bool) -> Any:
    """The same for work of unknown length: only its name, for as long as it takes."""
    return progress_bar(title, 1, wanted, delay=0, bar_format="{desc} ...")
