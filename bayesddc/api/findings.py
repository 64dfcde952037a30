"""Everything beyond the posterior that a report holds. A part that fails is named, not fatal."""

import warnings
from collections.abc import Callable, Sequence

from bayesddc.api.changes import solve_changes
from bayesddc.api.sets import bounds, identify
from bayesddc.api.verbs import maximize
from bayesddc.data.panel import Panel
from bayesddc.errors import BayesDDCError, BayesDDCWarning
from bayesddc.kernels.jit import Floats
from bayesddc.model.model import Model
from bayesddc.report.findings import Findings


def gather(
    model: Model, panel: Panel, seed: int, posterior: Floats, known: Sequence[str]
) -> Findings:
    """Run each part that applies. ``known`` are the posterior's own warnings."""
    notes = list(known)

    def attempt[T](title: str, part: Callable[[], T], skip: str = "") -> T | None:
        try:
            with warnings.catch_warnings(action="ignore", category=BayesDDCWarning):
                result = part()
        except BayesDDCError as error:
            notes.append(f"{title} is missing. {error}")
            return None
        notes.extend(note for note in result.warnings if not (skip and skip in note))  # type: ignore[attr-defined]
        return result

    estimate = attempt(
        "The maximum-likelihood estimate", lambda: maximize(model, panel), "do not identify"
    )
    verdicts = attempt("The identification", lambda: identify(model, panel))
    sets = changes = None
    if verdicts and verdicts.flat_directions:
        sets = attempt("The identified set", lambda: bounds(model, panel, seed=seed))
    if model._description.get("counterfactuals"):
        changes = attempt(
            "Each counterfactual",
            lambda: solve_changes(model, panel, None, {}, None, 1000, 0.95, seed, posterior),
        )
    return Findings(estimate, verdicts, sets, changes, tuple(dict.fromkeys(notes)))
