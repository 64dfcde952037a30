"""Panels drawn from a model, each state moving by its own law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.panel import layout
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.grid import label
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, solver_for

_MOST_ROWS = 200_000_000


def simulate(
    model: Primitives,
    units: int,
    periods: int,
    initial: Mapping[str, Any],
    seed: int,
    changed: Primitives | None = None,
) -> pd.DataFrame:
    """Simulate a model that has no free parameter, or a change to it for as long as that lasts.

    A unit leaves after a final action. Each unit, period and law has its own random number, used
    or not, so two simulations with one seed differ only where their models do.
    """
    if units * periods > _MOST_ROWS:
        raise InputError(f"That makes {units * periods:,} rows, and the limit is {_MOST_ROWS:,}.")
    space, random, regime = model.space, np.random.default_rng(seed), _Regime(changed or model)
    lasts = changed.horizon if changed and not model.horizon else None
    who, state = np.arange(units), _first_states(model, units, initial, random)
    records = []
    for period in range(periods):
        if period == lasts:
            regime, state = _Regime(model), state % space.size
        own = regime.model
        pair = _draw(regime.chances, regime.first, state, random.random(units)[who])
        records.append((who, np.full(len(who), period), state % space.size, own.actions[pair]))
        goes_on = regime.moving[pair]
        state = np.zeros(len(pair), np.int64)
        if own.horizon:
            state += own.space.places("t", own.pairs.states[pair]) + 1
            goes_on &= (state < own.horizon) | bool(lasts)
            state *= own.space.strides["t"]
        who, pair, state = who[goes_on], pair[goes_on], state[goes_on]
        for law, contexts in regime.laws:
            uniform = np.full(units, random.random()) if law.common else random.random(units)
            if len(who):
                entry = _draw(law.chances.offset, law.row, contexts[pair], uniform[who])
                state += law.target[entry] * space.strides[law.name]
    columns = [np.concatenate(column) for column in zip(*records, strict=True)]
    unit, time, state, action = (c[np.argsort(columns[0], kind="stable")] for c in columns)
    frame, names = space.frame(state), layout(space)
    frame.insert(0, names[0], unit)
    frame.insert(1, names[1], time)
    frame[names[2]] = np.array(space.actions)[action]
    for name, measurement in model.measurements.items() if changed is None else ():
        means, spreads = np.full((2, len(model.pairs)), np.nan)
        means[measurement.pairs] = measurement.means(NONE, regime.solved.values)
        spreads[measurement.pairs], pair = measurement.sd.offset, model.pair_at[state, action]
        frame[name] = means[pair] + spreads[pair] * random.normal(size=len(pair))
    return frame


class _Regime:
    """What simulating one model needs."""

    def __init__(self, model: Primitives) -> None:
        self.model, self.solved = model, solver_for(model).require(NONE)
        self.chances = np.exp(self.solved.log_p)
        self.first = np.searchsorted(model.pairs.states, np.arange(model.space.size + 1))
        self.laws = [(law, model.contexts(law)) for law in model.laws.values()]
        self.moving = np.isin(np.arange(len(model.pairs)), model.moving)


def _draw(chances: Floats, starts: Indices, rows: Indices, uniform: Floats) -> Indices:
    """An entry from each of some rows of a ragged table of probabilities."""
    below = np.concatenate([[0.0], np.cumsum(chances)])
    low, high = below[starts[rows]], below[starts[rows + 1]]
    entries = np.searchsorted(below, low + uniform * (high - low), side="right") - 1
    return np.minimum(entries, starts[rows + 1] - 1)


def _first_states(
    model: Primitives, units: int, initial: Mapping[str, Any], random: np.random.Generator
) -> Indices:
    space, state = model.space, np.zeros(units, np.int64)
    for name in initial.keys() - space.grids.keys():
        raise InputError(f"'initial' names '{name}', not a state. {suggestion(name, space.grids)}")
    for name, grid in space.grids.items():
        common = name in model.laws and model.laws[name].common
        places = random.integers(1 if name == "t" else len(grid), size=1 if common else units)
        if name in initial:
            values = np.atleast_1d(np.asarray(initial[name], dtype=object))
            if values.shape not in ((1,), (units,)):
                raise InputError(f"Give the initial '{name}' as one value, or one for each unit.")
            places = grid.locate(values)
            for k in np.flatnonzero(places < 0)[:1]:
                raise InputError(
                    f"'{name}' cannot start at {label(values[k])}: its values are {grid}."
                )
            if common and np.ptp(places):
                raise InputError(f"All units share '{name}', so give it one initial value.")
        state += places * space.strides[name]
    return state
