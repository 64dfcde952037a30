"""One entry problem as each of the five kinds of model, with data drawn from it."""

import functools

import bayesddc as bd

KINDS = ("stationary", "finite horizon", "game", "types", "hidden state")
PERIODS = 6
_SIZE = {"values": [0, 1, 2], "matrix": [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]]}
_PROFIT = "base + slope * size - (1 - was) * entry"


def keys_and_truth(kind):
    keys = {
        "actions": ["out", "active"],
        "discount": 0.9,
        "parameters": {"base": "Normal(0, 2)", "slope": "Normal(0, 2)", "entry": "Normal(1, 2)"},
        "states": {"size": _SIZE, "was": {"values": [0, 1], "next": "active"}},
        "payoffs": {"out": "0", "active": _PROFIT},
        "counterfactuals": {"subsidy": {"set": {"entry": "entry - 0.5"}, "periods": 3}},
    }
    truth = {"base": -0.8, "slope": 0.7, "entry": 1.5}
    if kind == "finite horizon":
        keys["horizon"] = PERIODS
    elif kind == "game":
        keys["players"] = ["a", "b"]
        keys["states"]["was"]["per_player"] = True
        keys["payoffs"]["active"] += " - 0.6 * rivals(active)"
    elif kind == "types":
        keys["parameters"] |= {
            "base": {"prior": "Normal(0, 2)", "over": "type"},
            "share": {"prior": "Dirichlet([3, 3])", "over": "type"},
        }
        keys["types"] = {"count": 2, "weights": "share", "order_by": "base"}
        keys["payoffs"]["active"] = _PROFIT.replace("base", "base[type]")
        truth |= {"base": [-1.6, 0.4], "share": [0.6, 0.4]}
    elif kind == "hidden state":
        keys["states"]["mood"] = {
            "values": [0, 1],
            "matrix": [[0.9, 0.1], [0.1, 0.9]],
            "hidden": True,
            "initial": [0.5, 0.5],
        }
        keys["payoffs"]["active"] += " + 2 * mood - 1"
    return keys, truth


@functools.cache
def shop(kind, fresh=False):
    """The model, the true values and a panel. A ``fresh`` size is drawn anew from a wide range."""
    keys, truth = keys_and_truth(kind)
    if fresh:
        keys["states"]["size"] = {"values": [-2, -1, 0, 1, 2, 3], "matrix": [["1 / 6"] * 6] * 6}
    model = bd.Model(**keys)
    frame = bd.simulate(model, truth, units=500, periods=PERIODS, seed=1)
    return model, truth, bd.read_panel(frame, model)
