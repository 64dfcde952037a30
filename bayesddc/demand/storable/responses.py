"""What households buy when prices change, what they hold, and the checks of their fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.stats
import xarray as xr
from scipy.special import log_softmax

from bayesddc.analysis.latent.hidden_states import HiddenStates
from bayesddc.demand.responses import Responses
from bayesddc.demand.result import (
    ALL,
    LOG_PRICE_STEP,
    CheckRow,
    Result,
    checks_result,
    elasticity_table,
    intervals,
)
from bayesddc.demand.storable.brands import Brands, sparse_derivatives, summing_matrix
from bayesddc.demand.storable.estimate import StorableProblem
from bayesddc.demand.storable.evidence import SALE_DEPTH, evidence, patterns
from bayesddc.demand.storable.regimes import sufficiency
from bayesddc.errors import ConvergenceError, InputError, suggestion
from bayesddc.inference.search.newton import newton_ascent
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.derivatives import Derivatives
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.polytope import Polytope
from bayesddc.model.states.grid import Grid

_SIMULATED_PANELS = 200


@dataclass(frozen=True, eq=False)
class StorableResponses(Responses):
    """The results of a storable good's posterior."""

    REPORTED = ("elasticities", "sale", "inventory")

    problem: StorableProblem

    def descriptive_parts(self) -> dict[str, Callable[[], Result]]:
        """The evidence of stockpiling."""
        return {"evidence": partial(evidence, self.problem.purchases, SALE_DEPTH)}

    def elasticities(
        self, draws: int, prob: float, market: Any, period: Any, products: Sequence[Any] | None
    ) -> Result:
        """The elasticities of each brand's units to each brand's prices."""
        from bayesddc.display.demand_plots import own_elasticities

        if any(argument is not None for argument in (market, period, products)):
            self._refuse("A period, a product or a market", "durable")
        problem, household = self.problem, self.problem.household
        names = problem.specification.keys.brands
        repriced = [
            problem.purchases.repriced(brand, np.exp(LOG_PRICE_STEP))
            for brand in (*range(len(names)), None)
        ]
        short_run, long_run = [], []
        for theta, latent in self.estimate.thinned(draws):
            policy = household.policy(theta, latent)
            usual = policy.demand()[0]
            short_run.append([policy.demand(u.value(theta))[0] / usual for u in repriced])
            long_run.append(
                [household.policy(theta, latent, u).demand()[0] / usual for u in repriced]
            )
        rng = np.random.default_rng(self.seed)
        kinds = {
            "short run": np.log(short_run) / LOG_PRICE_STEP,
            "long run": np.log(long_run) / LOG_PRICE_STEP,
            "static": _static_elasticities(
                problem.brands, self.estimate.mean, repriced, draws, rng
            ),
        }
        lines = (
            f"Price elasticities of the units bought, with {prob:.0%} intervals",
            "Short run: in the week of a passing surprise. Long run: once stocks have adjusted to "
            "a lasting change. Static: a logit with no stock.",
        )
        warnings = tuple(note for note in self.estimate.notes if note.code == "wasted_purchases")
        return Result(lines, elasticity_table(kinds, names, prob), own_elasticities, warnings)

    def sale(self, draws: int, prob: float, brand: str | None, depth: float, weeks: int) -> Result:
        """Each brand's units in the weeks from one surprise sale, against the usual."""
        from bayesddc.display.demand_plots import paths

        names = self.problem.specification.keys.brands
        if brand is None:
            brand = names[0]
        if brand not in names:
            raise InputError(f"Unknown brand '{brand}'. {suggestion(str(brand), names)}")
        cheaper = self.problem.purchases.repriced(names.index(brand), 1 - depth)
        by_draw = []
        for theta, latent in self.estimate.thinned(draws):
            policy = self.problem.household.policy(theta, latent)
            per_cent = 100 * (policy.demand(cheaper.value(theta), weeks) / policy.demand() - 1)
            by_draw.append(np.roll(per_cent, 1, axis=1).T)  # all brands together come first
        index = pd.MultiIndex.from_product(
            [[ALL, *names], range(weeks)], names=["demand for", "week"]
        )
        title = (
            f"The change in units bought, in per cent, from {depth:.0%} off {brand} in week 0 alone"
        )
        table = intervals(np.array(by_draw), index, prob)
        return Result((title,), table, partial(paths, measure="change in units, %"))

    def inventory(self, draws: int) -> HiddenStates:
        """Each household's stock at the start of each week."""
        purchases = self.problem.purchases
        stocks = self.problem.household.shape.stocks
        probabilities = np.zeros((len(purchases.week), stocks))
        for theta, latent in self.estimate.thinned(draws):
            probabilities += self.problem.histories.stocks(theta, latent)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        index = purchases.index
        words = np.array(["bought nothing", *(f"size {size}" for size in purchases.units[1:])])
        bought = pd.DataFrame({"purchase": words[purchases.size]}, index)
        grids = {"stock": Grid(tuple(range(stocks)))}
        return HiddenStates(index, grids, {"stock": probabilities}, bought)

    def memberships(self, draws: int) -> pd.DataFrame:
        """Each household's probability of each type."""
        histories = self.problem.histories
        by_type = np.array([histories.by_type(*draw)[0] for draw in self.estimate.thinned(draws)])
        probabilities = np.exp(log_softmax(by_type, axis=1)).mean(axis=0).T
        index = pd.Index(self.problem.purchases.households.values, name="household")
        return pd.DataFrame(probabilities, index).rename_axis(columns="type")

    def log_likelihood(self) -> xr.Dataset:
        """ArviZ's group of that name, by chain, draw and household."""
        chains, draws, _ = self.estimate.draws.theta.shape
        every_draw = self.estimate.thinned(chains * draws)
        terms = np.array([self.problem.histories.log_likelihoods(*draw) for draw in every_draw])
        return xr.Dataset(
            {"purchases": (("chain", "draw", "household"), terms.reshape(chains, draws, -1))},
            {"household": list(self.problem.purchases.households.values)},
        )

    def checks(self, seed: int) -> Result:
        """Whether inclusive values suffice, and the data against simulated panels."""
        problem = self.problem
        rows = {}
        test = sufficiency(problem.brands, problem.inclusive_values(self.estimate.mean))
        if test is not None:
            rows["inclusive values suffice"] = CheckRow(test.statistic, np.nan, test.p_value)

        rng = np.random.default_rng(seed)
        simulated = []
        for theta, latent in self.estimate.thinned(_SIMULATED_PANELS):
            product = problem.household.policy(theta, latent).simulate(rng).product
            simulated.append(patterns(replace(problem.purchases, product=product)))
        for name, observed in patterns(problem.purchases).items():
            values = np.array([panel[name] for panel in simulated])
            values = values[np.isfinite(values)]
            if np.isfinite(observed) and len(values) > 20 and values.std():
                p_value = 2 * scipy.stats.norm.sf(abs(observed - values.mean()) / values.std())
                rows[name] = CheckRow(observed, values.mean(), p_value)

        lines = [f"Each pattern is set against {len(simulated)} panels drawn from the posterior."]
        if test is None:
            lines.append("The inclusive values leave no price free to test.")
        return checks_result(rows, lines)


