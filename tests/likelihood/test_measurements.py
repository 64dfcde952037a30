"""Measurements with types, hidden states and games, against sums over every unseen path."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import bayesddc as bd
from bayesddc.analysis.checks.replicas import PanelShape
from tests import slow
from tests.games import ENTRY, entry_arrays, entry_game
from tests.likelihood.test_log_densities import assert_matches, log_density
from tests.unseen import Tiny, tiny_panel

PAY = {"level": 0.4, "noise": 0.8}
PAY_PRIORS = {"level": "Normal(0, 2)", "noise": "HalfNormal(2)"}


def with_measurements(model, **measurements):
    description = model.to_dict()
    description["parameters"] |= PAY_PRIORS
    return bd.Model(**description | {"measurements": measurements})


def assert_all_routes_match(model, frame, values, truth):
    """The graph that samplers use, and the numbers that searches use, at some values."""
    x = np.array(list(values.values()))
    assert_matches(log_density(model, frame, dict.fromkeys(values, ()))(x), truth, x)
    fixed = bd.maximize(model.with_parameters(**values), frame)
    assert fixed.log_likelihood == pytest.approx(truth(x), rel=1e-8)


def assert_is_the_maximum(estimate, truth):
    """The estimate is where the true gradient vanishes, with the true Hessian's errors."""
    x, errors = estimate.to_frame().to_numpy().T
    assert estimate.log_likelihood == pytest.approx(truth(x), rel=1e-8)
    np.testing.assert_allclose(slow.differences(truth, x) * errors, 0, atol=1e-3)
    curvature = slow.differences(lambda y: slow.differences(truth, y, 1e-4), x, 1e-4)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-curvature))), rtol=2e-3)


