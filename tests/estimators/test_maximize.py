import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.model.parameters.polytope import Polytope
from tests import machines as toy
from tests import slow
from tests.machines import machine, panel_of

COUNTS = np.array([[40, 3], [45, 9], [25, 12], [10, 14]])
EXPECTED = 1000 * toy.probabilities(3, 0.6)


def log_likelihood(x):
    return (COUNTS * np.log(toy.probabilities(*x))).sum()


@pytest.mark.parametrize("method", ["full", "npl", "constrained"])
def test_rusts_table_nine(bus, method):
    estimate = bd.maximize(*bus, method=method)
    assert estimate.estimates == pytest.approx({"RC": 9.7558, "theta": 2.6276}, abs=1e-4)
    assert estimate.log_likelihood == pytest.approx(-300.2503, abs=1e-4)


def test_rusts_myopic_model(bus):
    estimate = bd.maximize(bus[0].with_parameters(beta=0), bus[1])
    assert estimate.estimates == pytest.approx({"RC": 7.3056, "theta": 70.2771}, abs=1e-3)
    assert estimate.log_likelihood == pytest.approx(-306.6411, abs=1e-4)


@pytest.mark.parametrize(("degree", "theta"), [(1, 2.63), (2, 1.31), (3, 2.43)])
def test_a_logit_first_stage_moves_the_bus_estimate_with_its_degree(bus, degree, theta):
    with pytest.warns(bd.BayesDDCWarning, match="extrapolates"):
        estimate = bd.maximize(*bus, method="ccp", first_stage="logit", degree=degree)
    assert estimate.estimates["theta"] == pytest.approx(theta, abs=0.02)


def test_careers(public_data):
    estimate = bd.maximize(bd.example("careers"))
    truth = {
        "level[school]": 0.7836,
        "returns[white]": 0.3222,
        "college": -0.7954,
        "inertia": 1.6545,
    }
    assert {name: estimate.estimates[name] for name in truth} == pytest.approx(truth, abs=1e-4)
    assert estimate.log_likelihood == pytest.approx(-11918.2556, abs=1e-3)


def test_fdi_where_a_restriction_binds():
    with pytest.warns(bd.BayesDDCWarning, match=r"edge.*increasing\(profit\)"):
        estimate = bd.maximize(bd.example("fdi"))
    truth = [63.7744, -3.8147, 1.9426, 1.9426, 1.0865]
    assert list(estimate.estimates.values()) == pytest.approx(truth, abs=1e-4)
    assert estimate.log_likelihood == pytest.approx(-5317.5092, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ccp"},
        {"method": "ccp", "first_stage": "frequency"},
        {"method": "npl", "first_stage": "logit"},
    ],
)
def test_expected_counts_give_back_the_truth(options):
    estimate = bd.maximize(machine(), panel_of(EXPECTED, machine()), **options)
    assert estimate.estimates == pytest.approx({"price": 3, "upkeep": 0.6}, abs=1e-5)


def test_one_step_from_frequencies_is_the_hotz_miller_pseudo_likelihood():
    policy = COUNTS / COUNTS.sum(axis=1, keepdims=True)

    def loss(x):
        payoffs = np.column_stack([-x[1] * toy.WEAR, np.full(4, -x[0])])
        return -(COUNTS * np.log(slow.best_response(payoffs, toy.LAWS, 0.9, policy))).sum()

    truth = scipy.optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-9).x
    for options in ({"method": "ccp"}, {"method": "npl", "steps": 1}):
        estimate = bd.maximize(
            machine(), panel_of(COUNTS, machine()), first_stage="frequency", **options
        )
        assert list(estimate.estimates.values()) == pytest.approx(truth, abs=1e-6)


def test_standard_errors_come_from_the_observed_information():
    estimate = bd.maximize(machine(), panel_of(COUNTS, machine()))
    at = list(estimate.estimates.values())
    hessian = slow.differences(lambda x: slow.differences(log_likelihood, x, 1e-4), at, 1e-3)
    truth = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert list(estimate.standard_errors.values()) == pytest.approx(truth, rel=1e-4)


@settings(max_examples=15)
@given(st.integers(-8, 8), st.integers(-8, 8), st.sampled_from([0, 10_000]))
def test_the_parameters_units_and_the_payoffs_level_do_not_matter(one, other, level):
    model = machine(
        payoffs={
            "keep": f"{level} - 1e{one} * upkeep * wear",
            "replace": f"{level} - 1e{other} * price",
        }
    )
    found = bd.maximize(model, panel_of(EXPECTED, model)).estimates
    assert (found["price"] * 10.0**other, found["upkeep"] * 10.0**one) == pytest.approx(
        (3, 0.6), rel=1e-5
    )


