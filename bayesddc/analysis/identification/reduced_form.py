"""The reduced form: what the data reveal directly.

It is the log-odds of the choices in each observed state, and each row of a free law from which a
move was observed, and the mean and deviation of each measurement where it was taken.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg.lapack import dgesvd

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


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """A map from the admissible set's coordinates x."""

    solver: Solver
    seen: Mask  # one a state
    pairs: Indices  # of the observed states, without each one's first
    moves: Term
    measured: tuple[Measurement, ...] = ()  # in the pairs where they were taken
    spreads: tuple[float, ...] = ()  # the unit in which each of those is counted

    @classmethod
    def of(cls, solver: Solver, counts: Counts) -> Self:
        """The reduced form of a panel."""
        exposed = counts.exposure(counts.cells)[: counts.discrete] > 0
        form = cls.observing(solver, exposed[: counts.pairs], exposed[counts.pairs :])
        measured = tuple(part.measurement for part in counts.measured)
        spreads = tuple(float(part.numbers.std()) or 1.0 for part in counts.measured)
        return replace(form, measured=measured, spreads=spreads)

    @classmethod
    def observing(cls, solver: Solver, choices: Mask, moves: Mask) -> Self:
        """The reduced form of some pairs, and some entries of the free laws."""
        model = solver.primitives
        laws = stack([law.probabilities for law in model.free_laws])
        seen = np.bincount(model.pairs.states, choices) > 0
        later = model.first_pair != np.arange(len(choices))
        moved = laws.take(np.flatnonzero(moves & laws.varies))
        return cls(solver, seen, np.flatnonzero(choices & later), moved)

    @classmethod
    def planned(cls, solver: Solver, seen: Mask, followed: bool) -> Self:
        """The reduced form of data yet to come, in which units are ``followed`` or seen once.

        A move counts only if all that it can lead to is observed.
        """
        model, law = solver.primitives, solver.law()
        choices = seen[model.pairs.states]
        market = model.market
        unseen = np.pad(~seen[: market.space.size], (0, len(market.terminal)), constant_values=True)
        origins = seen[market.pairs.states] & (law @ unseen == 0) & followed
        moves = [np.isin(free.origin, market.contexts(free)[origins]) for free in model.free_laws]
        form = cls.observing(solver, choices, np.concatenate([choices[:0], *moves]))
        parts = (m.take(np.flatnonzero(choices[m.pairs])) for m in model.measurements.values())
        measured = tuple(part for part in parts if len(part.pairs))
        theta = model.admissible.theta(model.admissible.probes[0])
        spreads = tuple(float(part.sd.value(theta).mean()) for part in measured)
        return replace(form, measured=measured, spreads=spreads)

    @property
    def admissible(self) -> Admissible:
        """Where x may be."""
        return self.solver.primitives.admissible

    def at(self, x: Floats, start: Floats = NONE) -> tuple[Floats, Floats] | None:
        """The value, and the Jacobian with a row an entry; or None if the solve fails."""
        theta = self.admissible.theta(x)
        if (solved := self.solver.solve(theta, start)).failure:
            return None
        slopes, d_values = self.solver.jacobian(theta, solved)
        first = self.solver.primitives.first_pair[self.pairs]
        value, slopes = (
            solved.log_p[self.pairs] - solved.log_p[first],
            slopes[:, self.pairs] - slopes[:, first],
        )
        if len(self.moves):
            value = np.concatenate([value, self.moves.value(theta)])
            slopes = np.hstack([slopes, self.moves.jacobian(theta)])
        for part, shock in zip(self.measured, self.spreads, strict=False):
            own = [part.means(theta, solved.values), part.sd.value(theta)]
            d_own = [part.mean.jacobian(theta) + part.gaps(d_values), part.sd.jacobian(theta)]
            value = np.concatenate([value, np.concatenate(own) / shock])
            slopes = np.hstack([slopes, np.hstack(d_own) / shock])
        jacobian = slopes.T @ self.admissible.basis
        return (value, jacobian) if np.isfinite(jacobian).all() else None

    def units(self, x: Floats) -> Floats:
        """Each coordinate's natural size: the change that moves some primitive by about one shock.

        Scaling by the Jacobian's own columns would turn rounding into a direction.
        """
        model, theta = self.solver.primitives, self.admissible.theta(x)
        solved = self.solver.require(theta)
        shock = float(np.median(solved.scale))
        weighted = [
            *((term, 1 / shock) for term in (model.payoffs, model.terminal, model.scale)),
            (model.discount, max(1.0, np.ptp(solved.values) / shock)),
            *((law.probabilities, 1.0) for law in model.free_laws),
            *(
                []
                if model.patience is None
                else [(model.patience, max(1.0, np.ptp(solved.values) / shock))]
            ),
            *(
                (term, 1 / spread)
                for part, spread in zip(self.measured, self.spreads, strict=False)
                for term in (part.mean, part.sd)
            ),
        ]
        slopes = np.hstack([term.jacobian(theta) * weight for term, weight in weighted])
        reach = np.abs(np.nan_to_num(self.admissible.basis.T @ slopes, posinf=0, neginf=0)).max(
            axis=1
        )
        idle = reach * (self.admissible.spread + np.abs(x)) < 1e-12
        width = (model.parameters.upper - model.parameters.lower)[self.admissible.kept]
        return np.where(
            idle, self.admissible.spread, np.minimum(1 / np.where(idle, 1, reach), 100 * width)
        )


@dataclass(frozen=True, eq=False)
class HistoryForm(ReducedForm):
    """With types or hidden states: the log-probability of each whole history that is observed."""

    criterion: LatentCriterion = field(kw_only=True)

    @classmethod
    def showing(cls, solver: Solver, counts: Histories) -> Self:
        """The reduced form of a panel."""
        seen = np.bincount(solver.primitives.pairs.states, counts.choices) > 0
        criterion = LatentCriterion(solver, counts)
        return cls(solver, seen, np.empty(0, int), stack([]), criterion=criterion)

    def at(self, x: Floats, start: Floats = NONE) -> tuple[Floats, Floats] | None:
        """The value, and the Jacobian with a row an entry; or None if the solve fails."""
        if (solved := self.solver.solve(theta := self.admissible.theta(x), start)).failure:
            return None
        with np.errstate(all="ignore"):
            value, jacobian = self.criterion.slopes_of_cells(theta, solved)
        return (value, jacobian) if np.isfinite(jacobian).all() else None


def form_of(solver: Solver, counts: Counts) -> ReducedForm:
    """The reduced form of any panel."""
    if isinstance(counts, Histories):
        return HistoryForm.showing(solver, counts)
    return ReducedForm.of(solver, counts)


def decompose(scaled: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """U, the singular values and Vᵀ of the directions that matter, and the flat ones as columns."""
    if not len(scaled):
        return np.empty((0, 0)), np.empty(0), scaled, np.eye(scaled.shape[1])
    # Called some thousands of times a region, on matrices so small that NumPy's checks cost most.
    left, sizes, right, _ = dgesvd(scaled, full_matrices=scaled.shape[0] < scaled.shape[1])
    rank = int((sizes > FLAT * sizes.max(initial=1.0)).sum())
    return left[:, :rank], sizes[:rank], right[:rank], right[rank:].T
