import re

import pandas as pd
import pytest

import bayesddc as bd

NASTY = "<b>a&b</b> $x^$ 5% {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def nasty_fit():
    model = bd.Model(
        title=NASTY,
        actions=["stay", NASTY],
        discount=0.5,
        parameters={"gain": {"prior": "Normal(0, 1)", "over": "z"}},
        states={"z": bd.State(["_a", NASTY], next="z")},
        payoffs={"stay": 0, NASTY: "gain[z]"},
    )
    frame = pd.DataFrame({"z": ["_a", "_a", NASTY, NASTY, NASTY], "action": [0, 1, 0, 1, None]})
    with pytest.warns(bd.BayesDDCWarning, match="Left out"):
        return bd.fit(model, frame, seed=1, progress=False)


def test_the_report_stands_alone_and_keeps_users_text_as_text(nasty_fit, tmp_path):
    nasty_fit.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<b>a&b" not in page
    assert "<h1>&lt;b&gt;a&amp;b&lt;/b&gt; $x^$ 5% {{ 7 * 7 }}</h1>" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert "Left out: 1 row" in page
    assert f"<td>{nasty_fit.draws()['gain[_a]'].mean():.5g}</td>" in page


def test_every_result_prints_draws_and_escapes_itself(nasty_fit):
    estimate = bd.maximize(nasty_fit.model, nasty_fit.panel)
    solution = bd.solve(nasty_fit.model, estimate.estimates)
    for result in (nasty_fit, estimate, solution, nasty_fit.model, nasty_fit.panel):
        assert NASTY in repr(result)
        assert "&lt;b&gt;a&amp;b" in result._repr_html_()
        assert "<b>a&b" not in result._repr_html_()
        assert len(result.to_frame())
    for result in (nasty_fit, estimate, solution):
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_section_that_fails_is_named_and_the_fit_is_still_saved(machines, tmp_path, monkeypatch):
    def fail(self):
        raise ZeroDivisionError("no luck")

    monkeypatch.setattr(bd.Fit, "sensitivity", fail)
    with pytest.warns(bd.BayesDDCWarning, match="sensitivity is missing.*no luck"):
        posterior = bd.run(*machines, out=tmp_path, seed=1, progress=False)
    assert bd.load_fit(tmp_path / "fit.nc").draws().equals(posterior.draws())
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "no luck" in page
    assert "Yes, as far as these checks go" in page
    assert machines[1].checksum in page
