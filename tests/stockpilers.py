"""Households that stock up, in plain NumPy. They know the true law of every price.

Two brands come in packs of 2 and 4. Each brand has a regular price, a sale and a deep sale, so
there are nine shelves. The solver is value iteration, and shares no code with ours.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

TRUTH = {
    "price_weight": 1.0,
    "taste": -0.15,
    "pack": [-0.5, -0.2],
    "need": 2.0,
    "storage": 0.01,
}
BRANDS, SIZES, CAPACITY, SHOCKS, SCALE, DISCOUNT = ("a", "b"), (2, 4), 10, (0.5, 2.0), 0.25, 0.98
_DEPTHS = np.array([[0.7, 0.2, 0.1], [0.85, 0.1, 0.05], [0.9, 0.07, 0.03]])
LAW = np.kron(_DEPTHS, _DEPTHS)
# By shelf, size and brand. A sale takes more off the large pack.
_FACTORS = np.array([[1, 1], [0.85, 0.75], [0.75, 0.55]])
PRICES = np.array([[[2.6, 2.2], [4.8, 4.0]]]) * np.array(
    [np.column_stack([_FACTORS[a], _FACTORS[b]]) for a, b in itertools.product(range(3), repeat=2)]
)


def purchase(values, prices):
    return np.outer(SIZES, [0, values["taste"]]) - values["price_weight"] * prices


def solve(values, omega, law, capacity=CAPACITY, beta=DISCOUNT):
    """The value of each size but for ω, by shelf, stock and shock; and where the stock goes."""
    stock, size, used = np.ix_(range(capacity + 1), (0, *SIZES), range(3))
    left = np.minimum(stock + size - used, capacity)
    home = values["need"] * np.log(used + np.reshape(SHOCKS, (-1, 1, 1, 1)))
    home = np.where(left < 0, -np.inf, home - values["storage"] * left**2).swapaxes(0, 1)
    packs, shelf = np.append(0, values["pack"]), np.pad(omega, ((0, 0), (1, 0)))[:, None, None]
    worth, change = np.zeros((len(law), capacity + 1)), 1.0
    while change > 1e-10:
        using = (home + beta * (law @ worth)[:, left][:, :, None]) / SCALE
        sizes = packs + SCALE * np.logaddexp.reduce(using, axis=4)
        new = np.logaddexp.reduce(sizes + shelf, axis=3).mean(axis=2)
        new -= new[0, 0]
        worth, change = new, np.abs(new - worth).max()
    goes = np.einsum("sikxc,ixcj->sikxj", softmax(using, axis=4), np.eye(capacity + 1)[left])
    return sizes, goes


def behaviour(values, prices=PRICES, law=LAW, **options):
    """P(size, next stock) by shelf and stock, P(brand) by shelf and size, and the long run."""
    u = purchase(values, prices)
    omega = logsumexp(u, axis=2)
    sizes, goes = solve(values, omega, law, **options)
    probabilities = softmax(sizes + np.pad(omega, ((0, 0), (1, 0)))[:, None, None], axis=3)
    steps = (probabilities[..., None] * goes).mean(axis=2)
    chain = np.einsum("sixj,st->sitj", steps, law).reshape(steps[..., 0, 0].size, -1)
    long_run = np.linalg.matrix_power(chain, 4096)[0].reshape(len(law), -1)
    return steps, softmax(u, axis=2), long_run


def long_run_units(values, prices=PRICES):
    steps, brands, long_run = behaviour(values, prices)
    return np.einsum("si,six,sxb,x->b", long_run, steps.sum(axis=3)[..., 1:], brands, SIZES)


def own_elasticity(values, brand=0):
    dearer = PRICES * np.exp(1e-4 * (np.arange(2) == brand))
    return np.log(long_run_units(values, dearer) / long_run_units(values))[brand] / 1e-4


def panel(seed, households=300, weeks=52, stores=4, values=TRUTH, **options):
    random, (steps, brands, long_run) = np.random.default_rng(seed), behaviour(values, **options)

    def draw(probabilities):
        totals = probabilities.cumsum(axis=1)
        return (totals < random.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)

    store, shelves = np.arange(households) % stores, draw(np.tile(long_run.sum(1), (stores, 1)))
    stock, frames = draw(long_run[shelves[store]]), []
    for week in range(weeks):
        shelf = shelves[store]
        size, after = np.divmod(draw(steps[shelf, stock].reshape(households, -1)), steps.shape[1])
        brand = np.where(size, np.array(BRANDS)[draw(brands[shelf, size - 1])], None)
        columns = {"household": np.arange(households), "week": week, "brand": brand}
        columns |= {"size": np.append(0, SIZES)[size], "stock": stock}
        for (b, name), (x, units) in itertools.product(enumerate(BRANDS), enumerate(SIZES)):
            columns[f"price_{name}_{units}"] = PRICES[shelf, x, b].round(4)
        frames.append(pd.DataFrame(columns))
        stock, shelves = after, draw(LAW[shelves])
    return pd.concat(frames).sort_values(["household", "week"], ignore_index=True)
