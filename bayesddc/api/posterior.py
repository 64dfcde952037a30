"""The posterior of a dynamic discrete choice model, as a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.analysis.checks.choice_sample import ChoiceSample
from bayesddc.analysis.checks.predictive import Predictive, predictive
from bayesddc.analysis.counterfactuals.result import Counterfactuals
from bayesddc.analysis.identification.geometry import Geometry, geometry_of
from bayesddc.analysis.identification.quantities import of_parameters
from bayesddc.analysis.latent.hidden_states import HiddenStates, hidden_states
from bayesddc.analysis.latent.memberships import Types, types_of
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.api import saved
from bayesddc.api.any_posterior import Posterior
from bayesddc.api.arguments import check_prob
from bayesddc.api.changes import solve_changes
from bayesddc.data.panel import Panel
from bayesddc.errors import InputError, check_count, counted, warn
from bayesddc.estimators.method import in_words
from bayesddc.inference.arviz_data import Played, Pointwise, to_arviz
from bayesddc.inference.samplers.branch_labels import branch_table
from bayesddc.inference.sampling import Draws
from bayesddc.likelihood.latent_criterion import criterion_for
from bayesddc.likelihood.tally import tally
from bayesddc.model.model import Model
from bayesddc.report.findings import Findings
from bayesddc.report.opening import Answer, opening
from bayesddc.workers.seam import Executor, on_executor


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Posterior):
    """A posterior. ``fit`` and ``load_fit`` make one.

    Attributes
    ----------
    model, panel
        What was fitted.
    seed
        The seed that gives these draws again, whether it was given or drawn.
    warnings
        What to know before relying on it.
    """

    model: Model
    panel: Panel
    seed: int
    warnings: tuple[str, ...]
    _pointwise: Pointwise
    _versions: dict[str, str]

    @property
    def method(self) -> str:
        """The likelihood's name."""
        return self._pointwise.likelihood.method.name

    @property
    def _draws(self) -> Draws:
        return self._pointwise.draws

    @property
    def _names(self) -> tuple[str, ...]:
        return self._pointwise.likelihood.model.parameters.names

    @cached_property
    def idata(self) -> xr.DataTree:
        """ArviZ data: ``posterior``, ``sample_stats``, ``log_likelihood`` and any ``types``."""
        tree = to_arviz(self._pointwise)
        if (latent := self.model._primitives.latent) and latent.typed:
            tree["types"] = self.types._dataset()
        tree["posterior"].attrs["not_identified"] = ", ".join(self._unidentified)
        return tree

    @cached_property
    def _geometry(self) -> Geometry:
        """Identification in the model itself. A prior on the tolerance is no part of that."""
        likelihood = self._pointwise.likelihood
        if likelihood.criterion.simulation:
            return geometry_of(
                likelihood.criterion, likelihood.anchor[likelihood.model.admissible.kept]
            )
        if branch := (model := self._played.models[0]).branch:
            criterion = criterion_for(model, likelihood.criterion.counts)
            return geometry_of(criterion, branch.anchor[model.admissible.kept])
        criterion = criterion_for(model, tally(self.panel._rows, self.model._primitives))
        theta = likelihood.anchor[: len(self.model.free_parameters)]
        return geometry_of(criterion, theta[criterion.admissible.kept])

    def _warned(self) -> "Fit":
        """The same fit, with warnings of what is not identified."""
        copy = replace(self, warnings=(*self.warnings, *self._geometry.posterior_warnings()))
        vars(copy)["_geometry"] = self._geometry
        return copy

    @property
    def _unidentified(self) -> tuple[str, ...]:
        return self._geometry.unidentified

    @cached_property
    def _estimated(self) -> Callable[[], EstimatedSet]:
        return cache(partial(EstimatedSet.of, self.model._primitives, self.panel))

    @cached_property
    def pymc_model(self) -> Any:
        """The PyMC model whose posterior this is."""
        return self._pointwise.likelihood.pymc_model()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc fit --json`` prints."""
        simulation = self._pointwise.likelihood.criterion.simulation
        return {
            **super().to_dict(),
            **({"simulation": simulation.to_dict(self._names)} if simulation else {}),
            **({"equilibria": rows} if (rows := self.equilibria.to_dict("records")) else {}),
            **(self.types.to_dict() if self.model._primitives.types > 1 else {}),
        }

    def loo(self) -> Any:
        """ArviZ's cross-validation, leaving out a unit or, where there are none, one observation.

        It equals ``az.loo(fit.idata)``, but stays quick and exact with large or fractional weights.
        """
        return self._pointwise.loo(self.idata)

    @on_executor
    def counterfactual(
        self,
        name: str | None = None,
        *,
        normalizations: Mapping[str, Mapping[str, Any]] | None = None,
        prob: float = 0.95,
        executor: Executor = None,
        **change: Any,
    ) -> Counterfactuals:
        """What a change would do. It and its outcomes are given as to ``bd.counterfactual``.

        An identified row gets its posterior interval. Any other gets its bounds and their region,
        since within those the posterior only repeats the prior.
        """
        return solve_changes(
            self.model,
            self.panel,
            name,
            change,
            normalizations,
            1000,
            prob,
            self.seed,
            self._played,
        )

    @cached_property
    def _played(self) -> Played:
        return self._pointwise.played(self.model._primitives)

    @property
    def equilibria(self) -> pd.DataFrame:
        """For a game's full likelihood, each branch of equilibria that could have made the data.

        It has its posterior ``probability`` and, over a few of its draws, the median
        ``spectral_radius`` and each player's share of each later action in the observed states.
        For any other fit the table is empty.
        """
        return self._equilibria.copy()

    @cached_property
    def _equilibria(self) -> pd.DataFrame:
        likelihood = self._pointwise.likelihood
        if not likelihood.model.branch:
            return pd.DataFrame()
        theta, models, labels = self._played
        return branch_table(models, theta, labels, likelihood.criterion.counts.choices)

    @cached_property
    def types(self) -> Types:
        """Each unit's probability of each type, with draws of its type."""
        if not ((latent := self.model._primitives.latent) and latent.typed):
            raise InputError("The model has no [types].")
        return types_of(self._pointwise, self.seed)

    def hidden_states(self, *, draws: int = 400) -> HiddenStates:
        """Each hidden state's distribution in each row, given the unit's whole history.

        It is averaged over some of the posterior's ``draws``.
        """
        check_count("draws", draws)
        if not ((latent := self.model._primitives.latent) and latent.names):
            raise InputError("The model has no state with hidden = true.")
        return hidden_states(self._pointwise, self.panel._rows, draws)

    def _sample(self) -> ChoiceSample:
        parts = self.model, self.panel, self._pointwise
        return ChoiceSample(*parts, self._geometry, self._estimated)

    def predictive(
        self, *, panels: int = 400, prob: float = 0.95, seed: int | None = None
    ) -> Predictive:
        """The data against panels of the same shape, each simulated at a posterior draw."""
        check_prob(prob)
        check_count("panels", panels, 100)
        some = self._played.take(np.linspace(0, len(self._played.theta) - 1, panels).astype(int))
        result = predictive(self.panel._rows, some, "posterior", prob, self._seed(seed))
        warn(result.warnings)
        return result

    def _findings(self, progress: bool) -> Findings:
        from bayesddc.api.findings import gather

        return gather(self, progress)

    def _answers(self, findings: Findings) -> list[Answer]:
        return opening(findings, self)

    def _verdicts(self, expressions: list[str]) -> list[bool]:
        quantities = of_parameters(self._geometry.form.admissible.parameters, expressions)
        return self._geometry.identified(quantities)[-len(expressions) :].tolist()

    def _write(self, path: Path) -> None:
        saved.write(path, self._parts())

    def _parts(self) -> saved.Parts:
        return saved.Parts(
            self.model, self.panel, self.seed, self.warnings, self._pointwise, self._versions
        )

    def __reduce__(self) -> Any:
        # Compiled parts are tied to one process, so a copy is rebuilt from the saved form.
        return _restore, (saved.to_tree(self._parts()), self.model)

    def _page(self, findings: Findings) -> str:
        from bayesddc.report.page import render

        likelihood = self._pointwise.likelihood
        options = {
            k: v for k, v in vars(likelihood.method).items() if v is not None and k != "name"
        }
        if not likelihood.method.pseudo:
            del options["first_stage"]
        record = self._record(", ".join([self.method, *(f"{k} = {v}" for k, v in options.items())]))
        if simulation := likelihood.criterion.simulation:
            pairs = zip(self._names, simulation.error, simulation.bias, strict=True)
            record["Simulation error (and bias)"] = "; ".join(
                f"{k}: {e:.2g} ({b:.2g})" for k, e, b in pairs
            )
        return render(self, self._marked(), findings, record)

    def _more(self) -> dict[str, pd.DataFrame]:
        more = {"Equilibria": table} if len(table := self.equilibria) else {}
        if simulation := self._pointwise.likelihood.criterion.simulation:
            more["Forward simulation"] = simulation.to_frame(self._names)
        title = (
            "Types among these very units; 'sure' counts those with a probability of 90% or more"
        )
        return more | ({title: self.types.summary()} if self.model._primitives.types > 1 else {})

    def _heading(self) -> list[str]:
        method = in_words(f"'{self.method}'", self._pointwise.likelihood.criterion.ahead)
        return [
            f"Posterior by the method {method}, from {counted(self.panel.observations, 'choice')}",
            self._sampled(),
        ]


def _restore(tree: xr.DataTree, model: Model) -> Fit:
    return Fit(*saved.from_tree(tree, model))
