"""The posterior of a model of demand, as a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.analysis.latent.hidden_states import HiddenStates
from bayesddc.api import saved, saved_demand
from bayesddc.api.any_posterior import Posterior
from bayesddc.api.arguments import check_prob
from bayesddc.api.attempts import Attempts
from bayesddc.demand.described import DemandModel
from bayesddc.demand.durable import responses as durable
from bayesddc.demand.problem import Sampled
from bayesddc.demand.result import Result
from bayesddc.demand.sheet import DemandPanel
from bayesddc.demand.storable import responses as storable
from bayesddc.demand.storable.estimate import StorableProblem
from bayesddc.demand.storable.evidence import evidence
from bayesddc.errors import InputError, check_count, warn
from bayesddc.inference.samplers.runs import Draws
from bayesddc.model.language.expression import is_number
from bayesddc.report.demand_page import DemandFindings, answers, render
from bayesddc.report.opening import Answer


@dataclass(frozen=True, eq=False, repr=False)
class DemandFit(Posterior):
    """The posterior of a storable or a durable good. ``fit`` and ``load_fit`` make one.

    It is summarised, plotted, saved, tabled and reported as a ``Fit`` is. Where a method takes
    ``draws``, it averages over so many of the posterior's.

    Attributes
    ----------
    model, panel
        What was fitted.
    seed
        The seed that gives these draws again, whether it was given or drawn.
    warnings
        What to know before relying on it.
    """

    model: DemandModel
    panel: DemandPanel
    seed: int
    warnings: tuple[str, ...]
    _posterior: Sampled
    _versions: dict[str, str]

    @classmethod
    def _of(cls, sampled: Sampled, seed: int, versions: dict[str, str]) -> "DemandFit":
        problem = sampled.problem
        return cls(problem.model, problem.panel, seed, sampled.notes, sampled, versions)

    @property
    def method(self) -> str:
        """``"three-step"`` or ``"full"`` for a storable good, and ``"gmm"`` for a durable one."""
        return self._sample().problem.method

    def _sample(self) -> Sampled:
        return self._posterior

    @property
    def _draws(self) -> Draws:
        return self._sample().draws

    @property
    def _names(self) -> tuple[str, ...]:
        return self._sample().admissible.parameters.names

    @property
    def _unidentified(self) -> tuple[str, ...]:
        return self._sample().unidentified

    @cached_property
    def idata(self) -> xr.DataTree:
        """ArviZ data: ``posterior`` and ``sample_stats``."""
        return xr.DataTree.from_dict(saved_demand.arviz_groups(self._sample()))

    @cached_property
    def pymc_model(self) -> Any:
        """The priors with the GMM criterion, or with the joint likelihood of all the steps."""
        return self._sample().problem.pymc_model()

    def _only(self, kind: str, what: str, draws: int, prob: float = 0.95) -> Sampled:
        check_count("draws", draws)
        check_prob(prob)
        if kind != self.model._KIND:
            raise InputError(f"{what} is for {kind} goods, and this one is {self.model._KIND}.")
        return self._sample()

    def elasticities(
        self,
        *,
        period: int | None = None,
        products: Sequence[Any] | None = None,
        market: Any = None,
        draws: int = 200,
        prob: float = 0.95,
    ) -> Result:
        """Own and cross price elasticities, beside those of a static model.

        A storable good has them by brand, in the short and the long run. A durable one has them for
        temporary and permanent changes, in one ``period`` of one ``market``, for some ``products``:
        by default the first market's middle period, and its three best sellers.
        """
        if self.model._KIND == "storable" and period is products is market is None:
            return storable.elasticities(
                self._only("storable", "", draws, prob), draws, prob, self.seed
            )
        sampled = self._only("durable", "A period, a product or a market", draws, prob)
        return durable.elasticities(sampled, draws, prob, self.seed, market, period, products)

    def sale(
        self,
        brand: str | None = None,
        *,
        depth: float = 0.2,
        weeks: int = 10,
        draws: int = 200,
        prob: float = 0.95,
    ) -> Result:
        """The response over time to a surprise sale of one week, by default of the first brand."""
        check_count("weeks", weeks)
        if not (is_number(depth) and 0 < depth < 1):
            raise InputError(
                f"'depth' is {depth!r}. Give the share taken off the price, such as 0.2."
            )
        return storable.sale(
            self._only("storable", "A sale", draws, prob), draws, prob, brand, depth, weeks
        )

    def inventory(self, *, draws: int = 100) -> HiddenStates:
        """Each household's stock at the start of each week, given all its purchases."""
        return storable.inventory(self._only("storable", "An inventory", draws), draws)

    def memberships(self, *, draws: int = 200) -> pd.DataFrame:
        """Each household's probability of each type."""
        return storable.memberships(self._only("storable", "A household's type", draws), draws)

    def adoption(
        self, *, price: float = 1.0, market: Any = None, draws: int = 200, prob: float = 0.95
    ) -> Result:
        """The share of each kind of consumer who have bought, with all prices times ``price``."""
        if not (is_number(price) and 0 < price < np.inf):
            raise InputError(f"'price' is {price!r}. Give a factor on every price, such as 0.9.")
        return durable.adoption(
            self._only("durable", "Adoption", draws, prob), draws, prob, market, price
        )

    def checks(self, *, seed: int | None = None) -> Result:
        """Whether inclusive values suffice, with predictive checks or the instruments' tests."""
        result = self._sample().problem.checks(self._sample(), self._seed(seed))
        warn(result.warnings)
        return result

    def loo(self) -> Any:
        """ArviZ's cross-validation, leaving out one household. A quasi-posterior has none."""
        import arviz as az

        sampled = self._only("storable", "A likelihood to cross-validate", 1)
        problem = sampled.problem
        assert isinstance(problem, StorableProblem)
        shape = sampled.theta.shape[:2]
        terms = np.array([problem.histories.each(*at) for at in sampled.some(int(np.prod(shape)))])
        labels = {"household": list(problem.data.households.values)}
        logs = xr.Dataset(
            {"purchases": (("chain", "draw", *labels), terms.reshape(*shape, -1))}, labels
        )
        groups = saved_demand.arviz_groups(sampled) | {"log_likelihood": logs}
        return az.loo(xr.DataTree.from_dict(groups), pointwise=True)

    def _findings(self, progress: bool) -> DemandFindings:
        problem, attempt = self._sample().problem, Attempts(progress)
        parts: dict[str, Callable[[], Any]] = {
            "elasticities": self.elasticities,
            "adoption": self.adoption,
        }
        if isinstance(problem, StorableProblem):
            del parts["adoption"]
            parts = {"evidence": lambda: evidence(problem.data, 0.05), **parts}
            parts |= {"sale": self.sale, "inventory": self.inventory}
        parts |= {"checks": self.checks, "sensitivity": self.sensitivity}
        tried = {name: attempt(name, part) for name, part in parts.items()}
        found = {name: result for name, result in tried.items() if result is not None}
        return DemandFindings(found, attempt.missing, self.warnings)

    def _answers(self, findings: DemandFindings) -> list[Answer]:
        return answers(self, findings)

    def _page(self, findings: DemandFindings) -> str:
        return render(self, self._marked(), findings, self._record(self.method))

    def _write(self, path: Path) -> None:
        saved.write_tree(path, self._tree())

    def _tree(self) -> xr.DataTree:
        return saved_demand.to_tree(self._sample(), self.seed, self._versions)

    def __reduce__(self) -> Any:
        return restore, (self._tree(),)

    def _heading(self) -> list[str]:
        return [self._sample().problem.words, self._sampled()]


def restore(tree: xr.DataTree) -> DemandFit:
    """A fit from its saved form."""
    return DemandFit._of(*saved_demand.from_tree(tree))
