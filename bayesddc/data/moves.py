"""The moves that a panel shows from one period to the next, and those that the model rules out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesddc.data.panel import BLOCK, Rows, downcast, in_order
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Indices
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.laws import Law

_TELLING = 50  # repeats in a row, which chance would hardly give


def consecutive_rows(rows: Rows) -> tuple[Indices, Indices]:
    """Rows of one unit in one period and in the next."""
    if rows.unit is None or rows.time is None:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order, steps = in_order(rows.unit, rows.time)
    places = downcast(np.arange(len(rows.unit)))[order]
    return places[:-1][steps == 1], places[1:][steps == 1]


def all_possible(rows: Rows, model: Primitives, law: Law, before: Indices, after: Indices) -> bool:
    """Whether a law allows every observed move. Each distinct one is looked at once a block."""
    contexts, size = model.contexts(law), model.space.size
    for start in range(0, len(before), BLOCK):
        origin, reached = before[start : start + BLOCK], after[start : start + BLOCK]
        pair = model.pair_at[rows.state[origin], rows.action[origin]].astype(np.int64)
        pair, state = np.divmod(pd.unique(pair * size + rows.state[reached]), size)
        found = law.find(contexts[pair], model.space.places(law.name, state))
        if ((found < 0) & (contexts[pair] >= 0)).any():
            return False
    return True


def moves_of(
    rows: Rows, model: Primitives, law: Law, consecutive: tuple[Indices, Indices] | None = None
) -> tuple[Indices, Indices, Indices]:
    """A state's observed moves: the rows before and after, and the law's entry, or -1 if none."""
    contexts = model.contexts(law)
    if (
        model.rival_choices and rows.space == model.full
    ):  # a shared state moves alike for every player
        state, action = (
            model.rival_choices.symmetric_states.seen(rows.state)[:, 0],
            rows.space.action_of(rows.action, 0),
        )
        rows = replace(rows, space=model.space, state=state, action=action)
    if law.common and not law.probabilities.constant:
        origin, reached = common_moves(rows, law)
        contexts = model.by_state(contexts + 1.0).max(axis=1).astype(int)[model.pairs.states] - 1
    else:
        origin, reached = consecutive or consecutive_rows(rows)
    contexts = contexts[model.pair_at[rows.state[origin], rows.action[origin]]]
    origin, reached, contexts = (part[contexts >= 0] for part in (origin, reached, contexts))
    return origin, reached, law.find(contexts, model.space.places(law.name, rows.state[reached]))


def common_moves(rows: Rows, law: Law) -> tuple[Indices, Indices]:
    """One row for each of two consecutive periods."""
    if rows.time is None:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    periods, first, period = np.unique(rows.time, return_index=True, return_inverse=True)
    for name in {law.name} | (law.reads & rows.space.grids.keys()):
        places = rows.space.places(name, rows.state)
        for k in np.flatnonzero(places != places[first][period])[:1]:
            raise DataError(
                f"'{law.name}' is common, so all units must share '{name}' in a period, but "
                f"{rows.at(first[period[k]])} and {rows.at(k)} differ in period {rows.time[k]}. "
                "Correct the data, or take out 'common'."
            )
    consecutive = np.flatnonzero(np.diff(periods) == 1)
    return first[consecutive], first[consecutive + 1]


def impossible(rows: Rows, law: Law, origin: Indices, reached: Indices, free: bool) -> list[str]:
    """A warning of moves that a known law rules out. Under a free law they are an error."""
    if not len(origin):
        return []
    grid, k = rows.space.grids[law.name], np.argmin(reached)
    old, new = rows.space.places(law.name, rows.state[[origin[k], reached[k]]])
    fact = (
        f"The law of '{law.name}' rules out {counted(len(origin), 'observed move')}, as from "
        f"{grid.labels[old]} in {rows.at(origin[k])} (action "
        f"'{rows.space.action_words(rows.action[origin[k]])}') to {grid.labels[new]} in "
        f"{rows.at(reached[k])}."
    )
    if free:
        raise DataError(f"{fact} Let the law allow it, or correct the data.")
    return [f"{fact} The choices are still used. Check the law, and how the state is measured."]


def impossible_for_any(
    rows: Rows, each: Rows, market: Primitives, law: Law, consecutive: tuple[Indices, Indices]
) -> list[str]:
    """In a symmetric game, ``impossible`` for the first player whose moves give a warning."""
    assert market.rival_choices is not None
    n, symmetric_states = len(rows.space.players), market.rival_choices.symmetric_states
    for who in range(
        n if law.name in symmetric_states.own.grids else law.name not in symmetric_states.grids
    ):
        own = replace(
            rows, space=market.space, state=each.state[who::n], action=each.action[who::n]
        )
        origin, reached, found = moves_of(own, market, law, consecutive)
        if notes := impossible(own, law, origin[found < 0], reached[found < 0], False):
            return notes
    return []


def oddities(rows: Rows, model: Primitives, before: Indices, after: Indices) -> list[str]:
    """Sequences that the model rules out, though each choice in them has a probability."""
    warnings = []
    if model.ends.any() and rows.unit is not None and rows.time is not None:
        final = model.ends[rows.action]
        end = np.full(len(rows.units), np.inf)
        np.minimum.at(end, rows.unit[final], rows.time[final])
        if len(late := np.flatnonzero(rows.time > end[rows.unit])):
            warnings.append(
                f"There are {counted(len(late), 'row')} after a unit's final action, the first in "
                f"{rows.at(late[0])}. They are counted as new choices. If they only repeat the "
                "exit, leave them out with 'keep'."
            )
    for action in np.flatnonzero(model.rules.ends) if rows.space.players else ():
        taken = rows.space.action_of(rows.action, np.arange(len(rows.space.players))[:, None])
        again = (taken[:, after] == action)[taken[:, before] == action]
        if len(again) >= _TELLING and again.all():
            name = rows.space.actions[action]
            warnings.append(
                f"'{name}' is in 'ends', so a new player takes that place. But it is followed by "
                f"'{name}' all {len(again):,} times, as if the same player stayed. For a choice "
                "that cannot be undone, take it out of 'ends', and forbid the others in [allowed]."
            )
    if model.horizon:
        t = rows.space.places("t", rows.state)
        if len(off := after[t[after] != t[before] + 1]):
            warnings.append(
                "'t' does not rise by 1 from a unit's previous period in "
                f"{counted(len(off), 'row')}, the first in {rows.at(off[0])}. Check how it is set "
                "under 'columns'."
            )
    return warnings
