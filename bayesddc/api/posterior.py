"""The posterior as a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.analysis.checks.predictive import Predictive, predictive
from bayesddc.analysis.checks.prior_influence import sensitivity
from bayesddc.analysis.checks.sensitivity import Sensitivity
from bayesddc.analysis.checks.variants import Sample, Variants
from bayesddc.analysis.counterfactuals import Counterfactuals
from bayesddc.analysis.geometry import Geometry, geometry_of
from bayesddc.analysis.hidden_states import HiddenStates, hidden_states
from bayesddc.analysis.memberships import Types, types_of
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.api import saved
from bayesddc.api.arguments import alternative_priors, check_prob, seed_or_new, swept_values
from bayesddc.api.changes import solve_changes
from bayesddc.api.files import Place, replacing
from bayesddc.data.histories import tally
from bayesddc.data.panel import Panel
from bayesddc.display.result import Displayed, number
from bayesddc.errors import InputError, counted, warn
from bayesddc.estimation.arviz_data import Played, Pointwise, to_arviz
from bayesddc.estimation.labels import branch_table
from bayesddc.estimation.latent import criterion_for
from bayesddc.estimation.method import check_count, in_words
from bayesddc.estimation.sampling import diagnostics
from bayesddc.model.model import Model
from bayesddc.report.findings import Findings


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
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

    @cached_property
    def idata(self) -> xr.DataTree:
        """ArviZ data: ``posterior``, ``sample_stats``, ``log_likelihood`` and any ``types``."""
        tree = to_arviz(self._pointwise)
        if (latent := self.model._primitives.latent) and latent.typed:
            tree["types"] = self.types.to_xarray()
        tree["posterior"].attrs["not_identified"] = ", ".join(self._unidentified)
        return tree

    @cached_property
    def _geometry(self) -> Geometry:
        """Identification in the model itself. A prior on the tolerance is no part of that."""
        likelihood = self._pointwise.likelihood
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

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(self._pointwise.draws.statistics["diverging"].sum())

    def _by_name(self) -> dict[str, np.ndarray]:
        names = self._pointwise.likelihood.model.parameters.names
        return dict(zip(names, np.moveaxis(self._pointwise.draws.theta, -1, 0), strict=True))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, deviation, equal-tailed interval, diagnostics and verdict."""
        check_prob(prob)
        draws = self.draws()
        lower, upper = draws.quantile((1 - prob) / 2), draws.quantile((1 + prob) / 2)
        table = pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
        )
        checks = diagnostics(self._pointwise.draws.theta, tuple(draws.columns))
        table = table.join(checks).assign(identified=~table.index.isin(self._unidentified))
        return table.rename_axis("parameter")

    def draws(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter. A row can go to ``solve``."""
        index = pd.MultiIndex.from_product(
            map(range, self._pointwise.draws.theta.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(
            {name: values.ravel() for name, values in self._by_name().items()}, index
        )

    def to_frame(self) -> pd.DataFrame:
        """The summary, with 95% intervals."""
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc fit --json`` prints."""
        return {
            "posterior": self.summary().to_dict("index"),
            "divergences": self.divergences,
            "failed_solves": int(self._pointwise.draws.statistics["failed_solves"].sum()),
            **({"equilibria": rows} if (rows := self.equilibria.to_dict("records")) else {}),
            **(self.types.to_dict() if self.model._primitives.types > 1 else {}),
            "method": self.method,
            "seed": self.seed,
            "warnings": self.warnings,
        }

    def loo(self) -> Any:
        """ArviZ's cross-validation, leaving out a unit or, where there are none, one observation.

        It equals ``az.loo(fit.idata)``, but stays quick and exact with large or fractional weights.
        """
        return self._pointwise.loo(self.idata)

    def counterfactual(
        self,
        name: str | None = None,
        *,
        normalizations: Mapping[str, Mapping[str, Any]] | None = None,
        prob: float = 0.95,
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

    def sensitivity(
        self,
        *,
        priors: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Sequence[float]] | None = None,
        refit: bool = True,
        prob: float = 0.95,
        seed: int | None = None,
    ) -> Sensitivity:
        """How much the prior matters, for each parameter and each of the model's counterfactuals.

        Parameters
        ----------
        priors
            An alternative, as ``{"cost": "Normal(5, 1)"}``, or several by name. They are tried
            beside tighter, wider, shifted and heavier-tailed ones.
        sweep
            Values at which to refit for a fixed number, as ``{"discount": [0.9, 0.99]}``.
        refit
            Whether to refit an alternative that cannot be reweighted. If not, it is skipped.
        seed
            By default, the fit's.
        """
        check_prob(prob)
        others, swept = alternative_priors(priors), swept_values(sweep)
        base, seed = Sample(self.model, self._pointwise), self._seed(seed)
        variants = Variants(base, self.panel, prob, seed, refit, self.warnings)
        result = sensitivity(variants, self._geometry, self._estimated, others, swept)
        warn(result.warnings)
        return result

    def predictive(
        self, *, draws: int = 400, prob: float = 0.95, seed: int | None = None
    ) -> Predictive:
        """The data against panels of the same shape, each simulated at a posterior draw."""
        check_prob(prob)
        check_count("draws", draws, 100)
        some = self._played.take(np.linspace(0, len(self._played.theta) - 1, draws).astype(int))
        result = predictive(self.panel._rows, some, "posterior", prob, self._seed(seed))
        warn(result.warnings)
        return result

    def _seed(self, seed: int | None) -> int:
        return seed_or_new(self.seed if seed is None else seed)

    def _findings(self) -> Findings:
        from bayesddc.api.findings import gather

        return gather(self)

    def _marked(self) -> dict[str, np.ndarray]:
        return {
            name + " (not identified)" * (name in self._unidentified): values
            for name, values in self._by_name().items()
        }

    def plot(self) -> Any:
        """Each parameter's posterior, as a matplotlib figure."""
        from bayesddc.display.plots import densities

        return densities(self._marked())

    def report(self, path: Place) -> None:
        """Write one HTML page that needs no other file and no network."""
        with replacing(path) as temporary:
            temporary.write_text(self._page(self._findings()), "utf-8")

    def save(self, path: Place) -> None:
        """Write the fit with its model and data, as NetCDF that ``load_fit`` and ArviZ read."""
        with replacing(path) as temporary:
            saved.write(temporary, self._parts())

    def _parts(self) -> saved.Parts:
        return saved.Parts(
            self.model, self.panel, self.seed, self.warnings, self._pointwise, self._versions
        )

    def __reduce__(self) -> Any:
        # Compiled parts are tied to one process, so a copy is rebuilt from the saved form.
        return _restore, (saved.to_tree(self._parts()), self.model)

    def _page(self, findings: Findings) -> str:
        from bayesddc.report.page import render

        likelihood, draws = self._pointwise.likelihood, self._pointwise.draws
        options = {
            k: v for k, v in vars(likelihood.method).items() if v is not None and k != "name"
        }
        if not likelihood.method.pseudo:
            del options["first_stage"]
        record = {
            "Method": ", ".join([self.method, *(f"{k} = {v}" for k, v in options.items())]),
            "Seed": self.seed,
            "Data SHA-256": self.panel.checksum,
            "Versions": ", ".join(f"{name} {v}" for name, v in self._versions.items()),
        }
        failed = int(draws.statistics["failed_solves"].sum())
        return render(self, self._marked(), failed, findings, record)

    def _more(self) -> dict[str, pd.DataFrame]:
        more = {"Equilibria": table} if len(table := self.equilibria) else {}
        return more | ({"Types": self.types.summary()} if self.model._primitives.types > 1 else {})

    def _heading(self) -> list[str]:
        chains, draws, _ = self._pointwise.draws.theta.shape
        method = in_words(f"'{self.method}'", self._pointwise.likelihood.criterion.ahead)
        return [
            f"Posterior by the method {method}, from {number(self.panel.observations)} choices",
            f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, with "
            f"{counted(self.divergences, 'divergence')}; intervals are 95%",
        ]


def _restore(tree: xr.DataTree, model: Model) -> Fit:
    return Fit(*saved.from_tree(tree, model))
