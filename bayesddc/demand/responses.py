"""What a fit of demand can be asked. Each kind of good answers some, and refuses the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import pandas as pd
import xarray as xr

from bayesddc.analysis.latent.hidden_states import HiddenStates
from bayesddc.demand.problem import Estimate, Problem
from bayesddc.demand.result import Result
from bayesddc.errors import InputError


@dataclass(frozen=True, eq=False)
class Responses(ABC):
    """The results of a posterior. ``DemandFit`` documents and checks the arguments."""

    # The methods of ``DemandFit`` that a report calls for this kind of good, in order.
    REPORTED: ClassVar[tuple[str, ...]]

    problem: Problem
    estimate: Estimate
    seed: int

    @abstractmethod
    def elasticities(
        self, draws: int, prob: float, market: Any, period: Any, products: Sequence[Any] | None
    ) -> Result:
        """Own and cross price elasticities, beside those of a static model."""

    @abstractmethod
    def checks(self, seed: int) -> Result:
        """Tests of the model's assumptions, and of its fit."""

    def descriptive_parts(self) -> dict[str, Callable[[], Result]]:
        """The parts of a report that need only the data, by name."""
        return {}

    def sale(self, draws: int, prob: float, brand: str | None, depth: float, weeks: int) -> Result:
        """Each brand's units in the weeks from one surprise sale, against the usual."""
        self._refuse("A sale", "storable")

    def inventory(self, draws: int) -> HiddenStates:
        """Each household's stock at the start of each week."""
        self._refuse("An inventory", "storable")

    def memberships(self, draws: int) -> pd.DataFrame:
        """Each household's probability of each type."""
        self._refuse("A household's type", "storable")

    def log_likelihood(self) -> xr.Dataset:
        """ArviZ's group of that name, by chain, draw and household."""
        self._refuse("A likelihood to cross-validate", "storable")

    def adoption(self, draws: int, prob: float, market: Any, price: float) -> Result:
        """The share of consumers who have bought, by the end of each period."""
        self._refuse("Adoption", "durable")

    def _refuse(self, what: str, needed: str) -> NoReturn:
        kind = self.problem.specification.kind
        raise InputError(f"{what} is for {needed} goods, and this one is {kind}.")
