"""The small models, data and methods whose fits are saved by each release."""

from functools import partial
from pathlib import Path

import pandas as pd

import bayesddc as bd

PERIODS = 5
_PROFIT = "base + slope * size - (1 - was) * entry"
_SIZES = [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]]


def entry_keys(*features):
    """The keys of an entry problem that has some features, and its true parameters."""
    parameters = {"base": "Normal(0, 2)", "slope": "Normal(0, 2)", "entry": "Normal(1, 2)"}
    truth = {"base": -0.8, "slope": 0.7, "entry": 1.5}
    states = {
        "size": {"values": [0, 1, 2], "matrix": _SIZES},
        "was": {"values": [0, 1], "next": "active"},
    }
    payoffs = {"out": "0", "active": _PROFIT}
    keys = {
        "actions": ["out", "active"],
        "discount": 0.9,
        "parameters": parameters,
        "states": states,
        "payoffs": payoffs,
        "counterfactuals": {"subsidy": {"set": {"entry": "entry - 0.5"}}},
    }
    if "probit" in features:
        keys["shocks"] = "probit"
    if "horizon" in features:
        keys["horizon"] = PERIODS
    if "free law" in features:
        steps = {-1: 0.3, 0: "0.7 - growth", 1: "growth"}
        states["size"] = {"values": [0, 1, 2], "next": "min(max(size + step, 0), 2)", "step": steps}
        parameters["growth"], truth["growth"] = "Uniform(0, 0.7)", 0.3
    if "free discount" in features:
        keys["discount"] = "beta"
        parameters["beta"], truth["beta"] = "Beta(8, 2)", 0.8
    if "scrap" in features:  # which the data cannot tell from the other payoffs
        payoffs["out"] = "was * scrap"
        parameters["scrap"], truth["scrap"] = "Normal(0, 1)", 0.3
    if "restricted" in features:
        keys["restrictions"] = ["entry >= 2 * slope"]
    if "curved wall" in features:  # at which the sampler diverges
        keys["restrictions"] = ["entry ** 2 + slope ** 2 <= 3.5"]
    if "unsolvable" in features:  # at some of the points that the sampler tries
        payoffs["active"] += " + 0.001 * sqrt(slope - 0.4)"
    if "factored" in features:  # over 1,000 states, whose joint law has dense factors
        keys["discount"] = 0.5
        for name in ("a", "b"):
            states[name] = {"values": list(range(13)), "matrix": [[1 / 13] * 13] * 13}
        payoffs["active"] += " + (a - b) / 13"
    if "game" in features:
        keys["players"] = ["a", "b"]
        states["was"]["per_player"] = True
        payoffs["active"] += " - 0.6 * rivals(active)"
    if "symmetric" in features:
        keys |= {"players": ["a", "b", "c"], "symmetric": True}
    if "types" in features:
        parameters["base"] = {"prior": "Normal(0, 2)", "over": "type"}
        parameters["share"] = {"prior": "Dirichlet([3, 3])", "over": "type"}
        keys["types"] = {"count": 2, "weights": "share", "order_by": "base"}
        payoffs["active"] = payoffs["active"].replace("base", "base[type]")
        truth |= {"base": [-1.8, 0.6], "share": [0.6, 0.4]}
    if "ergodic" in features:
        keys["types"]["initial"] = "ergodic"
    if "discount by type" in features:
        keys["discount"] = "0.9 - impatience * type"
        parameters["impatience"], truth["impatience"] = "Uniform(0, 0.8)", 0.4
    if "hidden" in features:
        law = [[0.9, 0.1], [0.1, 0.9]]
        states["mood"] = {"values": [0, 1], "matrix": law, "hidden": True, "initial": [0.5, 0.5]}
        payoffs["active"] += " + 2 * mood - 1"
    if "measured" in features:
        price = {"where": "was and out", "value_gap": {"was": [1, 0]}, "sd": "noise"}
        keys["measurements"] = {"price": price}
        parameters["noise"], truth["noise"] = "HalfNormal(1)", 0.5
    return keys, truth


def entry(*features, units=40):
    keys, truth = entry_keys(*features)
    frame = bd.simulate(bd.Model(**keys), truth, units=units, periods=PERIODS, seed=1)
    if "unlisted" in features:
        keys["enumerate"] = False
        del keys["counterfactuals"]
    return bd.Model(**keys), frame


