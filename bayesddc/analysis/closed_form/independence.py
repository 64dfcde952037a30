"""Whether something predicts the next state, given something else, in a panel's own moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, xlogy

from bayesddc.data.panel import Rows, predecessors
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives

_SIMULATIONS = 999
_LEVEL = 0.01


def independence(
    model: Primitives, rows: Rows, given: Indices, tested: Indices, states: Sequence[str]
) -> dict[str, Any] | None:
    """A likelihood ratio, whose distribution is simulated because most cells are thin.

    ``given`` and ``tested`` number each row's kind; a row with ``given`` below zero is left out.
    A common state is left out too, since its move repeats for every unit. None if no move is left.
    """
    space, moving = model.space, [name for name in states if not model.laws[name].common]
    if rows.unit is None or rows.time is None or not moving:
        return None
    earlier = predecessors(rows.unit, rows.time)
    if not len(after := np.flatnonzero((earlier >= 0) & (given[earlier] >= 0))):
        return None
    before, weights = earlier[after], rows.weight[[earlier[after], after]].min(axis=0)
    reached = sum(space.places(name, rows.state[after]) * space.strides[name] for name in moving)
    cells = pd.Series(weights).groupby([given[before], tested[before], reached]).sum()
    random, statistic, simulated = np.random.default_rng(0), 0.0, np.zeros(_SIMULATIONS)
    for _, group in cells.groupby(level=0):
        if min((table := group.unstack(fill_value=0).to_numpy()).shape) > 1:
            sizes = np.maximum(table.sum(axis=1).round(), 1).astype(int)
            pooled = table.sum(axis=0) / table.sum()
            statistic += float(_deviance(table))
            simulated += _deviance(random.multinomial(sizes, pooled, (_SIMULATIONS, len(sizes))))
    p_value = (1 + (simulated >= statistic - 1e-9).sum()) / (1 + _SIMULATIONS)
    return {"statistic": statistic, "moves": float(weights.sum()), "p_value": float(p_value)}


def _deviance(tables: Any) -> Floats:
    def entropy(counts: Floats) -> Floats:
        return xlogy(counts, counts).sum(axis=(-2, -1))

    margins = (tables.sum(axis=axis, keepdims=True) for axis in (-1, -2))
    whole = tables.sum(axis=(-2, -1), keepdims=True)
    return 2 * (entropy(tables) + entropy(whole) - sum(map(entropy, margins)))


def rejection(test: dict[str, Any] | None, assumption: str, remedy: str) -> list[str]:
    """A warning if the data reject an assumption."""
    if test is None or test["p_value"] >= _LEVEL:
        return []
    probability = f"p = {test['p_value']:.2g}"
    return [f"This assumes that {assumption}, and the data reject that ({probability}). {remedy}"]


def hotelling(statistic: float, freedom: int, draws: int) -> dict[str, Any]:
    """A Wald test whose variance comes from only some hundreds of draws."""
    ratio = statistic * (draws - freedom) / (max(freedom, 1) * (draws - 1))
    p_value = float(fdtrc(freedom, draws - freedom, ratio)) if freedom else np.nan
    return {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": p_value}
