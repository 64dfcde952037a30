import numpy as np
import pytest

import bayesddc as bd
from tests import equivalent as eq
from tests import machines as toy
from tests import slow

Z = np.arange(3.0)
PRIORS = dict.fromkeys(["margin", "fixed", "entry", "scrap"], "Normal(0, 3)")


def entry(**keys):
    payoffs = ["last * scrap", "margin * z - fixed - (1 - last) * entry"]
    return eq.recording(
        2, payoffs, **{"discount": "beta", "parameters": PRIORS | {"beta": "Uniform(0, 1)"}} | keys
    )


def probabilities(beta=0.8, scrap=1.0, entry=3.0, fixed=0.7, probit=False):
    payoffs = eq.entry_payoffs(entry + 0 * Z, fixed + 0 * Z, scrap + 0 * Z, 0.8 * Z)
    return slow.solve(payoffs, eq.laws(2), beta, probit=probit)[0]


def estimate(model, observed, **keys):
    return bd.maximize(
        model,
        eq.panel(model, observed),
        **{"method": "least-squares", "first_stage": "frequency", "draws": 0} | keys,
    )


@pytest.mark.parametrize("probit", [False, True])
def test_the_discount_factor_is_the_same_under_every_normalisation_and_under_none(probit):
    observed, model = probabilities(probit=probit), entry(shocks="probit" if probit else "logit")
    np.testing.assert_allclose(probabilities(scrap=0, entry=2, fixed=0.9, probit=probit), observed)
    for scrap, truth in ((1, [0.8, 0.7, 3, 0.8]), (0, [0.8, 0.9, 2, 0.8])):
        found = estimate(model.with_parameters(scrap=scrap), observed)
        assert list(found.estimates.values()) == pytest.approx(truth, abs=1e-6)
    with pytest.warns(bd.BayesDDCWarning, match="do not identify fixed, entry, scrap:"):
        found = estimate(model, observed)
    assert found.estimates["beta"] == pytest.approx(0.8, abs=1e-6)
    assert set(found.profile.to_frame()["rank"]) == {3}


def test_the_profile_is_a_regression_at_each_discount_factor():
    observed, law = probabilities(), eq.laws(2)
    curve = estimate(entry().with_parameters(scrap=0), observed).profile.to_frame()[::40]
    features = np.column_stack([np.tile(Z, 2), -np.ones(6), np.repeat([-1, 0], 3)])
    for beta, length in zip(curve["discount"], curve["criterion"], strict=True):
        ahead = (
            beta
            * (law[:, 1] - law[:, 0])
            @ np.linalg.inv(np.eye(6) - beta * np.einsum("sa,sat->st", observed, law))
        )
        target = np.log(observed[:, 1] / observed[:, 0]) + ahead @ (
            observed * np.log(observed)
        ).sum(axis=1)
        residual = np.linalg.lstsq(features + ahead @ (observed[:, 1:] * features), target)[1]
        assert length == pytest.approx(np.sqrt(residual[0]), abs=1e-8)


def test_payoffs_that_are_too_free_give_a_flat_profile():
    free = {"u": {"prior": "Normal(0, 3)", "over": "last, z"}, "beta": "Uniform(0, 1)"}
    with pytest.warns(bd.BayesDDCWarning, match="do not identify.*beta"):
        found = estimate(
            eq.recording(2, ["0", "u[last, z]"], discount="beta", parameters=free), probabilities()
        )
    assert found.profile.flat
    assert not found.profile.sufficient_condition["holds"]


def test_two_discount_factors_that_fit_exactly_are_both_reported():
    model = entry(
        discount="0.8 - 2 * (b - 0.3) * (b - 0.7) - 0.0",
        parameters=PRIORS | {"scrap": 1, "b": "Uniform(0, 1)"},
    )
    with pytest.warns(bd.BayesDDCWarning, match="Several discount factors"):
        found = estimate(model, probabilities())
    assert sorted(found.profile.minimizers()["b"][:2]) == pytest.approx([0.3, 0.7], abs=1e-6)


