"""A durable good in plain NumPy, by value iteration on a fine grid. It shares no code with ours."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

TRUTH = {"constant": -2.0, "feature_weight": 1.0, "price_weight": 1.5, "spread": 0.4}
_SHOCKS, _CHANCES = np.polynomial.hermite_e.hermegauss(7)
_CHANCES = _CHANCES / _CHANCES.sum()


def consumers(count=5):
    tastes, weights = np.polynomial.hermite_e.hermegauss(count)
    return tastes, weights / weights.sum()


def keeping(held, omega, beta, points):
    """The value of keeping each holding in each period, if Ω follows its own regression."""
    b, a = np.polyfit(omega[:-1], omega[1:], 1)
    s = np.std(omega[1:] - a - b * omega[:-1])
    grid = np.linspace(omega.min() - 6, omega.max() + 8, points)

    def expectation(today):
        place = np.interp(a + b * today[:, None] + s * _SHOCKS, grid, np.arange(points))
        return _CHANCES @ np.maximum(1 - np.abs(place[..., None] - np.arange(points)), 0)

    law, flow = expectation(grid), (1 - beta) * held
    values, change = np.zeros((points, len(held))), 1.0
    while change > 1e-10:
        new = np.logaddexp(grid[:, None], flow + beta * law @ values)
        values, change = new, np.abs(new - values).max()
    return flow + beta * expectation(omega) @ values


def sales(quality, purchase, weights, beta, repeat=False, depletes=True, points=400):
    """Shares by period and product, from payoffs by consumer, period and product."""
    _, periods, products = quality.shape
    total, now = np.zeros((periods, products)), np.arange(periods)
    for q, pay, weight in zip(quality, purchase, weights, strict=True):
        held = np.append(q.ravel() if repeat else [], 0.0)
        u, change = q + pay, 1.0
        while change > 1e-8:
            omega = logsumexp(u, axis=1)
            keep = keeping(held, omega, beta, points)
            new = pay + keep[:, :-1].reshape(periods, periods, -1)[now, now] if repeat else u
            u, change = new, np.abs(new - u).max()
        mass = np.append(np.zeros(len(held) - 1), 1.0)
        for t in now:
            leaving = mass / (1 + np.exp(keep[t] - omega[t]))
            sold = leaving.sum() * np.exp(u[t] - omega[t])
            mass -= leaving * depletes
            if repeat:
                mass[t * products : (t + 1) * products] += sold
            total[t] += weight * sold
    return total


def payoffs(values, feature, prices, count=5):
    tastes, weights = consumers(count)
    quality = values["constant"] + values["feature_weight"] * feature + 0 * tastes[:, None, None]
    weight = values["price_weight"] + values["spread"] * tastes
    return quality, -weight[:, None, None] * prices, weights


def market(seed, products=20, periods=60, truth=TRUTH, beta=0.9, count=5, **options):
    """Costs fall, and prices rise with ξ. The instruments are costs, and what is made of them."""
    random, shape = np.random.default_rng(seed), (periods, products)
    common = np.full(shape, 1.5)
    for t in range(1, periods):
        common[t] = 0.3 + 0.9 * (common[t - 1] - 0.3) + 0.12 * random.normal()
    feature, own, xi = random.normal(size=(3, *shape)) * np.array([0.5, 0.5, 0.15])[:, None, None]
    feature = feature - np.log(products / 20)
    prices = 2.5 + 1.5 * common + own + 0.3 * feature + 0.8 * xi
    quality, purchase, weights = payoffs(truth, feature, prices, count)
    columns = {
        "market_ids": np.arange(periods)[:, None] + np.zeros(shape, int),
        "product_ids": np.arange(products) + np.zeros(shape, int),
        "shares": sales(quality + xi, purchase, weights, beta, **options),
        "prices": prices,
        "feature": feature,
        "xi": xi,
    }
    instruments = [own, common, own * common, own**2, common**2]
    columns |= {f"demand_instruments{k}": one for k, one in enumerate(instruments)}
    return pd.DataFrame({name: one.ravel() for name, one in columns.items()})
