import numpy as np
import pandas as pd
import pytest

import bayesddc as bd
from tests import machines as toy

AT = {"price": 3, "upkeep": 0.6}
ORCHARD = {"harvest": 1.2, "decay": 0.15, "replanting": 2, "land": 1}


def test_simulated_choices_and_moves_have_the_models_frequencies():
    frame = bd.simulate(toy.machine(), AT, units=20_000, periods=6, seed=1)
    shares = pd.crosstab(frame["wear"], frame["action"], normalize="index")
    np.testing.assert_allclose(shares, toy.probabilities(3, 0.6), atol=0.015)
    frame["next"] = frame.groupby("unit")["wear"].shift(-1)
    kept = frame.query("action == 'keep'")
    np.testing.assert_allclose(
        pd.crosstab(kept["wear"], kept["next"], normalize="index"), toy.KEPT, atol=0.015
    )


def test_units_share_a_common_state_and_leave_after_a_final_action():
    frame = bd.simulate(bd.example("orchard"), ORCHARD, units=200, periods=12, seed=1)
    assert (frame.groupby("period")["log_price"].nunique() == 1).all()
    assert frame["log_price"].nunique() > 1
    sold = frame.index[frame["action"] == "sell"]
    assert len(sold)
    assert set(sold) <= set(frame.groupby("unit").tail(1).index)
    assert frame.query("action == 'replant'")["age"].min() >= 2


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("bus", {"RC": 6, "theta": 8}),
        ("orchard", ORCHARD),
        ("training", {"fee": 1.2, "premium": 0.5, "pension": 1.5, "success": 0.7}),
        ("exporter", {"sunk": 1.5, "profit": [-0.4, 0, 0.5], "p": [0.15, 0.7, 0.15]}),
    ],
)
def test_estimation_recovers_the_parameters_of_a_simulated_panel(name, truth):
    model = bd.example(name)
    table = bd.maximize(model, bd.simulate(model, truth, units=4000, seed=1)).to_frame()
    errors = (table["estimate"] - np.hstack(list(truth.values()))) / table["standard_error"]
    assert errors.abs().max() < 3.5


def test_the_same_seed_gives_the_same_panel_from_the_given_start():
    one, two = (
        bd.simulate(toy.machine(), AT, units=3, initial={"wear": [2, 0, 3]}, seed=4) for _ in "12"
    )
    assert one.equals(two)
    assert one.query("period == 0")["wear"].tolist() == [2, 0, 3]


@pytest.mark.parametrize(
    ("options", "word"),
    [({"periods": 9}, "horizon"), ({"units": 0}, "units"), ({"initial": {"wear": 7}}, "0 to 3")],
)
def test_an_impossible_simulation_is_refused(options, word):
    with pytest.raises(bd.InputError, match=word):
        bd.simulate(toy.machine(horizon=4), AT, **options)
