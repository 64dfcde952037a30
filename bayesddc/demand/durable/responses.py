"""What a durable good's sales do when prices change, and the checks of its fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from scipy.special import expit, logsumexp, softmax

from bayesddc.demand.durable.estimate import DurableProblem
from bayesddc.demand.durable.markets import Markets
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
from bayesddc.errors import InputError, suggestion
from bayesddc.inference.samplers.table import compiler_for
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import label


@dataclass(frozen=True, eq=False)
class DurableResponses(Responses):
    """The results of a durable good's posterior."""

    REPORTED = ("elasticities", "adoption")

    problem: DurableProblem

    def elasticities(
        self, draws: int, prob: float, market: Any, period: Any, products: Sequence[Any] | None
    ) -> Result:
        """One period's elasticities to temporary and permanent changes, and in the static model."""
        from bayesddc.display.demand_plots import own_elasticities

        markets = self.problem.markets
        m = _market_number(markets, market)
        t = _period_number(markets, m, period)
        names, rows = _product_rows(markets, m, t, products)
        thetas = [theta for theta, _ in self.estimate.thinned(draws)]
        dynamic = elasticity_draws(markets, self.problem.setup["start"], thetas, m, t, rows)
        static_problem, thetas = self._static_fit(draws)
        static = elasticity_draws(
            static_problem.markets, static_problem.setup["start"], thetas, m, t, rows
        )
        kinds = {"temporary": dynamic[:, 0], "permanent": dynamic[:, 1], "static": static[:, 0]}
        when = markets.when(markets.period_starts_in(m)[t])
        lines = (
            f"Price elasticities of sales{when}, with {prob:.0%} intervals",
            "Static: the model refitted with no foresight and no depletion.",
        )
        return Result(lines, elasticity_table(kinds, names, prob), own_elasticities)

    def _static_fit(self, draws: int) -> tuple[DurableProblem, list[Floats]]:
        """The static model at its mode, and admissible draws from its normal approximation."""
        problem, admissible = self.problem, self.problem.admissible
        static = replace(problem, markets=replace(problem.markets, static=True), setup={})
        static, block = static.at_mode(compiler_for(self.estimate.draws.sampler))
        rng = np.random.default_rng(self.seed)
        points = rng.multivariate_normal(block.x, block.covariance, 20 * draws)
        return static, [admissible.theta(x) for x in points if admissible.holds(x)][:draws]

    def adoption(self, draws: int, prob: float, market: Any, price: float) -> Result:
        """The share of consumers who have bought, by the end of each period."""
        from bayesddc.display.demand_plots import paths

        markets, keys = self.problem.markets, self.problem.specification.keys
        m = _market_number(markets, market)
        repriced = markets.numbers_with(prices=price * markets.columns["prices"])
        by_draw = []
        for theta, _ in self.estimate.thinned(draws):
            xi, start = markets.invert(theta, self.problem.setup["start"])
            state = list(markets.solved(repriced.value(theta), xi, start))[m].state
            bought = (state.held[:, :-1, 0] * state.hazard[..., 0]).cumsum(axis=1)
            overall = markets.consumers.weights @ bought
            by_draw.append(np.vstack([overall, bought] if keys.tastes else [overall]))
        consumers = [ALL]
        if keys.tastes:
            consumers += [
                ", ".join(f"{n} = {value:z.2f}" for n, value in zip(keys.tastes, row, strict=True))
                for row in markets.consumers.tastes
            ]
        periods = markets.time[markets.period_starts_in(m)[:-1]]
        index = pd.MultiIndex.from_product([consumers, periods], names=["consumers", "period"])
        measure = "share who have bought" if keys.depletes else "purchases so far, per head"
        title = f"Adoption: the {measure}"
        if price != 1:
            title += f", with every price times {price:g}"
        table = intervals(np.array(by_draw), index, prob)
        return Result((title,), table, partial(paths, measure=measure))

    def checks(self, seed: int) -> Result:
        """Hansen's test, the instruments' strength, and whether one lag of Ω suffices."""
        problem = self.problem
        statistic = float(np.sum(problem.evidence(problem.setup["mode"]) ** 2))
        rows = {}
        if spare := problem.instruments.basis.shape[1] - len(problem.admissible.kept):
            p_value = scipy.stats.chi2.sf(statistic, spare)
            rows["the instruments agree with one another"] = CheckRow(
                statistic, float(spare), p_value
            )
        if scores := self._second_lag_scores():
            z = np.sum(scores) / max(np.linalg.norm(scores), 1e-300)
            p_value = 2 * scipy.stats.norm.sf(abs(z))
            rows["one lag of the inclusive value suffices"] = CheckRow(z, 0.0, p_value)
        strength = problem.instruments.f_statistic(problem.markets.columns["prices"])
        line = f"The instruments' F statistic for the price is {strength:.1f}."
        return checks_result(rows, [line])

    def _second_lag_scores(self) -> list[float]:
        """Each period's score for a second lag in the mean Ω's law. Myopic consumers give none."""
        markets, theta = self.problem.markets, self.problem.setup["mode"]
        numbers = markets.numbers.value(theta)
        discount = numbers[-1]
        if not discount:
            return []
        xi, start = markets.invert(theta, self.problem.setup["start"])
        scores = []
        for market, state in markets.solved(numbers, xi, start):
            omega = market.weights @ state.inclusive
            regressors = np.column_stack([np.ones(len(omega) - 2), omega[1:-1]])
            lead_and_lag = np.column_stack([omega[2:], omega[:-2]])
            residuals = lead_and_lag - regressors @ np.linalg.lstsq(regressors, lead_and_lag)[0]
            scores += list(residuals.prod(axis=1))
        return scores


