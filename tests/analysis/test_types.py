import warnings

import numpy as np
import pytest

import bayesddc as bd
from bayesddc.analysis.checks.replicas import PanelShape
from bayesddc.analysis.counterfactuals.outcomes import outcomes_of
from bayesddc.analysis.counterfactuals.scenarios import changes_of
from tests import slow
from tests.unseen import TRUTH, Tiny, habits, tiny_panel

QUIET = {"seed": 1, "progress": False}
CHEAPER = {"set": {"cost": "cost / 2"}, "outcomes": ["shares", "path", "value"], "periods": 3}


def solved(base, cost, beta=0.9):
    return slow.solve(np.array([[0, base - cost], [0, base]]), np.tile(np.eye(2), (2, 1, 1)), beta)


@pytest.fixture(scope="module")
def buyers():
    return bd.simulate(habits(), TRUTH, units=400, periods=8, seed=2)


@pytest.mark.parametrize("betas", [(0.9, 0.9), (0.3, 0.9999), (0.0, 0.95)])
def test_each_type_solves_its_own_problem(betas):
    model = habits(discount=f"where(type == 0, {betas[0]}, {betas[1]})")
    solution = bd.solve(model, TRUTH)
    shares = []
    for k, beta in enumerate(betas):
        p, values = solved(TRUTH[f"base[{k}]"], 1.2, beta)
        assert solution.probabilities.loc[k].to_numpy() == pytest.approx(p)
        assert solution.values.loc[k].to_numpy() == pytest.approx(values)
        shares.append(np.linalg.matrix_power(p, 500)[0, 1])
    found = solution.long_run()[0].xs("action = buy", level="quantity")
    assert found.tolist() == pytest.approx([*shares, np.dot([0.6, 0.4], shares)])


def test_simulated_units_start_from_their_types_long_run_distribution():
    frame = bd.simulate(habits(), TRUTH, units=20_000, periods=2, seed=1)
    assert (frame.groupby("unit")["type"].nunique() == 1).all()
    assert frame["type"].mean() == pytest.approx(0.4, abs=0.012)
    expected = [np.linalg.matrix_power(solved(b, 1.2)[0], 500)[0, 1] for b in (-0.8, 0.9)]
    assert frame[frame["period"] == 0].groupby("type")["was"].mean().tolist() == pytest.approx(
        expected, abs=0.015
    )


def test_outcomes_are_by_type_and_overall(buyers):
    found, at = (
        bd.counterfactual(habits(), buyers, **CHEAPER, draws=0),
        bd.maximize(habits(), buyers).estimates,
    )
    weights = np.array([at["share[0]"], at["share[1]"]])
    before, after = ([solved(at[f"base[{k}]"], at["cost"] / cut) for k in (0, 1)] for cut in (1, 2))
    expected = {
        "shares": [np.linalg.matrix_power(p, 500)[0, 1] for p, _ in after],
        "path": [np.linalg.matrix_power(p, 3)[:, 1].mean() for p, _ in after],
        "value": [new[1][0] - old[1][0] for old, new in zip(before, after, strict=True)],
    }
    rows = {"shares": "quantity == 'action = buy'", "value": "was == 0"}
    rows["path"] = f"{rows['shares']} and period == 2"
    for kind, each in expected.items():
        table = found.to_frame(kind).query(rows[kind])
        assert table["type"].tolist() == [0, 1, "all"]
        assert table["estimate"].tolist() == pytest.approx([*each, weights @ each], rel=1e-5)
        assert found.plot(outcome=kind).axes


def test_the_gradients_of_overall_outcomes_are_those_by_differences():
    model = habits(discount="0.9 - 0.1 * type * cost", restrictions=["0 <= cost <= 2"])
    x, admissible = np.array([-0.8, 0.9, 0.6, 1.2]), model._primitives.admissible
    for one in outcomes_of(model._primitives, changes_of(model, None, CHEAPER)):
        truth = slow.differences(lambda x, one=one: one.quantities.at(admissible, x)[0], x)
        assert pytest.approx(truth, abs=1e-6) == one.quantities.at(admissible, x)[1].T