@dataclass(frozen=True, eq=False)
class _StaticLogit:
    """A logit of every product against no purchase, with a weak normal penalty on x."""

    offset: Floats  # by situation and product, flattened
    design: scipy.sparse.csr_array
    counts: Floats  # by situation: no purchase, and then each product
    precision: Floats

    def log_probabilities(self, x: Floats) -> Floats:
        u = (self.offset + self.design @ x).reshape(len(self.counts), -1)
        return log_softmax(np.pad(u, ((0, 0), (1, 0))), axis=1)

    def expected_purchases(self, x: Floats) -> Floats:
        """By product, over all weeks."""
        return self.counts.sum(axis=1) @ np.exp(self.log_probabilities(x))[:, 1:]

    def value(self, x: Floats) -> float:
        return float(np.sum(self.counts * self.log_probabilities(x)) - self.precision @ x**2 / 2)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        probabilities = np.exp(self.log_probabilities(x))[:, 1:]
        weeks = self.counts.sum(axis=1)[:, None]
        expected = weeks * probabilities
        situations = np.arange(len(weeks))[:, None]
        places = np.arange(probabilities.size).reshape(probabilities.shape)
        averaging = summing_matrix(situations, places, (len(weeks), places.size), probabilities)
        means = averaging @ self.design
        squares = self.design.T @ (self.design * expected.reshape(-1, 1))
        curvature = (squares - means.T @ (means * weeks)).toarray() + np.diag(self.precision)
        gradient = (self.counts[:, 1:] - expected).ravel() @ self.design - self.precision * x
        return Derivatives(gradient, curvature, np.diag(curvature))


