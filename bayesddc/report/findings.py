"""The results that go into a report beside the posterior."""

from dataclasses import dataclass
from typing import Any

from bayesddc.analysis.checks.predictive import Predictive
from bayesddc.analysis.checks.sensitivity import Sensitivity
from bayesddc.analysis.counterfactuals.result import Counterfactuals
from bayesddc.analysis.identification.result import Identification
from bayesddc.analysis.sets.bounds import Bounds
from bayesddc.estimators.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Findings:
    """Each part is None if it does not apply, or has failed for the reason in ``missing``."""

    known: tuple[str, ...]  # the posterior's own warnings
    missing: dict[str, str]
    estimate: Estimate | None = None
    identification: Identification | None = None
    bounds: Bounds | None = None
    counterfactuals: Counterfactuals | None = None
    sensitivity: Sensitivity | None = None
    predictive: Predictive | None = None
    prior_predictive: Predictive | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of all parts, each once."""
        notes = list(self.known)
        # Of an estimate that is not identified, the report shows nothing that needs a warning.
        if self.estimate and self.estimate._unidentified.empty:
            notes += self.estimate.warnings
        parts = (self.bounds, self.counterfactuals, self.sensitivity, self.predictive)
        for part in (self.identification, *parts, self.prior_predictive):
            notes += part.warnings if part else ()
        if self.predictive and not self.predictive.fits:
            notes.append(self.predictive.verdict)
        notes += [f"{title} is missing. {reason}" for title, reason in self.missing.items()]
        return tuple(dict.fromkeys(notes))

    def to_dict(self, posterior: dict[str, Any]) -> dict[str, Any]:
        """The keys of every part's JSON in one object."""
        merged: dict[str, Any] = {}
        for part in (self.estimate, self.identification, self.bounds, self.sensitivity):
            merged |= part.to_dict() if part else {}
        checks = {"predictive": self.predictive, "prior_predictive": self.prior_predictive}
        merged |= {key: check.to_dict() for key, check in checks.items() if check}
        merged |= posterior | {"missing": self.missing, "warnings": self.warnings}
        changes = self.counterfactuals.to_dict() if self.counterfactuals else {}
        # A counterfactual may share its name with another key, so each is also under "changes".
        return changes | merged | {"changes": changes}
