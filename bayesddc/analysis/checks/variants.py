"""The posterior under other priors and fixed numbers: reweighted if that is safe, or refitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.analysis.checks.alternatives import NAMES, alternatives
from bayesddc.analysis.checks.sample import Sample
from bayesddc.errors import BayesDDCError, listing
from bayesddc.inference.diagnostics import diagnostics
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Settings
from bayesddc.kernels.jit import Floats
from bayesddc.model.described import Described
from bayesddc.model.description import override, split_entry
from bayesddc.model.parameters.priors import read_prior
from bayesddc.workers.seam import gathered

MOST_K = 0.7
_LEAST_EFFECTIVE = 300  # so that a reweighted mean is good to about 0.06 standard deviations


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


def changed_model[M: Described](model: M, changes: Mapping[str, Any]) -> M:
    """The model with other priors or values. Entries that were fixed stay so under a new prior."""
    description, old = (
        override(model._description, changes),
        model._description.get("parameters", {}),
    )
    for key, value in changes.items():
        fixed = isinstance(old.get(key), dict) and old[key].get("fixed")
        if fixed and isinstance(value, str) and split_entry(key)[1] is None:
            description["parameters"][key] |= {"fixed": fixed}
    return model._made(description, model._folder)


class Refit(NamedTuple):
    """What is kept of a new fit. Without ``moments`` it failed, and its one note says why."""

    moments: pd.DataFrame | None
    log_likelihood: float
    notes: list[str]
    folded: list[str]


@dataclass(frozen=True, eq=False)
class _Refitter:
    """Fits by the same method under some changes. Only a sweep asks for the log-likelihood."""

    base: Sample
    settings: Settings
    prob: float
    compiler: Compiler = field(default_factory=Compiler)

    def __call__(self, item: tuple[Mapping[str, Any], bool]) -> Refit:
        try:
            found, notes = self.base.refitted(item[0], self.settings, self.compiler)
        except BayesDDCError as error:
            return Refit(None, np.nan, [str(error)], [])
        level = float(found.log_likelihood.mean()) if item[1] else np.nan
        return Refit(found.moments(self.prob), level, notes, found.folded)


@dataclass(frozen=True, eq=False)
class Variants:
    """Works out posteriors near a fitted one. ``notes`` gathers what their reader must know."""

    base: Sample
    prob: float
    seed: int
    refit: bool
    known: Sequence[str]  # the fit's own warnings
    notes: list[str] = field(default_factory=list)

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
        """How an alternative is handled, and the moments under it if it is reweighted."""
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
        return about | {"how": "refitted"}, None

    def fitted(self, wanted: Sequence[tuple[str, Mapping[str, Any], bool]]) -> list[Refit]:
        """New fits, each from a name, its changes, and whether it is part of a sweep."""
        chains, draws, _ = self.base.theta.shape
        settings = Settings(min(draws, 1000), 400, chains, self.seed, 0.85, False)
        refits = gathered(_Refitter(self.base, settings, self.prob), [one[1:] for one in wanted])
        for (name, *_), (moments, _, notes, folded) in zip(wanted, refits, strict=True):
            if moments is None:
                self.notes.append(f"There is no result for {name}. {notes[0]}")
                continue
            if lost := [one for one in folded if one not in self.base.folded]:
                notes.append(
                    f"The counterfactual {listing(lost)} folds in some draws, so it is left out, "
                    "and its range of means may be too narrow."
                )
            self.notes.extend(f"Under {name}: {note}" for note in notes if note not in self.known)
        return refits
