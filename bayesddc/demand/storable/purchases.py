"""Households' weeks: what each bought, and the prices that it saw.

A *product* is a brand in a size. A *situation* is a distinct row of everything that a purchase's
payoff reads. A *group* is the households that share every trait which the dynamic problem reads. A
*spell* is a household's run of weeks without a gap.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.spelling import folded
from bayesddc.data.table import Table
from bayesddc.demand.described import DemandModel
from bayesddc.demand.sheet import DemandPanel, Sheet, distinct
from bayesddc.errors import DataError, ModelError, counted, listing, suggestion
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.states.grid import Cells, Grid, label

PRODUCT, HOME = ("brand", "size"), ("used", "stock", "shock")
_MOST_GROUPS = 30


@dataclass(frozen=True, eq=False)
class Purchases:
    """Rows in order of household and week. ``rows`` are their places in the table."""

    model: DemandModel
    admissible: Admissible
    rows: Indices
    households: Grid
    household: Indices
    week: Indices
    product: Indices  # or -1
    brands: Indices  # of each product
    sizes: Indices
    situation: Indices
    shelf: Indices  # the same, without the household's traits
    columns: Mapping[str, Cells]  # by situation and product
    group: Indices  # of each situation
    groups: Mapping[str, Cells]  # by group
    traits: Mapping[str, Cells]  # by household

    @property
    def types(self) -> int:
        """How many."""
        return len(self.model._grids["type"])

    @cached_property
    def units(self) -> Indices:
        """In each choice of size, of which the first is to buy nothing."""
        return np.array([0, *self.model._keys.sizes])

    @cached_property
    def size(self) -> Indices:
        """Each row's choice of size."""
        return np.where(self.product < 0, 0, 1 + self.sizes[self.product])

    @cached_property
    def starts(self) -> Indices:
        """Each spell's first row, and the end."""
        breaks = (np.diff(self.household) != 0) | (np.diff(self.week) != 1)
        return np.concatenate([[0], 1 + np.flatnonzero(breaks), [len(self.week)]])

    @cached_property
    def moves(self) -> tuple[Indices, Floats]:
        """The rows that have a next week, and weights that sum to the effective number of moves.

        Households who see the same prices, for some weeks around, are taken to share a store.
        """
        n, lengths = len(self.week), np.diff(self.starts)
        rows, group = np.setdiff1d(np.arange(n), self.starts[1:] - 1), self.group[self.situation]
        low, high = (np.repeat(ends, lengths)[rows] for ends in (self.starts[:-1], self.starts[1:]))
        around = [self.shelf[np.clip(rows + k, low, high - 1)] for k in range(-4, 6)]
        codes = distinct([group[rows], self.week[rows], *around], len(rows))[0]
        sharing = np.bincount(group[rows], np.bincount(codes)[codes])
        return rows, np.bincount(group[rows])[group[rows]] / sharing[group[rows]]

    def term(self, **changed: Cells) -> Term:
        """A purchase's payoff by type, situation and product, with any columns changed."""
        shape, grids = (self.types, len(self.group), len(self.brands)), self.model._grids
        known = {
            "brand": grids["brand"].cells[self.brands],
            "size": grids["size"].cells[self.sizes],
            "type": grids["type"].cells[:, None, None],
            **self.columns,
            **changed,
        }

        def cells(name: str) -> Cells:
            return np.broadcast_to(known[name], shape).ravel()

        return self.model._term(
            "payoffs.purchase", self.admissible.parameters, int(np.prod(shape)), cells
        )

    @cached_property
    def payoffs(self) -> Term:
        """The same at the data."""
        return self.term()

    def dearer(self, brand: int | None, factor: float) -> Term:
        """The same with one brand's prices, or all, multiplied."""
        changed = np.where((self.brands == brand) | (brand is None), factor, 1.0)
        return self.term(price=self.columns["price"] * changed)


def _source(model: Any, table: Table, name: str, brand: str, size: int) -> str | None:
    """The column, or the expression, that gives a name's value for a product."""
    if name in model._source.columns:
        text = str(model._source.columns[name])
        text = text.replace("{brand}", brand).replace("{size}", str(size))
        return None if name == "price" and text.isidentifier() and text not in table.names else text
    guesses = [f"{name}_{brand}_{size}", *[f"{name}_{brand}", name] * (name != "price")]
    return next((guess for guess in guesses if guess in table.names), None)


