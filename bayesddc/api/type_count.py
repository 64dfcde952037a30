"""The verb ``count_types``."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesddc.analysis.checks.comparison import Comparison
from bayesddc.analysis.latent.history_rank import rank_tests
from bayesddc.api.arguments import seed_or_new
from bayesddc.api.checks import compare
from bayesddc.api.fitting import fit
from bayesddc.api.posterior import Fit
from bayesddc.api.verbs import Data, panel_for, primitives_of, warn_of_new
from bayesddc.display.result import Displayed
from bayesddc.errors import BayesDDCWarning, DataError, check_count, counted
from bayesddc.model.model import Model
from bayesddc.workers.seam import Executor, on_executor

_LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class TypeCount(Displayed):
    """How many types the data ask for. ``count_types`` makes one.

    Attributes
    ----------
    fits
        The posterior for each number of types.
    """

    _ranks: pd.Series
    _comparison: Comparison | None
    fits: dict[int, Fit]
    seed: int
    warnings: tuple[str, ...]

    @property
    def at_least(self) -> int:
        """The least rank that the table of early against late histories may have, at 5%."""
        return 1 + int((self._ranks < _LEVEL).cumprod().sum())

    @property
    def best(self) -> int | None:
        """The fewest types that predict within two standard errors, or 4 points, of the best."""
        if self._comparison is None:
            return None
        table = self.to_frame().loc[list(self.fits)]
        return int(
            table.index[-table["difference"] < (2 * table["difference_se"]).clip(lower=4)][0]
        )

    def to_frame(self) -> pd.DataFrame:
        """For each number of types, the columns of ``compare`` and the p-value of that rank."""
        if self._comparison is None:
            return self._ranks.to_frame()
        table = self._comparison.to_frame().rename(index=lambda name: int(name.split()[0]))
        return table.join(
            self._ranks.loc[: max(self.at_least, *self.fits)], how="outer"
        ).rename_axis("types")

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc count-types --json`` prints."""
        rows = self.to_frame().reset_index().to_dict("records")
        return {
            "at_least": self.at_least,
            "best": self.best,
            "counts": rows,
            "seed": self.seed,
            "warnings": self.warnings,
        }

    def plot(self) -> Any:
        """Each count's difference from the best or, with no fits, each rank's p-value."""
        from bayesddc.display.type_plots import rank_p_values

        return self._comparison.plot() if self._comparison else rank_p_values(self._ranks, _LEVEL)

    def _table(self) -> pd.DataFrame:
        return self.to_frame().round(3)

    def _heading(self) -> list[str]:
        lines = ["The number of types", f"The histories alone need at least {self.at_least}"]
        if self.at_least > len(self._ranks):
            lines[1] += ", and are too short or too few to show more"
        best = self.best
        return lines + [
            f"By cross-validation, no count predicts clearly better than {best}"
        ] * bool(best)


@on_executor
def count_types(
    model: Model,
    panel: Data = None,
    *,
    most: int = 3,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor = None,
) -> TypeCount:
    """How many types: a lower bound from the histories, and each count's cross-validation.

    Parameters
    ----------
    most
        The model is fitted with 1 to this many types. With 0 there is only the bound, which reads
        no payoff and needs no ``[types]``.
    draws, seed, progress, executor
        As in ``fit``.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.count_types(bd.example("market_types"), most=0, seed=1).at_least
    2
    """
    check_count("most", most, 2 * bool(most))
    primitives, seed = primitives_of(model), seed_or_new(seed)
    models = {k: model.with_parameters(types=k) for k in range(1, most + 1)}
    rows = (panel := panel_for(model, panel))._rows
    if rows.unit is None or rows.time is None:
        raise DataError("Histories need a 'unit' and a 'time' column. Name them under [data].")
    ranks = rank_tests(rows, any(law.common for law in primitives.laws.values()), seed)
    with warnings.catch_warnings(action="ignore", category=BayesDDCWarning):
        fits = {}
        for k, one in models.items():
            fits[k] = fit(one, panel, draws=draws, seed=seed, progress=progress)
            if fits[k].partial:
                raise KeyboardInterrupt
        ranking = compare({counted(k, "type"): one for k, one in fits.items()}) if fits else None
    notes = [
        f"With {counted(k, 'type')}: {note}"
        for k, one in fits.items()
        for note in one.warnings
        if note not in panel.warnings
    ]
    if primitives.latent and primitives.latent.names:
        notes.append("The bound counts each value of a hidden state as a type too.")
    result = TypeCount(ranks, ranking, fits, seed, (*notes, *(ranking.warnings if ranking else ())))
    warn_of_new(result.warnings, panel)
    return result
