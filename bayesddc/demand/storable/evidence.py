"""Patterns in purchases that tell of stockpiling (Aguirregabiria and Nevo, section 2.2.1)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from bayesddc.demand.result import Result
from bayesddc.demand.storable.purchases import Purchases
from bayesddc.kernels.jit import Floats, Indices, Mask

SALE_DEPTH = 0.05  # how far below the regular price a sale is, unless the user says
_SHUFFLES = 30
_RECENT_WEEKS = 4


class _Slope(NamedTuple):
    """A regression's coefficient, beside the sign that stockpiling gives it: 1, -1, or 0."""

    stockpiling: int
    estimate: float
    standard_error: float


def _regression(
    sign: int, y: Floats, x: Floats, effects: Indices, clusters: Indices, *controls: Floats
) -> _Slope:
    """The coefficient of x beside fixed effects, with its clustered standard error.

    Rows with a NaN are left out. With too few clusters, or no variation, the numbers are NaN.
    """
    table = np.column_stack([y, x, *controls]).astype(float)
    complete = np.isfinite(table).all(axis=1)
    table, effects, clusters = table[complete], effects[complete], clusters[complete]
    count = len(np.unique(clusters))
    if count < 5:
        return _Slope(sign, np.nan, np.nan)
    table -= pd.DataFrame(table).groupby(effects).transform("mean").to_numpy()
    y, x = (table[:, :2] - table[:, 2:] @ np.linalg.lstsq(table[:, 2:], table[:, :2])[0]).T
    if x @ x < 1e-12 or y @ y < 1e-12:
        return _Slope(sign, np.nan, np.nan)
    estimate = x @ y / (x @ x)
    scores = np.bincount(clusters - clusters.min(), x * (y - estimate * x))
    return _Slope(sign, estimate, np.sqrt(scores @ scores * count / (count - 1)) / (x @ x))


def _weeks_since(purchases: Purchases, event: Mask) -> Floats:
    """For each row, the weeks since an event last happened in its spell, or NaN."""
    rows = np.arange(len(event))
    last = np.append(-1, np.maximum.accumulate(np.where(event, rows, -1))[:-1])
    return np.where(last >= purchases.spell_start, rows - last, np.nan)


def _sales(purchases: Purchases, depth: float) -> tuple[Floats, Mask]:
    """Log prices by row and product, and which of them are sales."""
    prices = purchases.columns["price"][purchases.situation]
    regular = pd.DataFrame(prices).groupby(purchases.household).quantile(0.75).to_numpy()
    return np.log(prices), prices <= (1 - depth) * regular[purchases.household] * (1 + 1e-12)


def _bought_on_sale(purchases: Purchases, sales: Mask) -> Floats:
    """For each row, 1 if its purchase was on sale, 0 if it was not, and NaN with no purchase."""
    product = purchases.product
    return np.where(product >= 0, sales[np.arange(len(product)), product], np.nan)


def _over_time(purchases: Purchases, log_prices: Floats, sales: Mask) -> dict[str, _Slope]:
    """The regressions that depend on the order of weeks, by name."""
    household = purchases.household
    rows = np.arange(len(household))
    bought = purchases.product >= 0
    units = purchases.units[purchases.size]
    on_sale = _bought_on_sale(purchases, sales)
    since_sale = _weeks_since(purchases, sales.any(axis=1))
    since_purchase = _weeks_since(purchases, bought)

    repeats = np.flatnonzero(bought & np.isfinite(since_purchase))
    until_purchase = np.full(len(rows), np.nan)
    until_purchase[repeats - since_purchase[repeats].astype(int)] = since_purchase[repeats]

    totals = np.append(0, units.cumsum())
    recent_units = np.where(
        rows - purchases.spell_start >= _RECENT_WEEKS,
        totals[rows] - totals[np.maximum(rows - _RECENT_WEEKS, 0)],
        np.nan,
    )
    return {
        "weeks until the next purchase, on a sale": _regression(
            1, until_purchase, on_sale, household, household
        ),
        "weeks since the last purchase, on a sale": _regression(
            -1, since_purchase, on_sale, household, household
        ),
        "units, per week since the last sale": _regression(
            1, units, since_sale, household, purchases.week, *log_prices.T
        ),
        f"chance of buying, per unit bought in the last {_RECENT_WEEKS} weeks": _regression(
            -1, bought.astype(float), recent_units, household, household, *log_prices.T
        ),
    }


