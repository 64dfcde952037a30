"""Everything beyond the posterior that a report holds. A part that fails is named, not fatal."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from bayesddc.analysis.counterfactuals.scenarios import changes_of
from bayesddc.analysis.identification.result import identification
from bayesddc.analysis.sets.bounding import bounds_of
from bayesddc.api.changes import changed
from bayesddc.api.checks import prior_predictive
from bayesddc.api.verbs import maximize
from bayesddc.display.progress import working_on
from bayesddc.errors import BayesDDCWarning, in_a_line
from bayesddc.report.findings import Findings

if TYPE_CHECKING:
    from bayesddc.api.posterior import Fit

_BOOTSTRAP = 1000
_SIMULATED_ROWS = 40_000_000  # in all the panels of one predictive check
_NEED_SOLVING = (
    "The identification",
    "Each counterfactual",
    "The posterior predictive check",
    "The prior predictive check",
)


class Attempts:
    """Runs a report's parts, and keeps in ``missing`` the reason for each that failed."""

    def __init__(self, progress: bool) -> None:
        self.progress, self.missing = progress, dict[str, str]()

    def __call__[T](self, title: str, part: Callable[[], T]) -> T | None:
        try:
            with (
                working_on(title, self.progress),
                warnings.catch_warnings(action="ignore", category=BayesDDCWarning),
            ):
                return part()
        except Exception as error:  # even a fault of ours must not cost the rest
            self.missing[title] = in_a_line(error)
            return None


def gather(fit: "Fit", progress: bool) -> Findings:
    """Run each part that applies."""
    model, panel, seed, attempt = fit.model, fit.panel, fit.seed, Attempts(progress)
    missing = attempt.missing
    if fit._pointwise.likelihood.criterion.simulation:
        missing |= dict.fromkeys(_NEED_SOLVING, "Forward simulation never solves the model.")
        missing["The identification"] += " The posterior's table marks what its paths identify."
        if not model._description.get("counterfactuals"):
            del missing["Each counterfactual"]
        prior = attempt("The prior's sensitivity", fit.sensitivity)
        return Findings(None, None, None, None, prior, None, None, missing, fit.warnings)
    changes = changes_of(model)
    redrawn = functools.cache(lambda: fit._estimated().redraw(_BOOTSTRAP, seed))
    panels = min(max(_SIMULATED_ROWS // len(panel), 100), 400)
    estimate = attempt("The maximum-likelihood estimate", lambda: maximize(model, panel))
    verdicts = attempt("The identification", lambda: identification(fit._geometry, (), changes, ()))
    sets = outcomes = None
    if verdicts and verdicts.flat_directions:
        sets = attempt(
            "The identified set", lambda: bounds_of(fit._estimated(), (), redrawn(), 0.95, seed)
        )
    if changes:
        outcomes = attempt(
            "Each counterfactual",
            lambda: replace(
                changed(fit._estimated(), changes, redrawn, 0.95, fit._played), seed=seed
            ),
        )
    return Findings(
        estimate,
        verdicts,
        sets,
        outcomes,
        attempt("The prior's sensitivity", fit.sensitivity),
        attempt("The posterior predictive check", lambda: fit.predictive(panels=panels)),
        attempt(
            "The prior predictive check",
            lambda: prior_predictive(model, panel, panels=max(panels // 2, 100), seed=seed),
        ),
        missing,
        fit.warnings,
    )
