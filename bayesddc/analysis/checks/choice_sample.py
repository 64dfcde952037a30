"""The posterior of a dynamic discrete choice model, with its counterfactuals' outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesddc.analysis.checks.sample import Sample
from bayesddc.analysis.checks.variants import changed_model
from bayesddc.analysis.counterfactuals.outcomes import Outcome, outcomes_of, over
from bayesddc.analysis.counterfactuals.scenarios import changes_of
from bayesddc.analysis.identification.geometry import Geometry
from bayesddc.analysis.identification.quantities import of_parameters
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.data.panel import Panel
from bayesddc.errors import BayesDDCError
from bayesddc.estimators.distance import Distance
from bayesddc.estimators.method import Method, with_tolerance
from bayesddc.inference.arviz_data import Played, Pointwise
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.nuts import Settings
from bayesddc.inference.sampling import sample
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.model import Model
from bayesddc.model.parameters.admissible import Admissible

_OUTCOME_DRAWS, _MOST_NUMBERS, _SET_DRAWS = 2000, 20_000_000, 400


@dataclass(frozen=True, eq=False)
class ChoiceSample(Sample):
    """``estimated`` is called only if the ``geometry`` has something that is not identified."""

    model: Model
    panel: Panel
    pointwise: Pointwise
    geometry: Geometry | None = None
    estimated: Callable[[], EstimatedSet] | None = None

    def __reduce__(self) -> Any:
        return ChoiceSample, (self.model, self.panel, self.pointwise)  # all that a refit needs

    @property
    def admissible(self) -> Admissible:
        """With the tolerance, if that has a prior."""
        return self.pointwise.likelihood.model.admissible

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
        if self.pointwise.likelihood.criterion.simulation:
            return 1, []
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

    @property
    def owners(self) -> list[str]:
        """The counterfactual of each quantity after the parameters."""
        return [one.name for one in self.outcomes for _ in range(len(one.labels))]

    def outcomes_at(self, theta: Floats) -> Floats:
        """They are NaN where the model cannot be solved."""
        if not self.outcomes:
            return theta[:, :0]
        own = np.ascontiguousarray(theta[:, : len(self.model.free_parameters)])
        played = Played.of(own, self.played.models[0])
        return np.hstack([own[:, :0], *over(self.outcomes, played, lenient=True)])

    def _changed(self, changes: Mapping[str, Any]) -> tuple[Model, Method]:
        method, changes = self.pointwise.likelihood.method, dict(changes)
        if isinstance(method.tolerance, str) and "tolerance" in changes:
            method = replace(method, tolerance=changes.pop("tolerance"))
        return changed_model(self.model, changes), method

    def check(self, changes: Mapping[str, Any]) -> None:
        """Refuse other priors or values that make no model, or leave nothing free."""
        with_tolerance(*self._changed(changes))._primitives.parameters.require_free()

    def refitted(
        self, changes: Mapping[str, Any], settings: Settings, compiler: Compiler
    ) -> tuple[Sample, list[str]]:
        """A new fit by the same method, and its warnings."""
        model, method = self._changed(changes)
        primitives, extend = with_tolerance(model, method)._primitives, settings.draws >= 1000
        likelihood, draws, notes = sample(
            primitives, self.panel, method, settings, extend, compiler
        )
        found = ChoiceSample(model, self.panel, Pointwise(likelihood, draws))
        found.parts()
        return found, notes

    def bounds(self, notes: list[str]) -> tuple[Mask, Floats]:
        """Which quantities are only bounded, and the posterior means of their bounds."""
        bounded, ends = np.zeros(len(self.names), bool), np.full((len(self.names), 2), np.nan)
        if not (self.geometry and self.geometry.flat):
            return bounded, ends
        if self.pointwise.likelihood.criterion.simulation:
            return np.isin(self.names, self.geometry.unidentified), ends
        model, n = self.model._primitives, len(self.model.free_parameters)
        quantities = sum((one.quantities for one in self.outcomes), of_parameters(model.parameters))
        rows = np.delete(np.arange(len(self.names)), np.s_[n : self.theta.shape[2]])
        bounded[rows] = ~self.geometry.identified(quantities)
        flat = self.theta.reshape(-1, self.theta.shape[2])
        draws = flat[:: max(len(flat) // _SET_DRAWS, 1), model.admissible.kept]
        try:
            found = self.estimated() if self.estimated else EstimatedSet.of(model, self.panel)
            extremes = found.extremes(quantities, [self.names[k] for k in rows])
            followed, failures = successes(found.follow(extremes, quantities, draws))
        except BayesDDCError as error:
            notes.append(f"There is no range of means for what is only bounded. {error}")
            return bounded, ends
        ends[rows] = followed.mean(axis=0)
        notes += [
            note.replace("bootstrap", "posterior").replace("region", "range") for note in failures
        ]
        return bounded, ends


def _row_name(kind: str, row: Mapping[Any, Any]) -> str:
    row = dict(row)
    what = f"P({row.pop('action')})" if kind == "choices" else row.pop("quantity", "value")
    where = ", ".join(
        f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )
    return ("share with " * (kind == "shares") + f"{what} at {where}").removesuffix(" at ")
