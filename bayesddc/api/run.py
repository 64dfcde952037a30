"""The main job: from a model and its data to a folder of results."""

import inspect
from pathlib import Path
from typing import Any

from bayesddc.analysis.counterfactuals.scenarios import changes_of
from bayesddc.api.files import Place, as_json, check_writable, replacing_all
from bayesddc.api.fitting import fit
from bayesddc.api.verbs import Data
from bayesddc.errors import InputError, suggestion, warn
from bayesddc.model.described import Described
from bayesddc.model.model import Model
from bayesddc.workers.seam import on_executor

FILES = ("fit.nc", "report.html", "results.json")


@on_executor
def run(model: Described, panel: Data = None, *, out: Place, **options: Any) -> Any:
    """Do all that applies, and write ``fit.nc``, ``report.html`` and ``results.json`` into ``out``.

    That is ``fit``, ``maximize``, ``identify``, ``bounds`` if anything is not identified, the
    model's counterfactuals, the prior's sensitivity and the predictive checks. A part that fails is
    named in the report. A model of demand gets its elasticities and its own checks. The options are
    those of ``fit``, and so is the result.

    Examples
    --------
    >>> import os, tempfile, bayesddc as bd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     posterior = bd.run(bd.example("exporter"), out=folder, seed=1, progress=False)
    ...     sorted(os.listdir(folder))
    ['fit.nc', 'report.html', 'results.json']
    """
    for key in options.keys() - (known := inspect.signature(fit).parameters).keys():
        raise InputError(f"Unknown option '{key}'. {suggestion(key, list(known)[2:])}")
    if isinstance(model, Model):
        changes_of(model)
    for name in FILES:
        check_writable(Path(out) / name)
    options.pop("executor", None)  # it is in force already
    posterior = fit(model, panel, **options)
    if posterior.partial:
        posterior._rescue(Path(out) / FILES[0])
    try:
        findings = posterior._findings(options.get("progress", True))
        text = posterior._page(findings)
        answers = {one.question: one.text for one in posterior._answers(findings)}
        summary = as_json(findings.to_dict(posterior.to_dict() | {"findings": answers})) + "\n"
    except BaseException:
        # Under another name, since an earlier run's three files belong together.
        posterior.save(rescued := Path(out) / "fit_without_report.nc")
        warn([f"The report was not finished, but the fit is saved in {rescued}."])
        raise
    with replacing_all([Path(out) / name for name in FILES]) as (fit_file, page, numbers):
        posterior._write(fit_file)
        page.write_text(text, "utf-8")
        numbers.write_text(summary, "utf-8")
    warn(note for note in findings.warnings if note not in posterior.warnings)
    return posterior
