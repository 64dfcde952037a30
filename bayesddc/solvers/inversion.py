"""From choice probabilities to payoffs, in closed form (Sasaki, Takahashi, Xin and Hu, Lemma 1).

Probabilities are held as *contrasts* v: each action's choice value less that of its state's first
action, over the scale. Under logit shocks these are log-odds. The contrasts of the best response
to P are linear in the parameters that enter only the payoffs, linearly, so those parameters follow
from v by least squares. Any that the rank condition leaves undetermined are given, like the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.solvers.solver import NONE, Solver


@dataclass(frozen=True, eq=False)
class Inversion:
    """``inverted`` are the coordinates that follow from v, and ``units`` their natural sizes."""

    solver: Solver
    inverted: Indices
    units: Floats

    @classmethod
    def at(cls, solver: Solver, x: Floats, units: Floats) -> Self:
        """Choose as many coordinates to invert as the rank condition allows at x."""
        model = solver.primitives
        nonlinear = [k not in model.linear for k in range(len(model.admissible.origin))]
        tied = model.admissible.basis[nonlinear]
        candidate = cls(solver, np.flatnonzero(~tied.any(axis=0)), units)
        jacobian = candidate._system(candidate.contrasts(x), x)[1]
        triangle, order = scipy.linalg.qr(jacobian, mode="r", pivoting=True)
        rank = (np.abs(np.diag(triangle)) > 1e-8).sum()
        return cls(solver, np.sort(candidate.inverted[order[:rank]]), units)

    @cached_property
    def given(self) -> Indices:
        """The coordinates that do not follow from v."""
        return np.setdiff1d(np.arange(len(self.units)), self.inverted)

    @property
    def _later(self) -> Indices:
        return self.solver.primitives.layout.later_pairs

    def contrasts(self, x: Floats, policy: Floats = NONE) -> Floats:
        """v at the fixed point, or of the best response to a policy. NaN if the solve fails."""
        model = self.solver.primitives
        solved = self.solver.solve(model.admissible.theta(x), policy=policy)
        if solved.failure:
            return np.full(len(self._later), np.nan)
        return self.solver.indices(solved)[self._later]

    def probabilities(self, contrasts: Floats) -> Floats:
        """P by pair."""
        model = self.solver.primitives
        index = np.zeros(len(model.pairs))
        index[self._later] = contrasts
        return np.exp(model.shocks.log_probabilities(model.layout, index))

    def contrasts_of(self, probabilities: Floats) -> Floats:
        """v, from P by pair."""
        model = self.solver.primitives
        return model.shocks.invert(model.layout, probabilities)[self._later]

    def fixed_point_gap(self, contrasts: Floats, x: Floats) -> Floats:
        """P - Ψ(θ, P) by pair, from v and all coordinates."""
        probabilities = self.probabilities(contrasts)
        response = self.contrasts(x, self.solver.policy(probabilities))
        return probabilities - self.probabilities(response)

    def _system(self, contrasts: Floats, x: Floats) -> tuple[Floats, Floats]:
        policy = self.solver.policy(self.probabilities(contrasts))
        level = self.contrasts(x, policy)
        steps = np.diag(self.units)[self.inverted]
        jacobian = [self.contrasts(x + step, policy) - level for step in steps]
        return level, np.reshape(jacobian, (len(steps), len(level))).T

    def invert(self, contrasts: Floats, given: Floats) -> Floats:
        """The coordinates x: the paper's ϑ(g, p). NaN if the given ones are not valid."""
        x = np.zeros(len(self.units))
        x[self.given] = given
        level, jacobian = self._system(contrasts, x)
        if not np.isfinite(level).all():
            return x * np.nan
        x[self.inverted] = (
            self.units[self.inverted] * np.linalg.lstsq(jacobian, contrasts - level)[0]
        )
        return x
