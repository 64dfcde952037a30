"""The tables that models of demand give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed
from bayesddc.kernels.jit import Floats

NUDGE = 1e-4  # in the log of a price, for an elasticity
ALL = "(all)"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """A table with its picture: elasticities, a path over time, evidence, or checks.

    Attributes
    ----------
    warnings
        What to know before relying on it.
    """

    _lines: tuple[str, ...]
    _frame: pd.DataFrame
    _picture: Callable[[pd.DataFrame], Any]
    warnings: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """The numbers."""
        return self._frame.copy()

    def to_dict(self) -> dict[str, Any]:
        """The same, as ``results.json`` has them."""
        return {"rows": self._frame.reset_index().to_dict("records"), "warnings": self.warnings}

    def plot(self) -> Any:
        """A matplotlib figure."""
        return self._picture(self._frame)

    def _heading(self) -> list[str]:
        return list(self._lines)


def intervals(draws: Floats, index: pd.Index, prob: float) -> pd.DataFrame:
    """The mean and the central interval of some numbers, from an array with a row a draw."""
    flat = np.reshape(draws, (len(draws), -1))
    lower, upper = np.quantile(flat, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return pd.DataFrame({"mean": flat.mean(axis=0), "lower": lower, "upper": upper}, index)


def elasticity_table(kinds: dict[str, Floats], names: list[str], prob: float) -> pd.DataFrame:
    """From arrays by draw, changed price and demand, whose last entries are for all together."""
    levels = [[*names, ALL], [*names, ALL], list(kinds)]
    # With its levels in this order, pandas takes the index to be sorted.
    codes = np.indices(list(map(len, levels))).reshape(3, -1)
    index = pd.MultiIndex(levels, codes, names=["price of", "demand for", "kind"])
    parts = [
        intervals(draws, index[k :: len(kinds)], prob) for k, draws in enumerate(kinds.values())
    ]
    return pd.concat(parts).reindex(index)


def checked(rows: dict[str, tuple[float, float, float]], lines: list[str]) -> Result:
    """Checks by name: each has its statistic, what the model expects, and a p-value."""
    from bayesddc.display.demand_plots import p_values

    columns = ["statistic", "expected", "p_value"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("check")
    failed = table.index[table["p_value"] < 0.05 / max(table["p_value"].count(), 1)]
    note = f"The data fail these checks, at 5% for all together: {'; '.join(failed)}."
    verdict = note if len(failed) else "No check fails, at 5% for all together."
    return Result(
        ("Checks of the model", verdict, *lines), table, p_values, (note,) * len(failed[:1])
    )
