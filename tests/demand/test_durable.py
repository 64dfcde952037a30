import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.cli import main
from bayesddc.data.table import from_frame
from bayesddc.demand.durable.responses import elasticity_draws
from bayesddc.inference.samplers.density import Compiler
from bayesddc.model.description import to_toml
from bayesddc.model.language.term import interpreted
from bayesddc.ops.shares import ShareInversion
from tests import adopters as plain

THETA = np.array(list(plain.TRUTH.values()))
KINDS = [{}, {"depletes": False}, {"repeat": True}]


def durable(parameters=(), **changes):
    keys = bd.example("durable").to_dict() | {"data": {}, "nodes": 3} | changes
    keys["parameters"] |= dict(parameters)
    return bd.demand.Durable(**keys)


def small(seed=0, **options):
    return plain.market(seed, products=4, periods=10, count=3, points=250, **options)


def markets_of(model, frame):
    return model._problem(from_frame(frame), None).markets


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_shares_and_their_inversion_agree_with_value_iteration(kind):
    frame = small(**kind)
    shuffled = frame.sample(frac=1, random_state=0)
    ours = durable(**kind).simulate(plain.TRUTH, shuffled.drop(columns="shares"))
    # The plain solver interpolates linearly, which is good to about a thousandth.
    np.testing.assert_allclose(ours["shares"], shuffled["shares"], rtol=3e-3)
    xi = markets_of(durable(**kind), frame).invert(THETA)[0]
    np.testing.assert_allclose(xi, frame["xi"], atol=3e-3)


@settings(max_examples=12)
@given(st.sampled_from(KINDS), st.floats(0, 0.95), st.floats(0.5, 2), st.floats(0, 0.6))
def test_inverting_simulated_shares_of_two_markets_gives_back_xi(kind, beta, weight, spread):
    frame = pd.concat(
        [small(1).assign(town="a"), small(2).assign(town="b")[:-9]], ignore_index=True
    )
    model = durable(discount=beta, data={"market": "town"}, **kind)
    values = plain.TRUTH | {"price_weight": weight, "spread": spread}
    markets = markets_of(model, model.simulate(values, frame))
    xi = markets.invert(np.array(list(values.values())))[0]
    np.testing.assert_allclose(xi, frame["xi"], atol=1e-6)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_ops_gradient_matches_differences(kind):
    frame = pd.concat([small(1).assign(town="a"), small(2).assign(town="b")], ignore_index=True)
    markets = markets_of(durable(data={"market": "town"}, **kind), frame)
    numbers, random = pt.dvector(), np.random.default_rng(0)
    xi = ShareInversion()(markets.plan, numbers, markets.known, markets.start)[0]
    total = xi @ random.normal(size=len(frame))
    function, at = (
        interpreted([numbers], [total, pt.grad(total, numbers)]),
        markets.numbers.value(THETA),
    )
    for way in (*random.normal(size=(3, len(at))), np.eye(len(at))[-1]):
        slope = (function(at + 1e-5 * way)[0] - function(at - 1e-5 * way)[0]) / 2e-5
        assert function(at)[1] @ way == pytest.approx(slope, rel=1e-4, abs=1e-4)


def test_an_inversion_that_fails_is_flagged_and_gives_no_numbers():
    markets = markets_of(durable(), small())
    impossible = replace(markets, shares=np.full(40, 0.2))
    op = ShareInversion()(
        impossible.plan, markets.numbers.value(THETA), impossible.known, markets.start
    )
    xi, work = interpreted([], op)()
    assert work[0] > 0
    assert np.isnan(xi).all()
    with pytest.raises(bd.ConvergenceError, match="could not be inverted"):
        impossible.invert(THETA)


def test_elasticities_are_those_of_the_plain_solver():
    frame = small()
    markets = markets_of(durable(), frame)
    feature, prices, xi = (
        frame[name].to_numpy().reshape(10, 4) for name in ("feature", "prices", "xi")
    )

    def first_sales(factors):
        quality, purchase, weights = plain.payoffs(plain.TRUTH, feature, prices * factors, 3)
        sold = plain.sales(quality + xi, purchase, weights, 0.9)[0]
        return np.log([sold[1], sold.sum()])

    found = elasticity_draws(markets, markets.start, [THETA], 0, 0, np.array([1]))[0]
    for k, which in enumerate([np.arange(4) == 1, 1]):
        permanent = (first_sales(np.exp(1e-3 * which)) - first_sales(np.exp(-1e-3 * which))) / 2e-3
        np.testing.assert_allclose(found[1, k], permanent, rtol=0.01)
    assert (found[0].diagonal() < found[1].diagonal()).all()


