"""One choice with no future, for a family of shocks that has no compiled code."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesddc.model.language.term import Tensor
from bayesddc.model.shocks import PairLayout, Shocks


class _OfFamily(Op):
    __props__ = ("shocks", "layout")

    def __init__(self, shocks: Shocks, layout: PairLayout) -> None:
        self.shocks = shocks
        self.layout = layout

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        """All inputs and the output are vectors by pair."""
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], [pt.dvector()])


class StaticChoice(_OfFamily):
    """log P from the indices, by the family's own method."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Choose."""
        outputs[0][0] = self.shocks.log_probabilities(self.layout, *inputs)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], by: list[Tensor]) -> Any:
        """The gradient in the indices."""
        return [StaticChoiceGradient(self.shocks, self.layout)(*inputs, *by)]


class StaticChoiceGradient(_OfFamily):
    """The gradient in the indices, from the indices and a gradient in log P."""

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Carry the gradient back."""
        outputs[0][0] = self.shocks.index_gradient(self.layout, *inputs)
