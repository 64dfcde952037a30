"""A PyMC model's log-density and gradient as one compiled function of one vector.

The model's arrays are arguments of that function, and not constants within it, so that the copy
cached on disk also serves other data and other fixed values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.aliasing import Supervisor
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Constant
from pytensor.graph.destroyhandler import DestroyHandler
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import applys_between
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit

from bayesddc.kernels.jit import Floats
from bayesddc.model.admissible import Admissible
from bayesddc.ops.bellman import Solve


@dataclass(frozen=True, eq=False)
class Density:
    """The log-posterior at a point: the coordinates x, followed by any latent variables."""

    function: Callable[..., Floats]  # gives the value, the status and the gradient in one array
    arrays: tuple[Any, ...]
    size: int

    def __call__(self, point: Floats) -> tuple[float, Floats, int]:
        """The log-density, its gradient, and the solver's status."""
        result = self.function(point, *self.arrays)
        return result[0], result[2:], int(result[1])


def compile_density(model: pm.Model, admissible: Admissible) -> Density:
    """Compile a model whose first variables are the free parameters, in order."""
    model = remove_value_transforms(model)
    names = [parameter.name for parameter, _ in admissible.parameters]
    latent = [variable for variable in model.free_RVs if variable.name not in names]
    n = len(admissible.kept)
    sizes = [int(np.prod(variable.type.shape)) for variable in latent]
    point = pt.tensor("point", dtype="float64", shape=(n + sum(sizes),))
    theta = point[:n]
    if n < len(admissible.origin):
        theta = admissible.origin + pt.dot(admissible.basis, theta)
    values = {}
    for parameter, places in admissible.parameters:
        part = theta[places[0] : places[-1] + 1] if parameter.grid else theta[places[0]]
        values[model.rvs_to_values[model[parameter.name]]] = part
    for variable, end, size in zip(latent, n + np.cumsum(sizes), sizes, strict=True):
        values[model.rvs_to_values[variable]] = point[end - size : end].reshape(variable.type.shape)
    value = rewrite_pregrad(graph_replace(model.logp(), values, strict=False))
    works = [a.outputs[2] for a in applys_between([point], [value]) if isinstance(a.op, Solve)]
    gradient = pt.grad(value, point, disconnected_inputs="ignore")
    result = pt.concatenate([value[None], works[0][:1] if works else np.zeros(1), gradient])
    graph = FunctionGraph([point], [result], clone=True)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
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
    return Density(
        compiled, tuple(np.array(array.data, order="C") for array in arrays), point.type.shape[0]
    )
