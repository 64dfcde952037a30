"""How much the prior matters, as a result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.analysis.checks.sample import Sample
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, in_series, listing, suggestion

THRESHOLD = 0.05
_NOTABLE = 0.5  # a shift in a posterior mean, in standard deviations


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """How much of a posterior is the prior. ``Fit.sensitivity`` makes one.

    A *quantity* is a parameter, or one number of a counterfactual's outcome.

    Attributes
    ----------
    alternatives
        For each: its ``priors``, its ``pareto_k``, and ``how`` it was found, which is
        ``"reweighted"``, ``"refitted"`` or ``"skipped"``.
    """

    _all: pd.DataFrame
    _owners: tuple[str, ...]  # the counterfactual of each row after the parameters
    alternatives: dict[str, dict[str, Any]]
    _under: dict[str, pd.DataFrame]
    _swept: dict[tuple[str, float], pd.DataFrame]
    _sample: Sample
    prob: float
    warnings: tuple[str, ...]

    @property
    def _parameters(self) -> pd.DataFrame:
        return self._all.iloc[: len(self._all) - len(self._owners)]

    @property
    def _outcomes(self) -> pd.DataFrame:
        return self._all.iloc[len(self._parameters) :]

    @property
    def prior_matters(self) -> dict[str, bool]:
        """For each parameter: whether it is only bounded, or its sensitivity is at least 0.05."""
        return self._parameters["prior_matters"].to_dict()

    @property
    def mean_range(self) -> dict[str, tuple[float, float]]:
        """Each parameter's posterior means: over all priors on its set, or over those tried."""
        rows = self._parameters[["mean_lower", "mean_upper"]]
        return {name: (low, high) for name, low, high in rows.itertuples()}

    @property
    def counterfactuals(self) -> dict[str, bool]:
        """For each counterfactual, whether the prior matters for any number of its outcomes."""
        matters = self._outcomes["prior_matters"].groupby(list(self._owners), sort=False)
        return matters.any().to_dict() if self._owners else {}

    def _by_prior(self, part: int) -> pd.DataFrame:
        sample, names = self._sample, (self._parameters, self._outcomes)[part].index
        columns = {
            name: w.power_scaling(*sample.parts(logs)[part])
            for name, logs in sample.log_priors.items()
            if getattr(sample.free[name][0].prior, "proper", False)
        }
        return pd.DataFrame(columns, index=names).rename_axis(columns="prior")

    @cached_property
    def _own_by_prior(self) -> pd.DataFrame:
        return self._by_prior(0)

    def by_prior(self) -> pd.DataFrame:
        """Each quantity's power-scaling sensitivity to each prior alone, a column a prior."""
        return pd.concat([self._own_by_prior, *([self._by_prior(1)] if self._owners else [])])

    @cached_property
    def conflicts(self) -> dict[str, tuple[str, ...]]:
        """The identified parameters that prior and likelihood both pull on, with those priors."""
        rows, each = self._parameters, self._own_by_prior
        both = rows["identified"] & (rows[["prior", "likelihood"]] >= THRESHOLD).all(axis=1)
        return {
            name: tuple(each.columns[each.loc[name] >= min(THRESHOLD, each.loc[name].max())])
            for name in rows.index[both]
        }

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        """How far each alternative moves each mean, in the fitted standard deviations."""
        means = pd.DataFrame({name: rows["mean"] for name, rows in self._under.items()})
        spread = self._all["sd"].where(self._all["sd"] > 1e-9 * self._all["mean"].abs())
        shifts = means.reindex(self._all.index).sub(self._all["mean"], axis=0).div(spread, axis=0)
        return shifts.drop(columns="fitted")

    @property
    def verdict(self) -> str:
        """The finding, in one sentence."""
        rows, changes = self._parameters, self.counterfactuals
        known = self._outcomes["identified"].groupby(list(self._owners)).all() if changes else {}
        loose = [*rows.index[~rows["identified"]]]
        loose += [f"the counterfactual {name}" for name in changes if not known[name]]
        moved = [*rows.index[rows["identified"] & rows["prior_matters"]]]
        moved += [f"the counterfactual {k}" for k, v in changes.items() if v and known[k]]
        settled = rows.index[~rows["prior_matters"]]
        clauses = [
            f"the prior alone places {in_series(loose)} within the bounds that the data give"
        ] * bool(loose)
        clauses += [f"the prior matters for {in_series(moved)}"] * bool(moved)
        if not clauses:
            clauses = [
                "the data, and not the prior, decide every parameter"
                + " and counterfactual" * bool(changes)
            ]
        elif len(settled):
            clauses.append(f"the data decide {in_series(list(settled))}")
        shifts = self._shifts.loc[settled].abs()
        if shifts.size and (most := shifts.max(axis=None)) >= _NOTABLE:
            name, other = shifts.stack().idxmax()
            clauses[-1] += (
                f". That holds for priors near yours: the alternative '{other}' moves {name} by "
                f"{most:.1f} standard deviations"
            )
        sentence = "; ".join(clauses)
        return f"{sentence[0].upper()}{sentence[1:]}."

    def to_frame(self, part: str = "parameters") -> pd.DataFrame:
        """The ``parameters``, the ``counterfactuals``, the ``alternatives`` or the ``sweep``.

        ``prior`` and ``likelihood`` are power-scaling sensitivities. ``mean_lower`` and
        ``mean_upper`` are as in ``mean_range``.
        """
        if part == "parameters":
            return self._parameters.rename_axis("parameter").copy()
        if part == "counterfactuals":
            return self._outcomes.copy()
        if part == "alternatives":
            return pd.concat(self._under, names=["alternative"])
        if part != "sweep":
            known = ["parameters", "counterfactuals", "alternatives", "sweep"]
            raise InputError(f"Unknown part '{part}'. {suggestion(str(part), known)}")
        if not self._swept:
            raise InputError("There is no sweep. Ask for one, as sweep={'discount': [0.9, 0.99]}.")
        return pd.concat(self._swept, names=["swept", "value"])

    def _records(self, rows: pd.DataFrame) -> dict[str, dict[str, Any]]:
        records: dict[Any, dict[Any, Any]] = rows.to_dict("index")
        for name, row in records.items():
            row["mean_range"] = [row.pop("mean_lower"), row.pop("mean_upper")]
            row["means"] = {
                key: float(own.at[name, "mean"])
                for key, own in self._under.items()
                if key != "fitted" and name in own.index
            }
        return records

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc sensitivity --json`` prints."""
        parameters, each = self._records(self._parameters), self._own_by_prior
        for name, row in parameters.items():
            row |= {"by_prior": each.loc[name].to_dict(), "conflicts": self.conflicts.get(name, ())}
        owners = np.array(self._owners)
        changes = {
            name: {"prior_matters": matters, "rows": self._records(self._outcomes[owners == name])}
            for name, matters in self.counterfactuals.items()
        }
        swept = self.to_frame("sweep").reset_index().to_dict("records") if self._swept else []
        return {
            "sensitivity": parameters,
            "counterfactual_sensitivity": changes,
            "alternatives": self.alternatives,
            "sweep": swept,
            "verdict": self.verdict,
            "warnings": self.warnings,
        }

    def _picked(self, names: tuple[str, ...]) -> list[str]:
        for name in set(names) - set(self._all.index):
            raise InputError(f"Unknown quantity '{name}'. {suggestion(name, self._all.index)}")
        return list(names or self._parameters.index)

    def plot(self, *names: str) -> Any:
        """Some quantities under each prior that was tried. By default, the parameters."""
        from bayesddc.display.check_plots import under_priors

        rows = self._all.loc[self._picked(names)]
        return under_priors(self.to_frame("alternatives"), rows, self.prob)

    def plot_sweep(self, *names: str) -> Any:
        """Some quantities along each swept number. By default, the parameters."""
        from bayesddc.display.check_plots import sweeps

        return sweeps(self.to_frame("sweep"), self._picked(names), self.prob)

    def _heading(self) -> list[str]:
        pulled: dict[str, list[str]] = {}
        for name, priors in self.conflicts.items():
            pulled.setdefault(in_series(list(priors)), []).append(name)
        pulls = [
            f"Possible conflict between the data and the prior of {priors}: both pull on "
            f"{in_series(names)}"
            for priors, names in pulled.items()
        ]
        return ["Prior sensitivity", self.verdict, *pulls]

    def _shown(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(prior_matters=rows["prior_matters"].map({True: "YES", False: "no"}))
        return rows.round({"contraction": 3, "prior": 3, "likelihood": 3})

    def _table(self) -> pd.DataFrame:
        return self._shown(self.to_frame())

    def _more(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self._owners:
            rows = self._outcomes
            score = (rows["prior"] + ~rows["identified"]).groupby(list(self._owners), sort=False)
            tables["The most sensitive number of each counterfactual"] = self._shown(
                rows.loc[score.idxmax()]
            )
        if self.alternatives:
            shifts = self._shifts.loc[self._parameters.index].abs()
            listed = {
                name: {
                    "how": about["how"],
                    "pareto_k": round(about["pareto_k"], 2),
                    "largest_shift_in_sd": round(shifts[name].max(), 2)
                    if name in shifts
                    else np.nan,
                    "priors": listing((f"{k} ~ {v}" for k, v in about["priors"].items()), 4),
                }
                for name, about in self.alternatives.items()
            }
            tables["Alternative priors"] = pd.DataFrame.from_dict(listed, "index").rename_axis(
                "alternative"
            )
        for name in dict.fromkeys(name for name, _ in self._swept):
            own = {
                value: {
                    **rows["mean"].reindex(self._parameters.index).dropna(),
                    "(log-likelihood)": rows["log_likelihood"].iloc[0],
                }
                for (key, value), rows in self._swept.items()
                if key == name
            }
            tables[f"Posterior means as {name} varies"] = pd.DataFrame.from_dict(
                own, "index"
            ).rename_axis(name)
        return tables
