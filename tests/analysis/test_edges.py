"""Sets that reach a degenerate edge, and quantities with poles and kinks."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import bayesddc as bd
from tests import machines as toy
from tests import slow

INF = np.inf


def seen(probabilities, model, states=4):
    rows = [(s, a, 1000 * p) for (s, a), p in np.ndenumerate(probabilities[:states])]
    return bd.read_panel(pd.DataFrame(rows, columns=["wear", "action", "n"]), model, weight="n")


def test_with_a_free_scale_the_set_is_a_ray_on_which_ratios_are_points():
    parameters = toy.description()["parameters"] | {"s": "HalfNormal(2)"}
    model = toy.machine(scale="s", parameters=parameters)
    ratios = ["upkeep / price", "price / s", "1 / s"]
    result = bd.bounds(
        model, seen(toy.probabilities(3, 0.6), model), expressions=ratios, draws=20, seed=1
    )
    found = [result.set[name] for name in ["price", *ratios]]
    np.testing.assert_allclose(found, [(0, INF), (0.2, 0.2), (3, 3), (0, INF)], atol=1e-5)
    assert 0.15 < result.region[ratios[0]][0] < 0.2 < result.region[ratios[0]][1] < 0.25
    assert result.region["price"] == pytest.approx((0, INF), abs=1e-4)


def test_poles_are_unbounded_and_kinks_are_tops():
    parameters = {"a": "Uniform(0, 3)", "b": "Uniform(0, 3)", "upkeep": 0.6, "beta": 0.9}
    model = toy.machine(
        parameters=parameters, payoffs={"keep": "-upkeep * wear", "replace": "-a - b"}
    )
    truth = {
        "log(a)": (-INF, np.log(3)),
        "a / b": (0, INF),
        "sqrt(a)": (0, np.sqrt(3)),
        "max(a, b)": (1.5, 3),
    }
    found = bd.bounds(
        model, seen(toy.probabilities(3, 0.6), model), expressions=list(truth), draws=0
    ).set
    np.testing.assert_allclose([found[name] for name in truth], list(truth.values()), atol=1e-3)


def test_with_no_restriction_an_unseen_states_choices_can_be_anything():
    costs = {"prior": "Normal(0, 3)", "over": "wear", "fixed": {0: 0}}
    parameters = {"price": "Normal(3, 5)", "cost": costs, "beta": 0.9}
    model = toy.machine(parameters=parameters, payoffs={"keep": "-cost[wear]", "replace": "-price"})
    table = bd.bounds(model, seen(toy.probabilities(3, 0.6), model, 3), draws=0).unseen()
    np.testing.assert_allclose(table[["set_lower", "set_upper"]], [[0, 1], [0, 1]], atol=1e-6)


def test_a_plateau_at_a_deviation_of_zero_does_not_hide_the_bound():
    def replacing(upkeep, rho, sd):
        laws = np.stack([slow.tauchen(toy.WEAR, 1 + r * toy.WEAR, sd) for r in (rho, 0)], axis=1)
        return slow.solve(np.column_stack([-upkeep * toy.WEAR, np.full(4, -2)]), laws, 0.9)[0]

    def upkeep_at(sd):
        return scipy.optimize.brentq(lambda k: (replacing(k, 1, sd) - truth)[1, 1], 0.1, 2)

    truth = replacing(0.6, 0.6, 0.8)
    law = bd.State(range(4), normal={"mean": "1 + keep * rho * wear", "sd": "sd"})
    parameters = toy.description()["parameters"] | {"rho": "Uniform(0, 1)", "sd": "HalfNormal(1)"}
    model = toy.machine(parameters=parameters, states={"wear": law})
    with pytest.warns(bd.BayesDDCWarning, match="no move"):
        found = bd.bounds(model, seen(truth, model, 2), draws=0).set["upkeep"]
    least = scipy.optimize.minimize_scalar(upkeep_at, bounds=(0.3, 1)).fun
    assert found[0] == pytest.approx(least, abs=1e-5)


def test_a_set_that_outruns_the_digits_is_an_error_and_not_a_number():
    priors = {"upkeep": "HalfNormal(3)", "power": "HalfNormal(2)"}
    payoffs = {"keep": "-upkeep * (wear + 1) ** power", "replace": "-price"}
    model = toy.machine(parameters=toy.description()["parameters"] | priors, payoffs=payoffs)
    truth = slow.solve(
        np.column_stack([-0.4 * (toy.WEAR + 1) ** 1.2, np.full(4, -2.5)]), toy.LAWS, 0.9
    )[0]
    with pytest.raises(bd.ConvergenceError, match="did not converge"):
        bd.bounds(model, seen(truth, model, 2), draws=0)
