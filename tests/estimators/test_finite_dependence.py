import numpy as np
import pytest

import bayesddc as bd
from tests import equivalent as eq
from tests import machines as toy
from tests import slow

PAYOFFS = np.column_stack([-0.6 * toy.WEAR, np.full(4, -3.0)])


def rusting(**keys):
    """Resting takes one off the stock, so three periods of it erase any choice."""
    return bd.Model(
        actions=["rest", "work"],
        discount=0.9,
        parameters={"wage": "Normal(0, 2)", "effort": "Normal(0, 2)"},
        states={"stock": bd.State(range(4), next="where(work, 3, max(stock - 1, 0))")},
        payoffs={"rest": "0", "work": "wage * stock - effort"},
        **keys,
    )


def test_renewal_final_and_longer_dependence_are_found():
    found = bd.identify(toy.machine(), observed=True)
    assert (found.renewal_actions, found.finite_dependence) == (("replace",), {"replace": 1})
    found = bd.identify(toy.machine(ends=["replace"]), observed=True)
    assert (found.final_actions, found.renewal_actions) == (("replace",), ())
    assert bd.identify(rusting(), observed=True).finite_dependence == {"work": 1, "rest": 3}
    assert bd.identify(bd.example("smoking"), periods=4).finite_dependence == {}


def test_only_one_period_ahead_is_read_so_later_life_may_be_anything():
    model = toy.machine(horizon=8)
    for later in (0 * toy.WEAR, -5 * toy.WEAR):
        probabilities = slow.induct([PAYOFFS] * 4, [toy.LAWS] * 4, 0.9, later)[0]
        # The fourth period gives its probabilities, but has next to no weight of its own.
        table = np.vstack([probabilities[:12], 1e-9 * probabilities[12:], 0 * probabilities])
        with pytest.warns(bd.BayesDDCWarning, match="extrapolates.* 4 states"):
            found = bd.maximize(
                model, eq.panel(model, table), method="finite-dependence", first_stage="frequency"
            )
        assert found.estimates == pytest.approx({"price": 3, "upkeep": 0.6}, abs=1e-5)
        assert found.periods_ahead == 1


def test_three_periods_ahead_along_an_action_that_is_not_always_allowed():
    model = rusting(allowed={"work": "stock != 1"})
    stock, laws = np.arange(4), np.stack([np.eye(4)[[0, 0, 1, 2]], np.eye(4)[[3] * 4]], axis=1)
    probabilities = slow.solve(
        np.column_stack([0 * stock, np.where(stock == 1, -np.inf, 0.5 * stock - 1.5)]), laws, 0.9
    )[0]
    found = bd.maximize(
        model, eq.panel(model, probabilities), method="finite-dependence", first_stage="frequency"
    )
    assert found.estimates == pytest.approx({"wage": 0.5, "effort": 1.5}, abs=1e-6)
    assert found.periods_ahead > 1


@pytest.mark.parametrize("first_stage", ["frequency", "logit", "auto"])
def test_standard_errors_are_those_of_the_delta_method_over_both_stages(first_stage):
    model, counts = toy.machine(), 500 * toy.probabilities(3, 0.6)

    def estimate(shift):
        panel = toy.panel_of(counts + np.outer(shift, [-1, 1]), model)
        return bd.maximize(
            model,
            panel,
            method="finite-dependence",
            first_stage=first_stage,
            degree=3 if first_stage == "logit" else None,
        ).to_frame()

    slopes = slow.differences(
        lambda shift: estimate(shift)["estimate"].to_numpy(), np.zeros(4), 0.05
    )
    truth = np.sqrt(counts.prod(axis=1) / 500 @ slopes**2)
    np.testing.assert_allclose(estimate(np.zeros(4))["standard_error"], truth, rtol=0.01)


def test_ccp_takes_the_shortcut_only_where_it_is_precise(bus):
    model = toy.machine(
        ends=["replace"], payoffs={"keep": "1 - upkeep * wear", "replace": "-price"}
    )
    probabilities = slow.solve(np.add(PAYOFFS, [1, 2]), toy.LAWS * [[1], [0]], 0.9)[0]
    assert bd.maximize(model, eq.panel(model, probabilities), method="ccp").periods_ahead == 1
    with pytest.warns(bd.BayesDDCWarning, match="extrapolates"):
        assert bd.maximize(*bus, method="ccp").periods_ahead is None


def test_the_posterior_carries_the_adjustment_and_survives_saving(tmp_path):
    model = toy.machine()
    panel, keys = (
        toy.panel_of(500 * toy.probabilities(3, 0.6), model),
        {"method": "finite-dependence", "first_stage": "frequency"},
    )
    posterior = bd.fit(model, panel, seed=1, progress=False, **keys)
    errors = bd.maximize(model, panel, **keys).to_frame()["standard_error"]
    np.testing.assert_allclose(posterior.summary()["sd"], errors, rtol=0.08)
    posterior.save(tmp_path / "fit.nc")
    assert repr(bd.load_fit(tmp_path / "fit.nc")) == repr(posterior)


def test_without_finite_dependence_the_method_is_refused():
    with pytest.raises(bd.InputError, match="erases today's choice.*'ccp'"):
        bd.maximize(bd.example("smoking"), method="finite-dependence")
