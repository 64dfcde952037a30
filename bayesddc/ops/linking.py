"""Calls from compiled graphs to the kernels, by address.

Numba copies a callee into each caller and optimises it anew, which for a solver takes longer than
compiling all the rest of a model. Here the caller holds only a name, which ``link`` resolves. An
Op's Numba form must call ``link``, since a graph that comes from the cache needs the name too.
"""

from functools import cache
from typing import Any

import llvmlite.binding
import numba
from numba.core import cgutils

from bayesddc.kernels.jit import Floats, Indices

_TYPES = {
    Floats: numba.float64[::1],
    Indices: numba.uint32[::1],
    float: numba.float64,
    int: numba.int64,
    bool: numba.boolean,
}


@cache
def link(kernel: Any) -> tuple[str, Any]:
    """Compile a kernel for the types in its annotations. Return its name and signature."""
    hints = kernel.py_func.__annotations__
    kernel.compile(types := tuple(_TYPES[hints[name]] for name in hints if name != "return"))
    compiled, name = kernel.overloads[types], f"{kernel.__module__}.{kernel.__name__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(name, address)
    return name, compiled.signature


def by_address(kernel: Any) -> Any:
    """For compiled code: a function that takes the kernel's arguments as one tuple."""

    @numba.extending.intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        name, own = link(kernel)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            each = zip(cgutils.unpack_tuple(builder, given[0]), arguments, own.args, strict=True)
            values, convention = [context.cast(builder, *one) for one in each], context.call_conv
            kind = convention.get_function_type(own.return_type, own.args)
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            status, result = convention.call_function(
                builder, function, own.return_type, own.args, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return own.return_type(arguments), generate

    return call
