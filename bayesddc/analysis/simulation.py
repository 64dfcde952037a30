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
    model: Primitives, units: int, periods: int, initial: Mapping[str, Any], seed: int | None
) -> pd.DataFrame:
    """Simulate a model that has no free parameter. A unit leaves after a final action."""
    if units * periods > _MOST_ROWS:
        raise InputError(f"That makes {units * periods:,} rows, and the limit is {_MOST_ROWS:,}.")
    space, random = model.space, np.random.default_rng(seed)
    chances = np.exp(solver_for(model).require(NONE).log_p)
    first = np.searchsorted(model.pairs.states, np.arange(space.size + 1))
    laws = [(law, model.contexts(law), law.row) for law in model.laws.values()]
    goes_on = np.isin(np.arange(len(model.pairs)), model.moving)
    if model.horizon:
        goes_on &= space.places("t", model.pairs.states) < model.horizon - 1
    who, state = np.arange(units), _first_states(model, units, initial, random)
    records = []
    for period in range(periods):
        pair = _draw(chances, first, state, random.random(units)[who])
        records.append((who, np.full(len(who), period), pair))
        who, pair = who[goes_on[pair]], pair[goes_on[pair]]
        state = np.zeros(len(who), np.int64)
        if model.horizon:
            state += (space.places("t", model.pairs.states[pair]) + 1) * space.strides["t"]
        for law, contexts, row in laws if len(who) else ():
            uniform = (
                np.full(len(who), random.random()) if law.common else random.random(units)[who]
            )
            entry = _draw(law.chances.offset, row, contexts[pair], uniform)
            state += law.target[entry] * space.strides[law.name]
    unit, time, pair = (np.concatenate(column) for column in zip(*records, strict=True))
    order = np.argsort(unit, kind="stable")
    frame, names = space.frame(model.pairs.states[pair[order]]), layout(space)
    frame.insert(0, names[0], unit[order])
    frame.insert(1, names[1], time[order])
    frame[names[2]] = np.array(space.actions)[model.actions[pair[order]]]
    return frame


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
