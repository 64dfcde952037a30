"""One self-contained page about a fit of demand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesddc.errors import in_series
from bayesddc.report import page
from bayesddc.report.opening import Answer, trust

_TITLES = {
    "evidence": "Do households stock up?",
    "elasticities": "Price elasticities",
    "sale": "The response to a sale",
    "inventory": "What a few households hold",
    "adoption": "The adoption path",
    "checks": "Whether the model fits",
}


@dataclass(frozen=True, eq=False)
class DemandFindings:
    """The results beside the posterior, by name, and the reason for each that is missing."""

    parts: dict[str, Any]
    missing: dict[str, str]
    known: tuple[str, ...]  # the posterior's own warnings

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of all parts, each once."""
        notes = [note for part in self.parts.values() for note in getattr(part, "warnings", ())]
        notes += [
            f"The part '{name}' is missing. {reason}" for name, reason in self.missing.items()
        ]
        return tuple(dict.fromkeys([*self.known, *notes]))

    def to_dict(self, posterior: dict[str, Any]) -> dict[str, Any]:
        """What ``results.json`` holds."""
        merged = {name: part.to_dict() for name, part in self.parts.items() if name != "inventory"}
        prior = merged.pop("sensitivity", {})
        return prior | merged | posterior | {"missing": self.missing, "warnings": self.warnings}


def answers(posterior: Any, findings: DemandFindings) -> list[Answer]:
    """The questions with which the page opens."""
    summary, (prior, checks) = (
        posterior.summary(),
        map(findings.parts.get, ("sensitivity", "checks")),
    )
    loose, unknown = list(summary.index[~summary["identified"]]), "This could not be worked out."
    identified = (
        f"The prior alone places {in_series(loose)}."
        if loose
        else "Every parameter, near the estimate."
    )
    matters = prior is None or any(prior.prior_matters.values())
    text, well = trust(summary, posterior.divergences, posterior.failed_solves, findings.known)
    return [
        Answer("What is identified?", identified, "posterior", not loose),
        Answer(
            "Where does the prior matter?",
            prior.verdict if prior else unknown,
            "prior",
            not matters,
        ),
        Answer(
            "Does the model fit?",
            checks._heading()[1] if checks else unknown,
            "checks",
            bool(checks and not checks.warnings),
        ),
        Answer("Can the sampler be trusted?", text, "sampler", well),
    ]


def render(
    posterior: Any,
    draws: Mapping[str, np.ndarray],
    findings: DemandFindings,
    record: Mapping[str, object],
) -> str:
    """The page's text, for a ``DemandFit``. Everything that a user wrote is escaped."""
    sections = [
        {
            "name": name,
            "title": _TITLES[name],
            "lines": part._heading(),
            "table": None if name == "inventory" else page.table(part._table()),
            "long": name in ("sale", "adoption"),
            "figure": None
            if name == "checks"
            else page.figure(f"{part._heading()[0]}.", part.plot),
        }
        for name, part in findings.parts.items()
        if name in _TITLES
    ]
    return page.filled(
        "demand.html",
        posterior,
        draws,
        record,
        answers=answers(posterior, findings),
        warnings=findings.warnings,
        missing=findings.missing,
        posterior=page.table(posterior.summary()[["mean", "sd", "lower", "upper", "identified"]]),
        sections=sections,
        prior=(found := findings.parts.get("sensitivity")) and page.prior(found),
        choices=None,
    )
