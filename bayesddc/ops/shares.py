"""The inversion from a durable good's shares to ξ, as an Op. See ``kernels.share_inversion``."""

from collections.abc import Sequence
from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesddc._compat.numba import contiguous
from bayesddc.kernels import share_inversion
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import OfVectors, as_arrays, compiled_form


class ShareInversion(OfVectors):
    """ξ and the work array, from a plan, the numbers, what is known, and a start."""

    results = 2

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0], outputs[1][0] = share_inversion.solve(*as_arrays(inputs))

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The implicit gradient."""
        unrelated = DisconnectedType()
        gradient = InversionGradient()(*inputs[:3], outputs[1], by[0])
        return [unrelated(), gradient, unrelated(), unrelated()]


class InversionGradient(OfVectors):
    """One solve of the transposed system."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        outputs[0][0] = share_inversion.gradient(*as_arrays(inputs))


@compiled_form(ShareInversion, share_inversion.solve)
def _inversion(op: Op, call: Any) -> Any:
    def run(plan: Any, numbers: Any, known: Any, start: Any) -> Any:
        return call((contiguous(plan), contiguous(numbers), contiguous(known), contiguous(start)))

    return run


@compiled_form(InversionGradient, share_inversion.gradient)
def _inversion_gradient(op: Op, call: Any) -> Any:
    def run(plan: Any, numbers: Any, known: Any, work: Any, by: Any) -> Any:
        return call(
            (
                contiguous(plan),
                contiguous(numbers),
                contiguous(known),
                contiguous(work),
                contiguous(by),
            )
        )

    return run
