"""A table of quantities with their posterior draws, which the closed forms' results share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, listing
from bayesddc.kernels.jit import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Displayed):
    """The first row of ``_numbers`` is the estimate, and the others are the bootstrap's draws."""

    _labels: pd.DataFrame
    _numbers: Floats
    prob: float
    seed: int
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Each estimate and, with draws, its equal-tailed credible interval."""
        table = self._labels.assign(estimate=self._numbers[0])
        if len(self._numbers) > 1:
            tails = [(1 - self.prob) / 2, (1 + self.prob) / 2]
            table[["lower", "upper"]] = np.quantile(self._numbers[1:], tails, axis=0).T
        return table

    @property
    def idata(self) -> xr.DataTree:
        """The draws as ArviZ data: ``value``, by the rows of ``to_frame``."""
        if len(self._numbers) == 1:
            raise InputError("That needs bootstrap draws, and there are none. Ask for some.")
        labels = {name: ("row", column.to_numpy()) for name, column in self._labels.items()}
        draws = {"value": (("chain", "draw", "row"), self._numbers[None, 1:].copy())}
        places = {"chain": [0], "draw": np.arange(len(self._numbers) - 1)}
        return xr.DataTree.from_dict({"posterior": xr.Dataset(draws, labels | places)})

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with ``--json``."""
        rows = self.to_frame().to_dict("records")
        return {"rows": rows, "seed": self.seed, "warnings": self.warnings}

    def _table(self) -> pd.DataFrame:
        table = self.to_frame()
        numbers = [name for name in ("estimate", "lower", "upper") if name in table]
        rounding = 1e-11 * np.abs(self._numbers[0]).max(initial=0)
        table[numbers] = table[numbers].mask(table[numbers].abs() < rounding, 0.0)
        return table

    def _intervals(self) -> str:
        return f", with {self.prob:.0%} intervals" * (len(self._numbers) > 1)


def labelled(states: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """States with more columns, whose names no state may take."""
    if clash := set(states) & {*columns, "estimate", "lower", "upper"}:
        raise InputError(f"This table has its own column {listing(clash)}. Rename that state.")
    return states.reset_index(drop=True).assign(**columns)
