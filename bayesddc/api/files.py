"""Output that appears whole or not at all, so that a failure leaves earlier output untouched."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bayesddc.errors import InputError, listing

type Place = str | os.PathLike[str]


def check_writable(path: Path) -> None:
    """Refuse a path at which no file could be made, before the work that would fill it."""
    try:
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        reason = ""
        if path.is_dir():
            reason = "it is a folder"
        elif path.is_file() and not os.access(path, os.W_OK):
            reason = "it is read-only"
        if path.is_file() or not path.exists():
            # Permissions do not show a read-only or a full disk, so a file is tried.
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as trial:
                trial.write(b"trial")
    except (OSError, StopIteration) as error:
        reason = getattr(error, "strerror", None) or "it is a folder"
    if reason:
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.")


@contextlib.contextmanager
def replacing_all(places: Sequence[Place]) -> Iterator[list[Path]]:
    """Temporary paths, which replace the given ones once all of them are safely on the disk."""
    targets: dict[Path, Path] = {}
    try:
        with contextlib.ExitStack() as stack:
            temporaries = []
            for path in map(Path, places):
                check_writable(path)
                if path.exists() and not path.is_file():  # a device or a pipe is written to
                    temporaries.append(path)
                    continue
                target = path.resolve()
                target.parent.mkdir(parents=True, exist_ok=True)
                folder = tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent)
                temporary = Path(stack.enter_context(folder)) / target.name
                targets[temporary] = target
                temporaries.append(temporary)
            yield temporaries
            for temporary in targets:
                with temporary.open("rb+") as written:
                    os.fsync(written.fileno())  # a full disk may show only now
            for temporary, target in targets.items():
                os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"Cannot write {listing(places)}: {error.strerror or error}.") from None


@contextlib.contextmanager
def replacing(place: Place) -> Iterator[Path]:
    """A temporary path, which replaces the given one once it is safely on the disk."""
    with replacing_all([place]) as (temporary,):
        yield temporary


def as_json(result: Any) -> str:
    """Strict JSON, with null for a number that is missing or infinite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(result), indent=2)
