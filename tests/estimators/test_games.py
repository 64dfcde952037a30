import warnings

import numpy as np
import pymc as pm
import pytest
import scipy.optimize
from scipy.special import ndtr, softmax

import bayesddc as bd
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.pooling.counts import count
from tests import slow
from tests.games import (
    DUOPOLY,
    ENTRY,
    duopoly_arrays,
    entry_arrays,
    entry_game,
    population,
    probabilities_of,
)

QUIET = {"seed": 1, "progress": False}
METHODS = [
    {"method": "ccp"},
    {"method": "npl"},
    {"method": "npl", "steps": 3},
    {"method": "npl", "update": "modified"},
    {"method": "npl", "update": "newton"},
    {"method": "minimum-distance"},
    {"method": "minimum-distance", "weighting": "identity"},
]


def quietly(verb, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=bd.BayesDDCWarning):
        return verb(*arguments, **options)


@pytest.fixture(scope="module")
def unstable():
    model = bd.example("duopoly")
    return model, population(model, probabilities_of(bd.solve(model, DUOPOLY), 2, 2))


@pytest.fixture(scope="module")
def clubs(public_data):
    return bd.example("clubs"), bd.read_panel(None, bd.example("clubs"))


def test_the_clubs_give_dearing_and_blevins_estimates(clubs):
    full, npl = bd.maximize(*clubs), bd.maximize(*clubs, method="npl")
    published = [-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555]
    assert list(full.estimates.values()) == pytest.approx(published, abs=2e-4)
    assert (npl.estimates["competition"], npl.log_likelihood) == pytest.approx(
        (0.1385, -1639.1518), abs=2e-4
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "least-squares", "draws": 0}, *METHODS], ids=str
)
def test_every_method_recovers_an_unstable_equilibrium(unstable, options):
    found = quietly(bd.maximize, *unstable, **options)
    assert found.estimates == pytest.approx(DUOPOLY, abs=1e-4)
    assert found.spectral_radius == pytest.approx(1.467, abs=1e-3)


def test_plain_iteration_is_warned_of_where_it_leads_away_and_newtons_stays(unstable):
    model = unstable[0]
    panel = population(
        model, probabilities_of(bd.solve(model, DUOPOLY), 2, 2), 20_000, np.random.default_rng(1)
    )
    with pytest.warns(bd.BayesDDCWarning, match="Newton's update is used"):
        assert bd.maximize(model, panel, method="npl").estimates == pytest.approx(DUOPOLY, abs=0.1)
    with pytest.warns(bd.BayesDDCWarning, match="moves away"):
        plain = bd.maximize(model, panel, method="npl", update="plain", steps=60)
    assert abs(plain.estimates["competition"] + 2.4) > 0.5
    assert plain.npl_spectral_radius > 1


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_standard_errors_are_those_of_the_delta_method_by_differences(options):
    model, probabilities = entry_game(), entry_arrays(**ENTRY | {"competition": 2}).equilibrium()
    options, variance = options | {"first_stage": "frequency"}, 0
    found = bd.maximize(model, population(model, probabilities), **options).to_frame()
    # The players are alike, so the second adds as much as the first.
    for state in range(8):
        moved, p = probabilities.copy(), probabilities[0, state, 1]
        moved[0, state] += [-1e-4, 1e-4]
        other = bd.maximize(model, population(model, moved), **options).to_frame()
        variance += 2 * ((other - found)["estimate"] / 1e-4) ** 2 * p * (1 - p) / 1e5
    assert found["standard_error"].to_numpy() == pytest.approx(np.sqrt(variance), rel=0.01)
    if options == {"method": "minimum-distance", "first_stage": "frequency"}:
        efficient = bd.maximize(model, population(model, probabilities)).to_frame()
        assert found.to_numpy() == pytest.approx(efficient.to_numpy(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["full", "constrained", "ccp", "minimum-distance"])
def test_with_much_data_a_posterior_is_the_estimate_with_its_errors(unstable, method, tmp_path):
    point = quietly(bd.maximize, *unstable, method=method).to_frame()
    fit = quietly(bd.fit, *unstable, method=method, **QUIET)
    table = fit.summary()
    assert ((table["mean"] - point["estimate"]).abs() < 0.15 * table["sd"]).all()
    assert table["sd"].to_numpy() == pytest.approx(point["standard_error"], rel=0.08)
    fit.save(tmp_path / "fit.nc")
    assert repr(loaded := bd.load_fit(tmp_path / "fit.nc")) == repr(fit)
    assert loaded._pointwise.cells == pytest.approx(fit._pointwise.cells)


def test_branches_are_weighed_as_by_quadrature_over_all_equilibria(tmp_path):
    """A static game, whose symmetric equilibrium splits into three at a competition of 2.51."""
    model = bd.Model(
        players=["a", "b"],
        actions=["out", "active"],
        shocks="probit",
        discount=0,
        parameters={"competition": "Normal(2.6, 0.2)"},
        payoffs={"out": 0, "active": "competition * (0.5 - rivals(active))"},
    )
    panel = population(model, np.array([[[0.42, 0.58]], [[0.58, 0.42]]]), 50)
    grid, logs = np.linspace(1.7, 3.5, 3001), np.full((3001, 3), -np.inf)
    for k, c in enumerate(grid):
        gap = (
            scipy.optimize.brentq(lambda d, c=c: ndtr(c * d) - 0.5 - d, 1e-6, 0.5)
            if c > 2.5067
            else None
        )
        for j, p in enumerate([0.5] if gap is None else [0.5, 0.5 + gap, 0.5 - gap]):
            logs[k, j] = 58 * np.log(p) + 42 * np.log(1 - p) - (c - 2.6) ** 2 / 0.08
    weights = softmax(logs)
    fit = quietly(bd.fit, model, panel, **QUIET)
    assert "which equilibrium was played" in " ".join(fit.warnings)
    table = fit.equilibria
    assert table["probability"][table["active[a]"] > 0.501].sum() == pytest.approx(
        weights[:, 1].sum(), abs=0.04
    )
    assert fit.summary()["mean"].iloc[0] == pytest.approx(weights.sum(axis=1) @ grid, abs=0.015)
    fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path / "fit.nc")
    assert again.loo().elpd == pytest.approx(fit.loo().elpd)
    assert again.idata["posterior"]["equilibrium"].max() > 0


