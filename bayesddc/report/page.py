"""One self-contained page about a fit."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesddc.data.panel import Panel
from bayesddc.display import plots
from bayesddc.display.figure import Picture
from bayesddc.display.result import cells
from bayesddc.model.description import to_toml
from bayesddc.model.model import Model

_MOST_PANELS = 24


def _image(figure: Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    text = cells(frame.reset_index() if frame.index.names != [None] else frame)
    return {
        "head": [name.replace("_", " ") for name in text.columns],
        "rows": text.to_numpy().tolist(),
    }


def render(
    *,
    model: Model,
    panel: Panel,
    heading: Sequence[str],
    summary: pd.DataFrame,
    draws: Mapping[str, np.ndarray],
    sampler: Mapping[str, object],
    fitted: pd.DataFrame,
    estimate: pd.DataFrame | None,
    warnings: Sequence[str],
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
    posterior = summary[["mean", "sd", "lower", "upper"]]
    if estimate is not None:
        posterior = posterior.join(estimate.rename(columns={"estimate": "maximum likelihood"}))
    outside = (fitted["observed"] < fitted["lower"] - 1e-12) | (
        fitted["observed"] > fitted["upper"] + 1e-12
    )
    return environment.get_template("page.html").render(
        title=model._heading()[0],
        heading=heading,
        warnings=warnings,
        posterior=_table(posterior),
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
