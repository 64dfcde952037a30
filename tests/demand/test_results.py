"""What a fit of demand shows. The fits are saved ones, so that nothing here has to sample."""

import html
from pathlib import Path

import numpy as np
import pytest

import bayesddc as bd
from tests.conventions import check_conventions

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.BayesDDCWarning")


def opened(name):
    return bd.load_fit(min((Path(__file__).parents[1] / "released").glob(f"*/{name}.nc")))


@pytest.fixture(scope="module")
def storable():
    return opened("storable_three_step")


@pytest.fixture(scope="module")
def durable():
    return opened("durable")


def test_a_sale_takes_from_the_other_brand_and_from_the_next_week(storable):
    sale = storable.sale("b", weeks=3, draws=3)
    path = sale.to_frame()["mean"]
    assert path["b", 0] > 0 > path["a", 0]
    assert path["(all)", 1] < 0
    check_conventions(sale)


def test_a_storable_goods_demand_falls_with_its_price_and_rises_with_the_others(storable):
    elasticities = storable.elasticities(draws=3)
    of_a = elasticities.to_frame()["mean"].xs("a")
    assert (of_a.xs("a") < 0).all()
    assert (of_a.xs("b") > 0).all()
    check_conventions(elasticities)


def test_adoption_at_the_observed_prices_is_the_sum_of_the_observed_shares(durable):
    adoption = durable.adoption(draws=3)
    bought = durable.panel.to_frame().groupby("market_ids")["shares"].sum().cumsum()
    np.testing.assert_allclose(adoption.to_frame().xs("(all)")["mean"], bought, rtol=1e-7)
    check_conventions(adoption)


def test_each_kind_of_good_refuses_the_others_results(storable, durable):
    with pytest.raises(bd.InputError, match="for storable goods, and this one is durable"):
        durable.sale()
    with pytest.raises(bd.InputError, match="for durable goods, and this one is storable"):
        storable.adoption()


def test_a_report_keeps_the_other_parts_when_one_fails(durable, tmp_path, monkeypatch):
    def fail(self):
        raise ZeroDivisionError("no <luck>")

    monkeypatch.setattr(bd.DemandFit, "sensitivity", fail)
    durable.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert html.escape("no <luck>") in page
    assert "figure is missing" not in page
    for title in ("Price elasticities", "The adoption path", "Whether the model fits"):
        assert title in page


def test_a_prior_that_is_no_different_leaves_the_posterior_as_it_is(durable):
    prior = durable.model.to_dict()["parameters"]["price_weight"]
    result = durable.sensitivity(priors={"same": {"price_weight": prior}}, refit=False)
    means = result.to_frame("alternatives").loc["same", "mean"]
    np.testing.assert_allclose(means, durable.draws().mean())
