"""The reduced form: what the data reveal directly.

It is the log-odds of the choices in each observed state, each row of a free law from which a move
was observed, and the mean and standard deviation of each measurement where it was taken.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bayesddc.inference.search.flat_directions import Decomposition, decompose
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.counts import Counts
from bayesddc.likelihood.histories import Histories
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.model.language.term import Term, stack
from bayesddc.model.measurement import Measurement
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.solvers.solver import NONE, Solver

# A singular value of the scaled Jacobian counts as zero below this share of the largest.
FLAT = 1e-9


class Evaluated(NamedTuple):
    """Some functions of the coordinates x, at one point."""

    values: Floats
    gradients: Floats  # a row for each value, and a column for each coordinate


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """The map from the admissible set's coordinates x to what some data reveal."""

    solver: Solver
    seen: Mask  # for each state, whether the data show it
    pairs: Indices  # those of the observed states, without the first pair of each state
    transitions: Term  # the free laws' probabilities, in the rows from which a move is observed
    measured: tuple[Measurement, ...] = ()  # in the pairs where they were taken
    spreads: tuple[float, ...] = ()  # the unit in which each measurement is counted

    @classmethod
    def of(cls, solver: Solver, counts: Counts) -> Self:
        """The reduced form of a panel whose states are all observed."""
        exposed = counts.exposure(counts.cells)[: counts.discrete] > 0
        form = cls.observing(solver, exposed[: counts.pairs], exposed[counts.pairs :])
        measured = tuple(part.measurement for part in counts.measured)
        spreads = tuple(float(part.numbers.std()) or 1.0 for part in counts.measured)
        return replace(form, measured=measured, spreads=spreads)

    @classmethod
    def observing(cls, solver: Solver, choices: Mask, moves: Mask) -> Self:
        """The reduced form of the pairs in ``choices`` and the free laws' entries in ``moves``."""
        model = solver.primitives
        laws = stack([law.probabilities for law in model.free_laws])
        seen = np.bincount(model.pairs.states, choices) > 0
        after_first = model.first_pair != np.arange(len(choices))
        transitions = laws.take(np.flatnonzero(moves & laws.varies))
        return cls(solver, seen, np.flatnonzero(choices & after_first), transitions)

    @classmethod
    def planned(cls, solver: Solver, seen: Mask, followed: bool) -> Self:
        """The reduced form of data yet to come, in which units are ``followed`` or seen once.

        A move counts only if all the states that it can lead to are ``seen``.
        """
        model = solver.primitives
        market = model.market
        choices = seen[model.pairs.states]
        unseen = np.pad(~seen[: market.space.size], (0, len(market.terminal)), constant_values=True)
        stays_in_sight = solver.law() @ unseen == 0
        origins = seen[market.pairs.states] & stays_in_sight & followed
        moves = [np.isin(law.origin, market.contexts(law)[origins]) for law in model.free_laws]
        form = cls.observing(solver, choices, np.concatenate([np.empty(0, bool), *moves]))

        parts = (m.take(np.flatnonzero(choices[m.pairs])) for m in model.measurements.values())
        measured = tuple(part for part in parts if len(part.pairs))
        theta = model.admissible.theta(model.admissible.probes[0])
        spreads = tuple(float(part.sd.value(theta).mean()) for part in measured)
        return replace(form, measured=measured, spreads=spreads)

    @property
    def admissible(self) -> Admissible:
        """The set in which x may lie."""
        return self.solver.primitives.admissible

    def at(self, x: Floats, start: Floats = NONE) -> Evaluated | None:
        """The reduced form at x, or None if the solve fails or a derivative is not finite."""
        theta = self.admissible.theta(x)
        solved = self.solver.solve(theta, start)
        if solved.failure:
            return None
        d_log_p, d_values = self.solver.jacobian(theta, solved)
        first = self.solver.primitives.first_pair[self.pairs]
        values = solved.log_p[self.pairs] - solved.log_p[first]
        jacobian = d_log_p[:, self.pairs] - d_log_p[:, first]
        if len(self.transitions):
            values = np.concatenate([values, self.transitions.value(theta)])
            jacobian = np.hstack([jacobian, self.transitions.jacobian(theta)])
        for part, spread in zip(self.measured, self.spreads, strict=False):
            moments = [part.means(theta, solved.values), part.sd.value(theta)]
            d_moments = [part.mean.jacobian(theta) + part.gaps(d_values), part.sd.jacobian(theta)]
            values = np.concatenate([values, np.concatenate(moments) / spread])
            jacobian = np.hstack([jacobian, np.hstack(d_moments) / spread])
        gradients = jacobian.T @ self.admissible.basis
        return Evaluated(values, gradients) if np.isfinite(gradients).all() else None

    def units(self, x: Floats) -> Floats:
        """Each coordinate's natural size: the change that moves some primitive by about one shock.

        Scaling by the Jacobian's own columns would turn rounding into a direction.
        """
        model = self.solver.primitives
        admissible = self.admissible
        theta = admissible.theta(x)
        solved = self.solver.require(theta)
        shock = float(np.median(solved.scale))
        value_range = max(1.0, np.ptp(solved.values) / shock)

        weighted = [(term, 1 / shock) for term in (model.payoffs, model.terminal, model.scale)]
        weighted.append((model.discount, value_range))
        if model.patience is not None:
            weighted.append((model.patience, value_range))
        weighted += [(law.probabilities, 1.0) for law in model.free_laws]
        for part, spread in zip(self.measured, self.spreads, strict=False):
            weighted += [(part.mean, 1 / spread), (part.sd, 1 / spread)]

        jacobian = np.hstack([term.jacobian(theta) * weight for term, weight in weighted])
        derivatives = np.nan_to_num(admissible.basis.T @ jacobian, posinf=0, neginf=0)
        steepest = np.abs(derivatives).max(axis=1)
        idle = steepest * (admissible.spread + np.abs(x)) < 1e-12
        width = (model.parameters.upper - model.parameters.lower)[admissible.kept]
        natural = np.minimum(1 / np.where(idle, 1, steepest), 100 * width)
        return np.where(idle, admissible.spread, natural)