def test_the_pymc_model_has_the_likelihood_of_the_slow_solver():
    model = entry_game()
    panel = population(model, truth := entry_arrays(**ENTRY).equilibrium(), 500)
    with pm.Model() as own:
        choices = bd.DynamicChoice("choices", model, panel)
    other = ENTRY | {"competition": 1.2}
    expected = 500 * (truth * np.log(entry_arrays(**other).equilibrium())).sum()
    assert own.compile_logp([choices])(other) == pytest.approx(expected)


def test_the_discount_factor_and_a_law_are_estimated_too(unstable):
    model = unstable[0].with_parameters(beta="Uniform(0.5, 1)")
    for options in ({}, {"method": "ccp"}, {"method": "least-squares", "draws": 0}):
        found = quietly(bd.maximize, model, unstable[1], **options)
        assert found.estimates["beta"] == pytest.approx(0.9, abs=1e-3)
    description = entry_game().to_dict()
    description["states"]["boom"]["matrix"][0] = ["stay", "1 - stay"]
    description["parameters"]["stay"] = "Beta(1, 1)"
    frame = bd.simulate(entry_game(), ENTRY, units=1500, periods=8, seed=1)
    stayed = frame["boom"].shift(-1)[(frame["boom"] == 0) & (frame["period"] < 7)] == 0
    for method in ("full", "ccp", "minimum-distance"):
        found = bd.maximize(bd.Model(**description), frame, method=method).to_frame().loc["stay"]
        assert found.tolist() == pytest.approx([stayed.mean(), stayed.sem()], rel=0.02)


def test_modified_npl_ends_at_the_best_response_to_the_first_stage(unstable):
    found = quietly(bd.maximize, *unstable, method="npl", update="modified")
    probabilities = probabilities_of(bd.solve(unstable[0], DUOPOLY), 2, 2)
    best = duopoly_arrays(**found.estimates).responses(probabilities, probit=True)[0]
    assert found.log_likelihood == pytest.approx(1e5 * (probabilities * np.log(best)).sum())


def test_a_second_mode_with_the_same_equilibrium_is_warned_of():
    active = "base + size * boom - competition ** 2 * rivals(active) - (1 - was) * entry_cost"
    model = entry_game(payoffs={"out": 0, "active": active})
    with pytest.warns(bd.BayesDDCWarning, match="Another local maximum"):
        bd.maximize(model, population(model, entry_arrays(**ENTRY).equilibrium()))


def test_the_discount_factors_score_survives_near_one():
    model = entry_game(discount="beta", parameters=ENTRY | {"beta": "Uniform(0, 1)"})
    probabilities = entry_arrays(**ENTRY).equilibrium()
    panel, primitives = population(model, probabilities), model._primitives
    given = Criterion.exact(primitives, count(panel._rows, primitives)).given(probabilities.ravel())
    near = np.array([1 - 1e-6])
    assert given.gradient(near) == pytest.approx(
        slow.differences(given.value, near - 1e-3), rel=0.05
    )


@pytest.mark.parametrize("method", ["full", "ccp", "minimum-distance", "least-squares"])
def test_identification_by_probability_differences_between_like_players_is_warned_of(method):
    model = entry_game(
        states={},
        parameters={"base": "Normal(0, 5)", "competition": "Normal(0, 5)"},
        payoffs={"out": 0, "active": "base - competition * rivals(active)"},
    )
    panel = population(model, np.array([[[0.505, 0.495]], [[0.495, 0.505]]]), 2500)
    assert "sampling error alone" in " ".join(
        quietly(bd.maximize, model, panel, method=method).warnings
    )


def test_newtons_update_goes_on_to_a_fixed_point_where_any_beliefs_can_be_fitted():
    model = bd.Model(
        actions=["out", "active"],
        players=["a", "b"],
        symmetric=True,
        discount=0.5,
        parameters={"base": {"prior": "Normal(0, 5)", "over": "size"}},
        states={"size": bd.State([0, 1], matrix=[[0.7, 0.3], [0.3, 0.7]])},
        payoffs={"out": 0, "active": "base[size] - 2 * rivals(active)"},
    )
    frame = bd.simulate(model, {"base": [-4, 6]}, units=1000, periods=3, seed=6)
    actions = frame[["action[a]", "action[b]"]] == "active"
    shares = actions.mean(axis=1).groupby(frame["size"]).mean().to_numpy()
    estimate = bd.maximize(
        model, frame, method="npl", update="newton", first_stage="logit", degree=0
    )
    expected = np.log(shares / (1 - shares)) + 2 * shares  # no choice moves the state
    np.testing.assert_allclose(estimate.to_frame()["estimate"], expected, atol=1e-4)


@pytest.mark.parametrize("method", ["ccp", "npl", "minimum-distance"])
def test_a_two_step_method_takes_a_game_with_nothing_free(method):
    model, played = entry_game().with_parameters(**ENTRY), entry_arrays(**ENTRY).equilibrium()
    estimate = bd.maximize(model, population(model, played), method=method)
    assert estimate.log_likelihood == pytest.approx(1e5 * (played * np.log(played)).sum())
