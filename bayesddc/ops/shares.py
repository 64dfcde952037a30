"""The inversion from a durable good's shares to ξ, as an Op. See ``kernels.share_inversion``."""

from collections.abc import Sequence
from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesddc.kernels import share_inversion
from bayesddc.model.language.term import Tensor
from bayesddc.ops.bellman import CACHE_VERSION, as_arrays, contiguous
from bayesddc.ops.latent import OfVectors
from bayesddc.ops.linking import by_address, link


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


_solve = by_address(share_inversion.solve)
_gradient = by_address(share_inversion.gradient)


@register_funcify_default_op_cache_key(ShareInversion)
def _numba_inversion(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    link(share_inversion.solve)

    @numba_njit
    def run(plan: Any, numbers: Any, known: Any, start: Any) -> Any:
        return _solve((contiguous(plan), contiguous(numbers), contiguous(known), contiguous(start)))

    return run, CACHE_VERSION


@register_funcify_default_op_cache_key(InversionGradient)
def _numba_inversion_gradient(op: Op, node: Apply, **_: Any) -> tuple[Any, int]:
    link(share_inversion.gradient)

    @numba_njit
    def run(plan: Any, numbers: Any, known: Any, work: Any, by: Any) -> Any:
        return _gradient(
            (
                contiguous(plan),
                contiguous(numbers),
                contiguous(known),
                contiguous(work),
                contiguous(by),
            )
        )

    return run, CACHE_VERSION