def test_identification_notices_a_panel_that_is_too_short(buyers):
    """With no state, T periods show how often units buy: T numbers, for three parameters."""
    model = habits(
        states={},
        types={"count": 2, "weights": "share", "order_by": "base"},
        payoffs={"wait": 0, "buy": "base[type]"},
    ).with_parameters(cost=0)
    for periods, flat in [(1, 2), (2, 1), (3, 0)]:
        frame = buyers[buyers["period"] < periods].drop(columns="was")
        assert bd.identify(model, frame).flat_directions == flat
        assert (
            bd.identify(model, periods=periods, at={"base[0]": -1, "base[1]": 1}).flat_directions
            == flat
        )


def test_two_periods_bound_the_types_by_the_moments_of_their_choices(buyers):
    """Two types with a mean m and a variance v have p₀ ≤ m - v / (1 - m), and p₁ ≥ m + v / m."""
    model = habits(
        states={},
        types={"count": 2, "weights": "share", "order_by": "base"},
        payoffs={"wait": 0, "buy": "base[type]"},
    ).with_parameters(cost=0, base="Uniform(-12, 12)")
    frame = buyers[buyers["period"] < 2].drop(columns="was")
    bought = (frame["action"] == "buy").to_numpy().reshape(-1, 2)
    m = bought.mean()
    v = bought.all(axis=1).mean() - m**2
    with warnings.catch_warnings(action="ignore"):
        found = bd.bounds(
            model, frame, expressions=["logistic(base[0])", "logistic(base[1])"], draws=0
        ).set
    assert found["logistic(base[0])"][1] == pytest.approx(m - v / (1 - m), abs=1e-3)
    assert found["logistic(base[1])"][0] == pytest.approx(m + v / m, abs=1e-3)


def test_the_rank_of_the_histories_bounds_the_number_of_types():
    def bound(bases, seed, units):
        types = {"count": len(bases), "weights": [f"1 / {len(bases)}"] * len(bases)}
        model = habits(
            types=types, parameters={"base": {"value": bases, "over": "type"}, "cost": 0.5}
        )
        frame = bd.simulate(model, units=units, periods=8, seed=seed)
        return bd.count_types(model, frame, most=0, seed=seed).at_least

    assert np.mean([bound([0], seed, 300) > 1 for seed in range(30)]) <= 0.15
    assert np.mean([bound([-1, 1], seed, 300) == 2 for seed in range(20)]) >= 0.8
    assert bound([-2, 0, 2], 0, 5000) == 3


@pytest.mark.slow
def test_cross_validation_finds_two_types(buyers):
    with warnings.catch_warnings(action="ignore"):
        found = bd.count_types(habits(), buyers, most=3, draws=300, **QUIET)
        given = bd.fit(habits(types={"count": 2, "weights": "share"}), buyers, draws=100, **QUIET)
    assert (found.at_least, found.best) == (2, 2)
    assert found.to_frame().loc[1, "difference"] < -50
    assert "With 3 types: Type" in " ".join(found.warnings)
    with pytest.raises(bd.InputError, match="first state"):
        bd.compare({"given": given, "ergodic": found.fits[2]})


def test_replicas_keep_the_units_gaps_and_traits():
    tiny, frame = Tiny(2, True, "given", True, False, False, True), tiny_panel(1)
    rows = bd.read_panel(frame, model := tiny.model(), unit="unit", time="period")._rows
    drawn = PanelShape.of(model._primitives, rows).draw(
        np.array([0.7, 0.35, 0.4]), np.random.default_rng(0)
    )
    listed = [sorted(zip(r.unit, r.time, r.measured["age"], strict=True)) for r in (rows, drawn)]
    assert listed[0] == listed[1]


@pytest.mark.slow
def test_the_report_is_whole_and_has_the_types(buyers, tmp_path):
    model = habits(counterfactuals={"cheaper": CHEAPER})
    fit = bd.run(model, buyers, out=tmp_path, **QUIET)
    assert '"missing": {}' in (tmp_path / "results.json").read_text()
    assert "Unobserved types" in (tmp_path / "report.html").read_text()
    assert fit.predictive().fits
