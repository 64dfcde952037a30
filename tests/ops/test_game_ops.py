import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayesddc as bd
from bayesddc.model.language.term import interpreted
from bayesddc.solvers.game import game_solver
from tests import slow
from tests.games import ENTRY, WAS, entry_game

FREE = {
    "beta": {"prior": "Beta(9, 3)", "over": "player"},
    "noise": "LogNormal(0, 0.2)",
    "stay": "Beta(5, 2)",
}
THETA = np.array([*ENTRY.values(), 0.8, 0.7, 0.85, 1.2, 0.7])


def rich_game(**changes):
    """Every primitive holds a free parameter."""
    boom = bd.State(
        [0, 1],
        matrix=[
            ["stay", "1 - stay"],
            ["stay / (2 + rivals(active))", "1 - stay / (2 + rivals(active))"],
        ],
    )
    return entry_game(
        "abc",
        parameters=dict.fromkeys(ENTRY, "Normal(0, 5)") | FREE,
        states={"boom": boom, "was": WAS},
        **{"discount": "beta[player]", "scale": "noise * (1 + was / 4)"} | changes,
    )


@pytest.mark.parametrize("settled", [True, False])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"discount": "beta[a]", "shocks": "probit"},
        {"ends": ["out"], "allowed": {"out": "boom == 0 or rivals(was) > 0"}},
        {"horizon": 3, "terminal": "size * was - rivals(was)"},
    ],
)
def test_gradients_match_differences(changes, settled):
    solver, random = game_solver(rich_game(**changes)._primitives), np.random.default_rng(0)
    solver = game_solver(solver.on(THETA, solved := solver.require(THETA)))
    policy = np.empty(0) if settled else solver.policy(np.exp(solver.require(1.1 * THETA).log_p))
    theta, weights, at = pt.dvector(), random.normal(size=len(solved.log_p)), 0.97 * THETA
    total = solver.graph(theta, policy=policy).log_p @ weights
    gradient = interpreted([theta], pt.grad(total, theta))(at)
    slopes = slow.differences(lambda x: solver.require(x, policy).log_p, at)
    assert gradient == pytest.approx(slopes @ weights, abs=1e-4)
    d_log_p, d_values = solver.jacobian(at, solver.require(at, policy))
    assert d_log_p == pytest.approx(slopes, abs=1e-5)
    assert d_values == pytest.approx(
        slow.differences(lambda x: solver.require(x, policy).values, at), abs=1e-5
    )


def test_the_compiled_op_has_the_gradient_of_an_unstable_equilibrium_and_rejects_a_fold():
    solver, at = game_solver(bd.example("duopoly")._primitives), np.array([1.2, -2.4, -0.2])
    start = solver.policy(
        np.ravel([[1 - p, p] for p in (0.61, 0.31, 0.83, 0.61, 0.53, 0.84, 0.3, 0.58)])
    )
    solver, theta = game_solver(solver.on(at, solver.near(solver.numbers(at), start))), pt.dvector()
    total = solver.graph(theta).log_p[1]
    function = pytensor.function([theta], [total, pt.grad(total, theta)], mode="NUMBA")
    assert np.exp(function(at)[0]) == pytest.approx(0.6153, abs=1e-4)
    assert function(at)[1] == pytest.approx(
        slow.differences(lambda x: solver.require(x).log_p[1], at, 1e-6), rel=1e-4
    )
    assert function(np.array([1.2, -0.9, -0.2]))[0] == -np.inf
