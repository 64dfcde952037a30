import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.analysis.counterfactuals.outcomes import applicable, outcome, over
from bayesddc.analysis.counterfactuals.scenarios import changes_of
from bayesddc.estimators.posterior import Played
from bayesddc.workers import payload
from tests import equivalent as eq
from tests import machines as toy
from tests import slow
from tests.analysis.test_entry_costs import COSTS, TWIN, free_costs, probabilities
from tests.random_models import RandomModel


def solved(price):
    return slow.solve(np.column_stack([-0.6 * toy.WEAR, np.full(4, -price)]), toy.LAWS, 0.9)


def cheaper(**keys):
    model = toy.machine()
    return bd.counterfactual(
        model, toy.panel_of(1e3 * solved(3)[0], model), set={"price": "price - 1"}, draws=0, **keys
    )


def path(policies):
    shares, rows = np.eye(4)[2], []
    for policy in policies:
        rows += [*(shares @ policy), shares @ toy.WEAR]
        shares = shares @ np.einsum("sa,sat->st", policy, toy.LAWS)
    return rows


def test_shares_path_and_value_are_the_slow_solvers():
    result = cheaper(outcomes=["shares", "value"], initial={"wear": 2}, periods=6)
    for column, (policy, _) in {"baseline": solved(3), "estimate": solved(2)}.items():
        states = np.linalg.matrix_power(np.einsum("sa,sat->st", policy, toy.LAWS), 500)[0]
        np.testing.assert_allclose(
            result.to_frame("shares")[column], [*states @ policy, *states], atol=1e-7
        )
        np.testing.assert_allclose(result.to_frame("path")[column], path([policy] * 6), atol=1e-7)
    np.testing.assert_allclose(
        result.to_frame("value")["estimate"], solved(2)[1] - solved(3)[1], atol=1e-7
    )


def test_a_temporary_change_is_foreseen_to_end():
    result, (policy, values) = (
        cheaper(lasts=2, outcomes="value", initial={"wear": 2}, periods=5),
        solved(3),
    )
    payoffs = np.column_stack([-0.6 * toy.WEAR, np.full(4, -2.0)])
    during, worth = slow.induct([payoffs] * 2, [toy.LAWS] * 2, 0.9, values)
    np.testing.assert_allclose(result.to_frame()["estimate"], during.ravel(), atol=1e-7)
    np.testing.assert_allclose(
        result.to_frame("value")["estimate"], worth - np.tile(values, 2), atol=1e-7
    )
    np.testing.assert_allclose(
        result.to_frame("path")["estimate"],
        path([during[:4], during[4:], *[policy] * 3]),
        atol=1e-7,
    )
    with pytest.raises(bd.InputError, match="temporary.*'path'"):
        cheaper(lasts=2, outcomes=["shares"])


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_every_outcomes_gradient_matches_differences(seed, temporary):
    case = RandomModel(seed)
    model, lasts = case.model(), 2 if temporary and not case.horizon else None
    keys = {
        "set": {"a": "2 * a", "p": "p / 2"},
        "discount": "0.9 * beta",
        "lasts": lasts,
        "periods": min(case.horizon or 4, 4),
    }
    [change] = changes_of(model, None, keys)
    for kind in applicable(model._primitives, change, case.theta):
        [part] = outcome(model._primitives, change, change.scenarios[0], kind).quantities.parts
        truth = slow.differences(lambda theta, part=part: part(theta)[0], case.theta)
        np.testing.assert_allclose(part(case.theta)[1], truth, atol=1e-6, rtol=1e-4)


def test_a_worker_resumes_the_baseline_after_a_temporary_change():
    model = toy.machine()
    [change] = changes_of(model, None, {"set": {"price": "price - 1"}, "lasts": 1})
    [part] = outcome(model._primitives, change, change.scenarios[0], "choices").quantities.parts
    received = payload.unpacked(payload.packed(part))
    # Today's payoff of replacing is one higher, and the future is as it was.
    odds = solved(3)[0] * [1, np.e]
    truth = odds / odds.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(received(np.array([3, 0.6]))[0], truth.ravel(), atol=1e-9)


def test_long_run_shares_of_a_large_model_are_stationary():
    states = {
        "wear": bd.State(range(400), next="min(keep * wear + step, 399)", step={0: 0.4, 1: 0.6})
    }
    model = toy.machine(states=states)
    [change] = changes_of(model, None, {"set": {"price": 4}})
    shares = outcome(model._primitives, change, change.scenarios[0], "shares")
    shares = over([shares], Played.of(np.array([[3, 0.001]]), model._primitives))[0][0, 2:]
    keep = bd.solve(model, {"price": 4, "upkeep": 0.001}).probabilities["keep"].to_numpy()
    stay = shares * keep + np.eye(400)[0] * (shares @ (1 - keep))
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(
        0.4 * stay[:-1] + 0.6 * np.roll(stay, 1)[:-1] * (np.arange(399) > 0),
        shares[:-1],
        atol=1e-12,
    )


