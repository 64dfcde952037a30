"""The likelihood of each household's purchases, with its stock summed out by the forward filter.

A spell is a path for each type. It takes one table for its first stock, and then one a week. A
week's table belongs to a case and a size, and has an entry for each stock and amount used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesddc.demand.storable.brands import summing_matrix
from bayesddc.demand.storable.household import Household, Solution
from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Tensor, interpreted
from bayesddc.ops.latent import ForwardFilter, row_product

_LEAST = 1e-200  # so that a logarithm has a gradient


class _Tables(NamedTuple):
    """The weeks' tables."""

    case: Indices  # by table
    size: Indices  # by table
    of_row: Indices  # the table of each type in each row


class _Entries(NamedTuple):
    """The entries of all the weeks' tables, in order."""

    table: Indices
    stock: Indices
    used: Indices


@dataclass(frozen=True, eq=False)
class Histories:
    """The likelihood of the purchases. The axes are those of ``household``."""

    household: Household

    @cached_property
    def _tables(self) -> _Tables:
        brands, nx = self.household.brands, self.household.shape.sizes
        keys, tables = np.unique(brands.cases * nx + brands.purchases.size, return_inverse=True)
        case, size = np.divmod(keys, nx)
        return _Tables(case, size, tables.reshape(brands.cases.shape))

    @cached_property
    def _entries(self) -> _Entries:
        possible = self.household.next_stock[:, self._tables.size].swapaxes(0, 1) >= 0
        return _Entries(*np.nonzero(possible))

    @cached_property
    def plan(self) -> Indices:
        """The filter's packed plan. The regimes' first stocks come before the weeks' tables."""
        household, tables, entries = self.household, self._tables, self._entries
        nr, ni = household.shape.regimes, household.shape.stocks
        starts = household.brands.purchases.spell_starts
        first_weeks = (np.arange(len(tables.of_row))[:, None] * starts[-1] + starts[:-1]).ravel()
        first_regimes = household.regimes.of_case[household.brands.cases.ravel()[first_weeks]]
        next_stock = household.next_stock[entries.stock, tables.size[entries.table], entries.used]
        plan = forward_filter.Plan(
            start=np.append(first_weeks, tables.of_row.size) + np.arange(len(first_weeks) + 1),
            steps=np.insert(nr + tables.of_row.ravel(), first_weeks, first_regimes),
            first=np.cumsum([0, *[ni] * nr, *np.bincount(entries.table)]),
            width=np.full(nr + len(tables.size), ni),
            source=np.append(np.zeros(nr * ni, int), entries.stock),
            target=np.append(np.tile(np.arange(ni), nr), next_stock),
        )
        return forward_filter.pack(plan)

    @cached_property
    def _owners(self) -> Indices:
        """Each path's type and household, as one number."""
        purchases = self.household.brands.purchases
        types = np.arange(purchases.type_count)[:, None] * len(purchases.households)
        return (types + purchases.household[purchases.spell_starts[:-1]]).ravel()

    def _entry_probabilities(self, solution: Solution) -> Tensor:
        """The probability of each entry's size and amount used, without that size's own tilt."""
        shape, regime = self.household.shape, self.household.regimes.of_case
        ni, nx = shape.stocks, shape.sizes
        table, stock, used = self._entries
        cases, sizes = self._tables.case[table], self._tables.size[table]
        centre_places = (regime[:, None] * (nx - 1) + np.arange(nx - 1)).ravel()
        tilt = pt.exp(solution.omega - solution.centres[centre_places])
        v, i = np.indices((len(regime), ni)).reshape(2, -1)
        tilts: list[Tensor] = [1.0, *(tilt[v * (nx - 1) + x] for x in range(nx - 1))]
        probabilities: Tensor = 0.0
        for k in range(shape.shocks):
            no_purchase = np.ravel_multi_index((regime[v], i, k, 0), shape[:4])
            scale: Tensor = 1 / sum(solution.shop[no_purchase + x] * tilts[x] for x in range(nx))
            places = np.ravel_multi_index((regime[cases], stock, k, sizes, used), shape)
            probabilities = probabilities + solution.joint[places] * scale[cases * ni + stock]
        return probabilities

    def graph(self, theta: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood by type and household, and the filter's work array."""
        household, brands = self.household, self.household.brands
        u = brands.purchases.payoffs.tensor(theta)
        solution = household.solution(theta, latent, u)
        entries = pt.concatenate([solution.long_run, self._entry_probabilities(solution)])
        by_path, work = ForwardFilter()(self.plan, pt.log(entries + _LEAST))
        paths = len(self._owners)
        owners = summing_matrix(self._owners, np.arange(paths), (self._owners.max() + 1, paths))
        # The chosen size's own tilt is the same at every stock, and joins the brand's probability.
        packs = household.shape.sizes - 1
        centre_places = household.regimes.of_case[brands.cases] * packs + brands.purchases.size - 1
        centre_counts = brands.purchase_counts(centre_places, household.shape.regimes * packs)
        total_centres = row_product(centre_counts, solution.centres)
        return row_product(owners, by_path) + brands.total_payoffs(u) - total_centres, work

    @cached_property
    def _function(self) -> Callable[..., list[Floats]]:
        inputs = [pt.dvector(), pt.dvector()]
        return interpreted(inputs, list(self.graph(*inputs)))

    def by_type(self, theta: Floats, latent: Floats) -> tuple[Floats, Floats]:
        """The log-probability of each type with each household's purchases, and the work array."""
        log_likelihoods, work = self._function(theta, latent)
        weights = self.household.brands.weights_at(theta)
        with np.errstate(divide="ignore"):
            return log_likelihoods.reshape(len(weights), -1) + np.log(weights)[:, None], work

    def log_likelihoods(self, theta: Floats, latent: Floats) -> Floats:
        """Each household's log-likelihood."""
        return np.logaddexp.reduce(self.by_type(theta, latent)[0])

    def stocks(self, theta: Floats, latent: Floats) -> Floats:
        """The distribution of each row's stock before buying, given the whole history."""
        ni = self.household.shape.stocks
        by_type, work = self.by_type(theta, latent)
        path_weights = np.exp(by_type - np.logaddexp.reduce(by_type)).ravel()[self._owners]
        start = forward_filter.unpack(self.plan).start.astype(int)
        nodes = np.zeros(start[-1] * ni + len(path_weights))
        forward_filter.backward(self.plan, work, path_weights, np.empty((0, 0)), nodes)
        # A path has one node before its first stock, and a stock after its last week.
        stocks = np.delete(nodes, start[:-1] * ni + np.arange(len(path_weights))).reshape(-1, ni)
        return np.delete(stocks, start[1:] - 1, axis=0).reshape(len(by_type), -1, ni).sum(axis=0)