def _without_bias(purchases: Purchases, log_prices: Floats, sales: Mask) -> dict[str, _Slope]:
    """The regressions over time, less their means when each household's weeks are shuffled.

    In a short panel, fixed effects bias a coefficient on the past. Shuffling shows by how much.
    """
    rng = np.random.default_rng(0)
    shuffled = []
    for _ in range(_SHUFFLES):
        order = np.lexsort((rng.random(len(purchases.household)), purchases.household))
        reordered = replace(purchases, product=purchases.product[order])
        shuffled.append(_over_time(reordered, log_prices[order], sales[order]))
    corrected = {}
    for name, slope in _over_time(purchases, log_prices, sales).items():
        estimates = [regressions[name].estimate for regressions in shuffled]
        bias = np.mean([estimate for estimate in estimates if np.isfinite(estimate)] or [0])
        corrected[name] = slope._replace(estimate=slope.estimate - float(bias))
    return corrected


def _across_households(purchases: Purchases, on_sale: Floats) -> dict[str, _Slope]:
    """The regressions that have one row for each household, by name."""
    household = purchases.household
    share_on_sale = pd.Series(on_sale).groupby(household).mean().to_numpy()
    purchase_rate = np.bincount(household, purchases.product >= 0) / np.bincount(household)
    clusters = np.arange(len(purchases.households))
    constant = np.zeros_like(clusters)
    regressions = {
        "across households: purchases a week, per share on sale": _regression(
            -1, purchase_rate, share_on_sale, constant, clusters
        )
    }
    for name, trait in purchases.traits.items():
        if trait.dtype != object:
            regressions[f"across households: share on sale, per unit of {name}"] = _regression(
                0, share_on_sale, trait, constant, clusters
            )
    return regressions


def evidence(purchases: Purchases, depth: float) -> Result:
    """Regressions within households and across them, with the signs that stockpiling would give."""
    from bayesddc.display.demand_plots import t_statistics

    household = purchases.household
    log_prices, sales = _sales(purchases, depth)
    on_sale = _bought_on_sale(purchases, sales)
    units = purchases.units[purchases.size]
    regressions = {
        "units in a purchase, on a sale": _regression(1, units, on_sale, household, household),
        **_without_bias(purchases, log_prices, sales),
        **_across_households(purchases, on_sale),
    }
    table = pd.DataFrame.from_dict(regressions, "index", columns=list(_Slope._fields))
    z = table["estimate"] / table["standard_error"]
    signs = table["stockpiling"]
    table = table.assign(
        stockpiling=signs.map({1: "+", 0: "", -1: "-"}), p_value=2 * scipy.stats.norm.sf(z.abs())
    )
    lines = (
        "Evidence of stockpiling",
        f"{np.nanmean(on_sale):.0%} of the purchases, and {sales.mean():.0%} of the prices, are "
        "on sale.",
        f"Of {z[signs != 0].count()} slopes, {(z * signs > 1.96).sum()} clearly have the sign that "
        f"stockpiling gives, and {(z * signs < -1.96).sum()} the other.",
    )
    return Result(lines, table.rename_axis("slope of"), t_statistics)


def patterns(purchases: Purchases) -> dict[str, float]:
    """Some statistics, by name, in which simulated panels should look like the data."""
    keys, household = purchases.specification.keys, purchases.household
    bought = purchases.product >= 0
    since_purchase = _weeks_since(purchases, bought)
    brand = np.where(bought, purchases.brands[purchases.product], -1)
    statistics = {}
    for k, size in enumerate(keys.sizes, 1):
        statistics[f"chance of buying the size {size}"] = np.mean(purchases.size == k)
    for k, name in enumerate(keys.brands):
        statistics[f"chance of buying {name}"] = np.mean(brand == k)
    for low, high in ((1, 1), (2, 3), (4, 7), (8, 15)):
        in_range = (low <= since_purchase) & (since_purchase <= high)
        wait = "a week" if high == 1 else f"{low} to {high} weeks"
        hazard = bought[in_range].mean() if in_range.any() else np.nan
        statistics[f"chance of buying, {wait} after a purchase"] = hazard
    for name, slope in _over_time(purchases, *_sales(purchases, SALE_DEPTH)).items():
        statistics[name] = slope.estimate
    repeats = np.flatnonzero(bought & np.isfinite(since_purchase))
    loyal = brand[repeats] == brand[repeats - since_purchase[repeats].astype(int)]
    statistics["chance of buying the last brand again"] = loyal.mean() if len(repeats) else np.nan
    weekly_units = np.bincount(household, purchases.units[purchases.size]) / np.bincount(household)
    statistics["spread of households' units a week"] = weekly_units.std()
    return {name: float(value) for name, value in statistics.items()}
