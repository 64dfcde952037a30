"""Models that differ in their payoffs and not in their choices, with the population's counts."""

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow

Z = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
OTHER_Z = np.array([[0.2, 0.3, 0.5], [0.5, 0.4, 0.1], [0.3, 0.6, 0.1]])


def population(model, probabilities, size=1e4, keep=None):
    """Exact frequencies, from a table of the model's states by its actions."""
    index = pd.MultiIndex.from_product(model.states.values(), names=list(model.states))
    table = pd.DataFrame(size * probabilities, index, pd.Index(model.actions, name="action"))
    frame = table.stack().rename("n").reset_index()
    return frame.query(keep) if keep else frame


def panel(model, probabilities, size=1e4, keep=None):
    return bd.read_panel(population(model, probabilities, size, keep), model, weight="n")


def laws(actions, z=Z):
    """The last action, and then a state that moves by itself."""
    return np.stack([np.kron(np.eye(actions)[[a] * actions], z) for a in range(actions)], axis=1)


def shaped(payoffs, law, beta, potential):
    """Other payoffs with the same choices."""
    return payoffs + potential[:, None] - beta * law @ potential


def recording(actions, payoffs, z=Z, **keys):
    """A model with those laws, and payoffs that are arrays or expressions."""
    names = [f"a{k}" for k in range(actions)]
    if isinstance(payoffs, np.ndarray):
        payoffs = list(payoffs.T)
    return bd.Model(
        **{
            "actions": names,
            "discount": 0.9,
            "states": {
                "last": bd.State(
                    range(actions), next=" + ".join(f"{k} * a{k}" for k in range(actions))
                ),
                "z": bd.State(range(3), matrix=z),
            },
            "payoffs": dict(zip(names, payoffs, strict=True)),
        }
        | keys
    )


def entry_payoffs(entry, fixed, scrap, profit=1.0, late=False):
    if late:
        return np.block([[0 * entry, profit - fixed + scrap], [-entry, profit - fixed]]).T
    return np.block([[0 * entry, scrap], [profit - fixed - entry, profit - fixed]]).T


def twin_costs(entry, fixed, scrap, shift, beta=0.9, z=Z):
    return entry + shift, fixed - shift + beta * z @ shift, scrap + shift


def smoker(taste, later, rates, beta=0.9):
    """Health, whose law changes with the period. Payoffs are periods by health by action."""
    law = np.array([[[[1 - r, r] for r in row] for row in period] for period in rates])
    return slow.induct(np.array(taste, float), law, beta, np.array(later, float))[0], law


def smoker_model(rates, payoffs=("0", "0"), **keys):
    def rate(ill):
        parts = (
            f"(t == {t}) * ({period[ill][0]} * abstain + {period[ill][1]} * smoke)"
            for t, period in enumerate(rates)
        )
        return " + ".join(parts)

    return bd.Model(
        **{
            "actions": ["abstain", "smoke"],
            "discount": 0.9,
            "horizon": len(rates),
            "states": {
                "ill": bd.State([0, 1], matrix=[[f"1 - ({rate(k)})", rate(k)] for k in (0, 1)])
            },
            "payoffs": dict(zip(["abstain", "smoke"], payoffs, strict=True)),
        }
        | keys
    )
