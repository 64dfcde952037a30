"""Numbers that the data hold beside the choices, such as the price at which a firm is sold.

Each is normal around  mean + V(one state) - V(another),  where the two states differ from the
row's own in one variable. The gap in values is optional.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.schema import MeasurementTable, Mistakes


@dataclass(frozen=True, eq=False)
class Measurement:
    """Arrays have a row for each of the ``pairs`` in which it can be measured."""

    name: str
    column: str
    pairs: Indices
    mean: Term
    sd: Term
    gap: Indices | None  # the state whose value is added, and the one whose value is taken away

    def take(self, rows: Indices) -> "Measurement":
        """The same in some of its pairs."""
        gap = None if self.gap is None else self.gap[:, rows]
        mean, sd = self.mean.take(rows), self.sd.take(rows)
        return replace(self, pairs=self.pairs[rows], mean=mean, sd=sd, gap=gap)

    def means(self, theta: Floats, values: Floats) -> Floats:
        """The means, given V by state."""
        return self.mean.value(theta) + self.gaps(values)

    def gaps(self, values: Any) -> Any:
        """The gap in values or, with a row for each entry of θ, in their derivatives."""
        return 0.0 if self.gap is None else values[..., self.gap[0]] - values[..., self.gap[1]]


def read_measurement(
    name: str, given: Mapping[str, Any], pairs: Situations, ranges: Ranges, mistakes: Mistakes
) -> Measurement:
    """Compile one table of ``[measurements]``."""
    table, space = mistakes.need(MeasurementTable, f"measurements.{name}", given), pairs.space
    if name in (*space.grids, "unit", "period", "action", "weight", "regime"):
        raise InputError(f"A panel already has a column '{name}'. Choose another name.")
    pairs.cells(rule := pairs.read(table.where))
    if not len(rows := np.flatnonzero(pairs.term(rule).offset)):
        raise InputError("'where' never holds.")
    own = pairs.take(rows)
    mean, sd = (own.term(own.read(source)) for source in (table.mean, table.sd))
    ranges.finite(mean, "mean", own)
    ranges.positive(sd, "'sd'", own)
    gap = None
    for state, ends in table.value_gap.items():
        if state not in space.grids:
            raise InputError(f"'{state}' is not a state. {suggestion(state, space.grids)}")
        two = len(table.value_gap) == 1 and isinstance(ends, list) and len(ends) == 2
        if not two or (places := space.grids[state].locate(np.array(ends, object))).min() < 0:
            raise InputError("Give 'value_gap' two values of one state, as { incumbent = [1, 0] }.")
        steps = places[:, None] - space.places(state, own.states)
        gap = own.states + steps * space.strides[state]
    return Measurement(name, table.column or name, rows, mean, sd, gap)
