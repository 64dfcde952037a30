"""The equations and the unknowns of least squares, and what the method assumes of a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc.errors import InputError, listing
from bayesddc.estimators.first_stages.revealed import Revealed
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.capabilities import require
from bayesddc.model.language.term import Term
from bayesddc.model.primitives import Primitives


@dataclass(frozen=True, eq=False)
class Design:
    """The equations and the unknowns, which are the same for every bootstrap draw."""

    revealed: Revealed

    def __post_init__(self) -> None:
        require(self.model, "maximize --method least-squares")
        self._require_linear()
        self._require_probabilities()

    def _require_linear(self) -> None:
        """Refuse a model that is not a linear regression at each discount factor."""
        model, parameters = self.model, self.model.parameters
        in_laws = frozenset().union(*(law.probabilities.reads for law in model.free_laws))
        in_discount = model.discounting.reads
        nonlinear = set(range(len(parameters.names))) - model.linear - in_laws - in_discount
        culprits_by_assumption = {
            "the scale is known": parameters.named(model.scale.reads),
            "payoffs are linear in the parameters": parameters.named(nonlinear),
            "restrictions are linear": listing(r.text for r in model.admissible.nonlinear),
            "the discount factor has one parameter of its own": parameters.named(
                in_discount if len(in_discount) > 1 else in_discount & in_laws
            ),
        }
        for assumption, culprits in culprits_by_assumption.items():
            if culprits:
                raise InputError(
                    f"Least squares assumes that {assumption}, which fails for {culprits}. Use "
                    "the method 'full'."
                )

    def _require_probabilities(self) -> None:
        """Refuse a first stage that lacks a probability, or has one that cannot be inverted."""
        model, probabilities = self.model, self.revealed.estimate.probabilities
        states = model.pairs.states
        unseen = np.flatnonzero(self.needed[states] & np.isnan(probabilities))
        if len(unseen):
            raise InputError(
                "Least squares assumes that every state within reach is seen, but the data never "
                f"show {model.space.describe(states[unseen[0]])}. Use the first stage "
                "'auto' to extrapolate, or bounds to assume nothing."
            )
        zeros = np.flatnonzero(self.revealed.seen[states] & (probabilities == 0))
        if len(zeros):
            raise InputError(
                "Least squares assumes that no probability is zero, but the frequency is zero "
                f"{model.pairs.describe(zeros[0])}. Use the first stage 'auto', or the method "
                "'full'."
            )

    @property
    def model(self) -> Primitives:
        """The model's primitives."""
        return self.revealed.model

    @cached_property
    def needed(self) -> Mask:
        """The states whose probabilities matter: all that can be reached from the data's."""
        return self.revealed.solver.reached(self.revealed.seen)

    @cached_property
    def rows(self) -> Indices:
        """The pairs that give an equation: all but the first of each observed state."""
        later = self.model.first_pair != np.arange(len(self.model.pairs))
        return np.flatnonzero(later & self.revealed.seen[self.model.pairs.states])

    @cached_property
    def columns(self) -> Indices:
        """The coordinates of x that the regression gives, which are the linear ones."""
        return np.flatnonzero(np.isin(self.model.admissible.kept, list(self.model.linear)))

    @cached_property
    def payoff_jacobian(self) -> Floats:
        """The derivatives of the payoffs, with a row for each of the ``columns``."""
        return self._jacobian(self.model.payoffs)

    @cached_property
    def terminal_jacobian(self) -> Floats:
        """The derivatives of the terminal values, with a row for each of the ``columns``."""
        return self._jacobian(self.model.terminal)

    def _jacobian(self, term: Term) -> Floats:
        admissible = self.model.admissible
        theta = admissible.theta(admissible.probes[0])
        return admissible.basis[:, self.columns].T @ term.jacobian(theta)

    @cached_property
    def units(self) -> Floats:
        """For each of the ``columns``, the change in it that moves some payoff by one."""
        largest = np.abs(np.hstack([self.payoff_jacobian, self.terminal_jacobian])).max(axis=1)
        return 1 / np.where(largest > 0, largest, 1.0)

    @cached_property
    def searched(self) -> int | None:
        """The coordinate of x that sets the discount factor, or None if that is known."""
        if not self.model.discounting.reads:
            return None
        [entry] = self.model.discounting.reads
        if entry not in self.model.admissible.kept:
            raise InputError("Least squares cannot search a Dirichlet's entry. Use 'full'.")
        return int(np.searchsorted(self.model.admissible.kept, entry))

    def value_in(self, x: Floats) -> float | None:
        """The value of the searched coordinate in x, if there is such a coordinate."""
        return None if self.searched is None else float(x[self.searched])

    def grid(self, points: int) -> Floats:
        """Values of the searched coordinate over its whole range, stopping short of the ends."""
        admissible = self.model.admissible
        along = np.eye(len(admissible.kept))[self.searched]
        low, high = admissible.polytope.lowest(along)[0], -admissible.polytope.lowest(-along)[0]
        fractions = np.linspace(1e-6, 1 - 1e-6, points)
        if np.isfinite([low, high]).all():
            return low + fractions * (high - low)
        # An unbounded range is covered evenly in an angle, to a hundred of the prior's widths.
        centre = admissible.probes[0][self.searched]
        width = admissible.spread[self.searched]
        ends = np.clip([(low - centre) / width, (high - centre) / width], -100, 100)
        first, last = np.arctan(ends)
        return centre + width * np.tan(first + fractions * (last - first))