def _market_number(markets: Markets, market: Any) -> int:
    """The place of a named market, or of the first."""
    if market is None:
        return 0
    names = list(markets.names[markets.period_starts[markets.market_starts[:-1]]])
    if label(market) not in names:
        raise InputError(
            f"Unknown market '{market}'. {suggestion(label(market), filter(None, names))}"
        )
    return names.index(label(market))


def _period_number(markets: Markets, m: int, period: Any) -> int:
    """The place of a period within market m, or of its middle one."""
    periods = list(markets.time[markets.period_starts_in(m)[:-1]])
    if period is None:
        return len(periods) // 2
    if period not in periods:
        raise InputError(
            f"There is no period {period!r}. They run from {periods[0]} to {periods[-1]}."
        )
    return periods.index(period)


def _product_rows(
    markets: Markets, m: int, t: int, products: Sequence[Any] | None
) -> tuple[list[str], Indices]:
    """The names and rows of some products in period t of market m, or of its three best sellers."""
    low, high = markets.period_starts_in(m)[t : t + 2]
    by_share = low + np.argsort(-markets.shares[low:high], kind="stable")
    row_of = {}
    if markets.products is not None:
        row_of = dict(zip(markets.products[by_share], by_share, strict=True))
    names = list(row_of)[:3] if products is None else [label(p) for p in np.atleast_1d(products)]
    for name in names:
        if name not in row_of:
            raise InputError(f"'{name}' is not sold{markets.when(low)}. {suggestion(name, row_of)}")
    return names, np.array([row_of[name] for name in names], int)


def elasticity_draws(
    markets: Markets, start: Floats, thetas: Sequence[Floats], m: int, t: int, rows: Indices
) -> Floats:
    """Elasticities of sales in period t of market m, to changes of price that are a surprise then.

    The axes are the draw, the duration (temporary, then permanent), the product whose price
    changes, and the product whose sales do. The last two run over ``rows``, and then all together.
    """
    prices, products = markets.columns["prices"], markets.products
    period_starts = markets.period_starts_in(m)
    period = slice(period_starts[t] - period_starts[0], period_starts[t + 1] - period_starts[0])
    changed = [products == products[row] for row in rows] if products is not None else []
    repriced = [
        markets.numbers_with(prices=prices * np.exp(LOG_PRICE_STEP * mask))
        for mask in (*changed, 1)
    ]

    def log_sales(utilities: Floats, keep: Floats, held: Floats) -> Floats:
        buyers = (held * expit(logsumexp(utilities, axis=1)[:, None] - keep)).sum(axis=1)
        sales = (markets.consumers.weights * buyers) @ softmax(utilities, axis=1)
        return np.log([*sales[rows - period_starts[t]], sales.sum()])

    changes = np.empty((len(thetas), 2, len(repriced), len(repriced)))
    for k, theta in enumerate(thetas):
        xi, solution = markets.invert(theta, start)
        market, state = list(markets.solved(markets.numbers.value(theta), xi, solution))[m]
        held = state.held[:, t]  # the change is a surprise, so it leaves the past as it was
        utilities = np.log(state.choice[:, period]) + state.inclusive[:, t, None]
        for j, numbers in enumerate(repriced):
            new_market, new_state = list(markets.solved(numbers.value(theta), xi, solution))[m]
            temporary = utilities + (new_market.purchase - market.purchase)[:, period]
            permanent = np.log(new_state.choice[:, period]) + new_state.inclusive[:, t, None]
            changes[k, 0, j] = log_sales(temporary, state.keep[:, t], held)
            changes[k, 1, j] = log_sales(permanent, new_state.keep[:, t], held)
        changes[k] -= log_sales(utilities, state.keep[:, t], held)
    return changes / LOG_PRICE_STEP
