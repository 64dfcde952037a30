"""The evidence of measurements: numbers that the data hold beside the choices.

Each distinct value in each situation is an entry, whose log-probability is a normal log-density.
Each situation then has two more entries that are never observed. Their scores are dμ/σ and √2 dσ/σ,
so that weighting them by the situation's count gives Fisher's information, as for any other block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.sparse

from bayesddc.data.panel import Rows
from bayesddc.errors import DataError, Note, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.evidence.blocks import Prediction, PredictionJacobian, RowEvidence, Shown
from bayesddc.model.language.term import Tensor
from bayesddc.model.measurement import Measurement
from bayesddc.model.primitives import Primitives

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Measured(RowEvidence):
    """Distinct ``numbers``, each with its row of the measurement in ``situation``.

    ``unit`` is about the spread of the numbers, and puts the reduced form on the choices' scale.
    """

    measurement: Measurement  # in the situations where it was taken
    situation: Indices
    numbers: Floats
    unit: float

    @classmethod
    def planned(cls, measurement: Measurement, theta: Floats) -> Self:
        """A measurement that is yet to be taken, whose unit is its standard deviation at θ."""
        unit = float(measurement.sd.value(theta).mean())
        return cls(measurement, np.empty(0, int), np.empty(0), unit)

    @cached_property
    def distributions(self) -> Indices:
        """Each situation has one normal distribution."""
        situations = np.arange(len(self.measurement.plays))
        return np.concatenate([self.situation, situations, situations])

    @property
    def reads_values(self) -> bool:
        """Whether the mean holds a gap in values."""
        return self.measurement.gap is not None

    def _residuals(self, prediction: Prediction, sd: Floats) -> Floats:
        means = self.measurement.means(prediction.theta, prediction.values)
        return (self.numbers - means[self.situation]) / sd[self.situation]

    def logs(self, prediction: Prediction) -> Floats:
        """The log-densities, and zeros for the entries that are never observed."""
        sd = self.measurement.sd.value(prediction.theta)
        with np.errstate(all="ignore"):
            squares = self._residuals(prediction, sd) ** 2
            logs = -squares / 2 - np.log(sd)[self.situation] - _LOG_ROOT_TWO_PI
        return np.pad(logs, (0, len(self) - len(logs)))

    def jacobian(self, prediction: Prediction, changes: PredictionJacobian) -> Floats:
        """The scores of the observed values, and then those that give the information."""
        measurement, theta = self.measurement, prediction.theta
        sd = measurement.sd.value(theta)
        d_mean = (measurement.mean.jacobian(theta) + measurement.gaps(changes.values)) / sd
        d_sd = measurement.sd.jacobian(theta) / sd
        residuals = self._residuals(prediction, sd)
        observed = d_mean[:, self.situation] * residuals
        observed += d_sd[:, self.situation] * (residuals**2 - 1)
        return np.hstack([observed, d_mean, np.sqrt(2) * d_sd])

    def graph(self, prediction: Prediction, entries: Indices) -> Tensor:
        """The log-densities of some entries, and zeros for any that are never observed."""
        measurement, theta = self.measurement, prediction.theta
        observed = entries[entries < len(self.numbers)]
        situations = self.situation[observed]
        means = measurement.mean.tensor(theta) + measurement.gaps(prediction.values)
        sd = measurement.sd.tensor(theta)
        residuals = (self.numbers[observed] - means[situations]) / sd[situations]
        logs = -(residuals**2) / 2 - pt.log(sd)[situations] - _LOG_ROOT_TWO_PI
        if len(observed) == len(entries):
            return logs
        return pt.concatenate([logs, np.zeros(len(entries) - len(observed))])

    def frequencies(self, prediction: Prediction) -> Floats:
        """Zero for the observed values, and one for the entries that give the information."""
        return (np.arange(len(self)) >= len(self.numbers)).astype(float)

    def primitives_jacobian(self, theta: Floats) -> Floats:
        """The derivatives of the stated means and of the standard deviations."""
        terms = self.measurement.mean, self.measurement.sd
        return np.hstack([term.jacobian(theta) for term in terms]) / self.unit

    def reduced_form(
        self, prediction: Prediction, changes: PredictionJacobian
    ) -> tuple[Floats, Floats]:
        """The mean and the standard deviation in each situation, and their Jacobian."""
        measurement, theta = self.measurement, prediction.theta
        moments = [measurement.means(theta, prediction.values), measurement.sd.value(theta)]
        d_mean = measurement.mean.jacobian(theta) + measurement.gaps(changes.values)
        jacobian = np.hstack([d_mean, measurement.sd.jacobian(theta)])
        return np.concatenate(moments) / self.unit, jacobian / self.unit


def read_measurements(model: Primitives, rows: Rows) -> tuple[list[Shown], list[Note]]:
    """What a panel's rows show of each measurement, and a warning for any that has no value."""
    shown, notes = [], []
    # By name, so that two models of the same data list their observations alike.
    for _, measurement in sorted(model.measurements.items()):
        for column in measurement.columns:
            if column not in rows.measured:
                raise DataError(f"The panel has no '{column}'. Read it with this model.")
        table = np.column_stack([rows.measured[column] for column in measurement.columns])
        if np.isnan(table).all():
            text = f"The data hold no value of the measurement '{measurement.name}'."
            notes.append(Note("measurement_absent", text))
        else:
            shown.append(_shown(model, rows, measurement, table))
    return shown, notes


def _shown(model: Primitives, rows: Rows, measurement: Measurement, table: Floats) -> Shown:
    """One measurement, from its ``table`` of values by row and by player."""
    row, player = np.nonzero(~np.isnan(table))
    states = model.possible_states(rows.state[row])
    candidates = states.shape[1]
    by_player = model.plays_of(states.ravel(), np.repeat(rows.action[row], candidates))
    plays = by_player[np.arange(states.size), np.repeat(player, candidates)]
    measurement_rows = measurement.rows_of(plays)
    measurable = measurement_rows >= 0
    stray = np.flatnonzero(~measurable.reshape(len(row), candidates).any(axis=1))
    if len(stray):
        raise DataError(
            f"'{measurement.columns[player[stray[0]]]}' has a value in {rows.at(row[stray[0]])}, "
            f"where its 'where' does not hold ({counted(len(stray), 'such row')} in all). Empty "
            "the cell, or widen the rule."
        )
    value, candidate = np.divmod(np.flatnonzero(measurable), candidates)
    used, situation = np.unique(measurement_rows[measurable], return_inverse=True)
    numbers = table[row, player][value]
    distinct, entry = np.unique([situation, numbers], axis=1, return_inverse=True)
    block = Measured(
        measurement.take(used),
        situation=distinct[0].astype(int),
        numbers=distinct[1],
        unit=float(distinct[1].std()) or 1.0,
    )
    places = (row[value] * candidates + candidate, entry.ravel())
    shape = (len(table) * candidates, len(block))
    counts = scipy.sparse.csr_array((np.ones(len(value)), places), shape=shape)
    symbols = pd.DataFrame(table).groupby(list(range(table.shape[1])), dropna=False).ngroup()
    return Shown(block, counts, symbols.to_numpy())
