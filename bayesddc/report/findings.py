"""The results that go into a report beside the posterior."""

from dataclasses import dataclass
from typing import Any

from bayesddc.analysis.counterfactuals import Counterfactuals
from bayesddc.analysis.identification import Identification
from bayesddc.analysis.sets.bounds import Bounds
from bayesddc.estimation.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Findings:
    """Each part is None if it does not apply or has failed. The warnings are those of all parts."""

    estimate: Estimate | None
    identification: Identification | None
    bounds: Bounds | None
    counterfactuals: Counterfactuals | None
    warnings: tuple[str, ...]

    def to_dict(self, posterior: dict[str, Any]) -> dict[str, Any]:
        """The keys of every part's JSON in one object."""
        merged: dict[str, Any] = {}
        for part in (self.estimate, self.identification, self.bounds):
            merged |= part.to_dict() if part else {}
        merged |= posterior | {"warnings": self.warnings}
        changes = self.counterfactuals.to_dict() if self.counterfactuals else {}
        # A counterfactual may share its name with another key, so each is also under "changes".
        return changes | merged | {"changes": changes}
