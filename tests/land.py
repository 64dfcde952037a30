"""Entry and exit with costs that move with the price of land (Aguirregabiria and Suzuki)."""

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow


def probabilities(prices, entry, fixed, scrap, beta=0.95, drift=1.0):
    law = slow.tauchen(prices, drift + 0.9 * prices, 0.5)
    laws = np.stack([np.kron([[1, 0], [1, 0]], law), np.kron([[0, 1], [0, 1]], law)], axis=1)
    payoffs = np.block([[0 * prices, scrap], [1.1 - fixed - entry, 1.1 - fixed]]).T
    return slow.solve(payoffs, laws, beta)[0].reshape(2, len(prices), 2)


def truth(prices):
    return 6.5 + prices, 0.1 + 0.03 * prices, 0.9 + 0.96 * prices


def land(linear=False, beta=0.95):
    """The model, with costs that are free or linear in the price, and the population's counts."""
    prices = np.linspace(6.3319, 12.6681, 20) if linear else np.arange(8.0, 13)
    costs = ("entry", "fixed", "scrap")
    if linear:
        parameters = {f"{cost}{k}": "HalfNormal(10)" for cost in costs for k in (0, 1)}
    else:
        parameters = {cost: {"prior": "HalfNormal(10)", "over": "price"} for cost in costs}
    entry, fixed, scrap = (f"({c}0 + {c}1 * price)" if linear else f"{c}[price]" for c in costs)
    model = bd.Model(
        actions=["out", "active"],
        discount="beta",
        parameters=parameters | {"drift": 1, "grant": 0, "beta": beta},
        states={
            "incumbent": bd.State([0, 1], next="active"),
            "price": bd.State(prices, normal={"mean": "drift + 0.9 * price", "sd": 0.5}),
        },
        payoffs={
            "out": f"incumbent * {scrap}",
            "active": f"1.1 - {fixed} - (1 - incumbent) * ({entry} - grant)",
        },
        counterfactuals={
            "subsidy": {"set": {"grant": 1}},
            "cheaper": {"states": {"price": {"normal": {"mean": "0.9 + 0.9 * price"}}}},
            "impatient": {"discount": 0.9},
        },
    )
    table = 1e5 * probabilities(prices, *truth(prices))
    rows = [(s, prices[z], a, table[s, z, a]) for s, z, a in np.ndindex(table.shape)]
    frame = pd.DataFrame(rows, columns=["incumbent", "price", "action", "n"])
    return model, bd.read_panel(frame, model, weight="n")
