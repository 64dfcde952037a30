"""The main job: from a model and its data to a folder of results."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesddc.api import saved
from bayesddc.api.files import Place, as_json, check_writable, replacing
from bayesddc.api.posterior import Fit, fit
from bayesddc.api.verbs import Data
from bayesddc.errors import ConvergenceError, warn
from bayesddc.estimation.estimate import estimate
from bayesddc.estimation.method import Method
from bayesddc.model.model import Model

FILES = ("fit.nc", "report.html", "results.json")


def run(model: Model, panel: Data = None, *, out: Place, **options: Any) -> Fit:
    """Fit and maximize, and write ``fit.nc``, ``report.html`` and ``results.json`` into ``out``.

    The options are those of ``fit``. The point estimate is always by the full likelihood.

    Examples
    --------
    >>> import os, tempfile, warnings, bayesddc as bd
    >>> with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
    ...     posterior = bd.run(bd.example("fdi"), out=folder, seed=1, progress=False)
    ...     sorted(os.listdir(folder))
    ['fit.nc', 'report.html', 'results.json']
    """
    for name in FILES:
        check_writable(Path(out) / name)
    posterior = fit(model, panel, **options)
    point, results = None, {}
    try:
        point = estimate(model._primitives, posterior.panel, Method())
        results = point.to_dict()
        notes = [f"Maximum likelihood: {n}" for n in point.warnings if n not in posterior.warnings]
    except ConvergenceError as error:
        notes = [f"There is no maximum-likelihood estimate. {error}"]
    warn(notes)
    whole = replace(posterior, warnings=(*posterior.warnings, *notes))
    # All three are written before any replaces an earlier one, so that they always belong together.
    with contextlib.ExitStack() as stack:
        fit_file, page, numbers = (stack.enter_context(replacing(Path(out) / n)) for n in FILES)
        saved.write(fit_file, *posterior._parts())
        page.write_text(whole._page(point.to_frame() if point else None), "utf-8")
        numbers.write_text(as_json(results | whole.to_dict()) + "\n", "utf-8")
    return posterior
