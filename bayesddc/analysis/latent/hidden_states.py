"""Smoothed paths of the hidden states: their distribution in each row, given a whole history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.panel import Rows, key_column_names
from bayesddc.display.result import Displayed, Figure
from bayesddc.errors import InputError, counted, listing, suggestion
from bayesddc.inference.arviz_data import Pointwise
from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.evidence.blocks import Prediction
from bayesddc.likelihood.pooling.histories import Histories, as_histories
from bayesddc.model.states.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class HiddenStates(Displayed):
    """The posterior of the hidden states in each row. ``Fit.hidden_states`` makes one."""

    _index: pd.MultiIndex  # each row's unit and period
    _grids: dict[str, Grid]
    _probabilities: dict[str, Floats]  # for each hidden state, rows by its values
    _actions: pd.DataFrame

    def probabilities(self, state: str | None = None) -> pd.DataFrame:
        """The probability of each value of one hidden state, given each unit's whole history.

        Parameters
        ----------
        state : str, optional
            The hidden state's name. By default, the first.

        Returns
        -------
        pandas.DataFrame
            A row for each unit and period, and a column for each of the state's values.
        """
        name = next(iter(self._grids)) if state is None else state
        if name not in self._grids:
            raise InputError(f"'{name}' is not a hidden state. {suggestion(name, self._grids)}")
        values = pd.Index(self._grids[name].values, name=name)
        return pd.DataFrame(self._probabilities[name], self._index, values, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """A summary of every hidden state.

        Returns
        -------
        pandas.DataFrame
            A row for each unit and period. For each state it has the likeliest value, that value's
            probability and, if the values are numbers, their mean.
        """
        columns: dict[str, Any] = {}
        for name, grid in self._grids.items():
            probabilities = self._probabilities[name]
            columns[name] = np.array(grid.values)[probabilities.argmax(axis=1)]
            columns[f"probability of {name}"] = probabilities.max(axis=1)
            if not grid.text:
                columns[f"mean {name}"] = probabilities @ grid.cells
        return pd.DataFrame(columns, self._index)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data.

        Returns
        -------
        dict
            Under ``rows``, a dictionary for each row of ``to_frame``.
        """
        return {"rows": self.to_frame().reset_index().to_dict("records")}

    def plot(self, units: Sequence[Any] | None = None, state: str | None = None) -> Figure:
        """Plot one hidden state's probabilities over time, beside the actions taken.

        Parameters
        ----------
        units : sequence, optional
            The units to show, as the data name them. By default, the first four.
        state : str, optional
            The hidden state's name. By default, the first.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each unit.
        """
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


def smoothed(histories: Histories, prediction: Prediction, rows: Rows) -> Floats:
    """The probabilities of the hidden states, as the panel's rows by their joint values."""
    filtered = histories.filtered(histories.evidence.logs(prediction))
    packed = histories.trellis.plan
    assert packed is not None
    assert rows.unit is not None
    plan = forward_filter.unpack(packed)
    # A path's nodes are its single first one, and then those that each step leads to.
    widths = np.insert(plan.width[plan.steps].astype(int), plan.start[:-1].astype(int), 1)
    first_nodes = widths.cumsum() - widths
    nodes = np.zeros(widths.sum())
    forward_filter.backward(packed, filtered.work, filtered.shares.ravel(), np.empty((0, 0)), nodes)

    # A path is a history with a type, and a row's probabilities are summed over the types.
    types = histories.model.types
    paths = histories.history[rows.unit][:, None] * types + np.arange(types)
    row_nodes = first_nodes[plan.start[paths] + paths + histories.step[:, None]]
    joint_values = np.arange(histories.layout.latent.states.shape[2])
    return sum((nodes[first[:, None] + joint_values] for first in row_nodes.T), np.zeros(1))


def hidden_states(pointwise: Pointwise, rows: Rows, draws: int) -> HiddenStates:
    """The hidden states' probabilities in each row, averaged over some evenly spaced draws."""
    likelihood = pointwise.likelihood
    histories = as_histories(likelihood.criterion.pooling)
    assert rows.unit is not None
    shape = pointwise.draws.theta.shape[:2]
    picks = np.unique(np.linspace(0, np.prod(shape) - 1, draws).astype(int))
    mean = np.zeros(1)
    for chain_and_draw in zip(*np.unravel_index(picks, shape), strict=True):
        prediction = likelihood.predict(*pointwise.draws.at(chain_and_draw))
        mean = mean + smoothed(histories, prediction, rows) / len(picks)

    space = likelihood.model.market.space
    grids = {name: space.grids[name] for name in histories.layout.latent.names}
    time = np.zeros_like(rows.unit) if rows.time is None else rows.time
    order = np.lexsort((time, rows.unit))
    joint = mean[order].reshape(len(order), *map(len, grids.values()))
    marginals = {
        name: np.moveaxis(joint, axis, 1).reshape(len(order), len(grid), -1).sum(axis=2)
        for axis, (name, grid) in enumerate(grids.items(), start=1)
    }
    labels = [np.array(rows.units)[rows.unit[order]], time[order]]
    row_index = pd.MultiIndex.from_arrays(labels, names=key_column_names(rows.space)[:2])
    actions = pd.DataFrame(rows.space.action_columns("action", rows.action[order]), row_index)
    return HiddenStates(row_index, grids, marginals, actions)
