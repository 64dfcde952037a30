"""Arcidiacono and Miller's theorems, each on two models that no data could tell apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesddc as bd
from tests import equivalent as eq
from tests import machines as toy
from tests import slow
from tests.random_models import RandomModel

RATES = [[[0.1, 0.3], [0.6, 0.9]], [[0.15, 0.5], [0.7, 0.8]], [[0.2, 0.4], [0.5, 0.95]]] * 2


def fixed(case):
    model = case.model()
    return model.with_parameters(dict(zip(model.free_parameters, case.theta, strict=True)))


@given(st.integers(0, 10**6))
def test_any_normalisation_gives_back_the_choices(seed):
    case = RandomModel(seed)
    model, probabilities = fixed(case), case.truth(case.theta)[0]
    if probabilities[probabilities > 0].min() < 1e-9 or (
        case.probit and (probabilities == 1).sum() > case.forbidden * 50
    ):
        return
    last = model.actions[-1]
    first = bd.payoffs(model, eq.panel(model, probabilities), action=last, value="k - z", draws=0)
    second = first.renormalize(f"where(k > 0, 'a0', '{last}')", 0.5)
    for result in (first, second):
        np.testing.assert_allclose(
            bd.solve(result.to_model()).probabilities, probabilities, atol=1e-8
        )
    chosen = second.to_frame().query("action == 'a0' and k > 0")
    np.testing.assert_allclose(chosen["estimate"], 0.5, atol=1e-9)


@pytest.mark.parametrize("probit", [False, True])
def test_the_true_normalisation_gives_the_true_payoffs_and_another_its_twins(probit):
    random = np.random.default_rng(0)
    truth, law = random.normal(size=(6, 2)), eq.laws(2)
    twin = eq.shaped(truth, law, 0.9, random.normal(size=6))
    probabilities = slow.solve(truth, law, 0.9, 1.5, probit)[0]
    np.testing.assert_allclose(slow.solve(twin, law, 0.9, 1.5, probit)[0], probabilities)
    assert np.abs(twin - truth).min() > 0.01
    for payoffs in (truth, twin):
        known = {"known": {"value": payoffs[:, 1], "over": "last, z"}}
        model = eq.recording(
            2, ["0", "0"], scale=1.5, shocks="probit" if probit else "logit", parameters=known
        )
        found = bd.payoffs(
            model, eq.panel(model, probabilities), action="a1", value="known[last, z]", draws=0
        )
        np.testing.assert_allclose(found.to_frame()["estimate"], payoffs.ravel(), atol=1e-9)


def test_a_payoffs_interval_is_the_beta_posterior_of_its_log_odds():
    from scipy.special import logit
    from scipy.stats import beta

    model = toy.machine().with_parameters(beta=0)
    found = bd.payoffs(model, toy.panel_of([[30, 10]] * 4, model), draws=4000, seed=1)
    row = found.to_frame().query("action == 'replace'").iloc[0]
    assert row[["lower", "upper"]].tolist() == pytest.approx(
        logit(beta.ppf([0.025, 0.975], 10, 30)), abs=0.05
    )
    assert found.idata["posterior"]["value"].shape == (1, 4000, 8)


def test_a_free_law_comes_from_the_moves_and_its_error_reaches_the_payoffs():
    states = {
        "wear": bd.State(range(4), next="min(keep * wear + step, 3)", step={0: "1 - p", 1: "p"})
    }
    model = toy.machine(
        states=states, parameters={"price": 3, "upkeep": 0.6, "beta": 0.9, "p": "Beta(1, 1)"}
    )
    frame = bd.simulate(model, {"p": 0.6}, units=400, periods=20, seed=1)
    frame["next"] = frame.groupby("unit")["wear"].shift(-1)
    start = frame["wear"] * (frame["action"] == "keep")
    p = (frame["next"] - start)[start < 3].mean()
    frame = frame.drop(columns="next")
    free, known = (
        bd.payoffs(m, frame, action="replace", draws=50, seed=1)
        for m in (model, model.with_parameters(p=p))
    )
    np.testing.assert_allclose(free.to_frame()["estimate"], known.to_frame()["estimate"], atol=1e-6)
    assert np.abs(free.to_frame()["upper"] - known.to_frame()["upper"]).max() > 1e-3


def test_with_a_renewal_action_a_short_panel_gives_all_but_its_last_period():
    model = toy.machine(horizon=8).with_parameters(price=3, upkeep=0.6)
    payoffs = np.column_stack([-0.6 * toy.WEAR, np.full(4, -3.0)])
    for later in (0 * toy.WEAR, -5 * toy.WEAR):
        probabilities = slow.induct([payoffs] * 4, [toy.LAWS] * 4, 0.9, later)[0]
        data = eq.panel(model, np.vstack([probabilities, 0 * probabilities]))
        with pytest.warns(bd.BayesDDCWarning, match="never show t = 4.*short_panel"):
            table = bd.payoffs(model, data, action="replace", value=-3, draws=0).to_frame()
        # With no wear, both actions lead to the same future, so that state needs nothing later.
        truth = [*np.tile(payoffs.ravel(), 3), *payoffs[0]]
        np.testing.assert_allclose(table["estimate"], truth, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "counts", "words"),
    [
        ({"beta": "Beta(9, 1)"}, [[5, 5]] * 4, "discount factor is known.*least-squares"),
        ({}, [[0, 0], [5, 5], [5, 5], [5, 5]], "never show wear = 0.*bounds"),
        ({}, [[0, 5], [5, 5], [5, 5], [5, 5]], "no probability is zero.*'auto'"),
    ],
)
def test_a_broken_assumption_is_named_with_the_tool_that_applies(changes, counts, words):
    model = toy.machine().with_parameters(changes)
    with pytest.raises(bd.InputError, match=words):
        bd.payoffs(model, toy.panel_of(counts, model), action="keep", draws=0)


def degrees(model, **keys):
    return bd.short_panel(model, **keys).to_frame()


def test_a_short_panel_leaves_one_later_value_open_for_each_state_but_one():
    truth = np.array([[[0, -0.3], [0, 0.4]]] * 2)
    probabilities, law = eq.smoker(truth, [0, -2], RATES[:2])
    # Another value of later illness, with the payoffs of smoking moved to make up for it.
    twin, gap = truth.copy(), np.array([0, 3.0])
    for t in (1, 0):
        twin[t, :, 1] -= 0.9 * (law[t, :, 1] - law[t, :, 0]) @ gap
        gap = 0.9 * law[t, :, 0] @ gap
    np.testing.assert_allclose(eq.smoker(twin, [0, 1], RATES[:2])[0], probabilities)
    assert np.abs(twin - truth)[..., 1].min() > 0.1
    table = degrees(eq.smoker_model(RATES, parameters={"a": "Normal(0, 1)"}), periods=2)
    assert table.loc["nothing"].tolist() == [1, 0, 3]


def test_stable_payoffs_restore_the_true_normalisation_only_if_the_laws_change():
    changing, steady = (
        degrees(eq.smoker_model(rates), periods=3) for rates in (RATES, RATES[:1] * 6)
    )
    assert changing.loc["stable payoffs"].tolist() == [0, 3, 0]
    assert steady.loc["stable payoffs", "degree_true"] == 1
    # With steady laws, the twin of stable payoffs is stable too.
    truth, potential = np.array([[0, -0.3], [-1, -0.6]]), np.array([0, 2.0])
    probabilities, law = eq.smoker([truth] * 3, [0, -2], RATES[:1] * 3)
    twin = eq.shaped(truth, law[0], 0.9, potential)
    np.testing.assert_allclose(
        eq.smoker([twin] * 3, potential - [0, 2], RATES[:1] * 3)[0], probabilities
    )


def test_the_model_cut_short_recovers_stable_payoffs_whatever_comes_later():
    priors = dict.fromkeys(["taste", "illness", "relief"], "Normal(0, 3)")
    model = eq.smoker_model(
        RATES, ["-illness * ill", "taste + (relief - illness) * ill"], parameters=priors
    )
    short = bd.short_panel(model, periods=3).to_model()
    for later in (-2, 4):
        probabilities = eq.smoker([[[0, -0.3], [-1, -0.9]]] * 3, [0, later], RATES[:3])[0]
        found = bd.maximize(short, eq.panel(short, probabilities)).estimates
        assert list(found.values()) == pytest.approx([-0.3, 1, 0.4, later], abs=1e-4)


def test_an_excluded_state_restores_the_payoffs_from_one_period():
    random = np.random.default_rng(1)
    law = random.dirichlet(np.ones(2), size=(3, 2, 2))
    rows = [
        [
            " + ".join(
                f"a{a} * where(news, {law[a, 1, x, y]}, {law[a, 0, x, y]})" for a in range(3)
            )
            for y in (0, 1)
        ]
        for x in (0, 1)
    ]
    states = {
        "x": bd.State([0, 1], matrix=rows),
        "news": bd.State([0, 1], matrix=[[0.7, 0.3], [0.4, 0.6]]),
    }
    model = bd.Model(
        actions=["a0", "a1", "a2"],
        discount=0.9,
        horizon=5,
        states=states,
        payoffs=dict.fromkeys(["a0", "a1", "a2"], "0"),
    )
    table = degrees(model, periods=1, exclude="news")
    assert table["degree_normalized"][:2].tolist() == [2, 0]


def test_a_temporary_tax_is_the_same_in_both_twins_and_a_temporary_cure_is_not():
    def after(payoffs, later, rates=RATES[:2], tax=0):
        return eq.smoker(payoffs - np.array([[[0, 0]], [[0, tax]]]), later, rates)[0]

    truth = np.array([[[0, -0.3], [-1, -0.6]]] * 2)
    law = eq.smoker(truth, [0, -2], RATES[:2])[1]
    potential, cured = np.array([0, 2.0]), [[[0.1, 0.3], [0.2, 0.2]], RATES[1]]
    twin = np.array([eq.shaped(truth[t], law[t], 0.9, potential) for t in (0, 1)])
    twins = [(truth, [0, -2]), (twin, [0, 0])]
    np.testing.assert_allclose(*(after(*one, tax=0.5) for one in twins))
    assert np.abs(np.subtract(*(after(*one, cured) for one in twins))).max() > 0.05
    free = {name: {"prior": "Uniform(-5, 5)", "over": "t, ill"} for name in "uv"}
    model = eq.smoker_model(
        RATES[:2],
        ["u[t, ill]", "v[t, ill]"],
        parameters=free | {"w": "Uniform(-5, 5)"},
        terminal="w * ill",
    )
    data = eq.panel(model, after(*twins[0]))
    taxed = bd.counterfactual(model, data, payoffs={"smoke": "v[t, ill] - 0.5 * t"}, draws=0)
    np.testing.assert_allclose(
        taxed.to_frame()["estimate"], after(*twins[1], tax=0.5).ravel(), atol=1e-6
    )
    with pytest.warns(bd.BayesDDCWarning, match="changes the law of 'ill'"):
        table = bd.counterfactual(
            model,
            data,
            states={"ill": {"matrix": eq.smoker_model(cured).to_dict()["states"]["ill"]["matrix"]}},
            draws=0,
        ).to_frame()
    for one in twins:
        assert (
            np.abs(after(*one, cured).ravel() - table["set_lower"] / 2 - table["set_upper"] / 2)
            <= (table["set_upper"] - table["set_lower"]) / 2 + 1e-6
        ).all()


def test_periods_before_the_sample_are_not_counted_as_identified():
    assert (
        degrees(eq.smoker_model(RATES), observed="3 <= t <= 4").loc["nothing", "periods_identified"]
        == 0
    )
