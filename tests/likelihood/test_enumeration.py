"""Mixtures and the forward filter against a sum over every path."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.analysis.latent.hidden_states import smoothed
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.evidence.blocks import Prediction
from bayesddc.likelihood.pooling.pool import pool
from bayesddc.model.language.term import INTERPRETED
from tests import slow
from tests.unseen import Tiny, tiny_panel

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.errors.BayesDDCWarning")
STARTS = st.sampled_from(["given", "ergodic", "conditional"])
MODELS = st.builds(Tiny, st.integers(1, 2), st.booleans(), STARTS, *[st.booleans()] * 4)


def read(tiny, frame):
    model = tiny.model()
    return model, bd.read_panel(
        frame.sample(frac=1, random_state=0), model, unit="unit", time="period"
    )


@given(MODELS, st.integers(0, 1000))
def test_the_likelihood_and_its_gradient_are_those_of_every_path(tiny, seed):
    model, panel = read(tiny, frame := tiny_panel(seed))
    criterion = Criterion.exact(model._primitives, pool(panel._rows, model._primitives))
    x = np.array(list(tiny.values.values()))
    assert criterion.value(x) == pytest.approx(tiny.log_likelihood(frame, tiny.values), rel=1e-9)
    assert criterion.gradient(x) == pytest.approx(slow.differences(criterion.value, x), abs=1e-6)


@given(MODELS, st.integers(0, 1000))
def test_memberships_and_smoothed_states_are_those_of_every_path(tiny, seed):
    model, panel = read(tiny, frame := tiny_panel(seed))
    criterion = Criterion.exact(model._primitives, pool(panel._rows, model._primitives))
    x, rows = np.array(list(tiny.values.values())), panel._rows
    histories, solved = criterion.pooling, criterion.solve(x)
    shares = histories.filtered(criterion.logs(x, solved)).shares[histories.history]
    for k, unit in enumerate(rows.units):
        types, paths, probabilities = map(
            np.array,
            zip(*tiny.paths(frame[frame["unit"] == int(unit)], tiny.values)[0], strict=True),
        )
        assert shares[k] == pytest.approx(np.bincount(types, probabilities) / probabilities.sum())
        if tiny.hidden:
            own = smoothed(histories, Prediction(x, solved.log_p, solved.values), rows)[
                rows.unit == k
            ]
            assert own[np.argsort(rows.time[rows.unit == k]), 1] == pytest.approx(
                probabilities @ paths / probabilities.sum()
            )


@pytest.mark.parametrize(
    "tiny",
    [
        Tiny(2, False, "conditional", False, True, True, True),
        Tiny(2, True, "ergodic", True, True, False, False),
        Tiny(1, True, "given", False, False, False, False),
    ],
)
@pytest.mark.parametrize("mode", [INTERPRETED, None])
def test_the_ops_give_the_same_value_and_gradient(tiny, mode):
    model, panel = read(tiny, frame := tiny_panel(1))
    with pm.Model() as own:
        flat = {name: pm.Flat(name) for name in tiny.values}
        choices = bd.DynamicChoice("choices", model, panel, **flat)
    value = own.logp([choices])
    function = own.compile_fn(
        [value, pm.pytensorf.gradient(value, own.value_vars)], mode=mode, inputs=own.value_vars
    )
    value, gradient = function(tiny.values)

    def truth(x):
        return tiny.log_likelihood(frame, dict(zip(tiny.values, x, strict=True)))

    x = np.array(list(tiny.values.values()))
    assert value == pytest.approx(truth(x))
    assert gradient == pytest.approx(slow.differences(truth, x), abs=1e-5)


def test_types_in_a_game_each_play_their_own_equilibrium():
    from tests.games import ENTRY, PROFIT, entry_arrays, entry_game

    model = entry_game(
        types={"count": 2, "weights": [0.25, 0.75], "initial": "ergodic"},
        discount="0.9 - 0.4 * type",
        payoffs={"out": 0, "active": f"{PROFIT} + type - (1 - was) * entry_cost"},
    )
    frame = bd.simulate(model, ENTRY, units=20, periods=3, seed=1)
    state = 4 * frame["boom"] + 2 * frame["was[a]"] + frame["was[b]"]
    actions, each = [1 * (frame[f"action[{who}]"] == "active") for who in "ab"], []
    for k, weight in enumerate([0.25, 0.75]):
        arrays = entry_arrays(**ENTRY | {"base": ENTRY["base"] + k})
        p = arrays.equilibrium(beta=0.9 - 0.4 * k)
        chain = np.einsum("sa,sb,sabt->st", *p, arrays.laws.reshape(8, 2, 2, 8))
        chosen = (p[0, state, actions[0]] * p[1, state, actions[1]]).reshape(20, 3).prod(axis=1)
        each.append(weight * np.linalg.matrix_power(chain, 500)[0, state[::3]] * chosen)
    found = bd.maximize(model.with_parameters(ENTRY), frame)
    assert found.log_likelihood == pytest.approx(np.log(np.sum(each, axis=0)).sum())
