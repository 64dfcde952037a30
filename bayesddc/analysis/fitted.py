"""Observed choice frequencies against those that the posterior predicts in the same states."""

import numpy as np
import pandas as pd

from bayesddc.estimation.likelihood import Likelihood
from bayesddc.kernels.jit import Floats
from bayesddc.model.solver import NONE

_DRAWS = 400
_MOST_GROUPS = 25


def fitted_frequencies(likelihood: Likelihood, theta: Floats) -> pd.DataFrame:
    """Each action's share by the value of each state; a long grid's values are grouped.

    The range holds 95% of the shares in data redrawn at the observed states, so it counts the
    noise in the data too. Fractional counts are rounded up for that drawing alone.
    """
    model, random = likelihood.model, np.random.default_rng(0)
    table = model.by_state(likelihood.criterion.counts.choices)
    states = np.flatnonzero(table.sum(axis=1))
    table, totals = table[states], table[states].sum(axis=1)
    flat = theta.reshape(-1, theta.shape[-1])
    chosen = flat[np.linspace(0, len(flat) - 1, _DRAWS).astype(int)]
    logs = (likelihood.solve(draw, NONE).log_p for draw in chosen)
    chances = np.array([model.by_state(np.exp(log_p))[states] for log_p in logs])
    whole = np.ceil(totals - 1e-9).astype(np.int64).clip(min=1)
    redrawn = (
        random.multinomial(whole, chances / chances.sum(axis=2, keepdims=True))
        * (totals / whole)[:, None]
    )
    expected = chances.mean(axis=0) * totals[:, None]
    rows = []
    for name, grid in model.space.grids.items() or [("", None)]:
        places = model.space.places(name, states) if grid else np.zeros(1, int)
        seen = np.unique(places)
        for group in np.array_split(seen, min(len(seen), _MOST_GROUPS)):
            within, total = np.isin(places, group), totals[np.isin(places, group)].sum()
            words = [grid.labels[k] for k in np.unique(group[[0, -1]])] if grid else ["all"]
            lower, upper = np.quantile(redrawn[:, within].sum(axis=1), [0.025, 0.975], axis=0)
            shares = (
                np.array([table[within].sum(axis=0), expected[within].sum(axis=0), lower, upper])
                / total
            )
            rows += [
                (name, " to ".join(words), action, total, *shares[:, k])
                for k, action in enumerate(model.space.actions)
            ]
    names = ["state", "value", "action", "choices", "observed", "fitted", "lower", "upper"]
    return pd.DataFrame(rows, columns=names)
