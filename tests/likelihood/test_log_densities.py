"""What the samplers are given has the slow solver's value and gradient. Nothing here samples."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy.special import expit, logsumexp, softmax
from scipy.stats import norm

import bayesddc as bd
from tests import machines as toy
from tests import slow
from tests.games import ENTRY, entry_arrays, entry_game, population
from tests.unseen import TRUTH, habits

COUNTS = np.array([[40, 3], [45, 9], [25, 12], [10, 14]])
NODES = np.linspace(-8, 8, 41)


def log_density(model, panel, shapes, **options):
    """The log-density under flat priors, with its gradient in the variables that ``shapes`` names.

    The function takes their entries as one vector, and then any latent variable of the likelihood.
    """
    with pm.Model() as own:
        flat = {name: pm.Flat(name, shape=shape) for name, shape in shapes.items()}
        bd.DynamicChoice("choices", model, panel, **flat, **options)
    value, variables = own.logp(), own.value_vars
    outputs = [value, *pytensor.grad(value, variables[: len(shapes)])]
    function = pytensor.function(variables, outputs, mode="FAST_COMPILE")
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def evaluate(x, *latent):
        parts = map(np.reshape, np.split(x, ends[:-1]), shapes.values())
        value, *gradient = function(*parts, *latent)
        return float(value), np.hstack(gradient)

    return evaluate


def without_residuals(density, x, states):
    """The log-density and its gradient at x, with one residual for each state integrated out."""
    grid = np.stack(np.meshgrid(*[NODES] * states), axis=-1).reshape(-1, states, 1)
    values, gradients = map(np.array, zip(*(density(x, z) for z in grid), strict=True))
    return logsumexp(values) + states * np.log(NODES[1] - NODES[0]), softmax(values) @ gradients


def assert_matches(found, truth, x):
    value, gradient = found
    assert value == pytest.approx(truth(x), rel=1e-7)
    assert gradient == pytest.approx(slow.differences(truth, x), rel=1e-5, abs=1e-5)


def test_a_single_agents_likelihood_with_a_free_discount_factor():
    model = toy.machine().with_parameters(beta="Beta(9, 1)")
    density = log_density(
        model, toy.panel_of(COUNTS, model), dict.fromkeys(model.free_parameters, ())
    )
    x = np.array([2.5, 0.4, 0.8])
    assert_matches(density(x), lambda x: (COUNTS * np.log(toy.probabilities(*x))).sum(), x)


def test_the_pseudo_likelihood_at_the_frequencies():
    model, policy = toy.machine(), COUNTS / COUNTS.sum(axis=1, keepdims=True)
    density = log_density(
        model,
        toy.panel_of(COUNTS, model),
        {"price": (), "upkeep": ()},
        method="ccp",
        first_stage="frequency",
    )

    def truth(x):
        payoffs = np.column_stack([-x[1] * toy.WEAR, np.full(4, -x[0])])
        return (COUNTS * np.log(slow.best_response(payoffs, toy.LAWS, 0.9, policy))).sum()

    x = np.array([2.5, 0.4])
    assert_matches(density(x), truth, x)


def test_a_games_likelihood():
    model, played = entry_game(), entry_arrays(**ENTRY).equilibrium()
    density = log_density(model, population(model, played, 500), dict.fromkeys(ENTRY, ()))
    x = np.array([-0.2, 0.7, 1.2, 1.4])
    assert_matches(
        density(x), lambda x: 500 * (played * np.log(entry_arrays(*x).equilibrium())).sum(), x
    )


def with_each_type(frame, x):
    """By type and unit, the log-probability of being that type and of the unit's history."""
    was = frame["was"].to_numpy().reshape(-1, 5)
    bought = 1 * (frame["action"] == "buy").to_numpy().reshape(-1, 5)
    laws, logs = np.tile(np.eye(2), (2, 1, 1)), []
    for share, base in zip([0.6, 0.4], x[:2], strict=True):
        p = slow.solve(np.array([[0, base - x[2]], [0, base]]), laws, 0.9)[0]
        first = np.linalg.matrix_power(p, 200)[0, was[:, 0]]
        logs.append(np.log(share * first) + np.log(p[was, bought]).sum(axis=1))
    return np.array(logs)


def test_types_summed_out_and_types_as_variables():
    frame = bd.simulate(habits(), TRUTH, units=40, periods=5, seed=1)
    model, shapes = habits().with_parameters(share=[0.6, 0.4]), {"base": (2,), "cost": ()}
    x = np.array([-0.5, 0.7, 1.0])
    summed = log_density(model, frame, shapes)
    assert_matches(summed(x), lambda x: logsumexp(with_each_type(frame, x), axis=0).sum(), x)

    types = np.random.default_rng(0).integers(2, size=40)
    given = log_density(model, frame, shapes, types="gibbs")
    assert_matches(given(x, types), lambda x: with_each_type(frame, x)[types, range(40)].sum(), x)


def test_constrained_is_a_random_effect_on_the_log_odds_with_the_tolerance_as_its_deviation():
    model = bd.Model(
        actions=["no", "yes"],
        discount=0,
        parameters={"taste": "Normal(0, 1)"},
        payoffs={"no": 0, "yes": "taste"},
    )
    frame = pd.DataFrame({"action": ["no"] * 15 + ["yes"] * 5})
    density = log_density(model, frame, {"taste": (), "tolerance": ()}, method="constrained")

    def truth(x):
        z = np.linspace(-8, 8, 801)
        yes = expit(x[0] + x[1] * z)
        return np.log(np.trapezoid(yes**5 * (1 - yes) ** 15 * norm.pdf(z), z))

    x = np.array([0.3, 0.7])
    assert_matches(without_residuals(density, x, states=1), truth, x)


def test_constrained_gives_each_type_a_random_effect_of_its_own():
    model = bd.Model(
        actions=["no", "yes"],
        discount=0,
        parameters={"taste": "Normal(0, 1)"},
        types={"count": 2, "weights": [0.5, 0.5]},
        payoffs={"no": 0, "yes": "taste + 2 * type"},
    )
    yeses = np.array([0, 1, 3, 4, 4])
    rows = [(unit, t, int(t < count)) for unit, count in enumerate(yeses) for t in range(4)]
    frame = pd.DataFrame(rows, columns=["unit", "period", "action"])
    density = log_density(model, frame, {"taste": ()}, method="constrained", tolerance=0.4)

    def truth(x):
        first, second = np.meshgrid(NODES, NODES)
        yes = expit(np.array([x[0] + 0.4 * first, x[0] + 2 + 0.4 * second]))
        units = [(yes**count * (1 - yes) ** (4 - count)).mean(axis=0) for count in yeses]
        integrand = np.prod(units, axis=0) * norm.pdf(first) * norm.pdf(second)
        return np.log(np.trapezoid(np.trapezoid(integrand, NODES), NODES))

    x = np.array([-0.6])
    assert_matches(without_residuals(density, x, states=2), truth, x)
