"""Compilation of the kernels, cached on disk under a key that changes with their source.

Numba checks only the file that defines a function, so an edit to a function that it calls
would leave a stale copy in the cache. The cache's folder is therefore named for a hash of
every kernel and of ``_compat.numba``, and the Ops add the same hash to PyTensor's key.

Numba compiles a function anew for each literal that it is given. So kernels pass a flag as a
comparison, such as ``len(x) < 0`` for False.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np
import platformdirs
from numpy.typing import NDArray

from bayesddc._compat import numba as internals

type Floats = NDArray[np.float64]
type Rows = NDArray[np.float64]  # a matrix, where a kernel's signature must say so
type Indices = NDArray[Any]  # integers, of any width
type Mask = NDArray[np.bool_]


def source_hash(folder: Path, *others: Path) -> str:
    """A hash of the Python files in a folder, and of some other files, whatever their line ends."""
    digest = hashlib.sha256()
    for file in [*sorted(folder.glob("*.py")), *others]:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


SOURCE_HASH = source_hash(Path(__file__).parent, Path(internals.__file__))
_CACHE = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("bayesddc"))


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(F, internals.compile_cached(function, _CACHE / f"kernels-{SOURCE_HASH}", **options))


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
