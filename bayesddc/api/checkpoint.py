"""A folder of a study's finished replications, from which it resumes. See docs/formats.md."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayesddc.analysis.checks.calibration import Replication
from bayesddc.api.files import Place, check_writable, replacing
from bayesddc.errors import InputError, listing, warn
from bayesddc.model.description import to_json
from bayesddc.model.model import Model

FORMAT_VERSION = 1
_HEAD = "study.json"


def fingerprint(model: Model) -> str:
    """Of a model's description and, since that cannot show its functions, of its numbers."""
    own, digest = model._primitives, hashlib.sha256(to_json(model._description).encode())
    theta = own.parameters.draws[0] if own.parameters.names else np.empty(0)
    laws = (law.probabilities for law in own.laws.values())
    for term in (own.payoffs, own.discount, own.scale, own.terminal, *laws):
        digest.update(term.value(theta).astype("<f4").tobytes())
    return digest.hexdigest()


def _head_of(folder: Path) -> dict[str, Any]:
    try:
        head = dict(json.loads((folder / _HEAD).read_bytes()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot resume from {folder} ({error}). Give another folder.") from None
    if head.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder} is from another version of bayesddc. Give another folder.")
    return head


@dataclass(frozen=True)
class Checkpoint:
    """A study's folder."""

    folder: Path

    @staticmethod
    def seed_in(place: Place) -> int | None:
        """The seed of the study that a folder holds, if it holds one."""
        return _head_of(Path(place)).get("seed")

    @classmethod
    def of(cls, place: Place, study: dict[str, Any]) -> Self:
        """Begin a folder, or check that it holds the study with these settings."""
        plain = json.dumps(study, default=lambda value: np.asarray(value).tolist())
        folder, wanted = Path(place), {"format_version": FORMAT_VERSION, **json.loads(plain)}
        check_writable(folder / _HEAD)
        if not (head := _head_of(folder)):
            if any(folder.glob("replication_*.json")):
                raise InputError(f"{folder} has replications but no {_HEAD}. Give another folder.")
            with replacing(folder / _HEAD) as file:
                file.write_text(json.dumps(wanted, indent=2))
        elif changed := [key for key, value in wanted.items() if head.get(key) != value]:
            raise InputError(
                f"{folder} holds a study that differs in: {listing(changed)}. Give the same "
                "arguments to resume it, or another folder."
            )
        return cls(folder)

    def _file(self, number: int) -> Path:
        return self.folder / f"replication_{number}.json"

    def finished(self, count: int, shape: tuple[int, int]) -> dict[int, Replication]:
        """Those of the first replications that are whole. A damaged one is done again."""
        found = {}
        for number in (k for k in range(count) if self._file(k).exists()):
            try:
                one = Replication(**json.loads(self._file(number).read_bytes()))
                table = None if one.error else np.array(one.table, float).reshape(shape)
                found[number] = one._replace(table=table)
            except (OSError, ValueError, TypeError):
                warn([f"{self._file(number)} is damaged, so that replication is done again."])
        return found

    def keep(self, number: int, one: Replication) -> None:
        """Save a replication."""
        with replacing(self._file(number)) as file:
            file.write_text(json.dumps(one._asdict(), default=np.ndarray.tolist))
