"""Smoothed paths of the hidden states: their distribution in each row, given a whole history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.panel import Rows, key_column_names
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, counted, listing, suggestion
from bayesddc.inference.arviz_data import Pointwise
from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.model.states.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class HiddenStates(Displayed):
    """What is hidden in each row of the panel. ``Fit.hidden_states`` makes one."""

    _index: pd.MultiIndex
    _grids: dict[str, Grid]
    _probabilities: dict[str, Floats]
    _actions: pd.DataFrame

    def _name(self, state: str | None) -> str:
        if (state := next(iter(self._grids)) if state is None else state) not in self._grids:
            raise InputError(f"'{state}' is not a hidden state. {suggestion(state, self._grids)}")
        return state

    def probabilities(self, state: str | None = None) -> pd.DataFrame:
        """One state, by default the first: a row for each unit and period, a column a value."""
        name = self._name(state)
        values = pd.Index(self._grids[name].values, name=name)
        return pd.DataFrame(self._probabilities[name], self._index, values, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """Each state's likeliest value with its probability, and the mean of one in numbers."""
        columns: dict[str, Any] = {}
        for name, grid in self._grids.items():
            probabilities = self._probabilities[name]
            columns[name] = np.array(grid.values)[probabilities.argmax(axis=1)]
            columns[f"probability of {name}"] = probabilities.max(axis=1)
            columns |= {} if grid.text else {f"mean {name}": probabilities @ grid.cells}
        return pd.DataFrame(columns, self._index)

    def to_dict(self) -> dict[str, Any]:
        """The rows of ``to_frame``."""
        return {"rows": self.to_frame().reset_index().to_dict("records")}

    def plot(self, units: Sequence[Any] | None = None, state: str | None = None) -> Any:
        """One state's probabilities over time, for some units: by default the first four."""
        from bayesddc.display.type_plots import smoothed

        known = self._index.unique(0)
        wanted = known[:4] if units is None else [str(unit) for unit in np.atleast_1d(units)]
        if absent := [unit for unit in wanted if unit not in known]:
            raise InputError(
                f"There is no unit {listing(absent)}. The data have {listing(known, 3)}."
            )
        table = self.probabilities(state)
        return smoothed({unit: (table.loc[unit], self._actions.loc[unit]) for unit in wanted})

    def _heading(self) -> list[str]:
        return [f"Smoothed {listing(self._grids)}, in {counted(len(self._index), 'row')}"]


def smoothed(criterion: LatentCriterion, theta: Floats, log_p: Floats, rows: Rows) -> Floats:
    """The probability of the hidden states' joint values, a row for each of the panel's."""
    counts, found = criterion.counts, criterion.filtered(criterion.logs(theta, log_p))
    packed, types = counts.trellis.plan, counts.model.types
    assert packed is not None
    assert rows.unit is not None
    plan = forward_filter.unpack(packed)
    # A path's nodes are its single first one, and then those that each step leads to.
    widths = np.insert(plan.width[plan.steps].astype(int), plan.start[:-1].astype(int), 1)
    nodes, firsts = np.zeros(widths.sum()), widths.cumsum() - widths
    forward_filter.backward(packed, found.work, found.shares.ravel(), np.empty((0, 0)), nodes)
    paths = counts.history[rows.unit][:, None] * types + np.arange(types)
    places = firsts[plan.start[paths] + paths + counts.step[:, None]]
    hidden = np.arange(counts.layout.latent.states.shape[2])
    return sum((nodes[own[:, None] + hidden] for own in places.T), np.zeros(1))


def hidden_states(pointwise: Pointwise, rows: Rows, draws: int) -> HiddenStates:
    """Average over some draws."""
    likelihood, sampled = pointwise.likelihood, pointwise.draws
    criterion, shape = likelihood.criterion, sampled.theta.shape[:2]
    assert isinstance(criterion, LatentCriterion)
    assert rows.unit is not None
    picks, total = np.unique(np.linspace(0, np.prod(shape) - 1, draws).astype(int)), np.zeros(1)
    for at in zip(*np.unravel_index(picks, shape), strict=True):
        theta, z, index = sampled.at(at)
        solved = likelihood.solve(theta := likelihood.moved(theta), z, index)
        total = total + smoothed(criterion, theta, solved.log_p, rows) / len(picks)
    space, names = likelihood.model.market.space, criterion.counts.layout.latent.names
    time = 0 * rows.unit if rows.time is None else rows.time
    order, grids = np.lexsort((time, rows.unit)), {name: space.grids[name] for name in names}
    joint = total[order].reshape(len(order), *map(len, grids.values()))
    probabilities = {
        name: np.moveaxis(joint, k + 1, 1).reshape(len(order), len(grids[name]), -1).sum(axis=2)
        for k, name in enumerate(names)
    }
    labels = [np.array(rows.units)[rows.unit[order]], time[order]]
    index = pd.MultiIndex.from_arrays(labels, names=key_column_names(rows.space)[:2])
    actions = pd.DataFrame(rows.space.action_columns("action", rows.action[order]), index)
    return HiddenStates(index, grids, probabilities, actions)
