"""Factored laws give the slow solver's answers, and are chosen where LU would be costly."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.model.language.term import interpreted
from bayesddc.solvers import joint
from bayesddc.solvers.factored.solver import FactoredSolver
from bayesddc.solvers.single_agent import SingleAgentSolver
from bayesddc.solvers.solver import solver_for
from tests import slow
from tests.random_models import RandomModel

seeds = st.integers(0, 10**6)
TRUTH = {"upkeep": 1.5, "price": 2, "rate": 0.6}


def plant(n, discount=0.95, factors=3, **changes):
    """Wear that a choice resets, and some prices that wander."""
    states = {
        f"z{k}": bd.State(
            range(n), next=f"min(max(z{k} + step, 0), {n - 1})", step={-1: 0.3, 0: 0.45, 1: 0.25}
        )
        for k in range(1, factors)
    }
    step = {0: "1 - rate", 1: "rate"}
    states["wear"] = bd.State(range(n), next=f"min(keep * wear + step, {n - 1})", step=step)
    keys = {
        "actions": ["keep", "replace"],
        "discount": discount,
        "parameters": {"upkeep": "Normal(0, 3)", "price": "Normal(0, 3)", "rate": "Beta(2, 2)"},
        "states": states,
        "payoffs": {
            "keep": f"-upkeep * wear * (1 + z1 / {n}) / {n}",
            "replace": f"-price * (1 + z{factors - 1} / {n})",
        },
    }
    return bd.Model(**keys | changes)


def always_factored(monkeypatch):
    monkeypatch.setattr(joint, "FEW_STATES", 0)
    monkeypatch.setattr(joint, "FEW_MOVES", 0)
    monkeypatch.delattr(joint, "_formed")  # so that nothing can form the joint matrix


@given(seeds)
def test_random_models_have_the_slow_solvers_choices_values_and_derivatives(seed):
    case = RandomModel(seed)
    primitives = case.model()._primitives
    solver, allowed = FactoredSolver(primitives), primitives.pair_at >= 0
    solved = solver.require(case.theta)
    d_log_p, d_values = solver.jacobian(case.theta, solved)
    d_values = d_values + solver.level_gradient(case.theta, solved)[:, None]

    def truth(x):
        probabilities, values = case.truth(x)
        return np.concatenate([probabilities[allowed], values])

    ours = np.concatenate([np.exp(solved.log_p), solved.values])
    np.testing.assert_allclose(ours, truth(case.theta), atol=1e-8)
    slopes = np.hstack([d_log_p * np.exp(solved.log_p), d_values])
    np.testing.assert_allclose(
        slopes, slow.differences(truth, case.theta, 1e-6), rtol=1e-5, atol=1e-5
    )


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_the_ops_gradient_is_that_of_the_joint_solver_by_differences(seed, with_policy):
    case, theta, random = RandomModel(seed), pt.dvector(), np.random.default_rng(seed)
    joint = solver_for(primitives := case.model()._primitives)
    odds, on_v = random.uniform(0.1, 1, len(primitives.pairs)), random.normal(size=1)
    policy = joint.policy(odds / primitives.state_totals(odds)) if with_policy else np.empty(0)
    log_p, values = FactoredSolver(primitives).graph(theta, policy=policy)
    ours = interpreted([theta], pt.grad(log_p @ odds + (values * on_v).sum(), theta))(case.theta)

    def truth(x):
        solved = joint.require(x, policy)
        return solved.log_p @ odds + (solved.values * on_v).sum()

    np.testing.assert_allclose(
        ours, slow.differences(truth, case.theta, 1e-6), rtol=1e-5, atol=1e-4
    )


def test_the_choice_is_by_size_and_by_fill():
    kinds = [type(solver_for(m._primitives)) for m in (plant(5), plant(40, factors=2), plant(16))]
    assert kinds == [SingleAgentSolver, SingleAgentSolver, FactoredSolver]


def test_a_discount_factor_near_one_keeps_its_digits():
    primitives, theta = plant(9, 0.999999)._primitives, np.array([*TRUTH.values()])
    both = [
        (solved := solver.require(theta), *solver.jacobian(theta, solved))
        for solver in (FactoredSolver(primitives), solver_for(primitives))
    ]
    np.testing.assert_allclose(both[0][0].log_p, both[1][0].log_p, atol=1e-9)
    np.testing.assert_allclose(both[0][1], both[1][1], atol=1e-7)


def test_bad_primitives_are_a_failure_with_its_reason():
    solver = FactoredSolver(plant(3)._primitives)
    assert "law" in solver.solve(np.array([1, 1, 1.2])).failure
    assert np.isneginf(solver.solve(np.array([np.nan, 1, 0.5])).log_p).all()


def test_estimates_and_counterfactuals_are_the_same_without_the_joint_matrix(monkeypatch):
    frame = bd.simulate(plant(3), TRUTH, units=200, periods=10, seed=1)
    change = {"set": {"price": "price / 2"}, "outcomes": ["shares", "path", "value"], "periods": 3}

    def results():
        model = plant(3)
        return [
            bd.maximize(model, frame).to_frame(),
            bd.maximize(model, frame, method="npl").to_frame(),
            bd.counterfactual(model, frame, **change, draws=0).to_frame().select_dtypes("number"),
            [bd.identify(model, observed=True).flat_directions],
        ]

    joint = results()
    always_factored(monkeypatch)
    for ours, theirs in zip(results(), joint, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(effective draws|One chain)")
def test_a_posterior_is_the_estimate_with_its_errors(monkeypatch, tmp_path):
    frame = bd.simulate(plant(2, factors=2), TRUTH, units=2000, periods=10, seed=1)
    estimate = bd.maximize(plant(2, factors=2), frame).to_frame()
    always_factored(monkeypatch)
    fit = bd.fit(plant(2, factors=2), frame, draws=120, tune=60, chains=1, seed=1)
    gaps = (fit.summary()["mean"] - estimate["estimate"]) / estimate["standard_error"]
    assert gaps.abs().max() < 0.4
    fit.save(tmp_path / "fit.nc")
    assert bd.load_fit(tmp_path / "fit.nc").draws().equals(fit.draws())


def test_closed_classes_are_counted_without_the_joint_matrix(monkeypatch):
    always_factored(monkeypatch)
    states = plant(3).to_dict()["states"] | {"z1": bd.State(range(3), next="z1")}
    with pytest.raises(bd.InputError, match="depends on where they start"):
        bd.solve(plant(3, states=states), TRUTH).long_run()


def test_what_needs_a_vast_joint_matrix_is_refused_with_its_size_and_a_way_out(monkeypatch):
    monkeypatch.setenv("BAYESDDC_MAX_MOVES", "1e4")
    model = plant(11).with_parameters(rate=0.6)
    frame = bd.simulate(model, {"upkeep": 1.5, "price": 2}, units=50, seed=1)
    with pytest.raises(bd.ModelError, match=r"moves .* GB.*'full', 'ccp' and 'npl' need no joint"):
        bd.maximize(model, frame, method="finite-dependence")
