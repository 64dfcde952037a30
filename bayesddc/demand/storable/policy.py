"""Solved households in numbers: what they buy in the long run, after a surprise, and at random.

The axes are those of ``household``, with v for a case and b for a brand.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc.demand.storable.brands import Brands, adding
from bayesddc.demand.storable.regimes import Regimes
from bayesddc.kernels.jit import Floats, Indices


@dataclass(frozen=True, eq=False)
class Policy:
    """The regimes' probabilities, and the payoffs u that tilt them."""

    brands: Brands
    regimes: Regimes
    left: Indices  # i, x, c
    u: Floats
    weights: Floats  # by type
    centres: Floats  # r, x less the first
    shop: Floats  # r, i, k, x
    home: Floats  # r, i, k, x, c
    shocks: Floats  # r, k
    law: Floats  # r, r'
    start: Floats  # r, i

    def _choices(self, u: Floats) -> tuple[Floats, Floats]:
        """The size's probabilities by v, i, k and x; and the product's, given its size, by v."""
        sizes, nodes = self.brands.purchases.sizes, self.regimes.nodes
        odds = np.exp(u.reshape(len(nodes), -1) - self.centres[nodes][:, sizes])
        tilt = odds @ np.eye(sizes.max() + 1)[sizes]
        probabilities = (
            self.shop[nodes] * np.pad(tilt, ((0, 0), (1, 0)), constant_values=1)[:, None, None]
        )
        return probabilities / probabilities.sum(axis=3, keepdims=True), odds / tilt[:, sizes]

    def week(self, u: Floats | None = None) -> tuple[Floats, Floats]:
        """The units bought by r, i and b, and the stock's moves by r, i and i'.

        Other payoffs ``u`` come as a surprise, and are known to last one week.
        """
        purchases, nodes, (nr, ni) = self.brands.purchases, self.regimes.nodes, self.start.shape
        sizes, products = self._choices(self.u if u is None else u)
        sizes = sizes * self.shocks[nodes][:, None, :, None]
        means = adding(nodes, np.arange(len(nodes)), (nr, len(nodes)), self.regimes.weeks)
        units = (
            sizes.sum(axis=2)[..., 1 + purchases.sizes]
            * (products * purchases.units[1 + purchases.sizes])[:, None]
        )
        by_brand = units @ np.eye(len(purchases.model._keys.brands))[purchases.brands]
        mean = (means @ sizes.reshape(len(nodes), -1)).reshape(self.shop.shape)
        moves = np.einsum(
            "rixc,ixcj->rij", (mean[..., None] * self.home).sum(axis=2), np.eye(ni)[self.left]
        )
        return (means @ by_brand.reshape(len(nodes), -1)).reshape(nr, ni, -1), moves

    @cached_property
    def usual(self) -> tuple[Floats, Floats]:
        """A week with no surprise."""
        return self.week()

    @cached_property
    def mass(self) -> Floats:
        """The long-run distribution over r and i, of all classes together."""
        purchases, classes, mass = (
            self.brands.purchases,
            self.regimes.classes,
            np.empty(self.start.shape),
        )
        groups = np.bincount(purchases.group[purchases.situation]) / len(purchases.week)
        for k, share in enumerate(np.outer(self.weights, groups).ravel()):
            own = np.flatnonzero(classes == k)
            chain = np.einsum("rij,rs->risj", self.usual[1][own], self.law[np.ix_(own, own)])
            n = mass[own].size
            mass[own] = np.linalg.solve(
                np.eye(n) - chain.reshape(n, n).T + 1, np.full(n, share)
            ).reshape(len(own), -1)
        return mass

    def demand(self, u: Floats | None = None, weeks: int = 1) -> Floats:
        """Units a household, by week and brand and then for all, from a surprise in the first."""
        mass, found = self.mass, []
        for units, moves in [
            self.usual if u is None else self.week(u),
            *[self.usual] * (weeks - 1),
        ]:
            found.append(np.einsum("ri,rib->b", mass, units))
            mass = self.law.T @ np.einsum("ri,rij->rj", mass, moves)
        return np.column_stack([found, np.sum(found, axis=1)])

    @property
    def lost(self) -> float:
        """The share of the units bought for which there is no room."""
        units, (ni, _, nc) = self.brands.purchases.units, self.left.shape
        excess = (np.arange(ni)[:, None] + units)[..., None] - np.arange(nc) - self.left
        probabilities = np.einsum(
            "ri,rk,rikx,rikxc->ixc", self.mass, self.shocks, self.shop, self.home
        )
        return float(np.sum(probabilities * excess) / (probabilities.sum(axis=(0, 2)) @ units))

    def simulate(self, random: np.random.Generator) -> tuple[Indices, Indices, Indices]:
        """Each row's product, stock before buying, and type, at the data's prices."""
        purchases, nodes = self.brands.purchases, self.regimes.nodes

        def draw(probabilities: Floats) -> Indices:
            totals = probabilities.cumsum(axis=1)
            return (totals < random.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)

        types = draw(np.tile(self.weights, (len(purchases.households), 1)))[purchases.household]
        cases, (sizes, products) = (
            self.brands.cases[types, np.arange(len(types))],
            self._choices(self.u),
        )
        rows, ends = purchases.starts[:-1], purchases.starts[1:]
        product, stock, i = (
            np.empty_like(types),
            np.empty_like(types),
            draw(self.start[nodes[cases[rows]]]),
        )
        while len(rows):
            v, r = cases[rows], nodes[cases[rows]]
            k = draw(self.shocks[r])
            x = draw(sizes[v, i, k])
            product[rows] = np.where(
                x > 0, draw(products[v] * (1 + purchases.sizes == x[:, None])), -1
            )
            stock[rows], going = i, rows + 1 < ends
            i = self.left[i, x, draw(self.home[r, i, k, x])][going]
            rows, ends = rows[going] + 1, ends[going]
        return product, stock, types
