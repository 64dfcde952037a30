"""Compilation of the kernels, cached on disk under a key that changes with their source.

Numba checks only the file that defines a function, so an edit to a function that it calls
would leave a stale copy in the cache. The cache's folder is therefore named for a hash of
every kernel, and the Ops add the same hash to PyTensor's key.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
import platformdirs
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[Any]  # integers, of any width
type Mask = NDArray[np.bool_]


def source_hash(folder: Path) -> str:
    """A hash of the Python files in a folder."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


SOURCE_HASH = source_hash(Path(__file__).parent)
_CACHE = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("bayesddc"))


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(_CACHE / f"kernels-{SOURCE_HASH}")
    try:
        compile_ = numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        return cast(F, compile_(function))
    finally:
        config.CACHE_DIR = usual


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls, or that makes or returns arrays."""
    return _cached(function)


def inner[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only kernels call, and that neither makes nor returns arrays.

    It counts no references: those atomic updates cost as much as the arithmetic on a small model.
    """
    return _cached(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def apart[F: Callable[..., Any]](function: F) -> F:
    """Compile as ``inner`` does a function that is too large to copy into each caller."""
    return _cached(function, _nrt=False, no_cpython_wrapper=True)