def _chosen(model: Any, sheet: Sheet, offered: list[tuple[int, int]], where: Any) -> Indices:
    keys, brands, sizes = model._source, model._grids["brand"], model._grids["size"]
    amounts, words = (
        np.nan_to_num(sheet.numbers("size", keys.size, None)),
        sheet.words("brand", keys.brand),
    )
    loose, (codes, seen) = {folded(b): b for b in brands.values}, pd.factorize(words)
    spelt = [word if word in brands.values else loose.get(folded(word), word) for word in seen]
    brand, size = brands.locate(np.array([*spelt, None], object))[codes], sizes.locate(amounts)
    table = np.full((len(brands), len(sizes)), -1)
    table[tuple(np.transpose(offered))] = np.arange(len(offered))
    bought = amounts != 0
    for k in np.flatnonzero(bought & (size < 0))[:1]:
        raise DataError(
            f"{sheet.at(k)}: the size is {label(amounts[k])}{where(k)}, but the model's are "
            f"{sizes}. Add it to 'sizes', or bin the column."
        )
    for k in np.flatnonzero(bought & (brand < 0))[:1]:
        hint = suggestion(words[k] or "", brands.labels)
        raise DataError(f"{sheet.at(k)}: the brand is {words[k] or 'missing'}{where(k)}. {hint}")
    for k in np.flatnonzero(~bought & (brand >= 0))[:1]:
        raise DataError(
            f"{sheet.at(k)}: there is a brand but no size{where(k)}. Give both or neither."
        )
    for k in np.flatnonzero(bought & (table[brand, size] < 0))[:1]:
        raise DataError(
            f"{sheet.at(k)}: {words[k]} is bought in size {label(amounts[k])}{where(k)}, but there "
            f"is no column price_{words[k]}_{label(amounts[k])}. Add it."
        )
    if bought.all():
        raise DataError("Every row has a purchase. Add a row, of size 0, for each week with none.")
    for x in np.setdiff1d(np.arange(len(sizes)), size[bought])[:1]:
        raise DataError(
            f"Nobody ever buys the size {sizes.values[x]}, so the data say nothing of its value. "
            "Take it out of 'sizes'."
        )
    if unsold := [
        f"{brands.values[b]} {sizes.values[x]}"
        for b, x in offered
        if not (bought & (brand == b) & (size == x)).any()
    ]:
        sheet.notes.append(
            f"Nobody ever buys {listing(unsold)}. Any taste of its own rests on the prior."
        )
    return np.where(bought, table[brand, size], -1)


def _offered(model: Any, table: Table) -> list[tuple[int, int]]:
    """The products that have a price: each one's brand and size."""
    brands, sizes = model._keys.brands, model._keys.sizes
    every = [(b, x) for x in range(len(sizes)) for b in range(len(brands))]
    offered = [(b, x) for b, x in every if _source(model, table, "price", brands[b], sizes[x])]
    for x in set(range(len(sizes))) - {x for _, x in offered}:
        raise DataError(
            f"{table.source} has no price of the size {sizes[x]}. Give each product a column such "
            f"as price_{brands[0]}_{sizes[x]}, or its pattern under [data.columns]."
        )
    return offered


def _groups(
    sheet: Sheet, grouping: Mapping[str, Cells], heads: Indices, where: Callable[[int], str]
) -> tuple[Indices, Indices]:
    """Each row's group, and a row of each. ``heads`` are the first rows of the rows' households."""
    for name, own in grouping.items():
        for k in np.flatnonzero(own != own[heads])[:1]:
            raise DataError(
                f"{sheet.at(k)}: '{name}' changes{where(k)}. Only 'purchase' can read what "
                "changes; the rest of the model reads traits that stay the same."
            )
    group, members = distinct(list(grouping.values()), len(heads))
    if len(members) > _MOST_GROUPS:
        raise ModelError(
            f"{listing(grouping)}: These make {len(members):,} groups, each with a problem to "
            f"solve, and the limit is {_MOST_GROUPS}. Bin them under [data.columns]."
        )
    return group, members


def _notes(purchases: Purchases, offered: list[tuple[int, int]]) -> list[str]:
    """Warnings of missing weeks, and of products without a price."""
    brands, sizes, notes = purchases.model._keys.brands, purchases.model._keys.sizes, []
    if gaps := len(purchases.starts) - 1 - len(purchases.households):
        notes.append(
            f"The households' weeks have {counted(gaps, 'gap')}. After each, the stock is drawn "
            "anew from its long-run distribution. A week without a purchase is no gap: give it a "
            "row."
        )
    every = [(b, x) for x in range(len(sizes)) for b in range(len(brands))]
    if absent := [f"{brands[b]} {sizes[x]}" for b, x in every if (b, x) not in offered]:
        notes.append(f"There is no price of {listing(absent)}, so that is taken not to be sold.")
    return notes