def values_of(tiny, k, taste, drift, **_):
    """V by x and h, for one type."""
    _, of_x, of_h, _ = tiny.solved(k, taste, drift)
    x, h, a = np.meshgrid([0, 1], np.arange(1 + tiny.hidden), [0, 1], indexing="ij")
    laws = (of_x[..., :, None] * of_h[..., None, :]).reshape(x.size // 2, 2, -1)
    payoffs = (a * (taste * (1 - 2 * k) + h - x * drift)).reshape(-1, 2)
    return slow.solve(payoffs, laws, 0.9 - drift * k * tiny.patient)[1].reshape(x.shape[:2])


def paid(tiny):
    """The tiny model with a wage that the type and the hidden state both move."""
    h = "h" if tiny.hidden else "0"
    wage = {
        "where": "buy",
        "mean": f"level + 0.9 * type - 0.7 * {h} + 0.2 * x",
        "sd": "noise * (1 + 0.5 * type)",
        "value_gap": {"x": [1, 0]},
    }
    return with_measurements(tiny.model(), wage=wage)


def with_wages(frame, seed):
    """Wages for most of those who buy. Some repeat, so that some histories are the same."""
    rng = np.random.default_rng(seed)
    taken = (frame["action"] == 1) & (rng.random(len(frame)) < 0.8)
    return frame.assign(wage=np.where(taken, rng.choice([-0.3, 0.6, 1.7], len(frame)), np.nan))


def wage_paths(tiny, rows, values):
    """Each type and path of h with the probability of it and of a unit's rows, and their total."""
    paths, total = tiny.paths(rows, {name: values[name] for name in tiny.values})
    gaps = [np.subtract(*values_of(tiny, k, **values)[::-1]) for k in range(tiny.types)]
    wages, x = rows["wage"].to_numpy(), rows["x"].to_numpy()
    weighted = []
    for k, hs, probability in paths:
        means = values["level"] + 0.9 * k - 0.7 * np.array(hs) + 0.2 * x + gaps[k][hs]
        sd = values["noise"] * (1 + 0.5 * k)
        densities = np.exp(-(((wages - means) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        weighted.append((k, hs, probability * np.nanprod(densities)))
    return weighted, total


@pytest.mark.filterwarnings("ignore:The histories have 1 gap")
@pytest.mark.parametrize(
    "tiny",
    [
        Tiny(2, False, "given", False, False, False, False),
        Tiny(2, False, "conditional", False, True, True, True),
        Tiny(1, True, "ergodic", False, False, False, False),
        Tiny(2, True, "given", True, True, False, False),
    ],
    ids=["types", "types with everything", "a hidden state", "types and a hidden stock"],
)
def test_wages_with_types_and_hidden_states(tiny):
    frame, values = with_wages(tiny_panel(2), 1), tiny.values | PAY
    assert frame["wage"].notna().sum() > 3

    def truth(x):
        at = dict(zip(values, x, strict=True))
        units = [wage_paths(tiny, rows, at) for _, rows in frame.groupby("unit")]
        return sum(np.log(sum(path[2] for path in paths) / total) for paths, total in units)

    model = paid(tiny)
    panel = bd.read_panel(frame, model, unit="unit", time="period")
    assert_all_routes_match(model, panel, values, truth)


def workers():
    """Two types that choose alike, and differ only in their wages."""
    return bd.Model(
        actions=["home", "work"],
        discount=0.9,
        parameters={
            "taste": "Normal(0, 2)",
            "skill": {"prior": "Normal(0, 2)", "over": "type"},
            "noise": "HalfNormal(1)",
        },
        types={"count": 2, "weights": [0.6, 0.4], "order_by": "skill"},
        states={"was": bd.State([0, 1], next="work")},
        payoffs={"home": 0, "work": "taste - (1 - was)"},
        measurements={"wage": {"where": "work", "mean": "skill[type]", "sd": "noise"}},
    )


WORKERS = {"taste": 0.3, "skill": [0.0, 1.5], "noise": 0.5}


@pytest.fixture(scope="module")
def careers():
    return bd.simulate(workers(), WORKERS, units=150, periods=4, seed=2)


def by_type(frame, x):
    """By type and worker, the log-probability of being that type and of the worker's rows."""
    taste, *skills, noise = x
    p = slow.solve(np.array([[0, taste - 1], [0, taste]]), np.tile(np.eye(2), (2, 1, 1)), 0.9)[0]
    choices = np.log(p[frame["was"], 1 * (frame["action"] == "work")])
    logs = [choices + np.nan_to_num(norm.logpdf(frame["wage"], skill, noise)) for skill in skills]
    return np.log([[0.6], [0.4]]) + np.reshape(logs, (2, -1, 4)).sum(axis=2)


@pytest.mark.parametrize("method", ["full", "npl"])
def test_wages_alone_tell_types_apart(careers, method):
    estimate = bd.maximize(workers(), careers, method=method)
    x, errors = estimate.to_frame().to_numpy().T
    assert (np.abs(x - np.hstack(list(WORKERS.values()))) < 3 * errors).all()
    assert estimate.log_likelihood == pytest.approx(logsumexp(by_type(careers, x), axis=0).sum())
    if method == "full":
        assert_is_the_maximum(estimate, lambda x: logsumexp(by_type(careers, x), axis=0).sum())


def test_identification_counts_the_wages(careers):
    assert all(bd.identify(workers(), careers).identified.values())
    with pytest.warns(bd.BayesDDCWarning, match="no value of the measurement"):
        without = bd.identify(workers(), careers.assign(wage=np.nan))
    assert without.identified == {
        "taste": True,
        "skill[0]": False,
        "skill[1]": False,
        "noise": False,
    }


def test_wages_with_types_as_variables(careers):
    shapes = {"taste": (), "skill": (2,), "noise": ()}
    x, types = np.array([0.2, 0.1, 1.2, 0.6]), np.random.default_rng(0).integers(2, size=150)
    given = log_density(workers(), careers, shapes, types="gibbs")
    assert_matches(given(x, types), lambda x: by_type(careers, x)[types, range(150)].sum(), x)


@pytest.mark.slow
@pytest.mark.parametrize("types", ["marginal", "gibbs"])
def test_a_fit_with_wages_and_types_is_whole(careers, types, tmp_path):
    fit = bd.fit(workers(), careers, types=types, seed=1, progress=False)
    x, errors = bd.maximize(workers(), careers).to_frame().to_numpy().T
    means, sds = fit.to_frame()[["mean", "sd"]].to_numpy().T
    np.testing.assert_allclose((means - x) / errors, 0, atol=0.3)
    np.testing.assert_allclose(sds, errors, rtol=0.15)

    fit.save(tmp_path / "fit.nc")
    again = bd.load_fit(tmp_path / "fit.nc")
    logs = by_type(careers, x)
    skilled = np.exp(logs[1] - logsumexp(logs, axis=0))
    np.testing.assert_allclose(again.types.to_frame().to_numpy()[:, 1], skilled, atol=0.06)
    check = again.predictive(panels=200)
    assert check.fits
    assert check.verdict.endswith("but no check looks at 'wage'.")
    elpd = bd.compare([fit, again]).to_frame()["elpd"]
    np.testing.assert_allclose(elpd, logsumexp(logs, axis=0).sum() - len(x), atol=2.5)


def test_a_rule_for_where_cannot_read_what_is_unseen():
    description = workers().to_dict()
    description["measurements"]["wage"]["where"] = "work and type == 1"
    with pytest.raises(bd.ModelError, match="'where' cannot read 'type'"):
        bd.Model(**description)


SALES = {
    "per_player": True,
    "where": "active",
    "mean": "level + boom - 0.5 * rivals(active)",
    "sd": "noise",
}
PRICE = {"mean": "2 * level - boom", "sd": "2 * noise"}
GAME = ENTRY | PAY


def markets(players="ab", count=600):
    """Markets in random states that play the equilibrium, with most of their sales and prices."""
    rng, strides = np.random.default_rng(0), 2 ** np.arange(len(players))[::-1]
    probabilities = entry_arrays(**ENTRY, players=len(players)).equilibrium()
    boom, was = rng.integers(2, size=count), rng.integers(2, size=(len(players), count))
    state = boom * 2 ** len(players) + strides @ was
    frame = pd.DataFrame({"unit": range(count), "period": 0, "boom": boom})
    for i, player in enumerate(players):
        active = rng.random(count) < probabilities[i, state, 1]
        frame[f"was[{player}]"], frame[f"action[{player}]"] = was[i], 1 * active
        taken = active & (rng.random(count) < 0.8)
        frame[f"sales[{player}]"] = np.where(taken, rng.normal(1, 1, count), np.nan)
    return frame.assign(price=np.where(rng.random(count) < 0.7, rng.normal(0, 2, count), np.nan))


def market_logs(frame, players, x, gap=False, shift=0.0):
    """Each market's log-likelihood in the equilibrium at x. ``shift`` raises profits and sales."""
    base, size, competition, entry_cost, level, noise = x
    arrays = entry_arrays(base + shift, size, competition, entry_cost, len(players))
    probabilities, values = arrays.responses(arrays.equilibrium())
    was, actions, sales = (
        frame[[f"{name}[{player}]" for player in players]].to_numpy()
        for name in ("was", "action", "sales")
    )
    boom, strides = frame["boom"].to_numpy(), 2 ** np.arange(len(players))[::-1]
    state = boom * 2 ** len(players) + was @ strides
    logs = np.nan_to_num(norm.logpdf(frame["price"], 2 * level - boom, 2 * noise))
    for i, stride in enumerate(strides):
        means = level + shift + boom - 0.5 * (actions.sum(axis=1) - actions[:, i])
        if gap:
            outside = state - was[:, i] * stride
            means += values[i, outside + stride] - values[i, outside]
        logs += np.log(probabilities[i, state, actions[:, i]])
        logs += np.nan_to_num(norm.logpdf(sales[:, i], means, noise))
    return logs


@pytest.mark.parametrize(
    ("players", "symmetric", "gap"),
    [("ab", False, False), ("ab", False, True), ("abc", True, False), ("abc", True, True)],
)
def test_sales_and_a_price_in_a_game(players, symmetric, gap):
    sales = SALES | {"value_gap": {"was": [1, 0]}} if gap else SALES
    model = with_measurements(entry_game(players, symmetric=symmetric), sales=sales, price=PRICE)
    frame = markets(players)
    assert_all_routes_match(model, frame, GAME, lambda x: market_logs(frame, players, x, gap).sum())


def test_a_games_estimate_with_a_gap_in_values_is_the_maximum():
    model = with_measurements(
        entry_game(), sales=SALES | {"value_gap": {"was": [1, 0]}}, price=PRICE
    ).with_parameters(base=-0.3, size=0.8, competition=1.0)
    truth = {name: GAME[name] for name in model.free_parameters}
    frame = bd.simulate(model, truth, units=300, periods=1, seed=1)
    frame = frame.replace({"out": 0, "active": 1}).astype({"action[a]": int, "action[b]": int})
    estimate = bd.maximize(model, frame)
    assert_is_the_maximum(
        estimate, lambda x: market_logs(frame, "ab", [-0.3, 0.8, 1, *x], True).sum()
    )
    x, errors = estimate.to_frame().to_numpy().T
    assert (np.abs(x - list(truth.values())) < 3 * errors).all()
    for method in ("ccp", "npl"):
        with pytest.raises(bd.InputError, match="value_gap"):
            bd.maximize(model, frame, method=method)


def test_sales_in_a_game_with_types_of_market():
    game = entry_game(types={"count": 2, "weights": [0.7, 0.3]}).to_dict()
    game["payoffs"]["active"] += " + 0.6 * type"
    sales = SALES | {"mean": SALES["mean"] + " + 0.6 * type"}
    model = with_measurements(bd.Model(**game), sales=sales, price=PRICE)
    frame = markets()

    def truth(x):
        logs = [market_logs(frame, "ab", x, shift=shift) for shift in (0, 0.6)]
        return logsumexp(logs, b=[[0.7], [0.3]], axis=0).sum()

    assert_all_routes_match(model, frame, GAME, truth)


def long_form(frame):
    """A row for each firm, in a random order."""
    firms = [
        frame[["unit", "period", "boom", "price"]].assign(
            firm=firm, **{name: frame[f"{name}[{firm}]"] for name in ("was", "action", "sales")}
        )
        for firm in "ab"
    ]
    return pd.concat(firms, ignore_index=True).sample(frac=1, random_state=0)


def test_a_row_for_each_firm_gives_the_same_likelihood():
    model = with_measurements(entry_game(), sales=SALES, price=PRICE).with_parameters(**GAME)
    frame = markets()
    panel = bd.read_panel(long_form(frame), model, unit="unit", time="period", player="firm")
    expected = market_logs(frame, "ab", list(GAME.values())).sum()
    assert bd.maximize(model, panel).log_likelihood == pytest.approx(expected)


def test_firms_that_disagree_on_the_markets_price_are_refused():
    model = with_measurements(entry_game(), sales=SALES, price=PRICE)
    frame = long_form(markets())
    frame["price"] += frame["firm"] == "a"
    with pytest.raises(bd.DataError, match="price"):
        bd.read_panel(frame, model, unit="unit", time="period", player="firm")


def test_sales_of_a_firm_that_is_out_are_refused():
    model = with_measurements(entry_game(), sales=SALES, price=PRICE)
    frame = markets().fillna({"sales[b]": 1.0})
    with pytest.raises(bd.DataError, match=r"'sales\[b\]' has a value in"):
        bd.maximize(model, frame)


def test_a_precise_wage_does_not_lose_a_hidden_state_that_never_moves():
    skill = bd.State([0, 1], matrix=[[1, 0], [0, 1]], hidden=True, initial=[0.5, 0.5])
    model = bd.Model(
        actions=["home", "work"],
        discount=0,
        states={"skill": skill},
        payoffs={"home": 0, "work": 0},
        measurements={"wage": {"mean": "skill", "sd": 0.02}},
    )
    wages = np.array([0.0, 1, 1, 1])
    frame = pd.DataFrame({"unit": 1, "period": range(4), "action": "work", "wage": wages})
    expected = logsumexp([norm.logpdf(wages, mean, 0.02).sum() for mean in (0, 1)]) - 5 * np.log(2)
    assert bd.maximize(model, frame).log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(
    "named", [{"value_gap": {"was[b]": [1, 0]}}, {"mean": "`was[b]`"}, {"where": "active[b]"}]
)
def test_a_symmetric_games_measurement_cannot_name_a_player(named):
    with pytest.raises(bd.ModelError, match="nothing can name one"):
        with_measurements(entry_game(symmetric=True), sales=SALES | named)


def test_a_rule_for_where_cannot_read_a_players_hidden_state():
    game = entry_game().to_dict()
    game["states"]["mood"] = bd.State(
        [0, 1], matrix=[[0.9, 0.1], [0.1, 0.9]], hidden=True, initial=[0.5, 0.5], per_player=True
    )
    with pytest.raises(bd.ModelError, match="'where' cannot read"):
        with_measurements(bd.Model(**game), sales=SALES | {"where": "`mood[a]` == 1"})


def test_a_list_of_columns_is_heeded_or_refused_with_a_row_for_each_firm():
    frame, keys = markets(), {"unit": "unit", "time": "period", "player": "firm"}
    model = with_measurements(entry_game(), price=PRICE | {"column": ["2 * price"]})
    read = bd.read_panel(long_form(frame), model, **keys).to_frame()
    assert read["price"].sum() == pytest.approx(2 * frame["price"].sum())
    model = with_measurements(entry_game(), sales=SALES | {"column": ["sales", "2 * sales"]})
    with pytest.raises(bd.DataError, match="one expression for all"):
        bd.read_panel(long_form(frame), model, **keys)


def test_simulated_panels_lack_as_many_wages_where_only_one_type_may_work():
    model = bd.Model(**workers().to_dict() | {"allowed": {"work": "type == 1"}})
    frame = bd.simulate(model, WORKERS, units=100, periods=4, seed=1)
    frame.loc[::2, "wage"] = np.nan
    shape = PanelShape.of(model._primitives, bd.read_panel(frame, model)._rows)
    share = frame["wage"].notna().sum() / (frame["action"] == "work").sum()
    assert shape.measured["wage"] == pytest.approx(share)
