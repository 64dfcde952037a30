import itertools
import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import bayesddc as bd
from bayesddc.data.table import from_frame
from bayesddc.model.language.term import interpreted
from tests import stockpilers as plain

THETA = np.array([1.0, -0.15, -0.5, -0.2, 2.0, 0.01])
PRICE_COLUMNS = [f"price_{b}_{x}" for x in plain.SIZES for b in plain.BRANDS]


def storable(parameters=(), payoffs=(), **changes):
    keys = bd.example("storable").to_dict() | {"data": {}} | changes
    keys["parameters"] |= dict(parameters)
    keys["payoffs"] |= dict(payoffs)
    return bd.demand.Storable(**keys)


def ready(model, frame, theta, method="full"):
    problem = model._problem(from_frame(frame), method).with_regimes(theta)
    return problem, problem.household.regimes.mode


def values_of(theta):
    names = ("price_weight", "taste", "pack", "need", "storage")
    return dict(zip(names, (*theta[:2], theta[2:4], *theta[4:6]), strict=True))


def shelves(frame):
    codes, seen = pd.factorize(pd.Series(map(tuple, frame[PRICE_COLUMNS].to_numpy())))
    return codes, np.reshape(list(seen), (-1, 2, 2))


def enumerated(frame, values, law, capacity):
    """Each household's likelihood, and its stocks' distribution, over every path of the stock."""
    shelf, prices = shelves(frame)
    steps, brands, long_run = plain.behaviour(values, prices, law, capacity=capacity)
    size = frame["size"].map({0: 0, 2: 1, 4: 2}).to_numpy()
    brand = np.where(size, brands[shelf, size - 1, 1 * (frame["brand"] == "b")], 1)
    spells = ((frame["week"].diff() != 1) | (frame["household"].diff() != 0)).cumsum()
    logs, stocks = np.zeros(frame["household"].nunique()), np.zeros((len(frame), capacity + 1))
    for rows in frame.groupby(spells).indices.values():
        paths = np.array(list(itertools.product(range(capacity + 1), repeat=len(rows) + 1)))
        first = long_run[shelf[rows[0]]]
        probabilities = steps[shelf[rows], paths[:, :-1], size[rows], paths[:, 1:]].prod(axis=1)
        probabilities *= first[paths[:, 0]] / first.sum() * brand[rows].prod()
        logs[frame["household"][rows[0]]] += np.log(probabilities.sum())
        stocks[rows] = np.einsum("p,pti->ti", probabilities, np.eye(capacity + 1)[paths[:, :-1]])
    return logs, stocks / stocks.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def tiny():
    return plain.panel(2, households=8, weeks=4, stores=8, capacity=4)


@settings(max_examples=5)
@given(st.lists(st.floats(-0.5, 0.5), min_size=6, max_size=6))
def test_the_likelihood_and_the_stocks_equal_enumeration(tiny, shift):
    theta = THETA * (1 + np.array(shift))
    with pytest.warns(bd.BayesDDCWarning, match="1 gap"):
        storable(capacity=4).evidence(frame := tiny.drop(index=5).reset_index(drop=True))
    problem, latent = ready(storable(capacity=4), frame, theta)
    law = problem.household.policy(theta, latent).transitions
    logs, stocks = enumerated(frame, values_of(theta), law, 4)
    np.testing.assert_allclose(problem.histories.log_likelihoods(theta, latent), logs, atol=1e-7)
    np.testing.assert_allclose(problem.histories.stocks(theta, latent), stocks, atol=1e-7)


TYPED = {
    "parameters": {
        "price_weight": {"prior": "Normal(1, 1)", "over": "type"},
        "share": {"prior": "Dirichlet([4, 4])", "over": "type"},
    },
    "payoffs": {"purchase": "taste[brand] * size - price_weight[type] * price"},
    "types": {"count": 2, "weights": "share", "order_by": "price_weight"},
}


