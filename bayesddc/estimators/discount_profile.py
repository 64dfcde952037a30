"""The least-squares criterion along the discount factor, as a result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed, Figure
from bayesddc.errors import counted


@dataclass(frozen=True, eq=False, repr=False)
class DiscountProfile(Displayed):
    """How well each discount factor fits, with the payoffs profiled out. See ``Estimate.profile``.

    Attributes
    ----------
    flat : bool
        Whether every discount factor fits equally well.
    payoffs : int
        The number of linear parameters, which is the rank that would identify them all.
    sufficient_condition : dict or None
        The appendix's condition of Komarova et al., or None where it does not apply.
    """

    _curve: pd.DataFrame
    _minima: pd.DataFrame
    flat: bool
    payoffs: int
    sufficient_condition: dict[str, Any] | None

    def to_frame(self) -> pd.DataFrame:
        """The profile as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each ``discount`` factor searched, with the ``criterion``, the ``rank`` of the
            regression for the payoffs, and its ``least_singular_value``.
        """
        return self._curve.copy()

    def minimizers(self) -> pd.DataFrame:
        """Each local minimum of the profile.

        Returns
        -------
        pandas.DataFrame
            A row for each minimum, the lowest first: its ``discount`` factor and ``criterion``, the
            ``share_of_draws`` that choose it, and the parameters there.
        """
        return self._minima.copy()

    def to_dict(self) -> dict[str, Any]:
        """The profile as plain values.

        Returns
        -------
        dict
            The key ``profile`` of ``bayesddc maximize --json``.
        """
        return {
            "curve": self._curve.to_dict("list"),
            "minimizers": self._minima.to_dict("records"),
            "flat": self.flat,
            "payoffs": self.payoffs,
            "sufficient_condition": self.sufficient_condition,
        }

    def plot(self) -> Figure:
        """Plot the criterion and the rank condition along the discount factor.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from bayesddc.display.payoff_plots import discount_profile

        return discount_profile(self._curve, self._minima, self.payoffs)

    def _table(self) -> pd.DataFrame:
        return self._minima

    def _heading(self) -> list[str]:
        if self.flat:
            shape = "is flat"
        elif len(self._minima) == 1:
            shape = "has 1 local minimum"
        else:
            shape = f"has {len(self._minima)} local minima"
        ranks = " to ".join(map(str, np.unique(self._curve["rank"].agg(["min", "max"]))))
        lines = [
            f"The profile over {counted(len(self._curve), 'discount factor')} {shape}",
            f"Along it, {counted(self.payoffs, 'linear parameter')} have rank {ranks}",
        ]
        if (test := self.sufficient_condition) is None:
            return lines
        if test["rank"] < test["rank_needed"]:
            verdict = f"fails: its matrix has rank {test['rank']}, not {test['rank_needed']}"
        elif test["holds"]:
            verdict = "holds over the whole range"
        elif np.isnan(test["holds_up_to"]):
            verdict = "fails, which does not show that identification does"
        else:
            verdict = f"holds only for discount factors up to {test['holds_up_to']:.2f}"
        return [*lines, f"The sufficient condition for identification {verdict}"]
