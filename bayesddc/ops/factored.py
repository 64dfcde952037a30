"""The Bellman solve for factored laws as an Op. See ``solvers.factored.solver``.

It takes the payoffs, the laws' chances, the discount factor, scales, terminal values, a start and a
policy, and returns log P, V and the work array. A solve outweighs Python, so it is not compiled.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import Tensor
from bayesddc.ops.bellman import as_arrays

_NONE = np.empty(0)


class ArraySolver(Protocol):
    """A solver written in NumPy, whose two methods take and give what the Ops do."""

    def forward(self, *inputs: Any) -> tuple[Floats, Floats, Floats]:
        """The outputs of ``FactoredSolve``."""

    def backward(self, *inputs: Any) -> tuple[Any, ...]:
        """The outputs of ``FactoredGradient``."""


class _OfSolver(Op):
    __props__ = ("solver",)
    ranks: tuple[int, ...]  # of the outputs

    def __init__(self, solver: ArraySolver) -> None:
        self.solver = solver

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        """The discount factor is a scalar, and all else a vector."""
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], outputs)


class FactoredSolve(_OfSolver):
    """The fixed point, backward induction or Ψ."""

    ranks = (1, 1, 1)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Solve."""
        for output, value in zip(outputs, self.solver.forward(*as_arrays(inputs)), strict=True):
            output[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The start does not change the answer."""
        return [[k != 5, k != 5, False] for k in range(7)]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        """The implicit gradient."""
        given = [_NONE if isinstance(g.type, DisconnectedType) else g for g in cotangents[:2]]
        by = FactoredGradient(self.solver)(*inputs[1:4], outputs[0], outputs[2], *given)
        return [*by, DisconnectedType()(), grad_not_implemented(self, 6, inputs[6])]


class FactoredGradient(_OfSolver):
    """The gradients in a solve's first five inputs."""

    ranks = (1, 1, 0, 1, 1)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Solve with the transpose."""
        results = self.solver.backward(*as_arrays(inputs))
        for output, value in zip(outputs, results, strict=True):
            output[0] = np.asarray(value)
