import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from bayesddc.kernels import jit
from bayesddc.model.language.term import interpreted
from bayesddc.ops import bellman
from bayesddc.ops.regroup import Regroup, regroup
from bayesddc.solvers.solver import solver_for
from tests import machines, slow
from tests.random_models import RandomModel


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_gradients_in_random_models_are_the_slow_solvers(seed):
    case, theta = RandomModel(seed), pt.dvector()
    primitives = case.model()._primitives
    log_p = solver_for(primitives).graph(theta).log_p
    random = np.random.default_rng(seed)
    on_p, on_v = (
        random.normal(size=len(primitives.pairs)),
        random.normal(size=primitives.space.size),
    )
    total = pt.exp(log_p) @ on_p + log_p.owner.outputs[1] @ on_v

    def truth(x):
        probabilities, values = case.truth(x)
        return probabilities[primitives.pair_at >= 0] @ on_p + values @ on_v

    ours = interpreted([theta], pt.grad(total, theta))(case.theta)
    np.testing.assert_allclose(
        ours, slow.differences(truth, case.theta, 1e-6), rtol=1e-5, atol=1e-5
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_gradient_of_a_policys_valuation_agrees_with_differences(seed):
    case, theta = RandomModel(seed), pt.dvector()
    primitives, random = case.model()._primitives, np.random.default_rng(seed)
    solver, odds = solver_for(primitives), random.uniform(0.1, 1, len(primitives.pairs))
    policy = solver.policy(odds / primitives.state_totals(odds))
    log_p = solver.graph(theta, policy=policy).log_p
    assert isinstance(log_p.owner.op, bellman.PolicyValuation)
    ours = interpreted([theta], pt.grad(log_p @ odds, theta))(case.theta)
    truth = slow.differences(
        lambda x: solver.solve(x, policy=policy).log_p @ odds, case.theta, 1e-6
    )
    np.testing.assert_allclose(ours, truth, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("horizon", "given_policy"), [(None, False), (None, True), (3, False)])
def test_each_op_compiles_without_object_mode_and_pickles(horizon, given_policy):
    solver, theta = solver_for(machines.machine(horizon=horizon)._primitives), pt.dvector()
    policy = solver.policy(np.full(8, 0.5)) if given_policy else np.empty(0)
    total = solver.graph(theta, policy=policy).log_p.sum()
    at = np.array([3, 0.6])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        function = pytensor.function([theta], pt.grad(total, theta), mode="NUMBA")
        ours = pickle.loads(pickle.dumps(function))(at)
    truth = slow.differences(lambda x: solver.solve(x, policy=policy).log_p.sum(), at)
    np.testing.assert_allclose(ours, truth, rtol=1e-6)


def test_the_cache_key_changes_with_any_kernels_source(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(jit.__file__).parent, tmp_path / "kernels")
    assert jit.source_hash(copy) == jit.SOURCE_HASH
    assert f"{bellman.CACHE_VERSION:032x}".startswith(jit.SOURCE_HASH)
    (copy / "shocks.py").write_text((copy / "shocks.py").read_text("utf-8") + "\n", "utf-8")
    assert jit.source_hash(copy) != jit.SOURCE_HASH
    _, before = numba_funcify_and_cache_key(bellman.BellmanFixedPoint())
    monkeypatch.setattr(bellman, "CACHE_VERSION", bellman.CACHE_VERSION + 1)
    assert numba_funcify_and_cache_key(bellman.BellmanFixedPoint())[1] not in (None, before)


def test_regrouping_is_a_matrix_product_whose_sum_needs_only_the_totals():
    random, x = np.random.default_rng(0), pt.dvector()
    matrix, at = random.poisson(0.7, (6, 4)) * 1.0, random.normal(size=4)
    by_unit = regroup(scipy.sparse.csr_array(matrix), x)
    both = pytensor.function([x], [by_unit, pt.grad((by_unit**2).sum(), x)], mode="NUMBA")(at)
    np.testing.assert_allclose(both[0], matrix @ at)
    np.testing.assert_allclose(both[1], slow.differences(lambda v: ((matrix @ v) ** 2).sum(), at))
    total = pytensor.function([x], by_unit.sum(), mode="NUMBA")
    assert total(at) == pytest.approx((matrix @ at).sum())
    assert not any(isinstance(node.op, Regroup) for node in total.maker.fgraph.apply_nodes)
