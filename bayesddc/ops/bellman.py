"""The Bellman fixed point, Ψ and backward induction as Ops. See ``kernels.bellman``.

Each takes the pattern, payoffs, move probabilities, discount factor, scales and terminal values,
and returns log P, V and the work array. Its gradient is one transposed solve with the factors in
that array. After a failed solve log P is minus infinity, and the array's first entry says why.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core.imputils import impl_ret_borrowed
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesddc.kernels import bellman, derivatives
from bayesddc.kernels.jit import SOURCE_HASH, source_hash
from bayesddc.model.language.term import Tensor
from bayesddc.ops.linking import by_address, link

CACHE_VERSION = int(SOURCE_HASH + source_hash(Path(__file__).parent), 16)
_NONE = np.empty(0)


def as_inputs(pattern: Any, *numbers: Any) -> list[Tensor]:
    """A pattern and some numbers as tensors of the kernels' types."""
    floats = [pt.as_tensor(number).astype("float64") for number in numbers]
    return [pt.as_tensor(pattern).astype("uint32"), *floats]


def as_arrays(inputs: Sequence[Any]) -> list[Any]:
    """Inputs as the kernels take them."""
    return [float(x) if np.ndim(x) == 0 else np.require(x, requirements=["C", "W"]) for x in inputs]


class Solve(Op):
    """What the three solves share. The last two inputs are a start and a policy, or empty."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Check the inputs' ranks."""
        tensors = as_inputs(*inputs)
        if [x.ndim for x in tensors] != [1, 1, 1, 0, 1, 1, 1, 1]:
            raise TypeError("The discount factor is a scalar, and every other input a vector.")
        shapes = (tensors[1].type.shape, tensors[4].type.shape, (None,))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        for output, value in zip(outputs, bellman.solve(*as_arrays(inputs)), strict=True):
            output[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The pattern and the start do not change the answer."""
        return [[k not in (0, 6), k not in (0, 6), False] for k in range(8)]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        """The implicit gradient."""
        pattern, _, moves, discount, scale, _, _, policy = inputs
        given = [_NONE if isinstance(g.type, DisconnectedType) else g for g in cotangents[:2]]
        gradient = SolveGradient(with_moves=not isinstance(moves, Constant))
        by = gradient(pattern, moves, discount, scale, outputs[0], outputs[2], *given)
        by[1] = by[1] if gradient.with_moves else moves.zeros_like()
        unrelated = DisconnectedType()
        return [unrelated(), *by, unrelated(), grad_not_implemented(self, 7, policy)]


class BellmanFixedPoint(Solve):
    """Optimal choices over an infinite horizon, by Newton's method."""


class BackwardInduction(Solve):
    """Optimal choices over a finite horizon."""


class PolicyValuation(Solve):
    """Ψ(θ, P): the best response to following a given policy from tomorrow on."""


class SolveGradient(Op):
    """The gradients in the payoffs, moves, discount factor, scales and terminal values."""

    __props__ = ("with_moves",)

    def __init__(self, with_moves: bool) -> None:
        self.with_moves = with_moves

    def make_node(self, *inputs: Any) -> Apply:
        """One output for each differentiable input of a solve."""
        outputs = [pt.dvector(), pt.dvector(), pt.dscalar(), pt.dvector(), pt.dvector()]
        return Apply(self, as_inputs(*inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        results = derivatives.gradient(*as_arrays(inputs), self.with_moves)  # type: ignore[call-arg]
        for output, value in zip(outputs, results, strict=True):
            output[0] = np.asarray(value)


@numba.extending.intrinsic
def _writable(typing_context: Any, array: Any) -> Any:
    """A constant array under the ordinary type, so that a kernel is compiled only once."""
    plain = numba.types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, plain, arguments[0])

    return plain(array), generate


@numba.extending.register_jitable(inline="always")
def contiguous(array: Any) -> Any:
    """The same, in compiled code."""
    return _writable(np.ascontiguousarray(array))


_solve = by_address(bellman.solve)
_gradient = by_address(derivatives.gradient)


@register_funcify_default_op_cache_key(Solve)
def _numba_solve(op: Solve, node: Apply, **_: Any) -> tuple[Any, int]:
    link(bellman.solve)

    @numba_njit
    def solve(pattern: Any, u: Any, f: Any, beta: Any, sigma: Any, end: Any, w: Any, p: Any) -> Any:
        return _solve(
            (
                contiguous(pattern),
                contiguous(u),
                contiguous(f),
                beta.item(),
                contiguous(sigma),
                contiguous(end),
                contiguous(w),
                contiguous(p),
            )
        )

    return solve, CACHE_VERSION


@register_funcify_default_op_cache_key(SolveGradient)
def _numba_gradient(op: SolveGradient, node: Apply, **_: Any) -> tuple[Any, int]:
    with_moves = op.with_moves

    link(derivatives.gradient)

    @numba_njit
    def gradient(
        pattern: Any, f: Any, beta: Any, sigma: Any, log_p: Any, work: Any, by_p: Any, by_v: Any
    ) -> Any:
        by_u, by_f, by_beta, by_sigma, by_end = _gradient(
            (
                contiguous(pattern),
                contiguous(f),
                beta.item(),
                contiguous(sigma),
                contiguous(log_p),
                contiguous(work),
                contiguous(by_p),
                contiguous(by_v),
                with_moves,
            )
        )
        return by_u, by_f, np.asarray(by_beta), by_sigma, by_end

    return gradient, CACHE_VERSION
