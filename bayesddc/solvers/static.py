"""One choice with no future: its solution's record, and its graph."""

import numpy as np

from bayesddc.kernels.jit import Floats
from bayesddc.kernels.pattern import BACKWARD, Pattern, pack
from bayesddc.model.language.term import Tensor
from bayesddc.model.shocks import PairLayout, Shocks
from bayesddc.ops.bellman import BackwardInduction
from bayesddc.ops.static import StaticChoice
from bayesddc.solvers.solver import NONE, Solved


def static_solution(log_p: Floats, values: Floats, scale: Floats) -> Solved:
    """A solution that had no transition to follow, and so cannot have failed."""
    return Solved(NONE, 0.0, scale, log_p, np.zeros(1), values)


def static_graph(shocks: Shocks, layout: PairLayout, indices: Tensor) -> Tensor:
    """log P by pair as a graph in the indices, by backward induction over a single period."""
    if shocks.kernel_code is None:
        return StaticChoice(shocks, layout)(indices)
    states, pairs, nothing = len(layout.starts) - 1, len(layout.states), np.empty(0, np.int64)
    pattern = Pattern(
        states=states,
        pairs=pairs,
        terminals=0,
        method=BACKWARD,
        shocks=shocks.kernel_code,
        relative=False,
        discounted=False,
        first=layout.starts,
        row=np.zeros(pairs + 1, np.int64),
        target=nothing,
        order=nothing,
        start=np.zeros(1, np.int64),
        diagonal=nothing,
        column=nothing,
    )
    return BackwardInduction()(
        pack(pattern), indices, NONE, 0.0, np.ones(states), NONE, NONE, NONE
    )[0]
