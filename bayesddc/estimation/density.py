"""A PyMC model's log-density and gradient as one compiled function of one vector.

The model's arrays are arguments of that function, and not constants within it, so that the copy
cached on disk also serves other data and other fixed values.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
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
from pytensor.graph.traversal import applys_between, toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit
from pytensor.tensor.variable import TensorConstant

from bayesddc.kernels.jit import Floats
from bayesddc.model.admissible import Admissible
from bayesddc.model.term import INTERPRETED, Tensor
from bayesddc.ops.bellman import Solve
from bayesddc.ops.game import GameSolve
from bayesddc.ops.shares import ShareInversion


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
    point, value = _log_density(model, admissible)
    return Density(*_compiled(point, [], value), point.type.shape[0])


@dataclass(frozen=True, eq=False)
class Compiler:
    """Compiles many models that differ only in their numbers, as in a simulation study.

    Graphs that are the same but for their constants share one function, which takes those as
    arguments. It is a little slower than one that has them built in.
    """

    compiled: dict[Hashable, tuple[Callable[..., Floats], tuple[Any, ...]]] = field(
        default_factory=dict
    )

    def __call__(self, model: pm.Model, admissible: Admissible) -> Density:
        """As ``compile_density``."""
        point, value = _log_density(model, admissible)
        nodes = list(toposort([value]))
        # Known moves stay constant, which spares their gradient.
        moves = {node.inputs[2] for node in nodes if isinstance(node.op, Solve)}
        numbers = dict.fromkeys(
            x
            for node in nodes
            for x in node.inputs
            if isinstance(x, TensorConstant) and x not in moves
            if x.data.size > 1 or (x.data.size and x.dtype == "float64")
        )
        inputs = [
            pt.tensor(dtype=x.dtype, shape=[1 if n == 1 else None for n in x.data.shape])
            for x in numbers
        ]
        names: dict[Any, Hashable] = {point: point.type}
        names |= {x: (k, new.type) for k, (x, new) in enumerate(zip(numbers, inputs, strict=True))}
        names |= {x: (k, j) for k, node in enumerate(nodes) for j, x in enumerate(node.outputs)}
        key = tuple(
            (node.op, *(names[x] if x in names else _content(x) for x in node.inputs))
            for node in nodes
        )
        if key not in self.compiled:
            # Each node is made anew, since its type may remember the length of a constant.
            made = dict(zip(numbers, inputs, strict=True))
            for node in nodes:
                outputs = node.op.make_node(*(made.get(x, x) for x in node.inputs)).outputs
                made |= zip(node.outputs, outputs, strict=True)
            self.compiled[key] = _compiled(point, inputs, made[value])
        function, arrays = self.compiled[key]
        given = (np.array(x.data, order="C") for x in numbers)
        return Density(function, (*given, *arrays), point.type.shape[0])


def _content(constant: Constant) -> Hashable:
    data = constant.data
    return (constant.type, data.tobytes() if isinstance(data, np.ndarray) else repr(data))


def _log_density(model: pm.Model, admissible: Admissible) -> tuple[Tensor, Tensor]:
    """The point, and the log-density there."""
    model = remove_value_transforms(model)
    names = [parameter.name for parameter, _ in admissible.parameters]
    latent = [variable for variable in model.free_RVs if variable.name not in names]
    n = len(admissible.kept)
    shapes = [
        tuple(one.type.shape if all(one.type.shape) else one.shape.eval(mode=INTERPRETED))
        for one in latent
    ]
    sizes = [int(np.prod(shape)) for shape in shapes]
    point = pt.tensor("point", dtype="float64", shape=(n + sum(sizes),))
    theta = point[:n]
    if n < len(admissible.origin):
        theta = admissible.origin + pt.dot(admissible.basis, theta)
    values = {}
    for parameter, places in admissible.parameters:
        part = theta[places[0] : places[-1] + 1] if parameter.grid else theta[places[0]]
        values[model.rvs_to_values[model[parameter.name]]] = part
    for variable, end, shape in zip(latent, n + np.cumsum(sizes), shapes, strict=True):
        part = point[end - np.prod(shape) : end].reshape(shape)
        values[model.rvs_to_values[variable]] = part.astype(variable.dtype)
    return point, graph_replace(model.logp(), values, strict=False)


def _compiled(
    point: Tensor, given: list[Tensor], value: Tensor
) -> tuple[Callable[..., Floats], tuple[Any, ...]]:
    """A function of the point, the ``given`` inputs and some arrays, with those arrays."""
    value = rewrite_pregrad(value)
    works = [
        a.outputs[-1]
        for a in applys_between([point], [value])
        if isinstance(a.op, Solve | GameSolve | ShareInversion)
    ]
    gradient = pt.grad(value, point, disconnected_inputs="ignore")
    result = pt.concatenate([value[None], works[0][:1] if works else np.zeros(1), gradient])
    graph = FunctionGraph([point, *given], [result], clone=True)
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
    return compiled, tuple(np.array(array.data, order="C") for array in arrays)