def test_a_restriction_holds_and_is_named():
    model = entry(restrictions=["entry <= 2.5"]).with_parameters(scrap=1, beta=0.8)
    with pytest.warns(bd.BayesDDCWarning, match="edge.*entry <= 2.5"):
        found = estimate(model, probabilities())
    pinned = estimate(
        entry().with_parameters(scrap=1, beta=0.8, entry=2.5), probabilities()
    ).estimates
    assert found.estimates == pytest.approx(pinned | {"entry": 2.5})


def test_a_finite_horizon_with_a_free_terminal_value():
    parameters = {
        "price": "Normal(3, 5)",
        "upkeep": "Normal(0, 2)",
        "resale": "Normal(0, 2)",
        "beta": "Uniform(0, 1)",
    }
    model = toy.machine(horizon=4, terminal="-resale * wear", parameters=parameters)
    payoffs = np.column_stack([-0.6 * toy.WEAR, np.full(4, -3.0)])
    observed = slow.induct([payoffs] * 4, [toy.LAWS] * 4, 0.85, -1.5 * toy.WEAR)[0]
    assert list(estimate(model, observed).estimates.values()) == pytest.approx(
        [3, 0.6, 1.5, 0.85], abs=1e-6
    )


def test_the_sufficient_condition_is_the_papers_contraction():
    model = toy.machine().with_parameters(beta="Uniform(0, 0.05)", upkeep=2, price="Normal(0, 1)")
    observed = toy.probabilities(0.2, 2, 0.03)
    condition = estimate(model, observed).profile.sufficient_condition
    following, gap = np.einsum("sa,sat->st", observed, toy.LAWS), toy.LAWS[:, 1] - toy.LAWS[:, 0]
    flow = -2 * toy.WEAR * observed[:, 0] - (observed * np.log(observed)).sum(axis=1)
    left = np.linalg.pinv(np.column_stack([-np.ones(4), gap @ flow])) @ gap

    def mapping(point):
        price, beta = point
        ahead = np.linalg.inv(np.eye(4) - beta * following)
        return left @ (beta * ahead @ -observed[:, 1] * price + beta**2 * following @ ahead @ flow)

    moduli = (
        np.abs([slow.differences(mapping, [price, 0.05]) for price in (-0.4, 0.4)])
        .max(axis=0)
        .sum(axis=1)
    )
    assert [condition["g1"], condition["g2"]] == pytest.approx(moduli, rel=1e-3)
    assert condition["holds"] == (moduli.max() < 1)
    assert condition["holds"]


def test_the_bootstrap_matches_the_spread_over_samples():
    model, random = entry().with_parameters(scrap=1, beta=0.8), np.random.default_rng(0)
    samples = [random.multinomial(2000, probabilities()) / 1e4 for _ in range(100)]
    spread = np.std([list(estimate(model, s).estimates.values()) for s in samples], axis=0)
    errors = estimate(model, probabilities() * 0.2, draws=200).to_frame()["standard_error"]
    np.testing.assert_allclose(errors, spread, rtol=0.2)


@pytest.mark.parametrize(
    ("changes", "counts", "words"),
    [
        (
            {"payoffs": {"keep": "-exp(upkeep) * wear", "replace": "-price"}},
            [[5, 5]] * 4,
            "linear.*upkeep.*'full'",
        ),
        ({}, [[5, 5], [5, 5], [5, 5], [0, 0]], "never show wear = 3.*bounds"),
        ({}, [[5, 0], [5, 5], [5, 5], [5, 5]], "no probability is zero.*'auto'"),
    ],
)
def test_a_broken_assumption_is_named(changes, counts, words):
    model = toy.machine(**changes)
    with pytest.raises(bd.InputError, match=words):
        bd.maximize(
            model, toy.panel_of(counts, model), method="least-squares", first_stage="frequency"
        )


def test_full_cells_are_not_smoothed_into_a_myopic_logit():
    model = entry().with_parameters(scrap=1)
    found = estimate(model, 0.1 * probabilities(), first_stage="auto")
    assert found.estimates["beta"] == pytest.approx(0.8, abs=1e-6)
