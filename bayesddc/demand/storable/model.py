"""The description of a storable good."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from bayesddc.data.files.opening import table_for
from bayesddc.data.table import Table as Rows
from bayesddc.demand.described import Data, DemandModel, DemandTable, SourceTable
from bayesddc.demand.result import Result
from bayesddc.demand.storable.estimate import StorableProblem
from bayesddc.demand.storable.evidence import evidence
from bayesddc.demand.storable.purchases import HOME, PRODUCT, read_purchases
from bayesddc.errors import InputError, counted, listing, warn
from bayesddc.model.schema import Mistakes, StepTable, Table
from bayesddc.model.states.grid import Grid, read_grid


class StorableTable(DemandTable):
    """The keys of a storable good."""

    brands: list[str]
    sizes: list[int]
    capacity: int = Field(ge=1, le=200)
    most_used: int = Field(2, ge=1, le=50)
    consumption_scale: Any = 1
    shock: dict[str, Any] | None = None
    types: dict[str, Any] | None = None
    groups: list[str] = []
    regimes: int = Field(12, ge=1, le=100)


class HouseholdTypes(Table):
    """Its ``[types]``."""

    count: int = Field(ge=1, le=10)
    weights: Any
    order_by: str | None = None


class PurchasesTable(SourceTable):
    """Its ``[data]``."""

    household: str = "household"
    week: str = "week"
    brand: str = "brand"
    size: str = "size"


class Storable(DemandModel):
    """Demand for a good that households store. See ``docs/demand.md`` for the keys.

    Examples
    --------
    >>> import bayesddc as bd
    >>> bd.demand.Storable(
    ...     brands=["a", "b"],
    ...     sizes=[2, 4],
    ...     capacity=8,
    ...     discount=0.98,
    ...     parameters={"price_weight": "Normal(0, 5)", "need": "Normal(0, 5)"},
    ...     payoffs={"purchase": "-price_weight * price", "consumption": "need * sqrt(used)"},
    ... ).free_parameters
    ('price_weight', 'need')
    """

    _KIND, _TABLE, _METHODS = "storable", StorableTable, ("three-step", "full")
    _PAYOFFS = ("purchase", "size", "consumption", "storage")

    def __init__(
        self,
        *,
        brands: Sequence[str] | None = None,
        sizes: Sequence[int] | None = None,
        capacity: int | None = None,
        discount: float | str | None = None,
        payoffs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        restrictions: Sequence[str] | None = None,
        most_used: int | None = None,
        consumption_scale: float | str | None = None,
        shock: Mapping[str, Any] | None = None,
        types: Mapping[str, Any] | None = None,
        groups: Sequence[str] | None = None,
        regimes: int | None = None,
        title: str | None = None,
        data: Mapping[str, Any] | None = None,
        **other: Any,
    ) -> None:
        self._describe({k: v for k, v in locals().items() if k not in ("self", "other")} | other)

    def _listed(self, key: str, given: Any, count: int, mistakes: Mistakes) -> None:
        """So many expressions: a list of them, or a vector parameter's name."""
        if isinstance(given, str) and isinstance(self._keys.parameters.get(given), dict):
            given = [f"`{given}`[{k}]" for k in range(count)]
        if not isinstance(given, list) or len(given) != count:
            mistakes.add(key, f"Give a list of {count}, or a vector parameter labelled from 0.")
            return
        for k, one in enumerate(given):
            self._parse(f"{key}[{k}]", one, mistakes)

    def _check(self, mistakes: Mistakes) -> None:
        keys = self._keys
        vars(self)["_source"] = mistakes.read(PurchasesTable, "data", keys.data)[0]
        self._reserve({*PRODUCT, *HOME, "type", "household", "price"}, mistakes)
        for name in PRODUCT:
            with mistakes.at(f"{name}s"):
                self._grids[name] = read_grid(getattr(keys, f"{name}s"))
        if not all(1 <= size <= keys.capacity for size in keys.sizes):
            mistakes.add(
                "sizes", f"Each is a number of units from 1 to the capacity, {keys.capacity}."
            )
        self._parse("consumption_scale", keys.consumption_scale, mistakes)
        with mistakes.at("shock"):
            shock = mistakes.need(
                StepTable, "shock", keys.shock or {"values": [0], "probabilities": [1]}
            )
            if not (isinstance(shock.values, list) and 1 <= len(shock.values) <= 20):
                raise InputError("Give its 'values' as a list of up to 20.")
            for name, given in shock:
                self._listed(f"shock.{name}", given, len(shock.values), mistakes)
        with mistakes.at("types"):
            types = mistakes.need(
                HouseholdTypes, "types", keys.types or {"count": 1, "weights": [1]}
            )
            self._grids["type"] = Grid(tuple(range(types.count)))
            self._listed("types.weights", types.weights, types.count, mistakes)
            if types.count > 1 and types.order_by:
                self._restrictions.append(f"increasing(`{types.order_by}`)")
            elif types.count > 1 and not keys.restrictions and self._free_by_type():
                raise InputError(
                    "Give 'order_by', a parameter over \"type\" that fixes the labels."
                )
        allowed = {
            "payoffs.purchase": PRODUCT,
            "payoffs.size": ("size",),
            "payoffs.consumption": HOME,
            "payoffs.storage": HOME,
        }
        for key in self._expressions:
            for name in set(self._reads(key)) & {*PRODUCT, *HOME, "price"} - {
                *allowed.get(key, ())
            }:
                if (key, name) != ("payoffs.purchase", "price"):
                    mistakes.add(
                        key, f"It cannot read '{name}'. See docs/demand.md for what each reads."
                    )
        for name in self._reads("types.weights"):
            mistakes.add("types.weights", f"'{name}' is no parameter.")
        if "payoffs.purchase" in self._expressions and "price" not in self._reads(
            "payoffs.purchase"
        ):
            mistakes.add("payoffs.purchase", "It must read 'price', the price of a whole pack.")

    def _free_by_type(self) -> bool:
        tables = [given for given in self._keys.parameters.values() if isinstance(given, dict)]
        free = [one for one in tables if "type" in str(one.get("over")) and "prior" in one]
        return any("Dirichlet" not in str(one["prior"]) for one in free)

    def _problem(self, rows: Rows, method: str | None) -> StorableProblem:
        typed = len(self._grids["type"]) > 1
        if (method := self._method(method, "full" if typed else "three-step")) != "full" and typed:
            raise InputError(
                "With types, who buys a size depends on their tastes, so brands cannot be fitted "
                "apart from sizes. Use the method 'full'."
            )
        return StorableProblem.of(self, *read_purchases(self, rows), method)

    def evidence(self, data: Data = None, *, sale: float = 0.05) -> Result:
        """The signs of stockpiling in the data, with no fit.

        A price is a ``sale`` if it is that much below the upper quartile of those that the
        household sees for the product.
        """
        if not 0 < sale < 1:
            raise InputError(f"'sale' is {sale!r}. Give a share of the price, such as 0.05.")
        purchases, panel = read_purchases(self, table_for(data, self))
        warn(panel.warnings)
        return evidence(purchases, sale)

    def simulate(
        self,
        parameters: Mapping[str, Any] | None = None,
        data: Data = None,
        *,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The data with each brand and size drawn anew, and the true ``stock`` and ``type``.

        Households expect prices to move as they do in these data, which need hold no purchases.
        """
        model, rows = self._fixed(parameters), table_for(data, self)
        purchases, panel = read_purchases(model, rows, observed=False)
        warn(panel.warnings)
        problem = StorableProblem.of(model, purchases, panel, "full").with_regimes(
            theta := np.empty(0)
        )
        policy = problem.household.policy(theta, np.zeros(problem.household.regimes.size))
        product, stock, types = policy.simulate(np.random.default_rng(seed))
        keys, brands = self._source, np.array([*self._grids["brand"].cells[purchases.brands], None])
        sizes = np.append(purchases.units[1 + purchases.sizes], 0)
        drawn = {
            keys.brand: brands[product],
            keys.size: sizes[product],
            "stock": stock,
            "type": types,
        }
        return rows.frame.iloc[purchases.rows].assign(**drawn).iloc[purchases.rows.argsort()]

    def _heading(self) -> list[str]:
        keys = self._keys
        return [
            self.title or "Demand for a storable good",
            f"Brands: {listing(keys.brands)}; sizes: {listing(keys.sizes)}",
            f"Room for {counted(keys.capacity, 'unit')}, of which up to {keys.most_used} are used "
            f"a week; discount factor {keys.discount}",
        ]
