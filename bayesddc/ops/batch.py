"""Solves of many problems of one pattern as Ops. See ``kernels.batch``.

Inputs are matrices, with a row for each problem or one row that all share. A solve returns log P,
V and the work arrays, with a row for each problem. The first column of the last says which failed.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from bayesddc._compat.numba import contiguous
from bayesddc.kernels import batch
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import NO_ROWS, as_arrays, as_inputs, compiled_form, or_absent, store
from bayesddc.ops.game import TOLERANCE

_PATTERN, _START, _POLICY = 0, 6, 7  # places among the inputs of ``BatchSolve``


def _matrices(pattern: Any, *inputs: Any) -> list[Tensor]:
    pattern, *matrices = as_inputs(pattern, *inputs)
    if any(matrix.ndim != 2 for matrix in matrices):
        raise TypeError("Each part of a batch is a matrix, with one row or one for each problem.")
    return [pattern, *matrices]


class BatchSolve(Op):
    """From the pattern, the five parts of the problems, their starts and their policies."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Check the inputs' ranks."""
        return Apply(self, _matrices(*inputs), [pt.dmatrix() for _ in range(3)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        store(outputs, batch.solve(*as_arrays(inputs)))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The pattern and the starts do not change the answer."""
        matters = [k not in (_PATTERN, _START) for k in range(len(node.inputs))]
        return [[flag, flag, False] for flag in matters]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """Each problem's implicit gradient."""
        _, _, transitions, *_, policy = inputs
        log_p, _, work = outputs
        gradient = BatchGradient(not isinstance(transitions, Constant))
        by_problems = gradient(*inputs[:_START], log_p, work, *or_absent(by[:2], NO_ROWS))
        unrelated = DisconnectedType()
        return [unrelated(), *by_problems, unrelated(), grad_not_implemented(self, _POLICY, policy)]


class _WithTransitions(Op):
    """An Op that finds the gradient in the transitions only if asked."""

    __props__ = ("with_transitions",)

    def __init__(self, with_transitions: bool) -> None:
        self.with_transitions = with_transitions


class BatchGradient(_WithTransitions):
    """The gradients in the five parts of the problems."""

    def make_node(self, *inputs: Any) -> Apply:
        """Each gradient has the shape of its part."""
        tensors = _matrices(*inputs)
        return Apply(self, tensors, [part.type() for part in tensors[_PATTERN + 1 : _START]])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        store(outputs, batch.gradient(*as_arrays(inputs), self.with_transitions))  # type: ignore[call-arg]


class GameBatchSolve(_WithTransitions):
    """From the packed game, and each game's numbers, origin and indices. With no origin it is Ψ."""

    def make_node(self, *inputs: Any) -> Apply:
        """Check the inputs' ranks."""
        return Apply(self, _matrices(*inputs), [pt.dmatrix() for _ in range(3)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        store(outputs, batch.solve_games(*as_arrays(inputs), TOLERANCE))  # type: ignore[call-arg]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the numbers vary. The rest say which equilibria, or which beliefs."""
        return [[k == 1, k == 1, False] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """Each game's implicit gradient."""
        packed, numbers, _, _ = inputs
        _, _, work = outputs
        gradient = GameBatchGradient(self.with_transitions)
        by_numbers = gradient(packed, numbers, work, *or_absent(by[:2], NO_ROWS))
        unrelated = DisconnectedType()
        return [unrelated(), by_numbers, unrelated(), unrelated()]


class GameBatchGradient(_WithTransitions):
    """The gradient in the games' numbers."""

    def make_node(self, *inputs: Any) -> Apply:
        """The gradient has the shape of the numbers."""
        packed, numbers, *rest = _matrices(*inputs)
        return Apply(self, [packed, numbers, *rest], [numbers.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0] = batch.game_gradient(*as_arrays(inputs), self.with_transitions)  # type: ignore[call-arg]


@compiled_form(BatchSolve, batch.solve)
def _solve(op: BatchSolve, call: Any) -> Any:
    def solve(pattern: Any, u: Any, f: Any, beta: Any, sigma: Any, end: Any, w: Any, p: Any) -> Any:
        return call(
            (
                contiguous(pattern),
                contiguous(u),
                contiguous(f),
                contiguous(beta),
                contiguous(sigma),
                contiguous(end),
                contiguous(w),
                contiguous(p),
            )
        )

    return solve


@compiled_form(BatchGradient, batch.gradient)
def _gradient(op: BatchGradient, call: Any) -> Any:
    with_transitions = op.with_transitions

    def gradient(
        pattern: Any,
        u: Any,
        f: Any,
        beta: Any,
        sigma: Any,
        end: Any,
        log_p: Any,
        work: Any,
        by_p: Any,
        by_v: Any,
    ) -> Any:
        return call(
            (
                contiguous(pattern),
                contiguous(u),
                contiguous(f),
                contiguous(beta),
                contiguous(sigma),
                contiguous(end),
                contiguous(log_p),
                contiguous(work),
                contiguous(by_p),
                contiguous(by_v),
                with_transitions,
            )
        )

    return gradient


@compiled_form(GameBatchSolve, batch.solve_games)
def _solve_games(op: GameBatchSolve, call: Any) -> Any:
    def solve(packed: Any, numbers: Any, origin: Any, index: Any) -> Any:
        return call(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(origin),
                contiguous(index),
                TOLERANCE,
            )
        )

    return solve


@compiled_form(GameBatchGradient, batch.game_gradient)
def _game_gradient(op: GameBatchGradient, call: Any) -> Any:
    with_transitions = op.with_transitions

    def gradient(packed: Any, numbers: Any, work: Any, by_p: Any, by_v: Any) -> Any:
        return call(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(work),
                contiguous(by_p),
                contiguous(by_v),
                with_transitions,
            )
        )

    return gradient
