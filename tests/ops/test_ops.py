import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from bayesddc._compat import numba as internals
from bayesddc.kernels import jit
from bayesddc.model.language.term import interpreted
from bayesddc.ops import base, bellman
from bayesddc.ops.latent import LongRunShares
from bayesddc.ops.regroup import Regroup, regroup
from bayesddc.solvers.solver import solver_for
from tests import machines, slow
from tests.machines import machine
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
    compat = Path(shutil.copy(internals.__file__, tmp_path))
    assert jit.source_hash(copy, compat) == jit.SOURCE_HASH
    assert f"{base.CACHE_VERSION:032x}".startswith(jit.SOURCE_HASH)
    hashes = {jit.SOURCE_HASH}
    for file in (copy / "shocks.py", compat):
        file.write_text(file.read_text("utf-8") + "\n", "utf-8")
        hashes.add(jit.source_hash(copy, compat))
    assert len(hashes) == 3

    class Doubling(Op):
        __props__ = ()

        def perform(self, node, inputs, outputs):
            outputs[0][0] = 2 * inputs[0]

    keys = {None}
    for version in (base.CACHE_VERSION, base.CACHE_VERSION + 2):
        monkeypatch.setattr(base, "CACHE_VERSION", version)
        base.compiled_form(Doubling)(lambda op: lambda x: 2 * x)
        keys.add(numba_funcify_and_cache_key(Doubling())[1])
    assert len(keys) == 3


WITHOUT_INTERNALS = """
import warnings
import numpy as np, pytensor, pytensor.tensor as pt
from pytensor.link.numba.dispatch import basic
del basic.register_funcify_default_op_cache_key
from bayesddc.solvers.solver import solver_for
from tests.machines import machine
solver, theta = solver_for(machine()._primitives), pt.dvector()
total = solver.graph(theta).log_p.sum()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    gradient = pytensor.function([theta], pt.grad(total, theta), mode="NUMBA")
assert any("object mode" in str(one.message) for one in caught)
print(*gradient(np.array([3.0, 0.6])))
"""


def test_without_pytensors_internals_the_ops_run_through_perform():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", WITHOUT_INTERNALS]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    solver = solver_for(machine()._primitives)
    truth = slow.differences(lambda x: solver.solve(x).log_p.sum(), [3.0, 0.6])
    np.testing.assert_allclose(np.array(done.stdout.split(), float), truth, rtol=1e-6)


def test_a_kernel_whose_address_cannot_be_had_is_called_directly(monkeypatch):
    def moved(kernel):
        raise AttributeError("library")

    monkeypatch.setattr(internals, "_by_address", moved)
    flows = pt.dvector()
    shares = LongRunShares(1, 2)(np.arange(4), flows)[0]
    function = pytensor.function([flows], shares, mode="NUMBA")
    assert function([0.9, 0.1, 0.3, 0.7]) == pytest.approx([0.75, 0.25])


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
