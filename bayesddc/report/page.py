"""One self-contained page about a fit."""

import base64
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesddc.data.panel import Panel
from bayesddc.display import plots
from bayesddc.display.figure import Picture
from bayesddc.display.result import cells
from bayesddc.errors import BayesDDCError
from bayesddc.model.description import to_toml
from bayesddc.model.model import Model
from bayesddc.report.findings import Findings

_MOST_PANELS = 24


def _image(figure: Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    text = cells(frame.reset_index() if frame.index.names != [None] else frame)
    return {
        "head": [name.replace("_", " ") for name in text.columns],
        "rows": text.to_numpy().tolist(),
    }


def _sections(findings: Findings, posterior: Any) -> dict[str, Any]:
    """What the data identify, the bounds and the counterfactuals, where there are any."""
    sections: dict[str, Any] = dict.fromkeys(["identification", "bounds", "counterfactuals"])
    if found := findings.identification:
        sections["identification"] = {"lines": found._heading()}
    if sets := findings.bounds:
        table = sets.to_frame()
        loose = list(table.index[~table["identified"]])
        figures = {"Each parameter's set, region and posterior": lambda: sets.plot(posterior)}
        if len(loose) > 1:
            figures["The set of two parameters"] = lambda: sets.plot_pair(loose[0], loose[-1])
        figures["Profile likelihoods, flat over the set"] = lambda: sets.plot_profile(*loose[:6])
        images = {}
        for caption, draw in figures.items():
            try:
                images[caption] = _image(draw())
            except BayesDDCError as error:
                images[f"{caption}: missing. {error}"] = ""
        sections["bounds"] = {
            "lines": sets._heading(),
            "table": _table(sets._table()),
            "images": images,
        }
    if changes := findings.counterfactuals:
        sections["counterfactuals"] = [
            {
                "name": name,
                "identified": known,
                "image": _image(changes.plot(name)),
                "table": _table(changes._tables[name]["choices"]),
            }
            for name, known in changes.identified.items()
        ]
    return sections


def render(
    *,
    model: Model,
    panel: Panel,
    posterior: Any,
    draws: Mapping[str, np.ndarray],
    sampler: Mapping[str, object],
    fitted: pd.DataFrame,
    findings: Findings,
    record: Mapping[str, object],
) -> str:
    """The page's text. Everything that a user wrote is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shown = dict(list(draws.items())[:_MOST_PANELS])
    summary = posterior.summary()
    table = summary[["mean", "sd", "lower", "upper", "identified"]]
    if findings.estimate is not None:
        point = findings.estimate.to_frame().rename(columns={"estimate": "maximum likelihood"})
        table = table.join(point.where(table["identified"], axis=0))
    outside = (fitted["observed"] < fitted["lower"] - 1e-12) | (
        fitted["observed"] > fitted["upper"] + 1e-12
    )
    return environment.get_template("page.html").render(
        title=model._heading()[0],
        heading=posterior._heading(),
        warnings=findings.warnings,
        posterior=_table(table),
        sections=_sections(findings, posterior),
        densities=_image(plots.densities(shown)),
        hidden=len(draws) - len(shown),
        fitted=_table(fitted),
        frequencies=_image(plots.frequencies(fitted)),
        outside=f"{outside.mean():.0%}",
        diagnostics=_table(summary[["r_hat", "ess_bulk", "ess_tail"]]),
        sampler=sampler,
        traces=_image(plots.traces(shown)),
        data=panel._heading(),
        choices=_table(panel._table()),
        model=model._heading()[1:],
        parameters=_table(model.to_frame()),
        description=to_toml(model._description),
        record=record,
    )
