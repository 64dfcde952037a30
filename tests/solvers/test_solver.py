import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.kernels.pattern import DENSE, SPARSE
from bayesddc.solvers.solver import solver_for
from tests import machines, slow
from tests.random_models import RandomModel

seeds = st.integers(0, 10**6)


@given(seeds)
def test_random_models_agree_with_the_slow_solver(seed):
    case = RandomModel(seed)
    model = case.model()
    solution = bd.solve(model, dict(zip(model.free_parameters, case.theta, strict=True)))
    probabilities, values = case.truth(case.theta)
    np.testing.assert_allclose(solution.probabilities, probabilities, atol=1e-9)
    np.testing.assert_allclose(solution.values, values, atol=1e-8)


@given(seeds)
def test_random_models_have_the_slow_solvers_derivatives(seed):
    case = RandomModel(seed)
    primitives = case.model()._primitives
    solver = solver_for(primitives)
    solved = solver.solve(case.theta)
    ours = solver.jacobian(case.theta, solved)[0] * np.exp(solved.log_p)
    truth = slow.differences(lambda x: case.truth(x)[0][primitives.pair_at >= 0], case.theta, 1e-6)
    np.testing.assert_allclose(ours, truth, atol=2e-6)


@given(seeds)
def test_the_optimal_policy_is_its_own_best_response(seed):
    case = RandomModel(seed)
    primitives = case.model()._primitives
    solver, probabilities = (
        solver_for(primitives),
        case.truth(case.theta)[0][primitives.pair_at >= 0],
    )
    response = solver.solve(case.theta, policy=solver.policy(probabilities))
    np.testing.assert_allclose(np.exp(response.log_p), probabilities, atol=1e-9)


@given(seeds)
def test_the_best_response_to_any_policy_is_the_slow_solvers(seed):
    policy = np.random.default_rng(seed).dirichlet([1, 1], size=4)
    solver = solver_for(machines.machine()._primitives)
    response = solver.solve(np.array([3, 0.6]), policy=solver.policy(policy.ravel()))
    payoffs = np.column_stack([-0.6 * machines.WEAR, np.full(4, -3)])
    truth = slow.best_response(payoffs, machines.LAWS, 0.9, policy)
    np.testing.assert_allclose(np.exp(response.log_p), truth.ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("n", "reach", "method"), [(60, 60, DENSE), (400, 2, SPARSE), (120, 3, None)]
)
def test_scattered_laws_are_solved_by_either_factorisation(n, reach, method):
    random = np.random.default_rng(n)
    laws = np.zeros((n, 2, n))
    for s, a in np.ndindex(n, 2):
        laws[s, a, random.choice(n, reach, replace=False)] = random.dirichlet(np.ones(reach))
    laws[:, 1] = laws[:, 0]
    laws[::7, 1] = laws[0, 0]
    payoffs = random.normal(size=(n, 2))
    matrices = {"a": scipy.sparse.csr_matrix(laws[:, 0]), "b": laws[:, 1]}
    model = bd.Model(
        actions=["a", "b"],
        discount=0.99,
        states={"s": bd.State(range(n), matrix=matrices)},
        payoffs={"a": payoffs[:, 0], "b": payoffs[:, 1]},
    )
    assert method in (None, solver_for(model._primitives).pattern.method)
    truth = slow.solve(payoffs, laws, 0.99)[0]
    np.testing.assert_allclose(bd.solve(model).probabilities, truth, atol=1e-10)


@pytest.mark.parametrize(
    ("beta", "truth"),
    [(0.9999, {0: 0.000058, 40: 0.014369, 89: 0.090032}), (0.999999, {40: 0.014460, 89: 0.090329})],
)
def test_the_bus_model_keeps_its_digits_as_the_discount_factor_nears_one(beta, truth):
    solution = bd.solve(bd.example("bus"), {"RC": 9.7558, "theta": 2.6276, "beta": beta})
    found = solution.probabilities["replace"][list(truth)].to_dict()
    assert found == pytest.approx(truth, abs=1e-6)


def test_shocks_have_mean_zero_so_values_carry_no_euler_constant():
    model = bd.Model(actions=["a", "b"], discount=0.5, payoffs={"a": 0, "b": 0})
    assert bd.solve(model).values.item() == pytest.approx(2 * np.log(2))


def test_a_probit_tail_keeps_its_logarithm():
    from scipy.special import log_ndtr

    model = bd.Model(actions=["a", "b"], discount=0, shocks="probit", payoffs={"a": 0, "b": 45})
    solved = solver_for(model._primitives).solve(np.empty(0))
    assert solved.log_p[0] == pytest.approx(log_ndtr(-45.0), rel=1e-13)


def test_a_failed_solve_has_no_probability_and_says_why():
    model = machines.machine(payoffs={"keep": "-log(upkeep) * wear", "replace": "-price"})
    solved = solver_for(model._primitives).solve(np.array([3, -1.0]))
    assert solved.failure == "a payoff was not finite"
    assert np.isneginf(solved.log_p).all()
