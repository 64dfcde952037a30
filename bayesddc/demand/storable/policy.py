"""Solved households in numbers: what they buy in the long run, after a surprise, and at random.

The axes are those of ``household``, with v for a case and b for a brand.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesddc.demand.storable.brands import Brands, summing_matrix
from bayesddc.demand.storable.regimes import Regimes
from bayesddc.kernels.jit import Floats, Indices


class Week(NamedTuple):
    """What households do in one week, given its regime and their stock."""

    units: Floats  # r, i, b: the expected units bought
    stock_transitions: Floats  # r, i, i'


class Simulated(NamedTuple):
    """Draws for each row of the data."""

    product: Indices  # or -1 for no purchase
    stock: Indices  # before buying
    type: Indices


@dataclass(frozen=True, eq=False)
class Policy:
    """The choice probabilities in each regime, and the payoffs u that tilt them in each case."""

    brands: Brands
    regimes: Regimes
    next_stock: Indices  # i, x, c
    u: Floats
    weights: Floats  # by type
    centres: Floats  # r, x less the first: the regime's ω
    shop: Floats  # r, i, k, x: the probability of a size
    home: Floats  # r, i, k, x, c: the probability of an amount used
    shocks: Floats  # r, k
    transitions: Floats  # r, r'
    first_stock: Floats  # r, i: the stock's long-run distribution, given the regime

    def _choices(self, u: Floats) -> tuple[Floats, Floats]:
        """The size's probabilities by v, i, k and x; and the product's, given its size, by v."""
        sizes, regime = self.brands.purchases.sizes, self.regimes.of_case
        odds = np.exp(u.reshape(len(regime), -1) - self.centres[regime][:, sizes])
        tilt = odds @ np.eye(sizes.max() + 1)[sizes]
        with_no_purchase = np.pad(tilt, ((0, 0), (1, 0)), constant_values=1)
        tilted = self.shop[regime] * with_no_purchase[:, None, None]
        return tilted / tilted.sum(axis=3, keepdims=True), odds / tilt[:, sizes]

    def week(self, u: Floats) -> Week:
        """A week with the payoffs u. Any but the usual are a surprise, known to last one week."""
        purchases, regime = self.brands.purchases, self.regimes.of_case
        nr, ni = self.first_stock.shape
        nv = len(regime)
        sizes, products = self._choices(u)
        sizes = sizes * self.shocks[regime][:, None, :, None]
        regime_means = summing_matrix(regime, np.arange(nv), (nr, nv), self.regimes.case_shares)

        units_given_size = products * purchases.units[1 + purchases.sizes]
        by_product = sizes.sum(axis=2)[..., 1 + purchases.sizes] * units_given_size[:, None]
        by_brand = by_product @ np.eye(len(purchases.specification.keys.brands))[purchases.brands]
        units = (regime_means @ by_brand.reshape(nv, -1)).reshape(nr, ni, -1)

        mean_sizes = (regime_means @ sizes.reshape(nv, -1)).reshape(self.shop.shape)
        size_and_use = (mean_sizes[..., None] * self.home).sum(axis=2)
        return Week(units, np.einsum("rixc,ixcj->rij", size_and_use, np.eye(ni)[self.next_stock]))

    @cached_property
    def usual_week(self) -> Week:
        """A week with no surprise."""
        return self.week(self.u)

    @cached_property
    def long_run(self) -> Floats:
        """The long-run distribution over r and i, of all classes together."""
        purchases = self.brands.purchases
        group_shares = np.bincount(purchases.group[purchases.situation]) / len(purchases.week)
        mass = np.empty(self.first_stock.shape)
        for k, class_share in enumerate(np.outer(self.weights, group_shares).ravel()):
            members = np.flatnonzero(self.regimes.classes == k)
            n = mass[members].size
            transition_matrix = np.einsum(
                "rij,rs->risj",
                self.usual_week.stock_transitions[members],
                self.transitions[np.ix_(members, members)],
            ).reshape(n, n)
            solved = np.linalg.solve(np.eye(n) - transition_matrix.T + 1, np.full(n, class_share))
            mass[members] = solved.reshape(len(members), -1)
        return mass

    def demand(self, u: Floats | None = None, weeks: int = 1) -> Floats:
        """The units that a household buys, by week and brand, with a last column for all brands.

        It starts from the long run. Any other payoffs ``u`` are a surprise in the first week.
        """
        week = self.usual_week if u is None else self.week(u)
        mass = self.long_run
        units = []
        for _ in range(weeks):
            units.append(np.einsum("ri,rib->b", mass, week.units))
            mass = self.transitions.T @ np.einsum("ri,rij->rj", mass, week.stock_transitions)
            week = self.usual_week
        return np.column_stack([units, np.sum(units, axis=1)])

    @property
    def wasted_share(self) -> float:
        """The share of the units bought for which there is no room."""
        units = self.brands.purchases.units
        ni, _, nc = self.next_stock.shape
        excess = (np.arange(ni)[:, None] + units)[..., None] - np.arange(nc) - self.next_stock
        probabilities = np.einsum(
            "ri,rk,rikx,rikxc->ixc", self.long_run, self.shocks, self.shop, self.home
        )
        return float(np.sum(probabilities * excess) / (probabilities.sum(axis=(0, 2)) @ units))

    def simulate(self, rng: np.random.Generator) -> Simulated:
        """Draw every household's history at the data's prices, all spells a week at a time."""
        purchases, regime = self.brands.purchases, self.regimes.of_case

        def draw(probabilities: Floats) -> Indices:
            totals = probabilities.cumsum(axis=1)
            return (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)

        types = draw(np.tile(self.weights, (len(purchases.households), 1)))[purchases.household]
        cases = self.brands.cases[types, np.arange(len(types))]
        sizes, products = self._choices(self.u)
        product, stock = np.empty_like(types), np.empty_like(types)
        rows, ends = purchases.spell_starts[:-1], purchases.spell_starts[1:]
        i = draw(self.first_stock[regime[cases[rows]]])
        while len(rows):
            v = cases[rows]
            r = regime[v]
            k = draw(self.shocks[r])
            x = draw(sizes[v, i, k])
            of_that_size = 1 + purchases.sizes == x[:, None]
            product[rows] = np.where(x > 0, draw(products[v] * of_that_size), -1)
            stock[rows] = i
            c = draw(self.home[r, i, k, x])
            continuing = rows + 1 < ends
            i = self.next_stock[i, x, c][continuing]
            rows, ends = rows[continuing] + 1, ends[continuing]
        return Simulated(product, stock, types)
