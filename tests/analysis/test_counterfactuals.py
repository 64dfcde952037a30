import numpy as np
import pytest

import bayesddc as bd
from tests import land
from tests import machines as toy
from tests.industry import counts, industry, probabilities


@pytest.mark.parametrize(
    ("change", "truth"),
    [
        ({"set": {"price": "price - upkeep", "upkeep": "price / 10"}}, (2.4, 0.3)),
        ({"set": {"beta": 0.5}}, (3, 0.6, 0.5)),
        ({"discount": "beta / 2"}, (3, 0.6, 0.45)),
        ({"payoffs": {"replace": "1 - price"}}, (2, 0.6)),
    ],
)
def test_an_identified_change_gives_the_slow_solvers_choices(change, truth):
    model = toy.machine()
    table = bd.counterfactual(
        model, toy.panel_of(1e3 * toy.probabilities(3, 0.6), model), draws=0, **change
    ).to_frame()
    np.testing.assert_allclose(table["baseline"], toy.probabilities(3, 0.6).ravel(), atol=1e-7)
    for column in ("estimate", "set_lower", "set_upper"):
        np.testing.assert_allclose(table[column], toy.probabilities(*truth).ravel(), atol=1e-7)


def test_a_subsidy_is_a_point_though_no_cost_is_and_a_new_law_is_only_bounded():
    with pytest.warns(bd.BayesDDCWarning, match="not identified.*cheaper, impatient"):
        table = bd.counterfactual(*land.land(), draws=0).to_frame()
    prices = np.arange(8.0, 13)
    entry, *others = land.truth(prices)
    np.testing.assert_allclose(
        table.loc["subsidy", "estimate"],
        land.probabilities(prices, entry - 1, *others).ravel(),
        atol=1e-7,
    )
    cheaper, truth = (
        table.loc["cheaper"],
        land.probabilities(prices, entry, *others, drift=0.9).ravel(),
    )
    assert ((cheaper["set_lower"] < truth) & (truth < cheaper["set_upper"])).all()
    row = cheaper.query("incumbent == 0 and price == 10 and action == 'active'")
    assert row[["set_lower", "set_upper"]].to_numpy()[0] == pytest.approx(
        [0.00769, 0.23102], abs=1e-5
    )


def test_a_range_of_changes_has_bounds_that_the_sets_points_fill():
    cuts, change = [5, 15], {"set": {"entry_cost": "entry_cost - cut", "profit": "2 * profit"}}
    with pytest.warns(bd.BayesDDCWarning, match="not identified"):
        result = bd.counterfactual(
            industry(), counts(), over={"cut": cuts}, draws=40, seed=1, **change
        )
    points = bd.bounds(industry(), counts(), draws=0).points().to_numpy()
    for cut in cuts:
        rows = result.to_frame().query(f"cut == {cut}")
        values = np.array([probabilities(x[0] - cut, *2 * x[1:]).ravel() for x in points[:80]])
        np.testing.assert_allclose(rows["set_lower"], values.min(axis=0), atol=1e-5)
        np.testing.assert_allclose(rows["set_upper"], values.max(axis=0), atol=1e-5)
        assert ((rows["lower"] < rows["set_lower"]) & (rows["set_upper"] < rows["upper"])).all()
    assert len(result.plot().axes) == 6


def test_a_fits_counterfactual_is_the_posterior_of_the_changed_choices(machine_fit):
    result = machine_fit.counterfactual(set={"price": "0.8 * price"})
    drawn = [
        toy.probabilities(0.8 * price, upkeep).ravel()
        for price, upkeep in machine_fit.draws().to_numpy()[::4]
    ]
    np.testing.assert_allclose(
        result.to_frame()[["lower", "upper"]].T,
        np.quantile(drawn, [0.025, 0.975], axis=0),
        atol=0.01,
    )
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({}, "no change"),
        ({"name": "tax"}, "Unknown counterfactual"),
        ({"set": {"prise": 1}}, "'price'"),
        ({"set": {"price": "wear"}}, "wear"),
        ({"discount": 1}, "discount"),
        ({"states": {"wear": {"values": [0, 1]}}}, "cannot change"),
        ({"states": {"wear": {"next": "wear + 1"}}}, "0 to 3"),
        ({"set": {"price": 1}, "over": {"upkeep": [1, 2]}}, "new name"),
    ],
)
def test_a_mistake_in_a_change_is_named(machines, change, word):
    with pytest.raises(bd.InputError, match=word):
        bd.counterfactual(*machines, **change)
