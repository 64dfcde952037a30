"""Problems as a newcomer writes them: a clock that is an age, a plan in words, a step for good."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesddc as bd
from bayesddc.cli import main
from tests.conventions import unlabelled

HEALTH = np.array([[0.8, 0.2], [0.1, 0.9]])


def retirement(**changes):
    keys = {
        "actions": ["work", "retire"],
        "discount": 0.9,
        "horizon": {"from": 60, "to": 64},
        "terminal": "t / 100",
        "ends": ["retire"],
        "parameters": {"toil": "Normal(0, 3)", "accrual": 0.4},
        "states": {"health": bd.State(["good", "poor"], matrix=HEALTH)},
        "payoffs": {"work": "1 - toil * (health == 'poor')", "retire": "accrual * (t - 60)"},
    }
    return bd.Model(**keys | changes)


def retiring(toil, accrual):
    """By age and health, by backward induction."""
    values, rows = np.full(2, 0.65), []
    for age in range(64, 59, -1):
        work, retire = 1 - toil * np.arange(2) + 0.9 * HEALTH @ values, accrual * (age - 60)
        values = np.logaddexp(work, retire)
        rows.insert(0, expit(retire - work))
    return np.array(rows)


@pytest.fixture(scope="module")
def workers():
    start = {"health": {"good": 0.9, "poor": 0.1}}
    return bd.simulate(retirement(), {"toil": 1.5}, units=4000, initial=start, seed=1)


def test_a_horizon_can_run_over_ages(workers):
    solved = bd.solve(retirement(), {"toil": 1.5}).probabilities["retire"].unstack(sort=False)
    assert list(solved.index) == [60, 61, 62, 63, 64]
    assert solved.to_numpy() == pytest.approx(retiring(1.5, 0.4))
    panel = bd.read_panel(
        workers.rename(columns={"t": "age"}), retirement(), unit="unit", columns={"t": "age"}
    )
    assert bd.maximize(retirement(), panel).estimates["toil"] == pytest.approx(1.5, abs=0.1)
    short = bd.short_panel(retirement(), periods=3).to_model()
    assert short.states["t"] == (60, 61, 62)


@pytest.mark.parametrize("span", [{"from": 5, "to": 4}, {"from": 0.5, "to": 3}, {"to": 3}])
def test_a_horizon_that_is_no_range_is_refused(span):
    with pytest.raises(bd.ModelError, match="from = 55"):
        retirement(horizon=span)


def test_data_with_no_period_are_told_how_to_give_one(workers):
    with pytest.raises(bd.DataError, match='columns = { t = "age" }'):
        bd.read_panel(workers.rename(columns={"t": "age"}), retirement())


def test_units_and_paths_start_in_the_shares_that_are_given(workers):
    assert (workers.query("t == 60")["health"] == "good").mean() == pytest.approx(0.9, abs=0.015)
    toil = bd.maximize(retirement(), workers).estimates["toil"]
    ask = {"set": {"accrual": 0.2}, "draws": 0}
    start = {"health": {"good": 0.9, "poor": 0.1}}
    result = bd.counterfactual(retirement(), workers, initial=start, **ask)
    path = result.to_frame("path").query("quantity == 'action = retire'")["estimate"]
    probabilities = retiring(toil, 0.2)
    second = ([0.9, 0.1] * (1 - probabilities[0])) @ HEALTH @ probabilities[1]
    assert path.tolist()[:2] == pytest.approx([probabilities[0] @ [0.9, 0.1], second])
    assert "starts evenly" not in repr(result)
    even = bd.counterfactual(retirement(), workers, outcomes=["path"], **ask)
    assert "starts evenly over health" in repr(even)
    for wrong, words in (({"good": 0.9}, "sum to 1"), ([0.9, 0.1], "as shares")):
        with pytest.raises(bd.InputError, match=words):
            bd.counterfactual(retirement(), workers, initial={"health": wrong}, **ask)


def test_differences_are_effects_with_the_interval_of_the_delta_method(workers):
    estimate = bd.maximize(retirement(), workers)
    toil, error = estimate.estimates["toil"], estimate.standard_errors["toil"]
    result = bd.counterfactual(
        retirement(), workers, set={"accrual": 0.2}, differences=True, draws=400, seed=1
    )
    rows = result.to_frame().query("action == 'retire'")

    def effect(toil):
        return (retiring(toil, 0.2) - retiring(toil, 0.4)).ravel()

    assert rows["estimate"].to_numpy() == pytest.approx(effect(toil), abs=1e-7)
    width = np.abs(effect(toil + 1.96 * error) - effect(toil - 1.96 * error))
    assert (rows["upper"] - rows["lower"]).to_numpy() == pytest.approx(width, rel=0.2, abs=1e-4)
    assert unlabelled(result.plot()) == []


def test_a_state_of_words_can_record_the_action():
    plans = ["none", "basic", "premium"]
    model = bd.Model(
        actions=plans,
        discount=0.9,
        states={"last": bd.State(plans[::-1], next="action")},
        payoffs=dict.fromkeys(plans, 0),
    )
    frame = bd.simulate(model, units=1, periods=30, seed=1)
    assert frame["last"].tolist()[1:] == frame["action"].tolist()[:-1]


def test_a_file_given_to_model_points_to_load_model():
    with pytest.raises(bd.InputError, match="load_model"):
        bd.Model("retire.toml")


def adoption(**changes):
    keys = {
        "players": ["a", "b", "c"],
        "actions": ["wait", "adopt"],
        "discount": 0.9,
        "parameters": {
            "gain": {"prior": "Normal(0, 2)", "over": "demand"},
            "cost": "Normal(3, 5)",
        },
        "states": {
            "has": bd.State([0, 1], next="adopt", per_player=True),
            "demand": bd.State([0, 1], matrix=[[0.9, 0.1], [0.3, 0.7]]),
        },
        "allowed": {"wait": "has == 0"},
        "payoffs": {"wait": 0, "adopt": "gain[demand] - 0.2 * rivals(adopt) - cost * (1 - has)"},
    }
    return bd.Model(**keys | changes)


@pytest.fixture(scope="module")
def adopters():
    values, start = {"gain": [0.2, 0.6], "cost": 3.5}, {"has": 0, "demand": 0}
    return bd.simulate(adoption(), values, units=300, periods=6, initial=start, seed=1)


def test_in_the_long_run_all_have_adopted_and_no_one_is_at_risk(adopters):
    result = bd.counterfactual(
        adoption(), adopters, set={"cost": "cost - 1"}, outcomes=["shares"], draws=0
    )
    shares = result.to_frame("shares").set_index("quantity")
    wanted = {"entry rate": 0, "exit rate": 0, "active players": 3, "demand = 1": 0.25}
    assert shares["estimate"][list(wanted)].to_dict() == pytest.approx(wanted)
    assert shares["estimate"].min() == 0
    assert result.outcomes == {"change": {"choices": True, "shares": True}}


def test_a_final_action_that_is_always_repeated_is_warned_of(adopters):
    with pytest.warns(bd.BayesDDCWarning, match="cannot be undone"):
        bd.read_panel(adopters, adoption(ends=["adopt"], allowed={}))


def test_a_payoff_that_is_only_foreseen_is_named(adopters):
    assert bd.identify(adoption(), adopters).only_unseen == ()
    assert bd.identify(adoption(), adopters.query("demand == 0")).only_unseen == ("gain[1]",)


def test_a_check_shows_a_value_that_only_the_simulations_reach(adopters):
    calm = adopters.assign(demand=0)
    rows = bd.prior_predictive(adoption(), calm, panels=100, seed=1).to_frame("states")
    boom = rows.query("by == 'demand' and value == '1'").iloc[0]
    chain = np.array([[0.9, 0.1], [0.3, 0.7]])
    expected = np.mean([np.linalg.matrix_power(chain, k)[0, 1] for k in range(6)])
    assert (boom["observed"], boom["simulated"]) == pytest.approx((0, expected), abs=0.01)


def test_a_summary_takes_expressions(machine_fit):
    draws = machine_fit.draws()
    row = machine_fit.summary(expressions=["price / upkeep"]).loc["price / upkeep"]
    ratio = draws["price"] / draws["upkeep"]
    wanted = pd.Series({"mean": ratio.mean(), "upper": ratio.quantile(0.975)})
    assert row[wanted.index].tolist() == pytest.approx(wanted.tolist())
    assert row["identified"]


def test_a_counterfactual_keeps_the_seed_that_gives_it_again(workers):
    first = bd.counterfactual(retirement(), workers, set={"accrual": 0.2}, draws=20)
    seed = first.to_dict()["change"]["seed"]
    again = bd.counterfactual(retirement(), workers, set={"accrual": 0.2}, draws=20, seed=seed)
    assert again.seed == first.seed
    assert again.to_frame().equals(first.to_frame())


def test_a_saved_fit_gives_counterfactuals_and_is_no_model_file(fdi_fit, tmp_path, capsys):
    fdi_fit.save(file := tmp_path / "fit.nc")
    picture = tmp_path / "path.svg"
    with pytest.raises(SystemExit, match="0"):
        main(["counterfactual", str(file), "--outcome", "path", "--json", "--plot", str(picture)])
    rows = json.loads(capsys.readouterr().out)["subsidy"]["rows"]
    with pytest.warns(bd.BayesDDCWarning):
        wanted = fdi_fit.counterfactual().to_frame()["lower"].tolist()
    assert [row["lower"] for row in rows] == pytest.approx(wanted)
    assert "Path over time" in picture.read_text("utf-8")
    with pytest.raises(bd.InputError, match="looks like a saved fit"):
        bd.load_model(file)
