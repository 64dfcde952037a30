import numpy as np
import pytest

import bayesddc as bd
from bayesddc.estimators.full import Full
from bayesddc.inference.samplers.density import compile_density
from bayesddc.likelihood.posterior_model import Likelihood
from bayesddc.model.language.term import INTERPRETED
from tests import slow
from tests.random_models import RandomModel


def two_random_laws():
    model = bd.Model(
        actions=["keep", "replace"],
        discount=0.9,
        parameters={"k": "Normal(0, 2)", "rho": "Normal(0, 1)", "power": "Normal(1, 0.1)"},
        states={
            "age": bd.State(range(4), next="min(keep * age + step, 3)", step={0: 0.3, 1: 0.7}),
            "c": bd.State([-1, 0, 1], common=True, normal={"mean": "rho * c", "sd": 0.5}),
        },
        payoffs={"keep": "-(k * age) ** power", "replace": "-2 - k * c"},
    )
    return model, np.array([1, 0.6, 0.8])


@pytest.mark.parametrize(
    ("model", "theta"), [two_random_laws(), (RandomModel(3).model(), RandomModel(3).theta)]
)
def test_the_compiled_density_is_the_pymc_models_own_with_the_right_gradient(model, theta):
    frame = bd.simulate(model, dict(zip(model.free_parameters, theta, strict=True)), seed=1)
    criterion, _, _ = Full().prepare(model._primitives, bd.read_panel(frame, model), True)
    graph = Likelihood(criterion, theta, ()).pymc_model()
    density = compile_density(graph, criterion.admissible)
    values = [graph.rvs_to_values[graph[name]] for name in model.free_parameters]
    point = {}
    for name, value, number in zip(model.free_parameters, values, theta, strict=True):
        transform = graph.rvs_to_transforms[graph[name]]
        inputs = graph[name].owner.inputs
        point[value.name] = (
            transform.forward(number, *inputs).eval(mode=INTERPRETED) if transform else number
        )
    at = theta.copy()
    value, gradient, _ = density(at)
    assert value == pytest.approx(graph.compile_logp(jacobian=False, mode=INTERPRETED)(point))
    np.testing.assert_allclose(
        gradient, slow.differences(lambda x: density(x)[0], theta, 1e-6), rtol=1e-5
    )
    np.testing.assert_array_equal(at, theta)
