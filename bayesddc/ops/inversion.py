"""The inversion and the fixed-point restriction of Sasaki, Takahashi, Xin and Hu, as Ops.

They serve slice sampling, which takes no gradient, and so they have none.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import pytensor.tensor as pt
from pytensor.graph.op import Op

from bayesddc.kernels.jit import Floats


class Inverter(Protocol):
    """What these Ops need of ``solvers.inversion.Inversion``. Indices leave out first actions."""

    def invert(self, indices: Floats, given: Floats, /) -> Floats:
        """All coordinates, from the indices and the coordinates that do not follow from them."""

    def probabilities(self, indices: Floats, /) -> Floats:
        """P by pair, from the indices."""

    def fixed_point_gap(self, indices: Floats, x: Floats, /) -> Floats:
        """P - Ψ(θ, P) by pair."""


class _OfIndices(Op):
    itypes = (pt.dvector, pt.dvector)
    otypes = (pt.dvector,)
    __props__ = ("inversion",)

    def __init__(self, inversion: Inverter) -> None:
        self.inversion = inversion


class InvertChoices(_OfIndices):
    """ϑ: all coordinates, from the indices and the coordinates that do not follow from them."""

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Least squares."""
        outputs[0][0] = self.inversion.invert(*inputs)


class FixedPointGap(_OfIndices):
    """P - Ψ(θ, P) by pair, from the indices and all coordinates."""

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """One valuation of the policy."""
        outputs[0][0] = self.inversion.fixed_point_gap(*inputs)


class Probabilities(_OfIndices):
    """P by pair, from the indices."""

    itypes = (pt.dvector,)  # type: ignore[assignment]

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """The shocks' formula."""
        outputs[0][0] = self.inversion.probabilities(inputs[0])
