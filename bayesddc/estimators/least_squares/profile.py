"""The least-squares criterion along the discount factor, as a result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed
from bayesddc.errors import counted


@dataclass(frozen=True, eq=False, repr=False)
class DiscountProfile(Displayed):
    """How well each discount factor fits, with the payoffs profiled out. See ``Estimate.profile``.

    Attributes
    ----------
    flat
        Whether every discount factor fits equally well.
    payoffs
        The number of linear parameters, which is the rank that would identify them all.
    sufficient_condition
        The appendix's condition of Komarova et al., or None where it does not apply.
    """

    _curve: pd.DataFrame
    _minima: pd.DataFrame
    flat: bool
    payoffs: int
    sufficient_condition: dict[str, Any] | None

    def to_frame(self) -> pd.DataFrame:
        """By discount factor: the criterion, the payoffs' rank and its least singular value."""
        return self._curve.copy()

    def minimizers(self) -> pd.DataFrame:
        """Each local minimum, the lowest first, with the share of draws that choose it."""
        return self._minima.copy()

    def to_dict(self) -> dict[str, Any]:
        """The key ``profile`` of ``bayesddc maximize --json``."""
        return {
            "curve": self._curve.to_dict("list"),
            "minimizers": self._minima.to_dict("records"),
            "flat": self.flat,
            "payoffs": self.payoffs,
            "sufficient_condition": self.sufficient_condition,
        }

    def plot(self) -> Any:
        """The criterion and the rank condition along the discount factor."""
        from bayesddc.display.payoff_plots import discount_profile

        return discount_profile(self._curve, self._minima, self.payoffs)

    def _table(self) -> pd.DataFrame:
        return self._minima

    def _heading(self) -> list[str]:
        minima = len(self._minima)
        shape = (
            "is flat" if self.flat else f"has {minima} local minim{'um' if minima == 1 else 'a'}"
        )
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