@dataclass(frozen=True, eq=False)
class HistoryForm(ReducedForm):
    """The reduced form with types or hidden states: each observed history's log-probability."""

    criterion: LatentCriterion = field(kw_only=True)

    @classmethod
    def showing(cls, solver: Solver, counts: Histories) -> Self:
        """The reduced form of a panel's histories."""
        seen = np.bincount(solver.primitives.pairs.states, counts.choices) > 0
        criterion = LatentCriterion(solver, counts)
        return cls(solver, seen, np.empty(0, int), stack([]), criterion=criterion)

    def at(self, x: Floats, start: Floats = NONE) -> Evaluated | None:
        """The reduced form at x, or None if the solve fails or a derivative is not finite."""
        theta = self.admissible.theta(x)
        solved = self.solver.solve(theta, start)
        if solved.failure:
            return None
        with np.errstate(all="ignore"):
            values, gradients = self.criterion.slopes_of_cells(theta, solved)
        return Evaluated(values, gradients) if np.isfinite(gradients).all() else None


def form_of(solver: Solver, counts: Counts) -> ReducedForm:
    """The reduced form of a panel, for any kind of model."""
    if isinstance(counts, Histories):
        return HistoryForm.showing(solver, counts)
    return ReducedForm.of(solver, counts)


def directions_of(gradients: Floats, scale: Floats) -> Decomposition:
    """The directions that move a reduced form, and the flat ones, in units of ``scale``.

    A natural unit moves some primitive by about one, so a singular value far below one is rounding
    even if it is the largest.
    """
    return decompose(gradients, scale, FLAT, floor=1.0)