def test_with_types_the_likelihood_is_the_mixture_of_enumerations(tiny):
    theta = np.array([0.6, *THETA, 0.3, 0.7])
    problem, latent = ready(storable(capacity=4, **TYPED), tiny, theta)
    law = problem.household.policy(theta, latent).transitions
    n = len(law) // 2
    each = [
        enumerated(tiny, values_of([weight, *THETA[1:]]), own, 4)[0]
        for weight, own in [(0.6, law[:n, :n]), (1.0, law[n:, n:])]
    ]
    expected = logsumexp(each, axis=0, b=[[0.3], [0.7]])
    np.testing.assert_allclose(
        problem.histories.log_likelihoods(theta, latent), expected, atol=1e-7
    )


def test_a_trait_gives_each_group_its_own_problem(tiny):
    frame = tiny.assign(cramped=1 * (tiny["household"] >= 5))
    payoffs = {"storage": "-storage * (1 + 4 * cramped) * stock ** 2"}
    problem, latent = ready(storable(capacity=4, payoffs=payoffs), frame, THETA)
    for cramped, rows in frame.groupby("cramped"):
        theta = THETA * [1, 1, 1, 1, 1, 1 + 4 * cramped]
        own = problem.household.regimes.classes == cramped
        law = problem.household.policy(THETA, latent).transitions[np.ix_(own, own)]
        alone = rows.assign(household=rows["household"] - 5 * cramped).reset_index(drop=True)
        found = problem.histories.log_likelihoods(THETA, latent)[rows["household"].unique()]
        np.testing.assert_allclose(found, enumerated(alone, values_of(theta), law, 4)[0], atol=1e-7)