def duopoly():
    """So few markets that more than one equilibrium could have made the data."""
    keys = bd.example("duopoly").to_dict()
    del keys["data"]
    keys["parameters"] |= {"monopoly": "Uniform(1.1, 1.3)", "competition": "Uniform(-2.5, -2.3)"}
    keys["parameters"]["entry"] = -0.2
    keys["counterfactuals"] = {"subsidy": {"set": {"entry": "entry + 0.01"}}}
    model, truth = bd.Model(**keys), {"monopoly": 1.2, "competition": -2.4}
    return model, bd.simulate(model, truth, units=4, periods=2, equilibrium=2, seed=1)


def from_a_file():
    """A model that names its own data, which are weighted rows without units."""
    model = bd.load_model(bd.copy_example("fdi", "study"))
    counts, weight = pd.read_csv("study/fdi.csv"), model.to_dict()["data"]["weight"]
    counts[weight] = counts[weight] / 10  # with whole counts, the file has a term for each firm
    counts.to_csv("study/fdi.csv", index=False)
    # A fit keeps this folder, which `load_model` makes absolute, and no public name changes it.
    assert "_folder" in vars(model)
    vars(model)["_folder"] = Path("study")
    return model, None


def _demand(kind, name, keep):
    keys = bd.example(name).to_dict()
    frame = pd.read_csv(keys.pop("data")["file"]).query(keep)
    del keys["kind"]
    return kind(**keys), frame.reset_index(drop=True)


def storable():
    return _demand(bd.demand.Storable, "storable", "household < 16 and week < 30")


def durable():
    return _demand(bd.demand.Durable, "durable", "market_ids < 25 and product_ids < 6")


def _entry(*features, units=40, **options):
    return partial(entry, *features, units=units), options


# By name: a function that gives the model and the data, and the arguments of `fit`.
FITS = {
    "single_full": _entry(),
    "single_ccp": _entry(method="ccp"),
    "single_ccp_logit": _entry(method="ccp", first_stage="logit", degree=2),
    "single_npl": _entry(method="npl"),
    "single_constrained": _entry(method="constrained", tolerance=0.01),
    "single_constrained_prior": _entry(method="constrained", tolerance="HalfNormal(0.5)"),
    "single_finite_dependence": _entry(method="finite-dependence"),
    "single_minimum_distance": _entry(method="minimum-distance"),
    "single_forward": _entry(method="forward", paths=10),
    "probit": _entry("probit"),
    "horizon": _entry("horizon"),
    "free_law": _entry("free law", "free discount"),
    "free_law_ccp": _entry("free law", method="ccp"),
    "factored": _entry("factored", units=20),
    "unlisted": _entry("game", "unlisted", paths=10),
    "measurements": _entry("measured"),
    "unidentified": _entry("scrap", "restricted"),
    "divergent": _entry("curved wall"),
    "failed_solves": _entry("unsolvable"),
    "partial": _entry(chains=3),
    "from_a_file": (from_a_file, {}),
    "game_full": _entry("game"),
    "game_branches": (duopoly, {}),
    "game_ccp": _entry("game", method="ccp"),
    "game_npl": _entry("game", method="npl"),
    "game_constrained": _entry("game", method="constrained"),
    "game_minimum_distance": _entry("game", method="minimum-distance"),
    "game_forward": _entry("game", method="forward", paths=10),
    "symmetric": _entry("game", "symmetric"),
    "types_marginal": _entry("types"),
    "types_gibbs": _entry("types", types="gibbs"),
    "types_ergodic": _entry("types", "ergodic"),
    "types_discount": _entry("types", "discount by type", units=400),
    "types_runaway": _entry("types", "discount by type"),  # one type is certain to be active
    "types_ccp": _entry("types", method="ccp"),
    "types_npl": _entry("types", method="npl"),
    "game_types": _entry("game", "types"),
    "hidden": _entry("hidden"),
    "hidden_ccp": _entry("hidden", method="ccp"),
    "storable_three_step": (storable, {}),
    "storable_full": (storable, {"method": "full"}),
    "durable": (durable, {}),
}


def study(checkpoint, **options):
    """Run or resume a small Monte Carlo study."""
    keys, truth = entry_keys()
    sizes = {"units": 40, "periods": PERIODS, "replications": 3, "draws": 100}
    model = bd.Model(**keys)
    return bd.calibrate(model, at=truth, progress=False, checkpoint=checkpoint, **sizes, **options)
