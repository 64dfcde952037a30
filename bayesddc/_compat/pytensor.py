"""PyTensor's internals.

- ``link.numba.dispatch.basic.numba_funcify_ensure_cache`` and ``numba_njit`` turn a graph into a
  bare Numba function. Unlike ``pytensor.function``, it releases Python's lock, can be shared by
  threads, and costs nothing to call.
- ``compile.aliasing.Supervisor`` and ``graph.destroyhandler.DestroyHandler`` are the features that
  ``pytensor.function`` would attach, to keep the rewrites from overwriting an array in use.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def numba_function(graph: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Turn a ``FunctionGraph`` with one output into a Numba function.

    The graph's constant arrays become further arguments, so that the copy cached on disk also
    serves other data. Returns the function, which compiles at its first call, and those arrays.
    """
    from pytensor.compile.aliasing import Supervisor
    from pytensor.compile.mode import get_mode
    from pytensor.graph.basic import Constant
    from pytensor.graph.destroyhandler import DestroyHandler
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.replace import graph_replace
    from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit

    # Fused loops work in place even so, and only this handler stops two from sharing a buffer.
    graph.attach_feature(DestroyHandler())
    graph.attach_feature(Supervisor(graph.inputs))
    get_mode("NUMBA").excluding("inplace").optimizer.rewrite(graph)

    arrays = list(
        dict.fromkeys(
            x
            for node in graph.toposort()
            for x in node.inputs
            if isinstance(x, Constant) and np.size(x.data) > 1
        )
    )
    inputs = [array.type() for array in arrays]
    outputs = graph_replace(graph.outputs, dict(zip(arrays, inputs, strict=True)), strict=False)
    lifted = FunctionGraph([*graph.inputs, *inputs], outputs, clone=True)
    lifted.attach_feature(DestroyHandler())
    function, key = numba_funcify_ensure_cache(lifted, squeeze_output=True)
    compiled = numba_njit(function.py_func, final_function=True, nogil=True, cache=key is not None)
    return compiled, tuple(np.array(array.data, order="C") for array in arrays)