def test_the_gradient_matches_differences_with_everything_free(tiny):
    free = {
        "beta": "Beta(9, 1)",
        "low": "Beta(2, 2)",
        "width": "HalfNormal(1)",
        "own": {"prior": "Normal(0, 1)", "over": "household"},
    }
    model = storable(
        free,
        {"purchase": "taste[brand] + own[household] * (brand == 'b') - price_weight * price"},
        capacity=4,
        regimes=3,
        discount="beta",
        consumption_scale="width",
        shock={"values": ["low", 2], "probabilities": ["low", "1 - low"]},
    )
    theta = np.array([*THETA, 0.9, 0.4, 0.5, *np.linspace(-0.2, 0.2, 8)])
    problem, latent = ready(model, tiny, theta)
    point, random = pt.dvector(), np.random.default_rng(0)
    total = problem.histories.graph(point[: len(theta)], point[len(theta) :])[0].sum()
    function = interpreted([point], [total, pt.grad(total, point)])
    at = np.append(theta, random.normal(size=len(latent)))
    slopes = [(function(at + h)[0] - function(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(function(at)[1], slopes, rtol=1e-4, atol=1e-5)


def test_a_long_run_elasticity_is_that_of_the_plain_solver():
    frame = plain.panel(3, households=60, weeks=400, stores=60)
    problem, latent = ready(storable(), frame, THETA)
    household, dearer = problem.household, problem.purchases.repriced(0, np.exp(1e-4))
    before, after = (household.policy(THETA, latent, term).demand()[0] for term in (None, dearer))
    # The law of prices is estimated, from 24,000 moves.
    np.testing.assert_allclose(before[:2], plain.long_run_units(plain.TRUTH), rtol=0.01)
    assert np.log(after / before)[0] / 1e-4 == pytest.approx(
        plain.own_elasticity(plain.TRUTH), 0.01
    )


def test_simulated_households_behave_as_the_plain_ones():
    frame = plain.panel(4, households=400, weeks=60, stores=100)
    values = plain.TRUTH | {"taste": [0, -0.15]}
    ours = storable().simulate(values, frame.drop(columns=["brand", "size"]), seed=1)
    for column in ("size", "stock"):
        shares = [one[column].value_counts(normalize=True) for one in (ours, frame)]
        assert shares[0].sub(shares[1], fill_value=0).abs().max() < 0.015
    assert (ours["brand"] == "a").mean() == pytest.approx((frame["brand"] == "a").mean(), abs=0.01)


def test_the_evidence_finds_stockpiling_and_none_in_static_choices():
    frame = plain.panel(1)
    table = storable().evidence(frame).to_frame()
    recent = "chance of buying, per unit bought in the last 4 weeks"
    assert table.loc[recent, "estimate"] < -10 * table.loc[recent, "standard_error"]
    assert table.loc["units, per week since the last sale", "p_value"] < 0.001
    u = np.pad(1.5 - frame[PRICE_COLUMNS].to_numpy() / 2, ((0, 0), (1, 0)))
    choice = (u + np.random.default_rng(0).gumbel(size=u.shape)).argmax(axis=1)
    static = frame.assign(
        brand=np.array([None, *"abab"])[choice], size=np.array([0, 2, 2, 4, 4])[choice]
    )
    assert (storable().evidence(static).to_frame()["p_value"].iloc[1:5] > 0.01).all()


@pytest.mark.parametrize("telling", [False, True])
def test_the_test_of_sufficiency_sees_a_price_that_tells_more(telling):
    from bayesddc.demand.storable.regimes import sufficiency

    frame, random = plain.panel(1, households=4, weeks=150), np.random.default_rng(1)
    noise = random.normal(size=(len(frame), 4))
    if telling:
        noise[1:, 2:] += 0.8 * (noise[:-1, :1] - noise[:-1, 1:2])
    frame[PRICE_COLUMNS] = 4 + 0.3 * noise
    problem, _ = ready(storable(), frame, THETA)
    assert (sufficiency(problem.brands, problem.inclusive_values(THETA)).p_value < 0.01) == telling


@pytest.fixture(scope="module")
def fitted():
    frame = plain.panel(5, households=120, weeks=40)
    model = storable({"need": 2.0})
    with pytest.warns(bd.BayesDDCWarning, match="effective draws|R-hat"):
        return frame, bd.fit(model, frame, draws=150, tune=150, chains=2, seed=1, progress=False)


@pytest.mark.slow
def test_three_steps_recover_the_truth_and_the_first_is_a_plain_logit(fitted):
    from scipy.optimize import minimize

    frame, fit = fitted
    table = fit.summary()
    assert (np.abs(table["mean"] - np.delete(THETA, 4)) < 3 * table["sd"]).all()
    bought = frame[frame["size"] > 0]
    prices = bought[PRICE_COLUMNS].to_numpy().reshape(-1, 2, 2)

    def loss(x):
        probabilities = softmax(
            plain.purchase({"price_weight": x[0], "taste": x[1]}, prices), axis=2
        )
        places = np.arange(len(bought)), bought["size"] // 4, 1 * (bought["brand"] == "b")
        return -np.log(probabilities[places]).sum()

    first = table.iloc[:2]
    assert (np.abs(first["mean"] - minimize(loss, [1, 0]).x) < 0.3 * first["sd"]).all()


@pytest.mark.slow
def test_the_first_steps_uncertainty_widens_the_third(fitted):
    estimate = fitted[1]._estimate
    # A higher weight on the price must be made up for by the packs' own values.
    assert fitted[1].draws().corr().loc["price_weight", "pack[4]"] > 0.7
    assert estimate.draws.theta[..., 3].std() > 2 * estimate.unadjusted[..., 3].std()


@pytest.mark.slow
def test_the_static_logit_overstates_the_long_run_elasticity_and_ours_does_not(fitted):
    own, truth = (
        fitted[1].elasticities(draws=40).to_frame().xs("a").xs("a"),
        plain.own_elasticity(plain.TRUTH),
    )
    assert own.loc["static", "upper"] < truth
    # Within three deviations, as for the parameters. The intervals' coverage is in benchmarks/.
    mean, lower, upper = own.loc["long run"]
    assert abs(mean - truth) < 3 * (upper - lower) / 3.92
    assert own.loc["static", "upper"] < lower
    assert own.loc["short run", "mean"] < own.loc["long run", "mean"]


@pytest.mark.slow
def test_a_sale_is_followed_by_a_dip_and_the_stock_is_tracked(fitted):
    frame, fit = fitted
    path = fit.sale("b", draws=10).to_frame()["mean"]
    assert path["b", 0] > 0 > path["a", 0]
    assert (np.diff(path["(all)"][1:]) > 0).all()
    assert path["(all)", 1] < 0
    error = fit.inventory(draws=10).to_frame()["mean stock"].to_numpy() - frame["stock"]
    assert abs(error.mean()) < 0.3
    assert error.std() < 0.85 * frame["stock"].std()


@pytest.mark.slow
def test_a_saved_fit_comes_back_whole_and_has_a_report(fitted, tmp_path):
    fit = fitted[1]
    fit.save(tmp_path / "fit.nc")
    for again in (bd.load_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        pd.testing.assert_frame_equal(again.sale(draws=3).to_frame(), fit.sale(draws=3).to_frame())
    findings = fit._findings(False)
    assert findings.missing == {}
    assert not findings.parts["checks"].warnings
    page = fit._page(findings)
    assert "Do households stock up?" in page
    assert "figure is missing" not in page
    assert fit.loo().elpd_i.shape == (120,)


def change(column, row, value):
    def changed(frame):
        frame = frame.astype({column: object})
        frame.loc[row, column] = value
        return frame

    return changed


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (change("price_b_4", 6, None), "'price_b_4' has no finite value for household 1 in week 2"),
        (change("price_a_2", 6, 0), "price is zero or less for household 1 in week 2"),
        (change("price_a_2", 6, "cheap"), "price_a_2.*row 6.*cheap"),
        (change("size", 6, 3), "size is 3 for household 1 in week 2"),
        (change("week", 6, 1), "second row for household 1 in week 1"),
        (change("household", 6, None), "row 6: column 'household' is empty"),
        (lambda f: f.assign(size=f["size"].clip(upper=2)), "Nobody ever buys the size 4"),
        (lambda f: f.assign(brand=f["brand"] + "x"), "brand is [ab]x for.*Did you mean"),
        (lambda f: f.assign(size=0), "a brand but no size"),
        (lambda f: f[f["size"] > 0], "Every row has a purchase"),
        (lambda f: f.drop(columns="price_a_2"), "no column price_a_2"),
        (lambda f: f.drop(columns=PRICE_COLUMNS[2:]), "no price of the size 4"),
    ],
)
def test_bad_data_are_named(tiny, spoil, words):
    with pytest.raises(bd.DataError, match=words):
        bd.fit(storable(), spoil(tiny))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sizes": [2, 40]}, "sizes: Each is"),
        ({"capasity": 3}, "Did you mean 'capacity'"),
        ({"discount": 1}, "discount: It is 1"),
        ({"payoffs": {"purchase": "taste[brand]"}}, "must read 'price'"),
        ({"payoffs": {"storage": "-storage * price"}}, "cannot read 'price'"),
        ({"payoffs": {"size": "pakc"}}, "'pakc' is no parameter.*Did you mean 'pack'"),
        ({"payoffs": {"consumption": "need * log(used)"}}, "not finite"),
        ({"payoffs": {"storage": "-storage * week"}}, "'week' changes"),
        ({"shock": {"values": [1, 2], "probabilities": [0.5, 0.6]}}, "sum to 1"),
        ({"payoffs": {"purchase": "pack[size] - price_weight * price"}}, r"cannot tell pack\[2\]"),
        (TYPED | {"types": {"count": 2, "weights": "share"}}, "order_by"),
    ],
)
def test_a_bad_model_is_named(tiny, changes, words):
    with pytest.raises(bd.InputError, match=words):
        bd.fit(storable(**changes), tiny)


def test_types_refuse_three_steps_and_other_verbs_refuse_demand(tiny):
    with pytest.raises(bd.InputError, match="Use the method 'full'"):
        bd.fit(storable(**TYPED), tiny, method="three-step")
    with pytest.raises(bd.InputError, match="model of storable goods"):
        bd.identify(storable(), tiny)
