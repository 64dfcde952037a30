"""One self-contained page about a fit."""

import base64
from collections.abc import Callable, Mapping
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesddc.analysis.checks.predictive import Predictive
from bayesddc.analysis.checks.sensitivity import Sensitivity
from bayesddc.analysis.counterfactuals import TITLES, Counterfactuals
from bayesddc.analysis.sets.bounds import Bounds
from bayesddc.display import plots
from bayesddc.display.figure import Picture
from bayesddc.display.result import cells
from bayesddc.errors import in_a_line
from bayesddc.model.description import to_toml
from bayesddc.report.findings import Findings
from bayesddc.report.opening import opening

_MOST_PANELS = 24
_MOST_ROWS = 2000
_WORDY = 30  # characters, beyond which a cell may wrap


def _figure(caption: str, draw: Callable[[], Picture]) -> dict[str, Any]:
    try:
        figure = draw()
        source = "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()
    except Exception as error:  # one figure must not cost the page
        return {"caption": caption, "source": "", "reason": in_a_line(error)}
    return {"caption": caption, "source": source, "width": round(figure.get_figwidth() * 96)}


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    shown = frame.iloc[:_MOST_ROWS]
    text = cells(shown.reset_index() if frame.index.names != [None] else shown)
    return {
        "head": list(text.columns),
        "rows": [[(cell, len(cell) > _WORDY) for cell in row] for row in text.to_numpy().tolist()],
        "hidden": len(frame) - len(shown),
    }


def _bounds(sets: Bounds, posterior: Any) -> dict[str, Any]:
    table = sets.to_frame()
    loose = list(table.index[~table["identified"]])
    figures = {"Each parameter's set, region and posterior.": lambda: sets.plot(posterior)}
    if len(loose) > 1:
        figures["The set of two parameters."] = lambda: sets.plot_pair(loose[0], loose[-1])
    figures["Profile likelihoods, flat over the set."] = lambda: sets.plot_profile(*loose[:6])
    drawn = [_figure(*item) for item in figures.items()]
    return {"lines": sets._heading(), "table": _table(sets._table()), "figures": drawn}


def _changes(changes: Counterfactuals) -> list[dict[str, Any]]:
    def part(name: str, kind: str, known: bool) -> dict[str, Any]:
        caption = f"The {TITLES[kind]}: {'identified' if known else 'not identified'}."
        figure = _figure(caption, lambda: changes.plot(name, outcome=kind))
        return {"figure": figure, "table": _table(changes._tables[name][kind])}

    return [
        {
            "name": name,
            "reason": changes.reasons.get(name),
            "parts": [part(name, *verdict) for verdict in own.items()],
        }
        for name, own in changes.outcomes.items()
    ]


def _prior(found: Sensitivity) -> dict[str, Any]:
    return {
        "lines": found._heading()[1:],
        "table": _table(found._table().drop(columns=["mean", "sd", "identified"])),
        "more": {
            title: _table(frame.drop(columns=["sd", "identified", "likelihood"], errors="ignore"))
            for title, frame in found._more().items()
        },
        "by_prior": _table(found._own_by_prior.round(3)),
        "figure": _figure("The posterior under each prior.", found.plot),
    }


def _types(types: Any) -> dict[str, Any]:
    figure = _figure("How sure the posterior is of each unit's type.", types.plot)
    return {"table": _table(types.summary()), "figure": figure}


def _check(check: Predictive) -> dict[str, Any]:
    return {
        "verdict": check.verdict,
        "table": _table(check._table()),
        "figure": _figure(f"The data against panels simulated from the {check.kind}.", check.plot),
        "shares": _table(check.to_frame()),
    }


def render(
    posterior: Any,
    draws: Mapping[str, np.ndarray],
    failed_solves: int,
    findings: Findings,
    record: Mapping[str, object],
) -> str:
    """The page's text, for a ``Fit``. Everything that a user wrote is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    model, panel, summary = posterior.model, posterior.panel, posterior.summary()
    shown = dict(list(draws.items())[:_MOST_PANELS])
    hidden = f" The last {len(draws) - len(shown)} are left out." * (len(draws) > len(shown))
    table = summary[["mean", "sd", "lower", "upper", "identified"]]
    if findings.estimate is not None:
        point = findings.estimate.to_frame().rename(columns={"estimate": "maximum likelihood"})
        table = table.join(point.where(table["identified"], axis=0))
    return environment.get_template("page.html").render(
        title=model._heading()[0],
        heading=posterior._heading(),
        answers=opening(findings, summary, posterior.divergences, failed_solves),
        warnings=findings.warnings,
        missing=findings.missing,
        posterior=_table(table),
        equilibria=_table(posterior.equilibria) if len(posterior.equilibria) else None,
        types=_types(posterior.types) if model._primitives.types > 1 else None,
        hidden=_figure(
            "The hidden states of a few units.", lambda: posterior.hidden_states(draws=100).plot()
        )
        if model._primitives.latent and model._primitives.latent.names
        else None,
        densities=_figure(f"Each parameter's draws.{hidden}", lambda: plots.densities(shown)),
        identification=findings.identification and findings.identification._heading(),
        bounds=findings.bounds and _bounds(findings.bounds, posterior),
        changes=findings.counterfactuals and _changes(findings.counterfactuals),
        prior=findings.sensitivity and _prior(findings.sensitivity),
        predictive=findings.predictive and _check(findings.predictive),
        prior_predictive=findings.prior_predictive and _check(findings.prior_predictive),
        diagnostics=_table(summary[["r_hat", "ess_bulk", "ess_tail"]]),
        sampler={"Divergences": posterior.divergences, "Failed solves": failed_solves},
        traces=_figure(
            f"The draws in order, a colour a chain.{hidden}", lambda: plots.traces(shown)
        ),
        data=panel._heading(),
        choices=_table(panel._table()),
        model=model._heading()[1:],
        description=to_toml(model._description),
        record=record,
    )
