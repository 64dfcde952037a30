"""Shares, prices and characteristics by product and period, with the model's payoffs on them."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesddc.data.table import Table
from bayesddc.demand.described import DemandModel
from bayesddc.demand.sheet import Sheet, distinct
from bayesddc.errors import ConvergenceError, DataError, suggestion
from bayesddc.kernels import adoption, share_inversion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Term, stack
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.states.grid import Cells
from bayesddc.solvers.solver import FAILURES

_LEAST_PERIODS = 6
type Solved = tuple[adoption.Market, adoption.State, Floats]


@dataclass(frozen=True, eq=False)
class Markets:
    """Rows in order of market and period. ``static`` takes away foresight and depletion."""

    model: DemandModel
    admissible: Admissible
    names: Cells  # each row's market, or None
    time: Indices
    products: Cells | None
    shares: Floats
    columns: Mapping[str, Cells]
    points: int
    static: bool = False

    @cached_property
    def first(self) -> Indices:
        """Each period's first row, and the end."""
        return np.append(distinct([self.names, self.time], len(self.time))[1], len(self.time))

    @cached_property
    def edges(self) -> Indices:
        """Each market's first period, and the end."""
        periods = len(self.first) - 1
        return np.append(distinct([self.names[self.first[:-1]]], periods)[1], periods)

    def where(self, row: int, product: bool = True) -> str:
        """The words ' for product 3 in period 1980 of market north'."""
        own = f" for product {self.products[row]}" if product and self.products is not None else ""
        market = "" if self.names[row] is None else f" of market {self.names[row]}"
        return f"{own} in period {self.time[row]}{market}"

    @cached_property
    def consumers(self) -> tuple[Floats, Floats]:
        """Each kind's tastes, one a column, and its weight."""
        keys = self.model._keys
        nodes, weights = np.polynomial.hermite_e.hermegauss(keys.nodes)
        places = np.array(list(itertools.product(range(keys.nodes), repeat=len(keys.tastes))), int)
        return nodes[places], (weights / weights.sum())[places].prod(axis=1)

    def term(self, **changed: Cells) -> Term:
        """The numbers of ``share_inversion``, with any columns changed."""
        model, (tastes, _), n = self.model, self.consumers, len(self.time)

        def cells(name: str) -> Cells:
            if name in model._keys.tastes:
                return np.repeat(tastes[:, model._keys.tastes.index(name)], n)
            return np.tile({**self.columns, **changed}[name], len(tastes))

        sizes = {
            "payoffs.quality": len(tastes) * n,
            "payoffs.purchase": len(tastes) * n,
            "discount": 1,
        }
        *payoffs, discount = (
            model._term(k, self.admissible.parameters, size, cells) for k, size in sizes.items()
        )
        return stack([*payoffs, Term.full(1, 0.0) if self.static else discount])

    @cached_property
    def numbers(self) -> Term:
        """The same at the data."""
        return self.term()

    @cached_property
    def plan(self) -> Indices:
        """As ``share_inversion`` takes it."""
        keys, moving = self.model._keys, not self.static
        grades = (5 * self.points // 8) * (keys.repeat and moving)
        head = [len(self.consumers[1]), self.points, grades, keys.depletes and moving]
        return np.array([*head, len(self.edges) - 1, *self.edges, *self.first], np.uint32)

    @cached_property
    def known(self) -> Floats:
        """As ``share_inversion`` takes it."""
        return np.append(self.consumers[1], np.log(self.shares))

    @cached_property
    def start(self) -> Floats:
        """That of a static logit."""
        kinds, size, grades = map(int, self.plan[:3])
        totals, parts = np.add.reduceat(self.shares, self.first[:-1]), []
        level = np.log(self.shares / np.repeat(1 - totals, np.diff(self.first)))
        for low, high in itertools.pairwise(self.edges):
            omega = np.tile(np.log(totals / (1 - totals))[low:high], kinds)
            parts += [
                level[self.first[low] : self.first[high]],
                omega,
                np.zeros(kinds * (grades + 1) * size),
            ]
        return np.concatenate(parts)

    def invert(self, theta: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """ξ, and a start for another inversion."""
        numbers, start = self.numbers.value(theta), self.start if start is None else start
        xi, work = share_inversion.solve(self.plan, numbers, self.known, start)
        if work[0]:
            raise ConvergenceError(
                f"The shares could not be inverted at {self.admissible.parameters.at(theta)}: "
                f"{FAILURES[int(work[0])]}."
            )
        return xi, work[2:]

    def solved(self, numbers: Floats, start: Floats, xi: Floats) -> Iterator[Solved]:
        """Each market's state at some ξ, with inclusive values that agree with it."""
        for m in range(len(self.edges) - 1):
            market, state, low = share_inversion.market_of(self.plan, numbers, self.known, m)
            x, n = share_inversion.unknowns(market, state, start, -1.0), len(state.sales)
            x[:n], end = xi[low : low + n], len(x) + state.series.size
            state.series.flat, start = start[len(x) : end], start[end:]
            if not share_inversion.settle(market, state, x, np.empty(0)):
                raise ConvergenceError(
                    f"The inclusive values did not converge{self.where(low, False)} and on."
                )
            yield market, state, x


def read_markets(model: Any, table: Table, observed: bool = True) -> tuple[Markets, Sheet]:
    """Check the rows. Unless they are ``observed``, they need no shares."""
    keys = model._source
    sheet = Sheet.of(table, keys, keys.time)
    codes = sheet.labels("market", keys.market)[0] if keys.market else 0 * sheet.rows
    sheet = sheet.take(np.lexsort((sheet.times(), codes)))
    n, product = len(sheet.rows), keys.product or "product_ids" * ("product_ids" in table.names)
    labelled = {name: sheet.labels("columns", name) for name in model._indexing}
    products = sheet.labels("product", product) if product else None
    markets = Markets(
        model,
        model._admissible({name: grid for name, (_, grid) in labelled.items()}),
        sheet.words("market", keys.market) if keys.market else np.full(n, None),
        sheet.times(),
        products and products[1].cells[products[0]],
        np.full(n, 0.1 / n),
        {name: grid.cells[own] for name, (own, grid) in labelled.items()},
        model._keys.points,
    )
    columns = dict(markets.columns)
    for name in set(model._reads("payoffs")) - {*model._keys.tastes, *columns}:
        if name not in keys.columns and name not in table.names:
            hint = suggestion(name, [*model._keys.parameters, *table.names])
            raise DataError(
                f"payoffs: '{name}' is no parameter, and no column of {table.source}. {hint}"
            )
        read = sheet.numbers if name == "prices" else sheet.cells
        columns[name] = read(f"columns.{name}", keys.columns.get(name, name), markets.where)
    markets = replace(markets, columns=columns)
    _check_periods(markets, sheet)
    if observed:
        shares = sheet.numbers(
            "columns.shares", keys.columns.get("shares", "shares"), markets.where
        )
        _check_shares(markets := replace(markets, shares=shares), sheet)
    return markets, sheet


def _check_periods(markets: Markets, sheet: Sheet) -> None:
    keys, n = markets.model._keys, len(markets.time)
    if markets.products is not None:
        codes, first = distinct([markets.names, markets.time, markets.products], n)
        for k in np.flatnonzero(first[codes] != np.arange(n))[:1]:
            raise DataError(
                f"{sheet.at(k)}: there is a second row{markets.where(k)}. Remove one or, if these "
                "are separate markets, name their column as data.market."
            )
    myopic = not (markets.numbers.varies[-1] or markets.numbers.offset[-1])
    for low, high in itertools.pairwise(markets.edges) if keys.depletes or not myopic else ():
        rows = markets.first[low:high]
        for k in rows[1:][np.diff(markets.time[rows]) > 1][:1]:
            raise DataError(
                f"{sheet.at(k)}: there are rows{markets.where(k, False)}, but none in the period "
                "before. Who is left in the market depends on every period, so none can be missing."
            )
        if len(rows) < _LEAST_PERIODS and not myopic:
            raise DataError(
                f"The market that starts{markets.where(rows[0], False)} has {len(rows)} periods, "
                f"and the inclusive value's law needs {_LEAST_PERIODS}. Is data.time the period?"
            )


def _check_shares(markets: Markets, sheet: Sheet) -> None:
    shares, keys = markets.shares, markets.model._keys
    for k in np.flatnonzero(shares <= 0)[:1]:
        raise DataError(
            f"{sheet.at(k)}: the share is {shares[k]:g}{markets.where(k)}, which no logit gives. "
            "Merge products or periods, or leave it out with keep = 'shares > 0' if it was not "
            "sold."
        )
    totals = np.add.reduceat(shares, markets.first[:-1])
    for t in np.flatnonzero(totals >= 1 - 1e-9)[:1]:
        raise DataError(
            f"The shares{markets.where(markets.first[t], False)} sum to {totals[t]:.4g}, which "
            "leaves nobody who does not buy. Divide sales by the number of possible buyers."
        )
    for low, high in itertools.pairwise(markets.edges) if keys.depletes and not keys.repeat else ():
        for t in low + np.flatnonzero(totals[low:high].cumsum() >= 1 - 1e-9)[:1]:
            raise DataError(
                f"Everybody has bought{markets.where(markets.first[t], False)}: the shares so far "
                "sum to one or more. Divide sales by the first period's possible buyers, or set "
                "repeat = true, or depletes = false."
            )
