"""A game's equilibrium and its Ψ as Ops. See ``kernels.equilibrium``.

Each takes the packed game, its numbers, an origin, indices, a guess, and GMRES's guides for
the solve and for its gradient. It returns log P and the work array. The gradient is implicit. After
a failed solve log P is minus infinity.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesddc.kernels import equilibrium, game_derivatives
from bayesddc.model.language.term import Tensor
from bayesddc.ops.bellman import CACHE_VERSION, as_arrays, as_inputs, contiguous
from bayesddc.ops.linking import by_address, link

_TOLERANCE = 1e-8  # in the indices; a sampler needs fewer digits than a rank does


class GameSolve(Op):
    """What the two share. Only the numbers have a gradient, and their moves only if asked."""

    __props__ = ("with_moves",)

    def __init__(self, with_moves: bool) -> None:
        self.with_moves = with_moves

    def make_node(self, *inputs: Any) -> Apply:
        """All seven inputs are vectors."""
        return Apply(self, as_inputs(*inputs), [pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0], outputs[1][0] = equilibrium.solve(*as_arrays(inputs[:6]), _TOLERANCE)  # type: ignore[call-arg]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The rest only say which equilibrium, or which beliefs."""
        return [[k == 1, False] for k in range(7)]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        """The implicit gradient."""
        by_numbers = GameGradient(self.with_moves)(
            *inputs[:2], outputs[1], cotangents[0], inputs[6]
        )
        return [by_numbers if k == 1 else DisconnectedType()() for k in range(7)]


class Equilibrium(GameSolve):
    """The equilibrium on the branch through a known one, stable or not."""


class BestResponse(GameSolve):
    """Ψ(θ, P): each player's best response to given probabilities."""


class GameGradient(Op):
    """The gradient in the numbers."""

    __props__ = ("with_moves",)

    def __init__(self, with_moves: bool) -> None:
        self.with_moves = with_moves

    def make_node(self, *inputs: Any) -> Apply:
        """From the packed game, the numbers, the work array, a gradient in log P and a guide."""
        return Apply(self, as_inputs(*inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0] = game_derivatives.gradient(*as_arrays(inputs), self.with_moves)  # type: ignore[call-arg]


_solve = by_address(equilibrium.solve)
_gradient = by_address(game_derivatives.gradient)


@register_funcify_default_op_cache_key(GameSolve)
def _numba_solve(op: GameSolve, node: Apply, **_: Any) -> tuple[Any, int]:
    link(equilibrium.solve)

    @numba_njit
    def solve(
        packed: Any, numbers: Any, origin: Any, index: Any, guess: Any, guide: Any, _: Any
    ) -> Any:
        return _solve(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(origin),
                contiguous(index),
                contiguous(guess),
                contiguous(guide),
                _TOLERANCE,
            )
        )

    return solve, CACHE_VERSION


@register_funcify_default_op_cache_key(GameGradient)
def _numba_gradient(op: GameGradient, node: Apply, **_: Any) -> tuple[Any, int]:
    with_moves = op.with_moves

    link(game_derivatives.gradient)

    @numba_njit
    def gradient(packed: Any, numbers: Any, work: Any, by_log_p: Any, guide: Any) -> Any:
        return _gradient(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(work),
                contiguous(by_log_p),
                contiguous(guide),
                with_moves,
            )
        )

    return gradient, CACHE_VERSION
