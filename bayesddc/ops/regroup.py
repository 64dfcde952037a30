"""The log-likelihood by unit, in a form whose sum costs nothing that grows with the panel.

Cross-validation needs a term for each unit, and a sampler only their sum. A rewrite turns that
sum into one product with the total counts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import compiled_form


class Regroup(Op):
    """A constant sparse matrix, given by its entries, rows and columns, times a vector."""

    __props__ = ("height", "width")

    def __init__(self, height: int, width: int) -> None:
        self.height, self.width = height, width

    def make_node(self, x: Any, entries: Any, rows: Any, columns: Any) -> Apply:
        """The result has one entry a row."""
        inputs = [pt.as_tensor(part) for part in (x, entries, rows, columns)]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(self.height,))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Multiply."""
        x, entries, rows, columns = inputs
        outputs[0][0] = np.bincount(rows, entries * x[columns], self.height)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the vector varies."""
        return [[True], [False], [False], [False]]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        """Multiply by the transpose."""
        _, entries, rows, columns = inputs
        by_x = Regroup(self.width, self.height)(cotangents[0], entries, columns, rows)
        return [by_x, *(DisconnectedType()() for _ in range(3))]


@compiled_form(Regroup)
def _regroup(op: Regroup) -> Any:
    height = op.height

    def multiply(x: Any, entries: Any, rows: Any, columns: Any) -> Any:
        result = np.zeros(height)
        for k in range(len(entries)):
            result[rows[k]] += entries[k] * x[columns[k]]
        return result

    return multiply


@register_canonicalize
@register_specialize
@node_rewriter([Sum])
def _sum_of_groups(fgraph: Any, node: Apply) -> list[Tensor] | None:
    inner = node.inputs[0].owner
    if inner is None or not isinstance(inner.op, Regroup) or node.outputs[0].ndim:
        return None
    x, entries, _, columns = inner.inputs
    if not (isinstance(entries, Constant) and isinstance(columns, Constant)):
        return None
    return [(np.bincount(columns.data, entries.data, inner.op.width) * x).sum()]


def regroup(matrix: scipy.sparse.csr_array, x: Tensor) -> Tensor:
    """A constant sparse matrix times a vector, as a graph whose sum needs only the totals."""
    entries = matrix.tocoo()
    return Regroup(*map(int, matrix.shape))(x, entries.data, entries.row, entries.col)
