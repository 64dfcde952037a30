"""Patterns in purchases that tell of stockpiling (Aguirregabiria and Nevo, section 2.2.1)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.stats

from bayesddc.demand.result import Result
from bayesddc.demand.storable.purchases import Purchases
from bayesddc.kernels.jit import Floats, Indices, Mask

_SHUFFLES, _RECENT = 30, 4
_NOTHING = (np.nan, np.nan)


def _slope(
    y: Floats, x: Floats, effects: Indices, clusters: Indices, *controls: Floats
) -> tuple[float, float]:
    """The coefficient of x beside fixed effects, with its clustered standard error."""
    table = np.column_stack([y, x, *controls]).astype(float)
    known = np.isfinite(table).all(axis=1)
    table, effects, clusters = table[known], effects[known], clusters[known]
    if (count := len(np.unique(clusters))) < 5:
        return _NOTHING
    table -= pd.DataFrame(table).groupby(effects).transform("mean").to_numpy()
    y, x = (table[:, :2] - table[:, 2:] @ np.linalg.lstsq(table[:, 2:], table[:, :2])[0]).T
    if x @ x < 1e-12 or y @ y < 1e-12:
        return _NOTHING
    slope = x @ y / (x @ x)
    scores = np.bincount(clusters - clusters.min(), x * (y - slope * x))
    return slope, np.sqrt(scores @ scores * count / (count - 1)) / (x @ x)


def _since(purchases: Purchases, event: Mask) -> Floats:
    """The weeks since an event last happened in the spell, or NaN."""
    rows = np.arange(len(event))
    last = np.append(-1, np.maximum.accumulate(np.where(event, rows, -1))[:-1])
    return np.where(
        last >= np.repeat(purchases.starts[:-1], np.diff(purchases.starts)), rows - last, np.nan
    )


def _sales(purchases: Purchases, depth: float) -> tuple[Floats, Mask]:
    """Log prices by row and product, and which are sales."""
    prices = purchases.columns["price"][purchases.situation]
    regular = pd.DataFrame(prices).groupby(purchases.household).quantile(0.75).to_numpy()
    return np.log(prices), prices <= (1 - depth) * regular[purchases.household] * (1 + 1e-12)


def _over_time(
    purchases: Purchases, logs: Floats, sales: Mask
) -> dict[str, tuple[int, float, float]]:
    """The slopes that depend on the order of weeks, each after the sign that stockpiling gives."""
    who, rows, bought = purchases.household, np.arange(len(logs)), purchases.product >= 0
    units, since = purchases.units[purchases.size], _since(purchases, bought)
    on_sale = np.where(bought, sales[rows, purchases.product], np.nan)
    until, ended = np.full(len(rows), np.nan), np.flatnonzero(bought & np.isfinite(since))
    until[ended - since[ended].astype(int)] = since[ended]
    totals, age = (
        np.append(0, units.cumsum()),
        rows - np.repeat(purchases.starts[:-1], np.diff(purchases.starts)),
    )
    recent = np.where(age >= _RECENT, totals[rows] - totals[np.maximum(rows - _RECENT, 0)], np.nan)
    waited = _since(purchases, sales.any(axis=1))
    return {
        "weeks until the next purchase, on a sale": (1, *_slope(until, on_sale, who, who)),
        "weeks since the last purchase, on a sale": (-1, *_slope(since, on_sale, who, who)),
        "units, per week since the last sale": (
            1,
            *_slope(units, waited, who, purchases.week, *logs.T),
        ),
        f"chance of buying, per unit bought in the last {_RECENT} weeks": (
            -1,
            *_slope(bought.astype(float), recent, who, who, *logs.T),
        ),
    }


def evidence(purchases: Purchases, depth: float) -> Result:
    """Slopes within households and across them, with the sign that stockpiling would give."""
    from bayesddc.display.demand_plots import slopes

    (logs, sales), who, random = (
        _sales(purchases, depth),
        purchases.household,
        np.random.default_rng(0),
    )
    bought, units = purchases.product >= 0, purchases.units[purchases.size]
    on_sale = np.where(bought, sales[np.arange(len(who)), purchases.product], np.nan)
    rows = {"units in a purchase, on a sale": (1, *_slope(units, on_sale, who, who))}
    # In a short panel, fixed effects bias a slope on the past. Shuffled weeks show by how much.
    orders = (np.lexsort((random.random(len(who)), who)) for _ in range(_SHUFFLES))
    shuffled = [
        _over_time(replace(purchases, product=purchases.product[k]), logs[k], sales[k])
        for k in orders
    ]
    for name, (sign, slope, error) in _over_time(purchases, logs, sales).items():
        bias = np.mean([one[name][1] for one in shuffled if np.isfinite(one[name][1])] or [0])
        rows[name] = (sign, slope - float(bias), error)
    share, each = (
        pd.Series(on_sale).groupby(who).mean().to_numpy(),
        np.arange(len(purchases.households)),
    )
    rate = np.bincount(who, bought) / np.bincount(who)
    rows["across households: purchases a week, per share on sale"] = (
        -1,
        *_slope(rate, share, 0 * each, each),
    )
    for name, trait in purchases.traits.items():
        if trait.dtype != object:
            rows[f"across households: share on sale, per unit of {name}"] = (
                0,
                *_slope(share, trait, 0 * each, each),
            )
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["stockpiling", "estimate", "standard_error"]
    )
    z, signs = table["estimate"] / table["standard_error"], table["stockpiling"]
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
    return Result(lines, table.rename_axis("slope of"), slopes)


def patterns(purchases: Purchases) -> dict[str, float]:
    """Some numbers in which simulated panels should look like the data."""
    keys, bought = purchases.model._keys, purchases.product >= 0
    since, brand = (
        _since(purchases, bought),
        np.where(bought, purchases.brands[purchases.product], -1),
    )
    found = {
        f"chance of buying the size {x}": np.mean(purchases.size == k)
        for k, x in enumerate(keys.sizes, 1)
    }
    found |= {f"chance of buying {name}": np.mean(brand == k) for k, name in enumerate(keys.brands)}
    for low, high in ((1, 1), (2, 3), (4, 7), (8, 15)):
        some, words = (
            (low <= since) & (since <= high),
            "a week" if high == 1 else f"{low} to {high} weeks",
        )
        found[f"chance of buying, {words} after a purchase"] = (
            bought[some].mean() if some.any() else np.nan
        )
    found |= {
        name: slope
        for name, (_, slope, _) in _over_time(purchases, *_sales(purchases, 0.05)).items()
    }
    totals = np.bincount(purchases.household, purchases.units[purchases.size]) / np.bincount(
        purchases.household
    )
    again = np.flatnonzero(bought & np.isfinite(since))
    loyal = brand[again] == brand[again - since[again].astype(int)]
    found["chance of buying the last brand again"] = loyal.mean() if len(again) else np.nan
    return {name: float(value) for name, value in found.items()} | {
        "spread of households' units a week": float(totals.std())
    }
