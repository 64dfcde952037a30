"""A small replacement problem that many tests vary, and the same problem as plain arrays."""

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow

WEAR = np.arange(4.0)
KEPT = np.array([[0.4, 0.6, 0, 0], [0, 0.4, 0.6, 0], [0, 0, 0.4, 0.6], [0, 0, 0, 1]])
LAWS = np.stack([KEPT, np.tile(KEPT[0], (4, 1))], axis=1)


def description(**changes):
    return {
        "actions": ["keep", "replace"],
        "discount": "beta",
        "parameters": {"price": "Normal(3, 5)", "upkeep": "Normal(0, 2)", "beta": 0.9},
        "states": {
            "wear": bd.State(range(4), next="min(keep * wear + step, 3)", step={0: 0.4, 1: 0.6})
        },
        "payoffs": {"keep": "-upkeep * wear", "replace": "-price"},
    } | changes


def machine(**changes):
    return bd.Model(**description(**changes))


def probabilities(price, upkeep, beta=0.9):
    return slow.solve(np.column_stack([-upkeep * WEAR, np.full(4, -price)]), LAWS, beta)[0]


def counts_of(panel):
    frame = panel.to_frame()
    table = np.zeros((4, 2))
    np.add.at(table, (frame["wear"], 1 * (frame["action"] == "replace")), frame.get("weight", 1.0))
    return table


def panel_of(counts, model):
    rows = [(s, action, counts[s][a]) for s in range(4) for a, action in enumerate(model.actions)]
    return bd.read_panel(pd.DataFrame(rows, columns=["wear", "action", "n"]), model, weight="n")


def posterior_on_a_grid(counts, prices, upkeeps, log_prior, probabilities=probabilities):
    """Means and standard deviations by brute force."""
    points = np.array([(price, upkeep) for price in prices for upkeep in upkeeps])
    logs = np.array([log_prior(*p) + (counts * np.log(probabilities(*p))).sum() for p in points])
    weights = np.exp(logs - logs.max())
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
