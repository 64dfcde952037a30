"""The forward filter and the long-run distribution as Ops, with the products that feed them.

See ``kernels.filter`` and ``kernels.long_run``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels import long_run
from bayesddc.model.language.term import Tensor
from bayesddc.ops.bellman import CACHE_VERSION, as_arrays, as_inputs, contiguous
from bayesddc.ops.linking import by_address, link


class OfVectors(Op):
    """Its first input holds integers, and only its second has a gradient."""

    __props__: tuple[str, ...] = ()
    results = 1

    def make_node(self, *inputs: Any) -> Apply:
        """All inputs and outputs are vectors."""
        return Apply(self, as_inputs(*inputs), [pt.dvector() for _ in range(self.results)])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """A second output is only work."""
        return [[k == 1, False][: self.results] for k in range(len(node.inputs))]


class ForwardFilter(OfVectors):
    """Each path's log-likelihood, from a packed plan and its entries' logarithms."""

    results = 2

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0], outputs[1][0] = forward_filter.forward(*as_arrays(inputs))

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The backward pass."""
        return [DisconnectedType()(), FilterGradient()(inputs[0], outputs[1], by[0])]


class FilterGradient(OfVectors):
    """How often each entry is expected to be taken, with a weight for each path."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        plan, work, by = as_arrays(inputs)
        outputs[0][0] = forward_filter.backward(plan, work, by, np.empty((0, 0)), np.empty(0))[0]


class LongRunShares(OfVectors):
    """Each type's long-run distribution, from the moves' places and their chances."""

    __props__ = ("types", "states")
    results = 2

    def __init__(self, types: int, states: int) -> None:
        self.types, self.states = types, states

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        places, flows = as_arrays(inputs)
        outputs[0][0], outputs[1][0] = long_run.solve(places, flows, self.types, self.states)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The implicit gradient."""
        return [DisconnectedType()(), LongRunGradient()(inputs[0], *outputs, by[0])]


class LongRunGradient(OfVectors):
    """One more solve with the elimination's factors."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0] = long_run.gradient(*as_arrays(inputs))


class RowProduct(Op):
    """A constant matrix times a vector. It takes the compressed rows, then the transpose's."""

    __props__ = ()

    def make_node(self, x: Any, *matrices: Any) -> Apply:
        """The result has one entry a row."""
        return Apply(self, [pt.as_tensor(part) for part in (x, *matrices)], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        x, rows, columns, entries = as_arrays(inputs[:4])
        outputs[0][0] = forward_filter.product(rows, columns, entries, x)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the vector varies."""
        return [[k == 0] for k in range(7)]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """Multiply by the transpose."""
        return [self(by[0], *inputs[4:], *inputs[1:4]), *(DisconnectedType()() for _ in range(6))]


_forward = by_address(forward_filter.forward)
_long_run = by_address(long_run.solve)
_long_run_gradient = by_address(long_run.gradient)


@register_funcify_default_op_cache_key(ForwardFilter)
def _numba_filter(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    link(forward_filter.forward)

    @numba_njit
    def run(plan: Any, logs: Any) -> Any:
        return _forward((contiguous(plan), contiguous(logs)))

    return run, CACHE_VERSION


@register_funcify_default_op_cache_key(FilterGradient)
def _numba_filter_gradient(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    @numba_njit
    def run(plan: Any, work: Any, by: Any) -> Any:
        return forward_filter.backward(
            contiguous(plan), contiguous(work), contiguous(by), np.empty((0, 0)), np.empty(0)
        )[0]

    return run, CACHE_VERSION


@register_funcify_default_op_cache_key(LongRunShares)
def _numba_long_run(op: LongRunShares, node: Apply, **_: Any) -> tuple[Any, int]:
    types, states = op.types, op.states

    link(long_run.solve)

    @numba_njit
    def run(places: Any, flows: Any) -> Any:
        return _long_run((contiguous(places), contiguous(flows), types, states))

    return run, CACHE_VERSION


@register_funcify_default_op_cache_key(LongRunGradient)
def _numba_long_run_gradient(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    link(long_run.gradient)

    @numba_njit
    def run(places: Any, shares: Any, work: Any, by: Any) -> Any:
        return _long_run_gradient(
            (contiguous(places), contiguous(shares), contiguous(work), contiguous(by))
        )

    return run, CACHE_VERSION


@register_funcify_default_op_cache_key(RowProduct)
def _numba_product(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    @numba_njit
    def run(x: Any, rows: Any, columns: Any, entries: Any, a: Any, b: Any, c: Any) -> Any:
        return forward_filter.product(
            contiguous(rows), contiguous(columns), contiguous(entries), contiguous(x)
        )

    return run, CACHE_VERSION


def row_product(matrix: scipy.sparse.csr_array, x: Tensor) -> Tensor:
    """``matrix @ x``."""
    parts = [
        part
        for one in (matrix, matrix.T.tocsr())
        for part in (one.indptr.astype(np.uint32), one.indices.astype(np.uint32), one.data)
    ]
    return RowProduct()(x, *parts)
