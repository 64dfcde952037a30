"""The posterior under other priors and fixed numbers: reweighted if that is safe, or refitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.analysis.checks.alternatives import NAMES, alternatives
from bayesddc.analysis.outcomes import Outcome, outcomes_of, over
from bayesddc.data.panel import Panel
from bayesddc.errors import BayesDDCError, listing
from bayesddc.estimation.arviz_data import Played, Pointwise
from bayesddc.estimation.density import Compiler
from bayesddc.estimation.distance import Distance
from bayesddc.estimation.method import with_tolerance
from bayesddc.estimation.nuts import Settings
from bayesddc.estimation.sampling import diagnostics, sample
from bayesddc.kernels.jit import Floats
from bayesddc.model.counterfactual import changes_of
from bayesddc.model.description import override, split_entry
from bayesddc.model.model import Model, model_from
from bayesddc.model.parameters import Parameter
from bayesddc.model.priors import read_prior

MOST_K = 0.7
MOMENTS = ["mean", "sd", "lower", "upper"]
_LEAST_EFFECTIVE = 300  # so that a reweighted mean is good to about 0.06 standard deviations
_OUTCOME_DRAWS, _MOST_NUMBERS = 2000, 20_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws of the parameters, and of the outcomes of the model's counterfactuals."""

    model: Model
    pointwise: Pointwise

    @property
    def theta(self) -> Floats:
        """By chain and draw."""
        return self.pointwise.draws.theta

    @cached_property
    def played(self) -> Played:
        """The draws of the model's own parameters."""
        return self.pointwise.played(self.model._primitives)

    @cached_property
    def _measured(self) -> tuple[int, list[tuple[Outcome, Floats]]]:
        """The step between the draws that are used, and each outcome with its values in them."""
        listed = outcomes_of(self.played.models[0], changes_of(self.model))
        rows, places = sum(len(one.labels) for one in listed), np.arange(self.theta[..., 0].size)
        step = max(
            len(places) // int(np.clip(_MOST_NUMBERS // max(rows, 1), 500, _OUTCOME_DRAWS)), 1
        )
        some = self.played.take(places.reshape(self.theta.shape[:2])[:, ::step].ravel())
        return step, list(zip(listed, over(listed, some), strict=True))

    @cached_property
    def outcomes(self) -> list[Outcome]:
        """What is asked of the counterfactuals, if it has a value in every draw."""
        return [one for one, values in self._measured[1] if not np.isnan(values).any()]

    @property
    def folded(self) -> list[str]:
        """The counterfactuals with an outcome that has not."""
        return list(dict.fromkeys(o.name for o, _ in self._measured[1] if o not in self.outcomes))

    @cached_property
    def names(self) -> list[str]:
        """Each parameter, and then each number of each outcome."""
        names = list(self.pointwise.likelihood.model.parameters.names)
        for one in self.outcomes:
            rows = one.labels.assign(**one.at).to_dict("records")
            names += [f"{one.name}: {_row_name(one.kind, row)}" for row in rows]
        return names

    @cached_property
    def _values(self) -> Floats:
        values = np.hstack([values for one, values in self._measured[1] if one in self.outcomes])
        return values.reshape(len(self.theta), -1, values.shape[1])

    def parts(self, by_draw: Floats | None = None) -> list[tuple[Floats, Any]]:
        """The parameters' draws and the outcomes' fewer ones, each with its part of an array."""
        if not self.outcomes:
            return [(self.theta, by_draw)]
        return [
            (self.theta, by_draw),
            (self._values, None if by_draw is None else by_draw[:, :: self._measured[0]]),
        ]

    def moments(self, prob: float, weights: Floats | None = None) -> pd.DataFrame:
        """Each quantity's mean, deviation and interval."""
        rows = [w.moments(values, own, prob) for values, own in self.parts(weights)]
        return pd.DataFrame(np.vstack(rows), pd.Index(self.names, name="quantity"), MOMENTS)

    @cached_property
    def log_priors(self) -> dict[str, Floats]:
        """Each parameter's log-density by chain and draw. An improper one's is zero."""
        return {p.name: self.log_prior(p, p.prior.text) for p, _ in self.free.values() if p.prior}

    @cached_property
    def free(self) -> dict[str, tuple[Parameter, Any]]:
        """The parameters with a prior, and their places in θ."""
        return {p.name: (p, places) for p, places in self.pointwise.likelihood.model.parameters}

    def log_prior(self, parameter: Parameter, text: str) -> Floats:
        """The log-density of a parameter's draws under some prior."""
        prior, places = (
            read_prior(text, parameter.grid and len(parameter.grid)),
            self.free[parameter.name][1],
        )
        values = self.theta[..., places].reshape(-1, len(places))
        return prior.log_density(parameter.free, values).reshape(self.theta.shape[:2])

    @cached_property
    def log_likelihood(self) -> Floats:
        """The whole log-likelihood, by chain and draw."""
        likelihood = self.pointwise.likelihood
        total = self.pointwise.cells @ likelihood.criterion.counts.cells[likelihood.observed]
        if isinstance(distance := likelihood.criterion, Distance):
            kept = likelihood.model.admissible.kept
            total = np.apply_along_axis(
                lambda at: distance.value(likelihood.moved(at)[kept]), 2, self.theta
            )
        return total + (likelihood.adjustment.gain(self.theta) if likelihood.adjustment else 0.0)