def read_purchases(
    model: Any, table: Table, observed: bool = True
) -> tuple[Purchases, DemandPanel]:
    """Check the rows. Unless they are ``observed``, they need no purchases."""
    keys, brands, sizes = model._source, model._keys.brands, model._keys.sizes
    sheet = Sheet.of(table, keys, keys.week, brands)
    sheet = sheet.take(np.lexsort((sheet.times(), sheet.labels("household", keys.household)[0])))
    (household, households), week, n = (
        sheet.labels("household", keys.household),
        sheet.times(),
        len(sheet.rows),
    )

    def where(row: int) -> str:
        return f" for household {households.values[household[row]]} in week {week[row]}"

    for k in 1 + np.flatnonzero((np.diff(household) == 0) & (np.diff(week) == 0))[:1]:
        raise DataError(
            f"{sheet.at(k)}: there is a second row{where(k)}. Merge the week's purchases."
        )
    offered = _offered(model, table)
    labelled = {
        name: sheet.labels("columns", name) for name in model._indexing if name != "household"
    }
    labelled["household"] = household, households

    def cells(name: str, brand: int, size: int) -> Cells:
        if name in labelled:
            return labelled[name][1].cells[labelled[name][0]]
        if (source := _source(model, table, name, brands[brand], sizes[size])) is None:
            raise DataError(
                f"'{name}' is no parameter, and {table.source} has no column "
                f"{name}_{brands[brand]}_{sizes[size]}, {name}_{brands[brand]} or {name}. "
                f"{suggestion(name, [*model._keys.parameters, *table.names])}"
            )
        return (sheet.numbers if name == "price" else sheet.cells)(f"columns.{name}", source, where)

    built_in, firsts = {*PRODUCT, *HOME, "type"}, np.unique(household, return_index=True)[1]
    reading = [name for name in model._reads("payoffs.purchase") if name not in built_in]
    columns = {name: np.column_stack([cells(name, *one) for one in offered]) for name in reading}
    dynamic = [key for key in model._expressions if key != "payoffs.purchase"]
    grouping = {
        name: cells(name, 0, 0)
        for name in (*model._reads(*dynamic), *model._keys.groups)
        if name not in built_in
    }
    group, members = _groups(sheet, grouping, firsts[household], where)
    fixed = {
        name: (own == own[firsts][household]).all() and (own == own[:, :1]).all()
        for name, own in columns.items()
    }
    varying = [one for name, own in columns.items() if not fixed[name] for one in own.T]
    shelf = distinct(varying, n)[0]
    situation, seen = distinct([group, *(one for own in columns.values() for one in own.T)], n)
    traits = grouping | {name: own[:, 0] for name, own in columns.items() if fixed[name]}
    purchases = Purchases(
        model,
        model._admissible({name: grid for name, (_, grid) in labelled.items()}),
        sheet.rows,
        households,
        household,
        week,
        np.full(n, -1),
        np.array([b for b, _ in offered]),
        np.array([x for _, x in offered]),
        situation,
        shelf,
        {name: own[seen] for name, own in columns.items()},
        group[seen],
        {name: own[members] for name, own in grouping.items()},
        {name: own[firsts] for name, own in traits.items() if name != "household"},
    )
    for k in np.flatnonzero((columns["price"] <= 0).any(axis=1))[:1]:
        raise DataError(f"{sheet.at(k)}: a price is zero or less{where(k)}. Give the shelf price.")
    if observed:
        purchases = replace(purchases, product=_chosen(model, sheet, offered, where))
    sheet.notes.extend(_notes(purchases, offered))
    lines = [
        f"{counted(n, 'week')} of {counted(len(households), 'household')} from {table.source}",
        f"{counted(int((purchases.product >= 0).sum()), 'purchase')} of "
        f"{counted(len(offered), 'product')}",
    ]
    return purchases, sheet.panel(lines)


def row_index(purchases: Purchases) -> pd.MultiIndex:
    """Each row's household and week."""
    columns = [purchases.households.cells[purchases.household], purchases.week]
    return pd.MultiIndex.from_arrays(columns, names=["household", "week"])
