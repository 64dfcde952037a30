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
from bayesddc.model.language.term import INTERPRETED, Tensor, interpreted
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.ops.bellman import Solve
from bayesddc.ops.factored import FactoredSolve
from bayesddc.ops.game import GameSolve
from bayesddc.ops.shares import ShareInversion


@dataclass(frozen=True, eq=False)
class Density:
    """The log-posterior at a point: the coordinates x, followed by any latent variables."""

    function: Callable[..., Floats]  # gives the value, the status and the gradient in one array
    arrays: tuple[Any, ...]
    size: int
    # The nodes of its graph in order, its point, and whether a ``Compiler`` made it.
    source: tuple[list[Any], Tensor, bool] | None = None

    @property
    def compiled(self) -> bool:
        """Whether threads can share it."""
        return self.source is None or not _factored(self.source[0])

    def __reduce__(self) -> Any:
        # Another process compiles it in the same way, and so gets the same digits.
        if self.source is None:
            return Density, (self.function, self.arrays, self.size)
        return _anew, self.source

    def __call__(self, point: Floats) -> tuple[float, Floats, int]:
        """The log-density, its gradient, and the solver's status."""
        result = self.function(point, *self.arrays)
        return result[0], result[2:], int(result[1])


def compile_density(model: pm.Model, admissible: Admissible) -> Density:
    """Compile a model whose first variables are the free parameters, in order."""
    return _anew(*_log_density(model, admissible), False)


def _factored(nodes: list[Any]) -> bool:
    return any(isinstance(node.op, FactoredSolve) for node in nodes)


def _anew(nodes: list[Any], point: Tensor, shared: bool) -> Density:
    if shared:
        return Compiler().of_graph(nodes, point)
    compiled = _compiled(point, [], nodes[-1].outputs[0])
    return Density(*compiled, point.type.shape[0], (nodes, point, False))


@dataclass(frozen=True, eq=False)
class Compiler:
    """Compiles many models that differ only in their numbers, as in a simulation study.

    Graphs that are the same but for their constants share one function, which takes those as
    arguments. It is a little slower than one that has them built in.
    """

    compiled: dict[Hashable, tuple[Callable[..., Floats], tuple[Any, ...]]] = field(
        default_factory=dict
    )

    def __reduce__(self) -> Any:
        return Compiler, ()

    def __call__(self, model: pm.Model, admissible: Admissible) -> Density:
        """As ``compile_density``."""
        return self.of_graph(*_log_density(model, admissible))

    def of_graph(self, nodes: list[Any], point: Tensor) -> Density:
        """The same from a graph, whose last node gives the log-density."""
        if _factored(nodes):
            return _anew(nodes, point, False)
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
            self.compiled[key] = _compiled(point, inputs, made[nodes[-1].outputs[0]])
        function, arrays = self.compiled[key]
        given = (np.array(x.data, order="C") for x in numbers)
        return Density(function, (*given, *arrays), point.type.shape[0], (nodes, point, True))


def _content(constant: Constant) -> Hashable:
    data = constant.data
    return (constant.type, data.tobytes() if isinstance(data, np.ndarray) else repr(data))


def _log_density(model: pm.Model, admissible: Admissible) -> tuple[list[Any], Tensor]:
    """The nodes of the log-density's graph in order, and the point at which it is taken."""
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
    return list(toposort([graph_replace(model.logp(), values, strict=False)])), point


def _compiled(
    point: Tensor, given: list[Tensor], value: Tensor
) -> tuple[Callable[..., Floats], tuple[Any, ...]]:
    """A function of the point, the ``given`` inputs and some arrays, with those arrays."""
    value = rewrite_pregrad(value)
    works = [
        a.outputs[-1]
        for a in applys_between([point], [value])
        if isinstance(a.op, Solve | FactoredSolve | GameSolve | ShareInversion)
    ]
    gradient = pt.grad(value, point, disconnected_inputs="ignore")
    result = pt.concatenate([value[None], works[0][:1] if works else np.zeros(1), gradient])
    graph = FunctionGraph([point, *given], [result], clone=True)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    if _factored(graph.toposort()):
        return np.errstate(all="ignore")(interpreted(graph.inputs, graph.outputs[0])), ()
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
