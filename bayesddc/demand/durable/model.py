"""The description of a durable good."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from pydantic import Field

from bayesddc.data.files.opening import table_for
from bayesddc.data.table import Table
from bayesddc.demand.described import Data, DemandModel, DemandTable, SourceTable
from bayesddc.demand.durable.estimate import DurableProblem
from bayesddc.demand.durable.markets import read_markets
from bayesddc.demand.durable.responses import simulated
from bayesddc.errors import counted, warn
from bayesddc.model.schema import Mistakes

_MOST_CONSUMERS = 400


class DurableTable(DemandTable):
    """The keys of a durable good."""

    repeat: bool = False
    depletes: bool = True
    tastes: list[str] = []
    nodes: int = Field(5, ge=2, le=30)
    points: int = Field(16, ge=6, le=64)
    errors: Literal["equal", "robust", "clustered"] = "equal"


class MarketsTable(SourceTable):
    """Its ``[data]``."""

    time: str = "market_ids"
    market: str | None = None
    product: str | None = None
    instruments: list[str] | None = None
    endogenous: list[str] = []


class Durable(DemandModel):
    """Demand for a durable good, from market shares. See ``docs/demand.md`` for the keys.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.demand.Durable(
    ...     discount=0.9,
    ...     parameters={"constant": "Normal(0, 10)", "price_weight": "Normal(0, 5)"},
    ...     payoffs={"quality": "constant", "purchase": "-price_weight * prices"},
    ... ).free_parameters
    ('constant', 'price_weight')
    """

    _KIND, _TABLE, _METHODS = "durable", DurableTable, ("gmm",)
    _PAYOFFS = ("quality", "purchase")

    def __init__(
        self,
        *,
        discount: float | str | None = None,
        payoffs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        restrictions: Sequence[str] | None = None,
        repeat: bool | None = None,
        depletes: bool | None = None,
        tastes: Sequence[str] | None = None,
        nodes: int | None = None,
        points: int | None = None,
        errors: str | None = None,
        title: str | None = None,
        data: Mapping[str, Any] | None = None,
        **other: Any,
    ) -> None:
        self._describe({k: v for k, v in locals().items() if k not in ("self", "other")} | other)

    def _check(self, mistakes: Mistakes) -> None:
        keys = self._keys
        vars(self)["_source"] = mistakes.read(MarketsTable, "data", keys.data)[0]
        self._reserve({*keys.tastes, "prices", "shares"}, mistakes)
        if keys.repeat and not keys.depletes:
            mistakes.add("depletes", "With repeat purchases nobody leaves. Take this key out.")
        if keys.nodes ** len(keys.tastes) > _MOST_CONSUMERS:
            count = f"{keys.nodes ** len(keys.tastes):,} kinds of consumer"
            mistakes.add("tastes", f"They make {count}, over {_MOST_CONSUMERS}. Lower 'nodes'.")
        if mistakes.lines:
            return
        if "prices" in self._reads("payoffs.quality") or "prices" not in self._reads("payoffs"):
            mistakes.add("payoffs", "A price is paid once: put 'prices' in 'purchase' alone.")
        for name in self._reads("discount"):
            mistakes.add("discount", f"'{name}' is no parameter, and all consumers discount alike.")
        for name in set(keys.tastes) - set(self._reads("payoffs")):
            mistakes.add("tastes", f"No payoff reads '{name}'. Use it, or take it out.")

    def _problem(self, rows: Table, method: str | None) -> DurableProblem:
        return DurableProblem.of(self, rows, self._method(method, "gmm"))

    def simulate(
        self, parameters: Mapping[str, Any] | None = None, data: Data = None
    ) -> pd.DataFrame:
        """The data, with the ``shares`` that the model gives. ξ is the column ``xi``, or zero."""
        model, rows = self._fixed(parameters), table_for(data, self)
        markets, sheet = read_markets(model, rows, observed=False)
        xi = sheet.numbers("xi", "xi" if "xi" in rows.names else 0, markets.where)
        warn(sheet.notes)
        frame = rows.frame.iloc[sheet.rows].assign(shares=simulated(markets, xi))
        return frame.iloc[sheet.rows.argsort()]

    def _heading(self) -> list[str]:
        keys = self._keys
        leaving = "Buyers leave for good" if keys.depletes else "Each buyer is replaced"
        return [
            self.title or "Demand for a durable good",
            f"{'Buyers may buy again' if keys.repeat else leaving}; discount factor "
            f"{keys.discount}",
            f"{counted(keys.nodes ** len(keys.tastes), 'kind')} of consumer",
        ]
