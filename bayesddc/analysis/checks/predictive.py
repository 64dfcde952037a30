"""A panel against its replicas, drawn from the prior or from the posterior."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks.replicas import PanelShape
from bayesddc.analysis.checks.summaries import CHECKS, Summaries, as_seen
from bayesddc.data.panel import Rows
from bayesddc.display.result import Displayed
from bayesddc.errors import ConvergenceError, InputError, counted, in_series, suggestion
from bayesddc.inference.arviz_data import Played
from bayesddc.kernels.jit import Floats

LEVEL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Displayed):
    """Observed shares against those in simulated panels.

    ``Fit.predictive`` and ``prior_predictive`` make one.

    Attributes
    ----------
    kind
        ``"prior"`` or ``"posterior"``.
    p_values
        For each check, the share of simulated panels that lie further from the rest than the data.
    """

    _shares: pd.DataFrame
    kind: str
    p_values: dict[str, float]
    panels: int
    prob: float
    seed: int
    warnings: tuple[str, ...]

    @property
    def fits(self) -> bool:
        """Whether every p-value is above 0.01."""
        return min(self.p_values.values()) > LEVEL

    @property
    def verdict(self) -> str:
        """The finding, in one sentence."""
        missed = [CHECKS[name] for name, p in self.p_values.items() if p <= LEVEL]
        if not missed:
            checked = in_series([CHECKS[name] for name in self.p_values])
            return f"Panels simulated from the {self.kind} resemble the data in {checked}."
        culprit = "the model misses something"
        if self.kind == "prior":
            culprit = "the priors, or the model, make such data unlikely"
        where = in_series(missed)
        return f"Panels simulated from the {self.kind} differ from the data in {where}: {culprit}."

    def to_frame(self, check: str | None = None) -> pd.DataFrame:
        """The shares of one check, or of all: observed, and their median and range if simulated."""
        if check is None:
            return self._shares.copy()
        if check not in self.p_values:
            raise InputError(
                f"These data have no check '{check}'. {suggestion(str(check), self.p_values)}"
            )
        return self._shares[self._shares["check"] == check].reset_index(drop=True)

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc predictive --json`` prints."""
        keys = ("kind", "fits", "verdict", "p_values", "panels", "seed", "warnings")
        return {key: getattr(self, key) for key in keys} | {"rows": self._shares.to_dict("records")}

    def plot(self, check: str | None = None) -> Any:
        """One check, or all: ``choices``, ``hazards``, ``time`` or ``states``."""
        from bayesddc.display.check_plots import shares

        return shares(self.to_frame(check), self.kind, self.prob)

    def _table(self) -> pd.DataFrame:
        rows = self._shares
        outside = (rows["observed"] < rows["lower"] - 1e-12) | (
            rows["observed"] > rows["upper"] + 1e-12
        )
        table = outside.groupby(rows["check"], sort=False).agg(["size", "sum"])
        table = table.set_axis(["shares", f"outside their {self.prob:.0%} range"], axis=1)
        return table.assign(p_value=pd.Series(self.p_values).round(3)).rename(index=CHECKS)

    def _heading(self) -> list[str]:
        title = f"{self.kind.capitalize()} predictive check, from {counted(self.panels, 'panel')}"
        return [title, self.verdict]


def predictive(
    rows: Rows,
    draws: Played,
    kind: str,
    prob: float,
    seed: int,
    notes: Sequence[str] = (),
) -> Predictive:
    """Simulate a panel at each draw of θ."""
    shape, random = PanelShape.of(draws.models[0], rows), np.random.default_rng(seed)
    summaries = Summaries(seen := as_seen(rows, shape.model))
    found, notes = [summaries(seen)], list(notes)
    for theta, label in zip(draws.theta, draws.labels, strict=True):
        with contextlib.suppress(*[ConvergenceError] * bool(shape.model.is_game)):
            drawn = replace(shape, model=draws.models[label]).draw(theta, random)
            found.append(summaries(as_seen(drawn, shape.model)))
    if (lost := len(draws.theta) + 1 - len(found)) > 0.8 * len(draws.theta):
        raise ConvergenceError(
            "At most draws the data's equilibrium does not exist. Fit by 'full'."
        )
    if lost:
        notes.append(
            f"The check leaves out {counted(lost, 'draw')}, beyond a fold of the data's branch."
        )
    if shape.weight.max() > 1 + 1e-9:
        notes.append(
            "The weights stand for too many histories to simulate, so each simulated one counts "
            f"up to {shape.weight.max():.3g} times. The ranges are too wide, and the check too "
            "lenient."
        )
    counts, totals = np.stack(found, axis=1)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        shares = counts / totals
        middle, lower, upper = np.nanquantile(shares[1:], [0.5, (1 - prob) / 2, (1 + prob) / 2], 0)
    table = summaries.labels.assign(
        size=totals[0], observed=shares[0], simulated=middle, lower=lower, upper=upper
    )
    distances = _distances(counts, totals)
    p_values = {}
    for check in table["check"].unique():
        total = distances[:, table["check"] == check].sum(axis=1)
        p_values[check] = float(np.mean(total >= total[0] * (1 - 1e-9)))
    return Predictive(table, kind, p_values, len(found) - 1, prob, seed, tuple(notes))


def _distances(counts: Floats, totals: Floats) -> Floats:
    """Squared standardised residuals. The data are one panel among the rest, so a rank is exact."""
    pooled = counts.sum(axis=0) / totals.sum(axis=0)
    residuals = (counts - pooled * totals) / np.sqrt(np.maximum(totals, 1e-300))
    return residuals**2 / np.maximum((residuals**2).mean(axis=0), 1e-18)
