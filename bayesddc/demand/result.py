"""The tables that models of demand give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed, Figure
from bayesddc.errors import Note, warning_keys
from bayesddc.kernels.jit import Floats

LOG_PRICE_STEP = 1e-4  # the finite difference behind an elasticity
ALL = "(all)"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """A table with its picture: elasticities, a path over time, evidence, or checks.

    Attributes
    ----------
    warnings : tuple of str
        What to know before relying on it.
    """

    _lines: tuple[str, ...]
    _frame: pd.DataFrame
    _picture: Callable[[pd.DataFrame], Figure]
    warnings: tuple[Note, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """The result as a table.

        Returns
        -------
        pandas.DataFrame
            A copy of the numbers.
        """
        return self._frame.copy()

    def to_dict(self) -> dict[str, Any]:
        """The result as ``results.json`` holds it.

        Returns
        -------
        dict
            The table's ``rows``, each with its labels, and the ``warnings``.
        """
        return {"rows": self._frame.reset_index().to_dict("records"), **warning_keys(self.warnings)}

    def plot(self) -> Figure:
        """Draw the table.

        Returns
        -------
        matplotlib.figure.Figure
            It shows itself in a notebook. Save it with ``savefig``.
        """
        return self._picture(self._frame)

    def _heading(self) -> list[str]:
        return list(self._lines)


class CheckRow(NamedTuple):
    """One test of a model: its statistic, the value that the model expects, and a p-value."""

    statistic: float
    expected: float
    p_value: float


def intervals(draws: Floats, index: pd.Index, prob: float) -> pd.DataFrame:
    """The mean and the central interval of some numbers, from an array with a row for each draw."""
    flat = np.reshape(draws, (len(draws), -1))
    lower, upper = np.quantile(flat, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return pd.DataFrame({"mean": flat.mean(axis=0), "lower": lower, "upper": upper}, index)


def elasticity_table(kinds: dict[str, Floats], names: list[str], prob: float) -> pd.DataFrame:
    """Intervals for each kind of elasticity, from arrays by draw, changed price and demand.

    The last two axes run over ``names``, and then have one entry for all products together.
    """
    levels = [[*names, ALL], [*names, ALL], list(kinds)]
    # With its levels in this order, pandas takes the index to be sorted.
    codes = np.indices(list(map(len, levels))).reshape(3, -1)
    index = pd.MultiIndex(levels, codes, names=["price of", "demand for", "kind"])
    parts = [
        intervals(draws, index[k :: len(kinds)], prob) for k, draws in enumerate(kinds.values())
    ]
    return pd.concat(parts).reindex(index)


def checks_result(rows: dict[str, CheckRow], lines: list[str]) -> Result:
    """Some named checks with a verdict, by Bonferroni's rule, and ``lines`` to print under it."""
    from bayesddc.display.demand_plots import p_values

    table = pd.DataFrame.from_dict(rows, "index", columns=list(CheckRow._fields))
    table = table.rename_axis("check")
    failed = table.index[table["p_value"] < 0.05 / max(table["p_value"].count(), 1)]
    verdict = "No check fails, at 5% for all together."
    warnings: tuple[Note, ...] = ()
    if len(failed):
        note = Note(
            "poor_fit",
            f"The data fail these checks, at 5% for all together: {'; '.join(failed)}.",
        )
        verdict = str(note)
        warnings = (note,)
    return Result(("Checks of the model", verdict, *lines), table, p_values, warnings)
