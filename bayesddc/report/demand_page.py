"""One self-contained page about a fit of demand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesddc.errors import Note, in_series, warning_keys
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
    fit_warnings: tuple[Note, ...]

    @property
    def warnings(self) -> tuple[Note, ...]:
        """The warnings of the fit and of every part, each once."""
        notes = [note for part in self.parts.values() for note in getattr(part, "warnings", ())]
        notes += [
            Note("report_part_missing", f"The part '{name}' is missing. {reason}")
            for name, reason in self.missing.items()
        ]
        return tuple(dict.fromkeys([*self.fit_warnings, *notes]))

    def to_dict(self, posterior: dict[str, Any]) -> dict[str, Any]:
        """What ``results.json`` holds, given the fit's own keys."""
        merged = {name: part.to_dict() for name, part in self.parts.items() if name != "inventory"}
        prior = merged.pop("sensitivity", {})
        return prior | merged | posterior | {"missing": self.missing, **warning_keys(self.warnings)}


def answers(posterior: Any, findings: DemandFindings) -> list[Answer]:
    """The questions with which the page of a ``DemandFit`` opens, with their answers."""
    summary = posterior.summary()
    unknown = "This could not be worked out."

    unidentified = list(summary.index[~summary["identified"]])
    identified = "Every parameter, near the estimate."
    if unidentified:
        identified = f"The prior alone places {in_series(unidentified)}."

    prior = findings.parts.get("sensitivity")
    prior_verdict = unknown if prior is None else prior.verdict
    prior_is_harmless = prior is not None and not any(prior.prior_matters.values())

    checks = findings.parts.get("checks")
    fit_verdict = unknown if checks is None else checks._heading()[1]
    fits = checks is not None and not checks.warnings

    sampler_verdict, trusted = trust(
        summary, posterior.divergences, posterior.failed_solves, findings.fit_warnings
    )
    return [
        Answer("What is identified?", identified, "posterior", not unidentified),
        Answer("Where does the prior matter?", prior_verdict, "prior", prior_is_harmless),
        Answer("Does the model fit?", fit_verdict, "checks", fits),
        Answer("Can the sampler be trusted?", sampler_verdict, "sampler", trusted),
    ]


def _section(name: str, part: Any) -> dict[str, Any]:
    """What the template shows of one part. A ``long`` table is folded away."""
    lines = part._heading()
    return {
        "name": name,
        "title": _TITLES[name],
        "lines": lines,
        "table": None if name == "inventory" else page.table(part._table()),
        "long": name in ("sale", "adoption"),
        "figure": None if name == "checks" else page.figure(f"{lines[0]}.", part.plot),
    }


def render(
    posterior: Any,
    draws: Mapping[str, np.ndarray],
    findings: DemandFindings,
    record: Mapping[str, object],
) -> str:
    """The page's text, for a ``DemandFit``. Everything that a user wrote is escaped."""
    sections = [_section(name, part) for name, part in findings.parts.items() if name in _TITLES]
    prior = findings.parts.get("sensitivity")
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
        prior=None if prior is None else page.prior(prior),
        choices=None,
    )