def _row_name(kind: str, row: Mapping[Any, Any]) -> str:
    row = dict(row)
    what = f"P({row.pop('action')})" if kind == "choices" else row.pop("quantity", "value")
    where = ", ".join(
        f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )
    return ("share with " * (kind == "shares") + f"{what} at {where}").removesuffix(" at ")


def default_priors(base: Sample) -> dict[str, dict[str, Any]]:
    """Each default alternative, applied to every proper prior that has one."""
    own = {
        name: alternatives(p.prior)
        for name, (p, _) in base.free.items()
        if p.prior and p.prior.proper
    }
    sets = {
        kind: {name: texts[kind] for name, texts in own.items() if kind in texts} for kind in NAMES
    }
    return {kind: changes for kind, changes in sets.items() if changes}


def changed_model(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with other priors or values. Entries that were fixed stay so under a new prior."""
    description, old = (
        override(model._description, changes),
        model._description.get("parameters", {}),
    )
    for key, value in changes.items():
        fixed = isinstance(old.get(key), dict) and old[key].get("fixed")
        if fixed and isinstance(value, str) and split_entry(key)[1] is None:
            description["parameters"][key] |= {"fixed": fixed}
    return model_from(description, model._folder)


@dataclass(frozen=True, eq=False)
class Variants:
    """Works out posteriors near a fitted one. ``notes`` gathers what their reader must know."""

    base: Sample
    panel: Panel
    prob: float
    seed: int
    refit: bool
    known: Sequence[str]  # the fit's own warnings
    notes: list[str] = field(default_factory=list)
    compiler: Compiler = field(default_factory=Compiler)

    @cached_property
    def _effective(self) -> float:
        theta = self.base.theta
        return float(diagnostics(theta, tuple(self.base.names[: theta.shape[2]]))["ess_bulk"].min())

    def _log_ratios(self, changes: Mapping[str, Any]) -> Floats | None:
        """New prior over old, or None if the new one reaches where no draw could have gone."""
        total = np.zeros(self.base.theta.shape[:2])
        for name, text in changes.items():
            if name not in self.base.free or not isinstance(text, str):
                return None
            parameter = self.base.free[name][0]
            old, new = parameter.prior, read_prior(text, parameter.grid and len(parameter.grid))
            assert old is not None
            beyond = ((new.lower < old.lower) | (new.upper > old.upper))[parameter.free].any()
            if beyond or new.simplex != old.simplex:
                return None
            with np.errstate(invalid="ignore"):
                total += self.base.log_prior(parameter, text) - self.base.log_priors[name]
        return total

    def under(
        self, name: str, changes: Mapping[str, Any]
    ) -> tuple[dict[str, Any], pd.DataFrame | None]:
        """How an alternative was handled, and the moments under it unless it was skipped."""
        about: dict[str, Any] = {"priors": dict(changes), "how": "skipped", "pareto_k": np.nan}
        flat = [
            key
            for key, text in changes.items()
            if isinstance(text, str) and text.strip().startswith(("Flat", "HalfFlat"))
        ]
        if flat:
            self.notes.append(
                f"The alternative '{name}' is skipped, since its prior for {listing(flat)} is "
                "improper, and may leave no posterior. To try it, fit the model with that prior."
            )
            return about, None
        reason = "its support is not within the fitted one"
        if (ratios := self._log_ratios(changes)) is not None:
            weights, about["pareto_k"], efficiency = w.smoothed(ratios)
            enough = efficiency > 0.5 or efficiency * self._effective >= _LEAST_EFFECTIVE
            if about["pareto_k"] <= MOST_K and enough:
                return about | {"how": "reweighted"}, self.base.moments(self.prob, weights)
            reason = (
                f"reweighting is unreliable (Pareto k = {about['pareto_k']:.2f}, with "
                f"{efficiency:.0%} of the draws effective)"
            )
        if not self.refit:
            self.notes.append(f"The alternative '{name}' is skipped: {reason}, and refits are off.")
            return about, None
        found = self.fitted(f"the alternative '{name}'", changes)
        return about | ({"how": "refitted"} if found else {}), found and found.moments(self.prob)

    def fitted(self, name: str, changes: Mapping[str, Any]) -> Sample | None:
        """A new fit by the same method. If it fails, a note says why."""
        method, changes = self.base.pointwise.likelihood.method, dict(changes)
        if isinstance(method.tolerance, str) and "tolerance" in changes:
            method = replace(method, tolerance=changes.pop("tolerance"))
        chains, draws, _ = self.base.theta.shape
        settings = Settings(min(draws, 1000), 400, chains, self.seed, 0.85, False)
        try:
            model = changed_model(self.base.model, changes)
            primitives = with_tolerance(model, method)._primitives
            primitives.parameters.require_free()
            likelihood, sampled, notes = sample(
                primitives, self.panel, method, settings, draws >= 1000, self.compiler
            )
            found = Sample(model, Pointwise(likelihood, sampled))
            found.parts()
        except BayesDDCError as error:
            self.notes.append(f"There is no result for {name}. {error}")
            return None
        if lost := [one for one in found.folded if one not in self.base.folded]:
            notes.append(
                f"The counterfactual {listing(lost)} folds in some draws, so it is left out, and "
                "its range of means may be too narrow."
            )
        self.notes.extend(f"Under {name}: {note}" for note in notes if note not in self.known)
        return found
