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

from bayesddc._compat.numba import contiguous
from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels import long_run
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import OfVectors, as_arrays, compiled_form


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
    """Each type's long-run distribution, from the moves' places and their probabilities."""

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


@compiled_form(ForwardFilter, forward_filter.forward)
def _filter(op: Op, call: Any) -> Any:
    def run(plan: Any, logs: Any) -> Any:
        return call((contiguous(plan), contiguous(logs)))

    return run


@compiled_form(FilterGradient)
def _filter_gradient(op: Op) -> Any:
    def run(plan: Any, work: Any, by: Any) -> Any:
        return forward_filter.backward(
            contiguous(plan), contiguous(work), contiguous(by), np.empty((0, 0)), np.empty(0)
        )[0]

    return run


@compiled_form(LongRunShares, long_run.solve)
def _long_run(op: LongRunShares, call: Any) -> Any:
    types, states = op.types, op.states

    def run(places: Any, flows: Any) -> Any:
        return call((contiguous(places), contiguous(flows), types, states))

    return run


@compiled_form(LongRunGradient, long_run.gradient)
def _long_run_gradient(op: Op, call: Any) -> Any:
    def run(places: Any, shares: Any, work: Any, by: Any) -> Any:
        return call((contiguous(places), contiguous(shares), contiguous(work), contiguous(by)))

    return run


@compiled_form(RowProduct)
def _product(op: Op) -> Any:
    def run(x: Any, rows: Any, columns: Any, entries: Any, a: Any, b: Any, c: Any) -> Any:
        return forward_filter.product(
            contiguous(rows), contiguous(columns), contiguous(entries), contiguous(x)
        )

    return run


def row_product(matrix: scipy.sparse.csr_array, x: Tensor) -> Tensor:
    """A constant sparse matrix times a vector, as a graph."""
    parts = [
        part
        for rows in (matrix, matrix.T.tocsr())
        for part in (rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)
    ]
    return RowProduct()(x, *parts)
