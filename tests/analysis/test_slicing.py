import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.analysis.sets import slicing
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.model.language.term import INTERPRETED
from bayesddc.solvers.inversion import Inversion
from bayesddc.solvers.solver import solver_for
from tests import machines as toy
from tests.industry import DESIGNS, counts, industry, probabilities
from tests.random_models import RandomModel


def criterion_of(model, data):
    return slicing.SliceCriterion(
        EstimatedSet.of(model._primitives, bd.read_panel(data, model)), slicing.KAPPA
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_inversion_gives_back_the_payoffs_behind_the_slow_solvers_choices(seed):
    case = RandomModel(seed)
    primitives = case.model()._primitives
    inversion = Inversion.at(solver_for(primitives), case.theta / 2, np.ones(7))
    truth = case.truth(case.theta)[0][primitives.pair_at >= 0]
    if truth.min() > 1e-9:
        contrasts = inversion.contrasts_of(truth)
        np.testing.assert_allclose(inversion.probabilities(contrasts), truth, atol=1e-9)
        np.testing.assert_allclose(
            inversion.invert(contrasts, case.theta[inversion.given]), case.theta, atol=1e-5
        )


def test_the_criterion_is_zero_on_the_set_and_is_the_papers_sum_off_it():
    criterion = criterion_of(industry(), counts())
    density = criterion.pymc_model().compile_logp(mode=INTERPRETED)

    def q(*theta):
        return -slicing.KAPPA * density({"point": np.diff(np.log(probabilities(*theta))).ravel()})

    assert q(20, *DESIGNS[1]) < 1e-12
    misfit = (((probabilities(25, 1, 5, 4) - probabilities(20, *DESIGNS[1]))[:, :2] / 4) ** 2).sum()
    assert q(25, 1, 5, 4) == pytest.approx(misfit + (5 - 4) ** 2)


def test_the_step_runs_under_pm_sample_and_spans_the_set():
    criterion = criterion_of(industry(), counts())
    with criterion.pymc_model() as model:
        start = {"point": criterion.point(criterion.estimated.surface.centre)}
        options = {
            "chains": 1,
            "tune": 0,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        step = slicing.SetSlice([model["point"]], criterion)
        idata = pm.sample(
            200,
            step=step,
            initvals=start,
            random_seed=1,
            compile_kwargs={"mode": INTERPRETED},
            **options,
        )
    profits = [
        criterion.coordinates(point)[1] for point in idata["posterior"]["point"][0].to_numpy()
    ]
    assert min(profits) < 1.5
    assert max(profits) > 3


def test_unpolished_draws_give_a_level_set_and_polished_ones_the_set(monkeypatch):
    monkeypatch.setattr("bayesddc.api.sets._SLICES", 250)
    with pytest.warns(bd.BayesDDCWarning, match="no move"):
        result = bd.bounds(
            industry(late="Uniform(0.4, 1)"), counts(), method="slice", draws=0, seed=1
        )
    assert result.set["profit[3]"] == pytest.approx((5.2372, 7.1071), abs=1e-4)
    assert np.ptp(result.points(polished=False)["entry_cost"]) > 0.05
    assert np.ptp(result.points()["late"]) > 0.55
    for *theta, late in result.points().to_numpy()[::20]:
        np.testing.assert_allclose(
            probabilities(*theta, late=late)[:, :2],
            probabilities(20, *DESIGNS[1])[:, :2],
            atol=1e-7,
        )


def test_one_chain_crosses_a_gap_between_two_pieces():
    model = industry(restrictions=["increasing(profit)", "(profit[1] - 2.2) ** 2 >= 0.16"])
    criterion = criterion_of(model, counts())
    found = criterion.estimated
    del found.points[1:]
    profits = pd.Series(
        [place.x[1] for place in slicing.explore(found, 150, slicing.KAPPA, 1).polished]
    )
    assert profits.min() < 1.8
    assert profits.max() > 2.6
    assert not profits.between(1.8001, 2.5999).any()


def test_the_extrapolation_of_table_five():
    terms = ["incumbent", "wto", "5 * growth - 2.5"]
    point = bd.extrapolate(
        bd.example("fdi"), None, terms, measured={terms[2]: "gdp_growth"}, draws=200, seed=1
    )
    assert list(point.estimates.values()) == pytest.approx(
        [64.499, -3.142, 0.209, 3.487, 1.491], abs=0.006
    )
    assert point.to_frame().loc["entry_cost", ["lower", "upper"]].tolist() == pytest.approx(
        [63.220, 66.038], abs=0.3
    )


def test_extrapolation_misses_the_truth_as_in_table_two():
    point = bd.extrapolate(industry(), counts(DESIGNS[4]), ["incumbent", "sqrt(demand)"], draws=0)
    assert list(point.estimates.values()) == pytest.approx([19.929, 5.346, 6.640, 17.249], abs=0.12)


def test_terms_that_the_data_cannot_tell_apart_are_refused():
    with pytest.raises(bd.InputError, match="collinear"):
        bd.extrapolate(industry(), counts(), ["demand", "demand ** 2"])
    with pytest.raises(bd.InputError, match="'wear'"):
        bd.extrapolate(toy.machine(), counts(), ["waer"])
