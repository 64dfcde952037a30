"""Komarova, Sanches, Silva and Srisuma's closed forms."""

import numpy as np
import pytest

import bayesddc as bd
from tests import equivalent as eq
from tests import machines as toy
from tests import slow

COSTS = np.array([[0, 1.5, 2.5], [-0.4, 0, 1.2], [-0.9, -0.2, 0]])  # from, and to
Z = np.arange(3.0)


def probabilities(costs, beta=0.9, profits=None):
    profits = np.outer(Z - 0.8, [0, 0.5, 0.9]) if profits is None else profits
    return slow.solve((profits - costs[:, None]).reshape(9, 3), eq.laws(3), beta)[0]


def costs_of(observed, **keys):
    model = eq.recording(3, ["0"] * 3, discount="beta", parameters={"beta": "Uniform(0, 1)"})
    table = bd.switching_costs(model, eq.panel(model, observed), draws=0, **keys).to_frame()
    assert (table.groupby(["cost", "from", "to"])["estimate"].std() < 1e-9).all()
    return table.groupby(["cost", "from", "to"])["estimate"].mean()


def test_sunk_costs_are_the_same_in_twins_whose_switching_costs_differ():
    worth = np.array([0, 1.0, -0.5])
    twin = COSTS + worth - worth[:, None]
    profits = np.outer(Z - 0.8, [0, 0.5, 0.9]) + 0.1 * worth
    np.testing.assert_allclose(probabilities(twin, profits=profits), probabilities(COSTS))
    for costs in (COSTS, twin):
        sunk = (costs + costs.T)[np.triu_indices(3, 1)]
        np.testing.assert_allclose(costs_of(probabilities(COSTS))["sunk"], sunk)
        known = {"a0": f"where(last == 1, {costs[1, 0]}, {costs[2, 0]})"}
        each = costs_of(probabilities(COSTS), known=known)["switch"]
        np.testing.assert_allclose(each, costs[[0, 0, 1, 2], [1, 2, 2, 1]])


@pytest.mark.parametrize("beta", [0, 0.5, 0.99])
def test_symmetric_costs_need_neither_the_discount_factor_nor_the_profits(beta):
    costs, profits = (COSTS + COSTS.T) / 2, np.random.default_rng(0).normal(size=(3, 3))
    found = costs_of(probabilities(costs, beta, profits), symmetric=True)["switch"]
    np.testing.assert_allclose(found, costs[~np.eye(3, dtype=bool)])


def test_a_model_that_breaks_an_assumption_is_refused():
    with pytest.raises(bd.InputError, match="records the last action.*payoffs"):
        bd.switching_costs(toy.machine(), toy.panel_of([[5, 5]] * 4, toy.machine()))
    with pytest.raises(bd.InputError, match="'last' cannot move the other states"):
        bd.switching_costs(lingering(), None)


def lingering():
    rows = [["0.3 + 0.3 * last", "0.4 - 0.3 * last", 0.3]] * 3
    return eq.recording(2, ["0", "z - 1 - (1 - last)"], z=rows)


def test_the_data_reject_a_last_action_that_moves_the_other_states():
    model = eq.recording(2, ["0", "z - 1 - (1 - last)"])
    frames = [bd.simulate(one, units=300, periods=6, seed=1) for one in (model, lingering())]
    assert bd.switching_costs(model, frames[0], draws=0).test["p_value"] > 0.05
    with pytest.warns(bd.BayesDDCWarning, match="rules out|data reject that"):
        assert bd.switching_costs(model, frames[1], draws=0).test["p_value"] < 0.01


def parametric(profit):
    priors = dict.fromkeys(["margin", "upkeep"], "Normal(0, 3)")
    cost = {"prior": "Normal(0, 3)", "over": "last"}
    payoffs = ["0", *(f"{k} * ({profit}) - to{k}[last]" for k in (1, 2))]
    costs = {f"to{k}": cost | {"fixed": {k: 0}} for k in (1, 2)}
    return eq.recording(3, payoffs, parameters=priors | costs)


def test_method_b_keeps_the_switching_costs_where_the_profits_are_wrong_and_the_test_sees_it():
    costs = COSTS * [0, 1, 1]
    model = parametric("margin * z - upkeep")
    straight, bent = (np.outer(z, [0, 1, 2]) for z in (0.5 * Z - 0.4, np.array([-1, 1.5, 0])))
    truth = costs[[0, 2, 0, 1], [1, 1, 2, 2]]
    right = bd.switching_costs(
        model, eq.panel(model, probabilities(costs, profits=straight)), draws=0, seed=1
    )
    both = right.compare_methods(40)
    for estimate in (both.a, both.b):
        assert list(estimate.estimates.values()) == pytest.approx([0.5, 0.4, *truth])
    assert both.wald["p_value"] > 0.99
    wrong = bd.switching_costs(
        model, eq.panel(model, probabilities(costs, profits=bent), 1e5), draws=0, seed=1
    )
    with pytest.warns(bd.BayesDDCWarning, match="switching costs differ"):
        both = wrong.compare_methods(40)
    assert list(both.b.estimates.values())[2:] == pytest.approx(truth)
    assert np.abs(np.array(list(both.a.estimates.values())[2:]) - truth).max() > 0.01
