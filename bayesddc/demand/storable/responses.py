"""What households buy when prices change, and what they hold."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import log_softmax

from bayesddc.analysis.latent.hidden_states import HiddenStates
from bayesddc.demand.problem import Sampled
from bayesddc.demand.result import ALL, NUDGE, Result, elasticity_table, intervals
from bayesddc.demand.storable.brands import adding, sparse_slopes
from bayesddc.demand.storable.estimate import WASTED, StorableProblem
from bayesddc.demand.storable.purchases import row_index
from bayesddc.errors import ConvergenceError, InputError, suggestion
from bayesddc.inference.search.newton import Derivatives, newton_ascent
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.polytope import Polytope
from bayesddc.model.states.grid import Grid


def _problem(sampled: Sampled) -> StorableProblem:
    assert isinstance(sampled.problem, StorableProblem)
    return sampled.problem


@dataclass(frozen=True, eq=False)
class _StaticLogit:
    """A logit of every product against no purchase, with a weak normal penalty on x."""

    offset: Floats
    design: Any
    counts: Floats  # by situation: no purchase, and then each product
    precision: Floats

    def logs(self, x: Floats) -> Floats:
        u = (self.offset + self.design @ x).reshape(len(self.counts), -1)
        return log_softmax(np.pad(u, ((0, 0), (1, 0))), axis=1)

    def value(self, x: Floats) -> float:
        return float(np.sum(self.counts * self.logs(x)) - self.precision @ x**2 / 2)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        probabilities, weeks = np.exp(self.logs(x))[:, 1:], self.counts.sum(axis=1)[:, None]
        places = np.arange(probabilities.size).reshape(probabilities.shape)
        means = (
            adding(
                np.arange(len(weeks))[:, None],
                places,
                (len(weeks), probabilities.size),
                probabilities,
            )
            @ self.design
        )
        square = self.design.T @ (
            self.design * (weeks * probabilities).reshape(-1, 1)
        ) - means.T @ (means * weeks)
        curvature = square.toarray() + np.diag(self.precision)
        gradient = (
            self.counts[:, 1:] - weeks * probabilities
        ).ravel() @ self.design - self.precision * x
        return Derivatives(gradient, curvature, np.diag(curvature))


def _static(sampled: Sampled, terms: list[Term], draws: int, seed: int) -> Floats:
    """The elasticities of a static logit with the same payoffs, and a constant for each size."""
    problem, theta = _problem(sampled), sampled.theta.mean(axis=(0, 1))
    purchases, own = problem.data, sorted(problem.data.payoffs.reads)
    shape = len(purchases.group), len(purchases.brands)
    weights, rows = [[w.value(theta)[0]] for w in problem.brands.weights], np.arange(np.prod(shape))
    pooled = adding(
        rows,
        np.arange(len(purchases.payoffs)).reshape(len(weights), -1),
        (len(rows), len(purchases.payoffs)),
        weights,
    )
    places = (purchases.group[:, None] * (purchases.sizes.max() + 1) + purchases.sizes).ravel()
    constants = adding(rows, places, (len(rows), places.max() + 1))
    counts = adding(purchases.situation, purchases.product + 1, (shape[0], shape[1] + 1)).toarray()
    precision = np.append(
        problem.admissible.parameters.spread[own] ** -2, np.full(constants.shape[1], 1e-4)
    )
    logits = [
        _StaticLogit(
            pooled @ term.value(theta),
            scipy.sparse.hstack([pooled @ sparse_slopes(term, theta)[:, own], constants], "csr"),
            counts,
            precision,
        )
        for term in (purchases.payoffs, *terms)
    ]
    top = newton_ascent(
        logits[0], 0 * precision, Polytope(np.empty((0, len(precision))), np.empty(0))
    )
    if not top.converged:
        raise ConvergenceError("The static logit, for comparison, did not converge.")
    covariance = np.linalg.inv(logits[0].derivatives(top.x, True).curvature)
    units = np.eye(len(terms))[purchases.brands] + (np.arange(len(terms)) == len(terms) - 1)
    units = units * purchases.units[1 + purchases.sizes, None]
    around = np.random.default_rng(seed).multivariate_normal(
        top.x, covariance, draws, method="cholesky"
    )
    logs = np.log(
        [
            [counts.sum(axis=1) @ np.exp(one.logs(x))[:, 1:] @ units for one in logits]
            for x in around
        ]
    )
    return (logs[:, 1:] - logs[:, :1]) / NUDGE


def elasticities(sampled: Sampled, draws: int, prob: float, seed: int) -> Result:
    """Of each brand's units to each brand's prices."""
    from bayesddc.display.demand_plots import own_elasticities

    household, purchases = _problem(sampled).household, _problem(sampled).data
    names = purchases.model._keys.brands
    terms = [purchases.dearer(brand, np.exp(NUDGE)) for brand in (*range(len(names)), None)]
    short, long = [], []
    for theta, latent in sampled.some(draws):
        policy = household.policy(theta, latent)
        base = policy.demand()[0]
        short.append([policy.demand(term.value(theta))[0] / base for term in terms])
        long.append([household.policy(theta, latent, term).demand()[0] / base for term in terms])
    kinds = {
        "short run": np.log(short) / NUDGE,
        "long run": np.log(long) / NUDGE,
        "static": _static(sampled, terms, draws, seed),
    }
    lines = (
        f"Price elasticities of the units bought, with {prob:.0%} intervals",
        "Short run: in the week of a passing surprise. Long run: once stocks have adjusted to a "
        "lasting change. Static: a logit with no stock.",
    )
    wasted = tuple(note for note in sampled.notes if WASTED in note)
    return Result(lines, elasticity_table(kinds, names, prob), own_elasticities, wasted)


def sale(
    sampled: Sampled, draws: int, prob: float, brand: str | None, depth: float, weeks: int
) -> Result:
    """Each brand's units in the weeks from one surprise sale, against the usual."""
    from bayesddc.display.demand_plots import paths

    household, purchases = _problem(sampled).household, _problem(sampled).data
    names = purchases.model._keys.brands
    if (brand := names[0] if brand is None else brand) not in names:
        raise InputError(f"Unknown brand '{brand}'. {suggestion(str(brand), names)}")
    cheaper, found = purchases.dearer(names.index(brand), 1 - depth), []
    for theta, latent in sampled.some(draws):
        policy = household.policy(theta, latent)
        found.append(
            np.roll(
                100 * (policy.demand(cheaper.value(theta), weeks) / policy.demand() - 1), 1, axis=1
            ).T
        )
    index = pd.MultiIndex.from_product([[ALL, *names], range(weeks)], names=["demand for", "week"])
    title = f"The change in units bought, in per cent, from {depth:.0%} off {brand} in week 0 alone"
    return Result(
        (title,),
        intervals(np.array(found), index, prob),
        partial(paths, measure="change in units, %"),
    )


def inventory(sampled: Sampled, draws: int) -> HiddenStates:
    """Each household's stock at the start of each week."""
    problem, index = _problem(sampled), row_index(_problem(sampled).data)
    probabilities = sum(problem.histories.stocks(*at) for at in sampled.some(draws)) + np.zeros(
        (1, 1)
    )
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    words = np.array(["bought nothing", *(f"size {x}" for x in problem.data.units[1:])])
    bought = pd.DataFrame({"purchase": words[problem.data.size]}, index)
    return HiddenStates(
        index,
        {"stock": Grid(tuple(range(probabilities.shape[1])))},
        {"stock": probabilities},
        bought,
    )


def memberships(sampled: Sampled, draws: int) -> pd.DataFrame:
    """Each household's probability of each type."""
    logs = np.array([_problem(sampled).histories.by_type(*at)[0] for at in sampled.some(draws)])
    shares = np.exp(log_softmax(logs, axis=1)).mean(axis=0).T
    index = pd.Index(_problem(sampled).data.households.values, name="household")
    return pd.DataFrame(shares, index).rename_axis(columns="type")
