"""The growing industry of Sasaki, Takahashi, Xin and Hu, with the population's own counts."""

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow

DESIGNS = {1: [2.5, 4, 6], 2: [2.5, 3, 9], 3: [2.5, 8, 9], 4: [0, 12, 13]}


def probabilities(entry_cost, *profit, late=0.5):
    n = len(profit)
    rates = np.array([0.5, *[late] * (n - 2), 0])
    demand = np.diag(1 - rates) + np.diag(rates[:-1], 1)
    laws = np.stack([np.kron([[1, 0], [1, 0]], demand), np.kron([[0, 1], [0, 1]], demand)], axis=1)
    payoffs = np.vstack([np.tile([0, -entry_cost], (n, 1)), np.column_stack([profit, profit])])
    return slow.solve(payoffs, laws, 0.95, 10.0)[0].reshape(2, n, 2)


def counts(profit=DESIGNS[1], firms=1e5):
    table = firms * probabilities(20, *profit)[:, :2]
    rows = [(s, z + 1, a, table[s, z, a]) for s, z, a in np.ndindex(table.shape)]
    return pd.DataFrame(rows, columns=["incumbent", "demand", "action", "firms"])


def industry(levels=3, late=None, **changes):
    description = bd.example("growing_industry").to_dict() | {"data": {"weight": "firms"}}
    rate = "where(demand == 1, 0.5, late)" if late else "0.5"
    law = bd.State(
        range(1, levels + 1), next=f"min(demand + step, {levels})", step={0: f"1 - {rate}", 1: rate}
    )
    description["states"]["demand"] = law
    description["parameters"] |= {"late": late} if late else {}
    return bd.Model(**description | changes)