def test_each_outcome_has_its_own_verdict():
    # A payoff that every action shares moves no choice, but doubling it changes the agent's value.
    parameters = {
        "price": "Normal(3, 5)",
        "upkeep": "Normal(0, 2)",
        "beta": 0.9,
        "rent": "Uniform(0, 2)",
    }
    model = toy.machine(
        parameters=parameters, payoffs={"keep": "rent - upkeep * wear", "replace": "rent - price"}
    )
    with pytest.warns(
        bd.BayesDDCWarning, match="payoffs by an amount that is not identified.*rent"
    ):
        result = bd.counterfactual(
            model,
            toy.panel_of(1e3 * solved(3)[0], model),
            set={"rent": "2 * rent"},
            outcomes=["shares", "value"],
            draws=0,
        )
    assert result.outcomes == {"change": {"choices": True, "shares": True, "value": False}}
    np.testing.assert_allclose(
        result.to_frame("value")[["set_lower", "set_upper"]], [[0, 20]] * 4, atol=1e-5
    )


def test_normalisations_give_each_twins_answer_within_the_bounds():
    model = free_costs()
    usual = {name: {"scrap": costs[2]} for name, costs in {"true": COSTS, "twin": TWIN}.items()}
    with pytest.warns(bd.BayesDDCWarning, match="changes the discount factor"):
        result = bd.counterfactual(
            model,
            eq.panel(model, probabilities(COSTS)),
            discount=0.7,
            normalizations=usual,
            draws=0,
        )
    rows = dict(list(result.to_frame().groupby("normalization")))
    for name, costs in {"true": COSTS, "twin": TWIN}.items():
        np.testing.assert_allclose(
            rows[name]["estimate"], probabilities(costs, beta=0.7).ravel(), atol=1e-6
        )
    truth = rows["true"]["estimate"].to_numpy()
    assert ((rows["none"]["set_lower"] < truth) & (truth < rows["none"]["set_upper"])).all()
    assert not result.identified["change"]
    assert result.plot().axes


@pytest.mark.slow
def test_a_posteriors_interval_for_the_value_is_that_of_its_draws(machine_fit):
    table = machine_fit.counterfactual(set={"price": "price - 1"}, outcomes=["value"]).to_frame(
        "value"
    )

    def gain(price, upkeep):
        values = (
            slow.solve(np.column_stack([-upkeep * toy.WEAR, np.full(4, -p)]), toy.LAWS, 0.9)[1]
            for p in (price - 1, price)
        )
        return np.subtract(*values)

    draws = [gain(*row) for row in machine_fit.draws().to_numpy()]
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=0), atol=1e-7
    )


def test_baseline_and_counterfactual_share_their_random_numbers():
    def both(**change):
        frame = bd.simulate(
            toy.machine(),
            {"price": 3, "upkeep": 0.6},
            units=4000,
            periods=4,
            initial={"wear": 2},
            counterfactual=change,
            seed=1,
        )
        return (
            rows.drop(columns="regime").reset_index(drop=True)
            for _, rows in frame.groupby("regime")
        )

    pd.testing.assert_frame_equal(*both(set={"price": "price + 0"}, lasts=2))
    before, after = (
        rows.assign(replaces=rows["action"] == "replace")
        for rows in both(set={"price": 2}, lasts=2)
    )
    first = before["period"] == 0
    assert (after["replaces"] >= before["replaces"])[first].all()
    truth = (
        cheaper(lasts=2, initial={"wear": 2}, periods=4)
        .to_frame("path")
        .query("quantity == 'action = replace'")
    )
    np.testing.assert_allclose(
        after.groupby("period")["replaces"].mean(), truth["estimate"], atol=0.025
    )


def test_shares_are_refused_where_a_change_cuts_states_off_from_one_another():
    keys = toy.description()
    keys["states"]["site"] = bd.State([0, 1], matrix=[["1 - q", "q"], ["q", "1 - q"]])
    keys["parameters"]["q"] = "Beta(1, 1)"
    model = bd.Model(**keys, counterfactuals={"cut": {"set": {"q": "max(q - 0.5, 0)"}}})
    frame = bd.simulate(model, {"price": 3, "upkeep": 0.6, "q": 0.2}, seed=1)
    assert list(bd.identify(model, frame).outcomes["cut"]) == ["choices", "value"]
    with pytest.raises(bd.ConvergenceError, match="where they start.*'path'"):
        bd.counterfactual(model, frame, outcomes=["shares"], draws=0)
