"""What a durable good's sales do when prices change."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, softmax

from bayesddc.demand.durable.estimate import DurableProblem
from bayesddc.demand.durable.markets import Markets
from bayesddc.demand.problem import Sampled
from bayesddc.demand.result import ALL, NUDGE, Result, elasticity_table, intervals
from bayesddc.errors import InputError, suggestion
from bayesddc.inference.samplers.density import Compiler
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.states.grid import label


def simulated(markets: Markets, xi: Floats) -> Floats:
    """The shares of a model that has no free parameter."""
    solved = markets.solved(markets.numbers.offset, markets.start, xi)
    return np.concatenate([state.sales for _, state, _ in solved])


def _market(markets: Markets, market: Any) -> int:
    names = list(markets.names[markets.first[markets.edges[:-1]]])
    if market is not None and label(market) not in names:
        raise InputError(
            f"Unknown market '{market}'. {suggestion(label(market), filter(None, names))}"
        )
    return 0 if market is None else names.index(label(market))


def _elasticities(
    markets: Markets, start: Floats, thetas: Sequence[Floats], m: int, t: int, rows: Indices
) -> Floats:
    """By draw, duration, changed price and demand. Each change is a surprise in period t."""
    prices, products, first = markets.columns["prices"], markets.products, markets.first
    low = first[markets.edges[m]]
    own = slice(first[markets.edges[m] + t] - low, first[markets.edges[m] + t + 1] - low)
    chosen = [products == products[row] for row in rows] if products is not None else []
    terms = [markets.term(prices=prices * np.exp(NUDGE * some)) for some in (*chosen, 1)]
    result = np.empty((len(thetas), 2, len(terms), len(terms)))
    for k, theta in enumerate(thetas):
        xi, solution = markets.invert(theta, start)
        market, state, _ = list(markets.solved(markets.numbers.value(theta), solution, xi))[m]

        def logs(u: Floats, keep: Floats, held: Floats = state.held[:, t]) -> Floats:
            buyers = (held * expit(logsumexp(u, axis=1)[:, None] - keep)).sum(axis=1)
            sales = (markets.consumers[1] * buyers) @ softmax(u, axis=1)
            return np.log([*sales[rows - low - own.start], sales.sum()])

        u = np.log(state.choice[:, own]) + state.inclusive[:, t, None]
        for j, term in enumerate(terms):
            other, after, _ = list(markets.solved(term.value(theta), solution, xi))[m]
            lasting = np.log(after.choice[:, own]) + after.inclusive[:, t, None]
            passing = u + (other.purchase - market.purchase)[:, own]
            result[k, :, j] = logs(passing, state.keep[:, t]), logs(lasting, after.keep[:, t])
        result[k] -= logs(u, state.keep[:, t])
    return result / NUDGE


def elasticities(
    sampled: Sampled, draws: int, prob: float, seed: int, market: Any, period: Any, products: Any
) -> Result:
    """Of one period's sales to temporary and to permanent changes, and in the static model."""
    from bayesddc.display.demand_plots import own_elasticities

    problem = sampled.problem
    assert isinstance(problem, DurableProblem)
    markets, m = problem.data, _market(problem.data, market)
    firsts = markets.first[markets.edges[m] : markets.edges[m + 1] + 1]
    periods = list(markets.time[firsts[:-1]])
    if period is not None and period not in periods:
        raise InputError(
            f"There is no period {period!r}. They run from {periods[0]} to {periods[-1]}."
        )
    t = len(periods) // 2 if period is None else periods.index(period)
    on_sale = firsts[t] + np.argsort(-markets.shares[firsts[t] : firsts[t + 1]], kind="stable")
    known = (
        {}
        if markets.products is None
        else dict(zip(markets.products[on_sale], on_sale, strict=True))
    )
    names = list(known)[:3] if products is None else [label(p) for p in np.atleast_1d(products)]
    for name in set(names) - known.keys():
        raise InputError(
            f"'{name}' is not sold{markets.where(firsts[t], False)}. {suggestion(name, known)}"
        )
    rows = np.array([known[name] for name in names], int)
    thetas = [theta for theta, _ in sampled.some(draws)]
    found = _elasticities(markets, problem.setup["start"], thetas, m, t, rows)

    static, block = replace(problem, data=replace(markets, static=True), setup={}).at_mode(
        Compiler()
    )
    around = np.random.default_rng(seed).multivariate_normal(block.x, block.covariance, 20 * draws)
    thetas = [problem.admissible.theta(x) for x in around if problem.admissible.holds(x)][:draws]
    myopic = _elasticities(static.data, static.setup["start"], thetas, m, t, rows)
    kinds = {"temporary": found[:, 0], "permanent": found[:, 1], "static": myopic[:, 0]}
    lines = (
        f"Price elasticities of sales{markets.where(firsts[t], False)}, with {prob:.0%} intervals",
        "Static: the model refitted with no foresight and no depletion.",
    )
    return Result(lines, elasticity_table(kinds, names, prob), own_elasticities)


def adoption(sampled: Sampled, draws: int, prob: float, market: Any, price: float) -> Result:
    """The share of consumers who have bought, by the end of each period."""
    from bayesddc.display.demand_plots import paths

    markets, start = sampled.problem.data, sampled.problem.setup["start"]
    m, keys, (tastes, weights) = _market(markets, market), markets.model._keys, markets.consumers
    changed, found = markets.term(prices=price * markets.columns["prices"]), []
    for theta, _ in sampled.some(draws):
        xi, solution = markets.invert(theta, start)
        state = list(markets.solved(changed.value(theta), solution, xi))[m][1]
        bought = (state.held[:, :-1, 0] * state.hazard[..., 0]).cumsum(axis=1)
        found.append(np.vstack([weights @ bought, *([bought] if keys.tastes else [])]))
    kinds = [
        ", ".join(f"{n} = {v:z.2f}" for n, v in zip(keys.tastes, row, strict=True))
        for row in tastes
    ]
    periods = markets.time[markets.first[markets.edges[m] : markets.edges[m + 1]]]
    index = pd.MultiIndex.from_product(
        [[ALL, *filter(None, kinds)], periods], names=["consumers", "period"]
    )
    what = "share who have bought" if keys.depletes else "purchases so far, per head"
    title = f"Adoption: the {what}" + f", with every price times {price:g}" * (price != 1)
    return Result((title,), intervals(np.array(found), index, prob), partial(paths, measure=what))
