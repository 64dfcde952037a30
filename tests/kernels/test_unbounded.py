import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from bayesddc.inference.samplers.coordinates import conditional_normal, sequential_limits
from bayesddc.kernels import unbounded
from bayesddc.model.parameters.polytope import Polytope
from tests import slow


def random_map(seed):
    random = np.random.default_rng(seed)
    n, count = random.integers(1, 5), random.integers(0, 7)
    rows = random.normal(size=(count, n)) * (random.random((count, n)) < 0.7)
    polytope = Polytope(rows, random.uniform(0.3, 2, count))
    root = random.normal(size=(n, n)) / 2 + np.eye(n)
    normal = conditional_normal(np.zeros(n), root @ root.T + 0.1 * np.eye(n))
    tables, z = (normal, sequential_limits(polytope)), random.normal(size=n)
    # Far beyond a corner the map is flat to rounding, and differences measure nothing.
    assume(unbounded.forward(z, *tables)[1] > -15)
    return polytope, tables, z


@given(st.integers(0, 10**6))
def test_the_map_stays_in_the_polytope_and_reports_its_own_jacobian(seed):
    polytope, tables, z = random_map(seed)
    x, log_jacobian, _ = unbounded.forward(z, *tables)
    assert (polytope.slack(x) > 0).all()
    jacobian = slow.differences(lambda at: unbounded.forward(at, *tables)[0], z, 1e-6)
    constant = np.log(tables[0][:, -1]).sum()
    np.testing.assert_allclose(log_jacobian + constant, np.linalg.slogdet(jacobian)[1], atol=1e-4)


@given(st.integers(0, 10**6))
def test_the_maps_gradient_agrees_with_differences(seed):
    _, tables, z = random_map(seed)
    weights = np.arange(1.0, len(z) + 1)

    def function(at):
        x, log_jacobian, _ = unbounded.forward(at, *tables)
        return weights @ x + log_jacobian

    ours = unbounded.backward(weights, unbounded.forward(z, *tables)[2], *tables)
    np.testing.assert_allclose(ours, slow.differences(function, z, 1e-6), atol=1e-5)


def test_the_map_covers_the_whole_volume_of_an_ordered_cube():
    rows = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]])
    limits = sequential_limits(Polytope(rows, np.array([0.0, 0, 0, 1])))
    normal = conditional_normal(np.array([0.25, 0.5, 0.75]), 0.04 * np.eye(3))
    grid = np.arange(-14, 14.01, 0.7)
    points = np.stack(np.meshgrid(grid, grid, grid), axis=-1).reshape(-1, 3)
    total = sum(np.exp(unbounded.forward(z, normal, limits)[1]) for z in points)
    np.testing.assert_allclose(total * (0.7 * 0.2) ** 3, 1 / 6, rtol=1e-3)
