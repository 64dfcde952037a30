"""A table of estimates with their bootstrap draws, which the closed forms' results share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, Note, listing, warning_keys
from bayesddc.kernels.jit import Floats


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTable(Displayed):
    """Quantities in closed form, each with an estimate and draws from the Bayesian bootstrap.

    Attributes
    ----------
    prob : float
        The probability that each interval holds.
    seed : int
        The seed that repeats the draws.
    warnings : tuple of str
        What to know before relying on the estimates.
    """

    _labels: pd.DataFrame  # a row for each quantity
    _numbers: Floats  # a column for each quantity: the estimate, and below it the draws
    prob: float
    seed: int
    warnings: tuple[Note, ...]

    @property
    def _has_draws(self) -> bool:
        return len(self._numbers) > 1

    def to_frame(self) -> pd.DataFrame:
        """The estimates as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each quantity, with its labels and its ``estimate``. If there are draws,
            ``lower`` and ``upper`` are the ends of its equal-tailed credible interval.
        """
        table = self._labels.assign(estimate=self._numbers[0])
        if self._has_draws:
            tails = [(1 - self.prob) / 2, (1 + self.prob) / 2]
            table[["lower", "upper"]] = np.quantile(self._numbers[1:], tails, axis=0).T
        return table

    @property
    def idata(self) -> xr.DataTree:
        """The draws as ArviZ data: the posterior's ``value``, by the rows of ``to_frame``."""
        if not self._has_draws:
            raise InputError("That needs bootstrap draws, and there are none. Ask for some.")
        labels = {name: ("row", column.to_numpy()) for name, column in self._labels.items()}
        draws = {"value": (("chain", "draw", "row"), self._numbers[None, 1:].copy())}
        coordinates = {"chain": [0], "draw": np.arange(len(self._numbers) - 1)}
        return xr.DataTree.from_dict({"posterior": xr.Dataset(draws, labels | coordinates)})

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            What the command prints with ``--json``: the ``rows``, ``seed`` and ``warnings``.
        """
        rows = self.to_frame().to_dict("records")
        return {"rows": rows, "seed": self.seed, **warning_keys(self.warnings)}

    def _table(self) -> pd.DataFrame:
        table = self.to_frame()
        numbers = [name for name in ("estimate", "lower", "upper") if name in table]
        rounding = 1e-11 * np.abs(self._numbers[0]).max(initial=0)
        table[numbers] = table[numbers].mask(table[numbers].abs() < rounding, 0.0)
        return table

    def _intervals(self) -> str:
        """The end of a title, which mentions the intervals if there are any."""
        return f", with {self.prob:.0%} intervals" if self._has_draws else ""


def labelled(states: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Add columns to a table of states, and refuse a state that takes one of their names."""
    if clash := set(states) & {*columns, "estimate", "lower", "upper"}:
        raise InputError(f"This table has its own column {listing(clash)}. Rename that state.")
    return states.reset_index(drop=True).assign(**columns)
