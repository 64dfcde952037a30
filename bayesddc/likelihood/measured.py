"""A measurement's values as cells of the likelihood.

Each distinct value in each pair is a cell, whose log-probability is a normal log-density. Each
pair then has two more cells that are never observed. Their scores are dμ/σ and √2 dσ/σ, so that
weighting them by the pair's count gives Fisher's information, as for any other block of cells.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayesddc.data.panel import Rows
from bayesddc.errors import DataError, counted
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Tensor
from bayesddc.model.measurement import Measurement

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Measured:
    """Distinct ``numbers``, each with its row of the measurement."""

    measurement: Measurement  # in the pairs where it was taken
    row: Indices
    numbers: Floats

    @classmethod
    def of(
        cls, measurement: Measurement, rows: Rows, pair: Indices
    ) -> tuple[Indices, Self, Indices]:
        """The rows of a panel that have a value, their cells, and each one's cell."""
        if (numbers := rows.measured.get(measurement.name)) is None:
            raise DataError(f"The panel has no '{measurement.name}'. Read it with this model.")
        taken = np.flatnonzero(~np.isnan(numbers))
        if len(stray := taken[~np.isin(pair[taken], measurement.pairs)]):
            raise DataError(
                f"'{measurement.name}' has a value in {rows.at(stray[0])}, where its 'where' does "
                f"not hold ({counted(len(stray), 'such row')} in all). Empty the cell, or widen "
                "the rule."
            )
        pairs, row = np.unique(pair[taken], return_inverse=True)
        distinct, cells = np.unique([row, numbers[taken]], axis=1, return_inverse=True)
        own = measurement.take(np.searchsorted(measurement.pairs, pairs))
        return taken, cls(own, distinct[0].astype(int), distinct[1]), cells.ravel()

    @cached_property
    def block(self) -> Indices:
        """Each cell's row of the measurement."""
        return np.concatenate([self.row, np.tile(np.arange(len(self.measurement.pairs)), 2)])

    @cached_property
    def shares(self) -> Floats:
        """Each cell's weight in the information, for one observation."""
        return (np.arange(len(self.block)) >= len(self.row)).astype(float)

    def log_cells(self, theta: Floats, values: Floats) -> Floats:
        """The log-densities."""
        sd = self.measurement.sd.value(theta)[self.row]
        surprise = (self.numbers - self.measurement.means(theta, values)[self.row]) / sd
        logs = -(surprise**2) / 2 - np.log(sd) - _LOG_ROOT_TWO_PI
        return np.pad(logs, (0, len(self.block) - len(logs)))

    def scores(self, theta: Floats, values: Floats, d_values: Floats) -> Floats:
        """Their derivatives, a row for each entry of θ."""
        own, sd = self.measurement, self.measurement.sd.value(theta)
        d_mean = (own.mean.jacobian(theta) + own.gaps(d_values)) / sd
        d_sd = own.sd.jacobian(theta) / sd
        surprise = (self.numbers - own.means(theta, values)[self.row]) / sd[self.row]
        observed = d_mean[:, self.row] * surprise + d_sd[:, self.row] * (surprise**2 - 1)
        return np.hstack([observed, d_mean, np.sqrt(2) * d_sd])

    def graph(self, theta: Tensor, values: Tensor) -> Tensor:
        """The log-densities of the observed cells, as a graph."""
        own, sd = self.measurement, self.measurement.sd.tensor(theta)[self.row]
        surprise = (self.numbers - (own.mean.tensor(theta) + own.gaps(values))[self.row]) / sd
        return -(surprise**2) / 2 - pt.log(sd) - _LOG_ROOT_TWO_PI
