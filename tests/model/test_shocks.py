"""The families of shocks, and one that is defined here and has no compiled code."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.optimize import minimize

import bayesddc as bd
from bayesddc.model.language.term import interpreted
from bayesddc.model.shocks import FAMILIES, PairLayout, Shocks
from bayesddc.solvers.solver import solver_for
from bayesddc.solvers.static import static_graph
from tests import slow

WIDTH = 2.0


class Wide(Shocks):
    """Logit shocks of twice the usual scale."""

    name = "wide"

    def log_probabilities(self, layout, indices):
        z = (indices - layout.maxima(indices)[layout.states]) / WIDTH
        return z - np.log(layout.row_totals(np.exp(z)))

    def log_p_changes(self, layout, indices, changes):
        p = np.exp(self.log_probabilities(layout, indices))
        return (changes - layout.row_totals(p * changes)) / WIDTH

    def index_gradient(self, layout, indices, by_log_p):
        p = np.exp(self.log_probabilities(layout, indices))
        return (by_log_p - p * layout.row_totals(by_log_p)) / WIDTH

    def invert(self, layout, probabilities):
        return WIDTH * np.log(probabilities / probabilities[layout.first_pair])

    def shortfalls(self, layout, probabilities):
        with np.errstate(divide="ignore"):
            return -WIDTH * np.log(probabilities)

    def shortfall_gradient(self, layout, probabilities, by_shortfalls):
        return -WIDTH * by_shortfalls / np.where(probabilities > 0, probabilities, np.inf)

    def draw(self, layout, rng):
        return WIDTH * rng.gumbel(-np.euler_gamma, size=len(layout.states))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "wide", Wide)


def machine(**changes):
    keys = {
        "actions": ["keep", "replace"],
        "discount": 0.9,
        "shocks": "wide",
        "parameters": {"price": "Normal(3, 2)", "upkeep": "Normal(1, 1)"},
        "states": {"wear": bd.State(range(4), next="min(wear * keep + 1, 3)")},
        "payoffs": {"keep": "-upkeep * wear", "replace": "-price"},
    }
    return bd.Model(**keys | changes)


def truth(theta):
    """P and V by the slow solver."""
    wear = np.arange(4)
    laws = np.stack([np.eye(4)[np.minimum(wear + 1, 3)], np.eye(4)[[1, 1, 1, 1]]], axis=1)
    payoffs = np.column_stack([-theta[1] * wear, np.full(4, -theta[0])])
    return slow.solve(payoffs, laws, 0.9, WIDTH)


@pytest.mark.parametrize("name", ["logit", "probit", "wide"])
def test_a_family_agrees_with_its_own_draws_and_with_differences(name):
    shocks, rng = FAMILIES[name](), np.random.default_rng(0)
    layout, indices = PairLayout(np.array([0, 2, 3, 5])), np.array([0, 0.7, 0, 0, -1.1])
    probabilities = np.exp(shocks.log_probabilities(layout, indices))

    drawn = shocks.draw(PairLayout(np.arange(0, 800_001, 2)), rng).reshape(-1, 2)
    for state, pairs in [(0, [0, 1]), (2, [3, 4])]:
        totals = indices[pairs] + drawn
        chosen = totals.argmax(axis=1)
        assert probabilities[pairs[1]] == pytest.approx(chosen.mean(), abs=0.004)
        assert shocks.expected_shock(layout, probabilities)[state] == pytest.approx(
            drawn[np.arange(len(drawn)), chosen].mean(), abs=0.015
        )
        assert shocks.shortfalls(layout, probabilities)[pairs] == pytest.approx(
            totals.max(axis=1).mean() - indices[pairs], abs=0.015
        )
    assert probabilities[2] == 1
    assert shocks.invert(layout, probabilities) == pytest.approx(indices)
    table = np.array([probabilities[[0, 2, 3]], [probabilities[1], 0, probabilities[4]]])
    assert shocks.expected_shock_of_table(table) == pytest.approx(
        shocks.expected_shock(layout, probabilities)
    )

    jacobian = slow.differences(lambda z: shocks.log_probabilities(layout, z), indices)
    weights = rng.normal(size=5)
    assert shocks.log_p_changes(layout, indices, np.eye(5)) == pytest.approx(jacobian, abs=1e-8)
    assert shocks.index_gradient(layout, indices, weights) == pytest.approx(
        jacobian @ weights, abs=1e-8
    )
    two, inside = PairLayout(np.array([0, 2, 4])), probabilities[[0, 1, 3, 4]]
    assert shocks.shortfall_gradient(two, inside, weights[:4]) == pytest.approx(
        slow.differences(lambda p: shocks.shortfalls(two, p) @ weights[:4], inside, 1e-6)
    )


def test_a_new_family_is_solved_with_its_own_formulas():
    found = bd.solve(machine(), {"price": 3, "upkeep": 0.6})
    probabilities, values = truth([3, 0.6])
    np.testing.assert_allclose(found.probabilities, probabilities, atol=1e-9)
    np.testing.assert_allclose(found.values, values, atol=1e-8)


def test_a_new_family_is_estimated_and_has_a_gradient_in_pymc():
    model = machine()
    frame = bd.simulate(model, {"price": 3, "upkeep": 0.6}, units=200, periods=10, seed=1)
    counts = np.zeros((4, 2))
    np.add.at(counts, (frame["wear"], 1 * (frame["action"] == "replace")), 1)

    def log_likelihood(theta):
        return (counts * np.log(truth(theta)[0])).sum()

    best = minimize(lambda theta: -log_likelihood(theta), [3, 0.6], method="Nelder-Mead", tol=1e-8)
    assert list(bd.maximize(model, frame).estimates.values()) == pytest.approx(best.x, abs=1e-4)

    with pm.Model() as own:
        theta = pm.Flat("theta", shape=2)
        bd.DynamicChoice("y", model, frame, price=theta[0], upkeep=theta[1])
    at, (point,), total = np.array([2.5, 0.4]), own.value_vars, own.logp()
    value, gradient = interpreted([point], [total, pt.grad(total, point)])(at)
    assert value == pytest.approx(log_likelihood(at))
    assert gradient == pytest.approx(slow.differences(log_likelihood, at), rel=1e-6)


def test_a_new_family_values_a_given_policy():
    solver = solver_for(machine()._primitives)
    probabilities, values = truth([3, 0.6])
    solved = solver.require(np.array([3, 0.6]), solver.policy(probabilities.ravel()))
    np.testing.assert_allclose(solved.values, values, atol=1e-8)


def test_a_family_without_compiled_code_is_refused_in_a_game():
    with pytest.raises(bd.ModelError, match="shocks: Wide shocks are for a single agent"):
        bd.Model(**bd.example("duopoly").to_dict() | {"shocks": "wide"})


def test_an_unknown_family_gets_the_list_of_those_that_exist():
    with pytest.raises(bd.ModelError, match="must be 'logit', 'probit' or 'wide', not 'probt'"):
        machine(shocks="probt")


SHAPES = {
    "no state": {"states": {}, "payoffs": {"keep": "-upkeep", "replace": "-price"}},
    "no future": {"ends": ["keep", "replace"]},
    "a horizon": {"horizon": 3, "terminal": "-upkeep * wear"},
    "an end": {"ends": ["replace"], "allowed": {"keep": "wear < 3"}},
    "factors by type": {
        "types": {"count": 2, "weights": [0.5, 0.5]},
        "discount": "0.5 + 0.4 * type + upkeep / 100",
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_new_family_serves_single_agents_of_every_shape(shape):
    keys = {"parameters": {"price": "Normal(3, 2)", "upkeep": "Uniform(0, 2)"}} | SHAPES[shape]
    ours = solver_for(machine(**keys)._primitives)
    compiled = solver_for(machine(**keys, shocks="logit", scale=WIDTH)._primitives)
    at, theta = ours.primitives.parameters.centre, pt.dvector()

    def truth(x):
        solved = compiled.require(x)
        return np.concatenate([solved.log_p, solved.values])

    solved = ours.require(at)
    d_log_p, d_values = ours.jacobian(at, solved)
    d_values = d_values + ours.level_gradient(at, solved)[:, None]
    jacobian = slow.differences(truth, at)
    np.testing.assert_allclose(np.concatenate([solved.log_p, solved.values]), truth(at), atol=1e-8)
    np.testing.assert_allclose(np.hstack([d_log_p, d_values]), jacobian, atol=1e-6)
    weights = np.random.default_rng(0).normal(size=jacobian.shape[1])
    gradient = pt.grad(pt.concatenate(list(ours.graph(theta))) @ weights, theta)
    np.testing.assert_allclose(interpreted([theta], gradient)(at), jacobian @ weights, atol=1e-6)


def test_a_static_choice_uses_a_new_familys_own_formulas():
    layout, indices, at = PairLayout(np.array([0, 2, 5])), pt.dvector(), np.arange(5.0) ** 2 / 4

    def truth(z):
        return np.log([slow.choose(q[None], WIDTH)[0][0, 1] for q in (z[:2], z[2:])]).sum()

    total = static_graph(Wide(), layout, indices)[[1, 3]].sum()
    value, gradient = interpreted([indices], [total, pt.grad(total, indices)])(at)
    assert value == pytest.approx(truth(at))
    assert gradient == pytest.approx(slow.differences(truth, at))