def _static_logits(brands: Brands, theta: Floats, payoffs: list[Term]) -> list[_StaticLogit]:
    """A static logit for each of some payoffs, averaged over types and linearised at θ.

    Its coefficients are the changes in the parameters that a purchase reads, and then a constant
    for each group and size.
    """
    purchases = brands.purchases
    entries = sorted(purchases.payoffs.reads)
    situations, products = len(purchases.group), len(purchases.brands)
    rows = np.arange(situations * products)
    by_type = np.arange(len(purchases.payoffs)).reshape(purchases.type_count, -1)
    weights = brands.weights_at(theta)[:, None]
    type_means = summing_matrix(rows, by_type, (len(rows), by_type.size), weights)
    places = (purchases.group[:, None] * (purchases.sizes.max() + 1) + purchases.sizes).ravel()
    constants = summing_matrix(rows, places, (len(rows), places.max() + 1))
    choices = purchases.product + 1
    counts = summing_matrix(purchases.situation, choices, (situations, products + 1)).toarray()
    precision = np.append(
        purchases.admissible.parameters.spread[entries] ** -2, np.full(constants.shape[1], 1e-4)
    )
    logits = []
    for term in payoffs:
        derivatives = type_means @ sparse_derivatives(term, theta)[:, entries]
        design = scipy.sparse.hstack([derivatives, constants], "csr")
        logits.append(_StaticLogit(type_means @ term.value(theta), design, counts, precision))
    return logits


def _static_elasticities(
    brands: Brands, theta: Floats, repriced: list[Term], draws: int, rng: np.random.Generator
) -> Floats:
    """A static logit's elasticities by draw, changed price and demand, in its normal approximation.

    ``repriced`` has the payoffs with each brand's prices raised in turn, and then with all raised.
    """
    purchases = brands.purchases
    logits = _static_logits(brands, theta, [purchases.payoffs, *repriced])
    observed = logits[0]
    size = len(observed.precision)
    optimum = newton_ascent(observed, np.zeros(size), Polytope(np.empty((0, size)), np.empty(0)))
    if not optimum.converged:
        raise ConvergenceError("The static logit, for comparison, did not converge.")
    covariance = np.linalg.inv(observed.derivatives(optimum.x, True).curvature)
    points = rng.multivariate_normal(optimum.x, covariance, draws, method="cholesky")
    # Each product's units count for its brand, and in the last column for all brands.
    counts_for = np.eye(len(repriced))[purchases.brands]
    counts_for[:, -1] = 1.0
    units = counts_for * purchases.units[1 + purchases.sizes, None]
    log_units = np.log([[logit.expected_purchases(x) @ units for logit in logits] for x in points])
    return (log_units[:, 1:] - log_units[:, :1]) / LOG_PRICE_STEP
