"""Checks that payoffs, scales and probabilities stay valid wherever the priors allow."""

from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.states.laws import Law


class Ranges:
    """Checks that a quantity is valid for every admissible θ, or in its known rows only."""

    def __init__(self, admissible: Admissible | None) -> None:
        self.admissible = admissible

    def probes(self, most: int) -> list[Any]:
        """Some admissible values of θ."""
        if self.admissible is None:
            return []
        return [self.admissible.theta(x) for x in self.admissible.probes[:most]]

    def finite(self, term: Term, noun: str, where: Situations) -> None:
        """Refuse a row that is never finite."""
        values, wrong = term.offset, ~np.isfinite(term.offset)
        if term.nonlinear is not None and (probes := self.probes(20)):
            tried = np.array([term.value(theta) for theta in probes])
            values, wrong = tried[0], ~np.isfinite(tried).any(axis=0)
        for row in np.flatnonzero(wrong)[:1]:
            raise InputError(
                f"The {noun} is {values[row]} {where.describe(row)}. It must be finite: guard it "
                "with where(...), or forbid the action there under [allowed]."
            )

    def not_negative(self, term: Term, complaint: str, remedy: str) -> None:
        """Refuse priors under which a row can be negative."""
        if self.admissible and (row := self.admissible.below_zero(term)) is not None:
            names = self.admissible.parameters.named(term.take(np.array([row])).reads)
            raise InputError(f"The prior of {names} lets {complaint}. {remedy}")

    def positive(self, term: Term, noun: str, where: Situations) -> None:
        """Refuse a row that is, or can be, zero or less."""
        for row in np.flatnonzero(~term.varies & ~((term.offset > 0) & (term.offset < np.inf)))[:1]:
            place = "" if np.ptp(term.offset) == 0 else f" {where.describe(row)}"
            raise InputError(f"It is {term.offset[row]:g}{place}. Make {noun} positive and finite.")
        self.not_negative(term, f"{noun} fall below 0", 'Use one such as "LogNormal(0, 1)".')

    def law(self, law: Law) -> None:
        """Refuse chances that are not, or need not be, probabilities."""
        if law.probabilities.constant:
            law.check(np.empty(0))
            return
        if law.positive is not None:
            self.positive(law.positive, "'sd'", law.representatives)
        else:
            remedy = "Use a Beta, Uniform or Dirichlet prior, or add a restriction."
            self.not_negative(
                law.probabilities, "a probability leave the range from 0 to 1", remedy
            )
        for theta in self.probes(4):
            law.check(theta)
