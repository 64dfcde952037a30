"""A game's equilibrium, its Ψ and its values as Ops. See ``kernels.equilibrium``.

A solve takes the packed game, its numbers, an origin, indices, a guess, and GMRES's guides for
the solve and for its gradient. It returns log P and the work array. The gradient is implicit. After
a failed solve log P is minus infinity.
"""

from collections.abc import Sequence
from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from bayesddc._compat.numba import contiguous
from bayesddc.kernels import equilibrium, game, game_derivatives
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import NONE, OfVectors, as_arrays, compiled_form, store

TOLERANCE = 1e-8  # in the indices; a sampler needs fewer digits than a rank does


class _OfGame(OfVectors):
    """Only the numbers have a gradient, and the transitions among them only if asked."""

    __props__ = ("with_transitions",)

    def __init__(self, with_transitions: bool) -> None:
        self.with_transitions = with_transitions

    def _pullback(self, inputs: list[Tensor], work: Tensor, by_log_p: Any, by_values: Any) -> Any:
        packed, numbers, *rest, guide = inputs
        gradient = GameGradient(self.with_transitions)
        by_numbers = gradient(packed, numbers, work, by_log_p, by_values, guide)
        unrelated = DisconnectedType()
        return [unrelated(), by_numbers, *(unrelated() for _ in (*rest, guide))]


class GameSolve(_OfGame):
    """What the equilibrium and Ψ share."""

    results = 2

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel, which does not need the last guide."""
        store(outputs, equilibrium.solve(*as_arrays(inputs[:-1]), TOLERANCE))  # type: ignore[call-arg]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The implicit gradient."""
        _, work = outputs
        return self._pullback(inputs, work, by[0], NONE)


class Equilibrium(GameSolve):
    """The equilibrium on the branch through a known one, stable or not."""


class BestResponse(GameSolve):
    """Ψ(θ, P): each player's best response to given probabilities."""


class GameValues(_OfGame):
    """V by player state, from the packed game, its numbers, a solve's work array and a guide.

    It is apart from the solve, so that a graph which does not use V pays nothing for it.
    """

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Read V from the work array."""
        outputs[0][0] = game.values_in(*as_arrays(inputs[:-1]))

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The whole gradient in the numbers, with the equilibrium's own change."""
        _, _, work, _ = inputs
        return self._pullback(inputs, work, NONE, by[0])


class GameGradient(_OfGame):
    """From the packed game, its numbers, the work array, gradients in log P and V, and a guide."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0] = game_derivatives.gradient(*as_arrays(inputs), self.with_transitions)  # type: ignore[call-arg]


@compiled_form(GameSolve, equilibrium.solve)
def _solve(op: GameSolve, call: Any) -> Any:
    def solve(
        packed: Any, numbers: Any, origin: Any, index: Any, guess: Any, guide: Any, _: Any
    ) -> Any:
        return call(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(origin),
                contiguous(index),
                contiguous(guess),
                contiguous(guide),
                TOLERANCE,
            )
        )

    return solve


@compiled_form(GameValues, game.values_in)
def _values(op: GameValues, call: Any) -> Any:
    def values(packed: Any, numbers: Any, work: Any, _: Any) -> Any:
        return call((contiguous(packed), contiguous(numbers), contiguous(work)))

    return values


@compiled_form(GameGradient, game_derivatives.gradient)
def _gradient(op: GameGradient, call: Any) -> Any:
    with_transitions = op.with_transitions

    def gradient(packed: Any, numbers: Any, work: Any, by_p: Any, by_v: Any, guide: Any) -> Any:
        return call(
            (
                contiguous(packed),
                contiguous(numbers),
                contiguous(work),
                contiguous(by_p),
                contiguous(by_v),
                contiguous(guide),
                with_transitions,
            )
        )

    return gradient
