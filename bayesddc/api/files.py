"""Output that appears whole or not at all, so that a failure leaves earlier output untouched."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bayesddc.errors import InputError

type Place = str | os.PathLike[str]


def check_writable(path: Path) -> None:
    """Refuse a path at which no file could be made, before the work that would fill it."""
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if path.is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK):
        reason = (
            "it is a folder"
            if path.is_dir()
            else f"{nearest} is not a folder that can be written to"
        )
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.")


@contextlib.contextmanager
def replacing(place: Place) -> Iterator[Path]:
    """A temporary path that replaces the given one when the block succeeds."""
    path = Path(place).resolve()
    check_writable(path)
    if path.exists() and not path.is_file():
        yield path  # a device or a pipe is written to, never replaced
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            yield Path(folder) / path.name
            os.replace(Path(folder) / path.name, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def as_json(result: Any) -> str:
    """Strict JSON, with null for a number that is missing or infinite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(result), indent=2)
