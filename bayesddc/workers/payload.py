"""A task as bytes, and its running in another process."""

import importlib.metadata
import io
import pickle
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from bayesddc.errors import InputError
from bayesddc.kernels.jit import source_hash
from bayesddc.model.language.term import THETA

_NUMERICAL = ("pymc", "pytensor", "nutpie", "numba", "numpy", "scipy")
_ONE_AT_A_TIME = threading.Lock()  # PyTensor's functions cannot be shared by threads
_OPENED: dict[str, Callable[[Any], Any]] = {}


class _Pickler(cloudpickle.Pickler):
    def persistent_id(self, thing: object) -> str | None:
        return "theta" if thing is THETA else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return THETA


@cache
def _software() -> dict[str, str]:
    """What must be the same in two processes for their results to be."""
    folder = Path(__file__).parents[1]
    versions = {name: importlib.metadata.version(name) for name in _NUMERICAL}
    own = importlib.metadata.version("bayesddc")
    return {"bayesddc": f"{own} ({source_hash(folder / 'kernels')})", **versions}


def packed(task: Callable[[Any], Any]) -> bytes:
    """The task, after a note of the software that made it."""
    with io.BytesIO() as file:
        pickle.dump(_software(), file)
        try:
            _Pickler(file).dump(task)
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            raise InputError(
                f"The model cannot be sent to a worker ({error}). Let its Python functions refer "
                "to plain numbers and arrays only, or give executor=1."
            ) from None
        return file.getvalue()


def run(name: str, payload: bytes, item: Any) -> Any:
    """A packed task's result for one item. The latest task is kept, with what it has compiled."""
    from bayesddc.workers.seam import alone, using

    with _ONE_AT_A_TIME, using(1):
        if name not in _OPENED:
            _OPENED.clear()
            for package, version in pickle.load(file := io.BytesIO(payload)).items():
                if version != _software()[package]:
                    raise InputError(
                        f"A worker has {package} {_software()[package]}, and this process "
                        f"{version}. Start the workers from the same environment."
                    )
            _OPENED[name] = _Unpickler(file).load()
        return alone(_OPENED[name], item)
