"""The internals of Numba, llvmlite and PyTensor's Numba linker that the kernels and Ops use.

- ``numba.config.CACHE_DIR`` puts the kernels' cache in a folder of our choice, and options such as
  ``_nrt`` make small functions faster. Without them the kernels are slower, and still right.
- ``llvmlite.binding.add_symbol`` lets cached code reach LAPACK, and the kernels, by name.
- ``numba.core``'s ``cgutils``, ``impl_ret_borrowed`` and calling convention let a compiled graph
  call a kernel by its address. Numba would otherwise copy the kernel into each graph and optimise
  it anew, which for a solver takes longer than compiling all the rest of a model.
- PyTensor's ``register_funcify_default_op_cache_key`` and ``numba_njit`` give an Op a compiled
  form. If these or Numba's cannot be imported, no form is registered, and Ops run ``perform``.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address, intrinsic, register_jitable

_PUBLIC_OPTIONS = ("error_model", "forceinline")
# By the names of the annotations that a kernel's arguments may have.
_TYPES = {
    "Floats": numba.float64[::1],
    "Rows": numba.float64[:, ::1],
    "Indices": numba.uint32[::1],
    "float": numba.float64,
    "int": numba.int64,
    "bool": numba.boolean,
}


def _is_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return name in _PUBLIC_OPTIONS
    return hasattr(CPUTargetOptions, name)


def compile_cached(function: Callable[..., Any], folder: Path, **options: Any) -> Any:
    """``numba.njit``, with its cache in a folder, and with those of the options that it knows."""
    options = {name: value for name, value in options.items() if _is_option(name)}
    config: Any = numba.config
    if not hasattr(config, "CACHE_DIR"):  # Numba's own folder could hold stale code
        return numba.njit(**options)(function)
    usual = config.CACHE_DIR
    config.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_DIR = usual


def lapack(name: str, arguments: int) -> Any:
    """A LAPACK routine for compiled code. Bound by name: code with an address cannot be cached."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"bayesddc_{name}", address)
    signature = numba.types.void(*[numba.types.voidptr] * arguments)
    return numba.types.ExternalFunction(f"bayesddc_{name}", signature)


@intrinsic
def _writable(typing_context: Any, array: Any) -> Any:
    """A constant array under the ordinary type, so that a kernel is compiled only once."""
    from numba.core.imputils import impl_ret_borrowed

    plain = numba.types.Array(array.dtype, array.ndim, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, plain, arguments[0])

    return plain(array), generate


@register_jitable(inline="always")
def contiguous(array: Any) -> Any:
    """In an Op's compiled form: an array as the kernels take it."""
    return _writable(np.ascontiguousarray(array))


@cache
def _by_address(kernel: Any) -> Any:
    """For compiled code: a function that calls a kernel by name, with its arguments in a tuple.

    The kernel is compiled for the types in its annotations, and its name is bound, at once: a graph
    that comes from the cache needs the name too.
    """
    from numba.core.callconv import CPUCallConv
    from numba.core.cgutils import get_or_insert_function, if_unlikely, unpack_tuple

    function_type = CPUCallConv.get_function_type
    call_function = CPUCallConv.call_function
    propagate = CPUCallConv.return_status_propagate

    hints = kernel.py_func.__annotations__
    types = tuple(_TYPES[hint.__name__] for name, hint in hints.items() if name != "return")
    kernel.compile(types)
    compiled = kernel.overloads[types]
    returns = compiled.signature.return_type
    name = f"{kernel.__module__}.{kernel.__name__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(name, address)

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            casts = zip(unpack_tuple(builder, given[0]), arguments, types, strict=True)
            values = [context.cast(builder, *cast) for cast in casts]
            convention = context.call_conv
            kind = function_type(convention, returns, types)
            function = get_or_insert_function(builder.module, kind, name)
            status, result = call_function(convention, builder, function, returns, types, values)
            with if_unlikely(builder, status.is_error):
                propagate(convention, builder, status)
            return result

        return returns(arguments), generate

    return call


def _directly(kernel: Any) -> Any:
    """What ``_by_address`` gives, by an ordinary call, which is slower to compile."""

    @numba.njit
    def call(arguments: Any) -> Any:
        return kernel(*arguments)

    return call


def register_form(op_type: type, make: Callable[..., Any], kernel: Any, version: int) -> None:
    """Give a class of Ops a compiled form, unless the internals for that have gone.

    ``make(op)`` returns a function of the Op's inputs, for Numba to compile. With a ``kernel`` it
    is ``make(op, call)``, where ``call`` takes the kernel's arguments as one tuple. ``version``
    joins the key under which PyTensor caches the result.
    """
    try:
        from numba.core.imputils import impl_ret_borrowed  # noqa: F401
        from pytensor.link.numba.dispatch.basic import (
            numba_njit,
            register_funcify_default_op_cache_key,
        )
    except ImportError:
        return

    @register_funcify_default_op_cache_key(op_type)
    def form(op: Any, node: Any = None, **_: Any) -> tuple[Any, int]:
        if kernel is None:
            return numba_njit(make(op)), version
        try:
            call = _by_address(kernel)
        except (ImportError, AttributeError):
            return numba_njit(make(op, _directly(kernel))), version + 1
        return numba_njit(make(op, call)), version
