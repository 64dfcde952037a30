"""The inversion and the fixed-point restriction of Sasaki, Takahashi, Xin and Hu, as Ops.

They serve slice sampling, which takes no gradient, and so they have none.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.op import Op

from bayesddc.solvers.inversion import Inversion


class _OfContrasts(Op):
    itypes = (pt.dvector, pt.dvector)
    otypes = (pt.dvector,)
    __props__ = ("inversion",)

    def __init__(self, inversion: Inversion) -> None:
        self.inversion = inversion


class InvertChoices(_OfContrasts):
    """ϑ: all coordinates, from the contrasts and the coordinates that do not follow from them."""

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Least squares."""
        outputs[0][0] = self.inversion.invert(*inputs)


class FixedPointGap(_OfContrasts):
    """P - Ψ(θ, P) by pair, from the contrasts and all coordinates."""

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """One valuation of the policy."""
        inversion, (contrasts, x) = self.inversion, inputs
        probabilities = inversion.probabilities(contrasts)
        response = inversion.contrasts(x, inversion.solver.policy(probabilities))
        outputs[0][0] = probabilities - inversion.probabilities(response)


class Probabilities(_OfContrasts):
    """P by pair, from the contrasts."""

    itypes = (pt.dvector,)  # type: ignore[assignment]

    def perform(self, node: Any, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """The logit or the probit formula."""
        outputs[0][0] = self.inversion.probabilities(inputs[0])
