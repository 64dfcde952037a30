"""The likelihood of each household's purchases, with its stock summed out by the forward filter.

A spell is a path for each type. It takes one table for its first stock, and then one a week. A
week's table belongs to a case and a size, and has an entry for each stock and amount used.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesddc.demand.storable.brands import adding
from bayesddc.demand.storable.household import Household
from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Tensor, interpreted
from bayesddc.ops.latent import ForwardFilter, row_product

_LEAST = 1e-200  # so that a logarithm has a gradient


@dataclass(frozen=True, eq=False)
class Histories:
    """The axes are those of ``household``."""

    household: Household

    @cached_property
    def _tables(self) -> tuple[Indices, Indices, Indices]:
        """Each table's case and size, and the table of each type and row."""
        brands, nx = self.household.brands, self.household.shape[3]
        keys, tables = np.unique(brands.cases * nx + brands.purchases.size, return_inverse=True)
        return *np.divmod(keys, nx), tables.reshape(brands.cases.shape)

    @cached_property
    def _entries(self) -> tuple[Indices, ...]:
        """The table, i and c of each."""
        return np.nonzero(self.household.left[:, self._tables[1]].swapaxes(0, 1) >= 0)

    @cached_property
    def plan(self) -> Indices:
        """For the filter. The regimes' first stocks come before the weeks' tables."""
        household, (table, i, c), (_, sizes, tables) = self.household, self._entries, self._tables
        (nr, ni, *_), starts = household.shape, household.brands.purchases.starts
        firsts = (np.arange(len(tables))[:, None] * starts[-1] + starts[:-1]).ravel()
        opening = household.regimes.nodes[household.brands.cases.ravel()[firsts]]
        plan = forward_filter.Plan(
            np.append(firsts, tables.size) + np.arange(len(firsts) + 1),
            np.insert(nr + tables.ravel(), firsts, opening),
            np.cumsum([0, *[ni] * nr, *np.bincount(table)]),
            np.full(nr + len(sizes), ni),
            np.append(np.zeros(nr * ni, int), i),
            np.append(np.tile(np.arange(ni), nr), household.left[i, sizes[table], c]),
        )
        return forward_filter.pack(plan)

    @cached_property
    def _owners(self) -> Indices:
        """Each path's type and household, as one number."""
        purchases = self.household.brands.purchases
        types = np.arange(purchases.types)[:, None] * len(purchases.households)
        return (types + purchases.household[purchases.starts[:-1]]).ravel()

    def graph(self, theta: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood by type and household, and the filter's work."""
        household, brands, shape = self.household, self.household.brands, self.household.shape
        (nr, ni, nk, nx, _), nodes = shape, household.regimes.nodes
        u = brands.purchases.payoffs.tensor(theta)
        found = household.solution(theta, latent, u)
        tilt = pt.exp(
            found.omega - found.centres[(nodes[:, None] * (nx - 1) + np.arange(nx - 1)).ravel()]
        )
        v, i = np.indices((len(nodes), ni)).reshape(2, -1)
        tilts: list[Tensor] = [1.0, *(tilt[v * (nx - 1) + x] for x in range(nx - 1))]
        (table, stock, used), (cases, sizes, _) = self._entries, self._tables
        entries: Tensor = 0.0
        for k in range(nk):
            first = np.ravel_multi_index((nodes[v], i, k, 0), shape[:4])
            scale: Tensor = 1 / sum(found.shop[first + x] * tilts[x] for x in range(nx))
            joint = found.joint[
                np.ravel_multi_index((nodes[cases[table]], stock, k, sizes[table], used), shape)
            ]
            entries = entries + joint * scale[cases[table] * ni + stock]
        paths, work = ForwardFilter()(
            self.plan, pt.log(pt.concatenate([found.long_run, entries]) + _LEAST)
        )
        owners = adding(
            self._owners, np.arange(len(self._owners)), (self._owners.max() + 1, len(self._owners))
        )
        # The chosen size's own tilt is the same at every stock, and joins the brand's probability.
        centres = brands.counts(
            nodes[brands.cases] * (nx - 1) + brands.purchases.size - 1, nr * (nx - 1)
        )
        return row_product(owners, paths) + brands.bought(u) - row_product(
            centres, found.centres
        ), work

    @cached_property
    def _function(self) -> Any:
        inputs = [pt.dvector(), pt.dvector()]
        return interpreted(inputs, list(self.graph(*inputs)))

    def by_type(self, theta: Floats, latent: Floats) -> tuple[Floats, Floats]:
        """The log-probability of each type with each household's purchases, and the work."""
        logs, work = self._function(theta, latent)
        weights = np.array([weight.value(theta) for weight in self.household.brands.weights])
        with np.errstate(divide="ignore"):
            return logs.reshape(len(weights), -1) + np.log(weights), work

    def each(self, theta: Floats, latent: Floats) -> Floats:
        """Each household's log-likelihood."""
        return np.logaddexp.reduce(self.by_type(theta, latent)[0])

    def stocks(self, theta: Floats, latent: Floats) -> Floats:
        """The distribution of each row's stock before buying, given the whole history."""
        (logs, work), ni = self.by_type(theta, latent), self.household.shape[1]
        shares = np.exp(logs - np.logaddexp.reduce(logs)).ravel()[self._owners]
        start = forward_filter.unpack(self.plan).start.astype(int)
        nodes = np.zeros(start[-1] * ni + len(shares))
        forward_filter.backward(self.plan, work, shares, np.empty((0, 0)), nodes)
        stocks = np.delete(nodes, start[:-1] * ni + np.arange(len(shares))).reshape(-1, ni)
        return np.delete(stocks, start[1:] - 1, axis=0).reshape(len(logs), -1, ni).sum(axis=0)
