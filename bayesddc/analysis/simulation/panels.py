"""Panels drawn from a model, each state moving by its own law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.simulation.stepper import stepper_for
from bayesddc.analysis.simulation.unseen import traits_of, with_unseen
from bayesddc.data.panel import key_column_names
from bayesddc.errors import InputError, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.grid import starting_places, starting_shares
from bayesddc.solvers.solver import NONE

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
    space, random, regime = (
        model.full,
        np.random.default_rng(seed),
        stepper_for(changed or model),
    )
    lasts = changed.horizon if changed and not model.horizon else None
    traits = traits_of(model, units, initial)
    who, state = np.arange(units), first_states(model, units, initial, random)
    if latent := model.latent:
        given = set(space.by_copy(initial)) | set(
            () if latent.long_run else latent.observed_space.grids
        )
        log_p = (stepper_for(model) if changed else regime).solved.log_p
        state = with_unseen(model, NONE, log_p, state, traits, given, random)
    records = []
    for period in range(periods):
        if period == lasts:
            regime, state = stepper_for(model), state % space.size
        action = regime.choose(state, lambda who=who: random.random(units)[who])  # type: ignore[misc]
        records.append((who, np.full(len(who), period), state % space.size, action))
        goes_on = regime.goes_on(state, action) & (regime.lasting(state) | bool(lasts))
        who, old, action = who[goes_on], state[goes_on], action[goes_on]
        state = regime.ticked(old)
        for name, common in regime.common.items():
            uniform = np.full(units, random.random()) if common else random.random(units)
            state += regime.move(name, old, action, uniform[who])
    columns = [np.concatenate(column) for column in zip(*records, strict=True)]
    unit, time, state, action = (c[np.argsort(columns[0], kind="stable")] for c in columns)
    frame, names = space.frame(state), key_column_names(space)
    frame.insert(0, names[0], unit)
    frame.insert(1, names[1], time)
    frame = frame.assign(**space.action_columns(names[2], action))
    frame = frame.assign(**{name: values[unit] for name, values in traits.items()})
    if changed is None:
        frame = frame.assign(**regime.measure(state, action, random))
    return frame


def first_states(
    model: Primitives, units: int, initial: Mapping[str, Any], random: np.random.Generator
) -> Indices:
    """Each unit's first state. A variable that is not given is uniform, but ``t`` is first."""
    space, state = model.full, np.zeros(units, np.int64)
    traits = model.latent.traits if model.latent else ()
    initial = space.by_copy({name: value for name, value in initial.items() if name not in traits})
    for name in initial.keys() - space.grids.keys():
        raise InputError(f"'initial' names '{name}', not a state. {suggestion(name, space.grids)}")
    for name, grid in space.grids.items():
        common = name in model.laws and model.laws[name].common
        places = random.integers(1 if name == "t" else len(grid), size=1 if common else units)
        if isinstance(initial.get(name), Mapping):
            shares = starting_shares(name, grid, initial[name])
            places = random.choice(len(grid), len(places), p=shares / shares.sum())
        elif name in initial:
            values = np.atleast_1d(np.asarray(initial[name], dtype=object))
            if values.shape not in ((1,), (units,)):
                raise InputError(
                    f"Give the initial '{name}' as one value, one for each unit, or a table of "
                    "shares by value."
                )
            places = starting_places(name, grid, values.tolist())
            if common and np.ptp(places):
                raise InputError(f"All units share '{name}', so give it one initial value.")
        state += places * space.strides[name]
    return state
