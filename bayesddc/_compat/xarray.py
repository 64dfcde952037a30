"""xarray's internals.

- ``core.indexing`` makes an array whose entries are computed only when they are read. xarray's
  guide to backends describes it, but it is no part of the public API. Without it, the whole array
  is computed at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesddc._compat.failures import Unavailable, attempting
from bayesddc.errors import Note, warn

type Reader = Callable[[tuple[Any, ...]], np.ndarray]


def lazy_variable(dimensions: tuple[str, ...], shape: tuple[int, ...], read: Reader) -> Any:
    """An ``xr.Variable`` of floats, which calls ``read`` with a slice or a number for each axis."""
    try:
        with attempting("xarray's lazy indexing"):
            from xarray.core import indexing

            array = _LazyArray(shape, read)
            return xr.Variable(dimensions, indexing.LazilyIndexedArray(array))
    except Unavailable as cause:
        text = f"The log-likelihood is computed at once, which may take time and memory ({cause})."
        warn([Note("eager_log_likelihood", text)])
        return xr.Variable(dimensions, read((slice(None),) * len(shape)))


class _LazyArray(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], read: Reader) -> None:
        # All are imported here, so that the loss of one shows before the array is handed out.
        from xarray.core.indexing import (
            IndexingSupport,
            NumpyIndexingAdapter,
            explicit_indexing_adapter,
        )

        self.shape = shape
        self.dtype = np.dtype(float)
        self._read = read
        self._adapter = explicit_indexing_adapter
        self._support = IndexingSupport.BASIC
        self._in_memory = NumpyIndexingAdapter

    def __getitem__(self, key: Any) -> Any:
        return self._adapter(key, self.shape, self._support, self._read)

    def __deepcopy__(self, memo: Any) -> "_LazyArray":
        return self

    def __reduce__(self) -> Any:
        return self._in_memory, (self._read((slice(None),) * len(self.shape)),)