@pytest.mark.parametrize(
    ("restriction", "slack"),
    [
        ("price + 2 * upkeep <= 3", lambda x: 3 - x[0] - 2 * x[1]),
        ("price ** 2 + upkeep ** 2 <= 4", lambda x: 4 - x @ x),
        ("price * upkeep >= 3", lambda x: x[0] * x[1] - 3),
    ],
)
def test_a_binding_restriction_gives_scipys_constrained_maximum(restriction, slack):
    model, constraint = machine(restrictions=[restriction]), {"type": "ineq", "fun": slack}
    truth = scipy.optimize.minimize(
        lambda x: -log_likelihood(x), [2, 1], constraints=constraint, tol=1e-11
    )
    with pytest.warns(bd.BayesDDCWarning, match="edge"):
        estimate = bd.maximize(model, panel_of(COUNTS, model))
    assert list(estimate.estimates.values()) == pytest.approx(truth.x, abs=1e-4)
    assert estimate.binding == (restriction,)


@given(st.integers(0, 10**6))
def test_the_nearest_point_of_a_polytope_is_scipys(seed):
    random = np.random.default_rng(seed)
    polytope, x = Polytope(random.normal(size=(6, 3)), random.random(6)), 3 * random.normal(size=3)
    constraint = {"type": "ineq", "fun": polytope.slack}
    truth = scipy.optimize.minimize(
        lambda y: (y - x) @ (y - x), 0 * x, constraints=constraint, tol=1e-12
    )
    np.testing.assert_allclose(polytope.nearest(x), truth.x, atol=1e-5)


@pytest.mark.parametrize(
    ("keep", "replace", "named"),
    [
        ("-upkeep * wear", "extra - price", "price, extra"),
        ("extra - upkeep * wear", "extra - price", "extra"),
    ],
)
def test_a_flat_direction_is_named_and_has_no_standard_error(keep, replace, named):
    parameters = toy.description()["parameters"] | {"extra": "Normal(0, 1)"}
    model = machine(parameters=parameters, payoffs={"keep": keep, "replace": replace})
    with pytest.warns(bd.BayesDDCWarning, match=f"do not identify {named}:"):
        estimate = bd.maximize(model, panel_of(EXPECTED, model))
    assert estimate.estimates["upkeep"] == pytest.approx(0.6)
    assert [
        name for name, error in estimate.standard_errors.items() if np.isnan(error)
    ] == named.split(", ")


def test_perfectly_predicted_choices_have_no_maximum_and_it_is_said():
    with pytest.warns(bd.BayesDDCWarning, match="no maximum"):
        estimate = bd.maximize(machine(), panel_of([[9, 0], [9, 0], [0, 9], [0, 9]], machine()))
    assert np.isnan(list(estimate.standard_errors.values())).all()


def weather(common):
    """Choices that say nothing about the law, so that its estimate is a plain frequency."""
    return bd.Model(
        actions=["a", "b"],
        discount=0.9,
        parameters={"p": "Beta(1, 1)"},
        states={"z": bd.State([0, 1], matrix=[["1 - p", "p"], ["p", "1 - p"]], common=common)},
        payoffs={"a": 0, "b": 0},
    )


@pytest.mark.parametrize(("common", "moves"), [(False, 9), (True, 3)])
def test_moves_count_for_each_unit_or_once_a_period_and_never_across_a_gap(common, moves):
    path = {1: 0, 2: 0, 3: 0, 4: 1, 6: 0}
    rows = [(unit, year, z, "a") for unit in "xyz" for year, z in path.items()]
    estimate = bd.maximize(
        weather(common), pd.DataFrame(rows, columns=["unit", "period", "z", "action"])
    )
    assert estimate.estimates["p"] == pytest.approx(1 / 3)
    truth = 15 * np.log(0.5) + moves * (np.log(1 / 3) + 2 * np.log(2 / 3)) / 3
    assert estimate.log_likelihood == pytest.approx(truth)


def test_a_probability_that_is_never_seen_is_estimated_at_its_edge():
    frame = pd.DataFrame({"unit": 1, "period": range(9), "z": 0, "action": "a"})
    with pytest.warns(bd.BayesDDCWarning, match="edge.*p >= 0"):
        assert bd.maximize(weather(False), frame).estimates["p"] == pytest.approx(0, abs=1e-9)


def test_units_that_disagree_on_a_common_state_are_refused():
    frame = pd.DataFrame({"unit": [1, 2], "period": 5, "z": [0, 1], "action": "a"})
    with pytest.raises(bd.DataError, match="period 5"):
        bd.read_panel(frame, weather(True))


def test_an_option_that_the_method_would_ignore_is_refused(machines):
    with pytest.raises(bd.InputError, match="'steps' is for the method 'npl'"):
        bd.maximize(*machines, steps=2)


@pytest.mark.parametrize(
    "payoff", ["-(upkeep * wear) ** power", lambda upkeep, wear, power: -upkeep * wear**power]
)
def test_a_free_exponent_is_estimated_though_the_state_can_be_zero(payoff):
    parameters = {
        "price": "Normal(3, 5)",
        "upkeep": "HalfNormal(1)",
        "power": "LogNormal(0, 0.5)",
        "beta": 0.9,
    }
    model = machine(parameters=parameters, payoffs={"keep": payoff, "replace": "-price"})
    found = bd.maximize(model, panel_of(EXPECTED, model)).estimates
    assert found == pytest.approx({"price": 3, "upkeep": 0.6, "power": 1}, abs=1e-4)