def test_with_no_foresight_the_cars_give_the_instrumented_logit(public_data):
    names = ["hpwt", "air", "mpd", "space"]
    model = bd.demand.Durable(
        discount=0,
        depletes=False,
        parameters=dict.fromkeys(["constant", "price", *(f"b_{n}" for n in names)], "Flat()"),
        payoffs={
            "quality": " + ".join(["constant", *(f"b_{n} * {n}" for n in names)]),
            "purchase": "price * prices",
        },
        data={"dataset": "blp_autos"},
    )
    problem, block = model._problem(from_frame(bd.datasets.load("blp_autos")), None).at_mode(
        Compiler()
    )
    assert block.theta[1] == pytest.approx(-0.1341, abs=5e-5)
    # The logit's own elasticity is its coefficient times price times one less the share.
    markets = problem.markets
    found = elasticity_draws(
        markets, problem.setup["start"], [block.theta], 0, 0, np.array([], int)
    )
    own = markets.time == 1971
    shares, prices = markets.shares[own], markets.columns["prices"][own]
    expected = block.theta[1] * (1 - shares.sum()) * (shares @ prices) / shares.sum()
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-3)


@pytest.mark.slow
def test_run_recovers_the_truth_and_its_fit_is_saved_and_tabled(tmp_path, capsys):
    frame = plain.market(3, products=8, periods=25, count=3)
    frame["product_ids"] = "<b>" + frame["product_ids"].astype(str)
    frame.to_csv(tmp_path / "shares.csv", index=False)
    (tmp_path / "m.toml").write_text(to_toml(durable(data={"file": "shares.csv"}).to_dict()))
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "run",
                str(tmp_path / "m.toml"),
                "--out",
                str(tmp_path),
                "--seed",
                "1",
                "--draws",
                "600",
                "--json",
            ]
        )
    results = json.loads(capsys.readouterr().out)
    assert results["missing"] == {}
    for name, value in plain.TRUTH.items():
        row = results["posterior"][name]
        assert abs(row["mean"] - value) < 3 * row["sd"] < 0.5
        assert not results["sensitivity"][name]["prior_matters"]
    assert "<b>" not in (tmp_path / "report.html").read_text()
    fit = bd.load_fit(tmp_path / "fit.nc")
    assert fit.summary()["mean"].to_dict() == {
        k: v["mean"] for k, v in results["posterior"].items()
    }
    assert "gmm" in bd.table(fit).to_markdown()
    bought = frame.groupby("market_ids")["shares"].sum().cumsum()
    np.testing.assert_allclose(
        fit.adoption(draws=3).to_frame().xs("(all)")["mean"], bought, rtol=1e-7
    )
    assert (fit.adoption(price=0.9, draws=3).to_frame().xs("(all)")["mean"] > bought).all()


def change(column, value):
    return lambda frame: frame.assign(**{column: frame[column].where(frame.index != 9, value)})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (change("shares", 0), "share is 0 for product 1 in period 2"),
        (change("shares", 1), "shares in period 2 sum to 1"),
        (change("prices", np.nan), "'prices' has no finite value for product 1 in period 2"),
        (change("product_ids", 0), "second row for product 0 in period 2"),
        (lambda f: f.assign(shares=0.05), "Everybody has bought in period 4"),
        (lambda f: f[f["market_ids"] != 3], "in period 4, but none in the period before"),
        (lambda f: f[f["market_ids"] < 3], "has 3 periods"),
        (
            lambda f: f.iloc[:, :-4],
            "too few instruments: 2 from the characteristics and 1 excluded",
        ),
        (lambda f: f.drop(columns="feature"), "'feature' is no parameter, and no column"),
    ],
)
def test_bad_data_are_named(spoil, words):
    with pytest.raises(bd.DataError, match=words):
        bd.fit(durable(), spoil(small()))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"repeat": True, "depletes": False}, "nobody leaves"),
        ({"tastes": ["thrift", "style"]}, "No payoff reads 'style'"),
        ({"payoffs": {"quality": "-price_weight * prices * thrift"}}, "'purchase' alone"),
        ({"errors": "white"}, "errors: It must be"),
    ],
)
def test_a_bad_model_is_named(changes, words):
    with pytest.raises(bd.ModelError, match=words):
        durable(**changes)
