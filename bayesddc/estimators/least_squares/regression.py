"""Least squares on value differences (Komarova, Sanches, Silva and Srisuma, section 3).

Choice probabilities reveal Δv, each action's value less that of its state's first. If agents
follow those probabilities from tomorrow on, the model's Δv is linear in the payoffs, so the gap
between the two is  a(β) - B(β) θ.  For each β that is a regression, with residual length M*(β).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from bayesddc.errors import ConvergenceError, InputError, listing
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.primitives import Primitives
from bayesddc.model.shocks import contrasts
from bayesddc.solvers.game import GameSolver

_FLAT = 1e-9  # a singular value of B, whose columns are scaled to payoffs of one


class Fitted(NamedTuple):
    """The regression at one discount factor. ``loose`` marks the coordinates left open."""

    x: Floats
    length: float
    sizes: Floats  # the singular values that count
    loose: Mask


@dataclass(frozen=True, eq=False)
class Design:
    """The equations and the unknowns, which are the same for every bootstrap draw."""

    revealed: Revealed

    def __post_init__(self) -> None:
        model, parameters = self.model, self.model.parameters
        laws = frozenset().union(*(law.probabilities.reads for law in model.free_laws))
        others = set(range(len(parameters.names))) - model.linear - laws - model.discount.reads
        broken = {
            "there are no measurements": listing(model.measurements),
            "the scale is known": parameters.named(model.scale.reads),
            "payoffs are linear in the parameters": parameters.named(others),
            "restrictions are linear": listing(r.text for r in model.admissible.nonlinear),
            "the discount factor has one parameter of its own": parameters.named(
                model.discount.reads
                if len(model.discount.reads) > 1
                else model.discount.reads & laws
            ),
        }
        for assumption, culprits in broken.items():
            if culprits:
                raise InputError(
                    f"Least squares assumes that {assumption}, which fails for {culprits}. Use "
                    "the method 'full'."
                )
        probabilities = self.revealed.estimate.probabilities
        for pair in np.flatnonzero(self.needed[model.pairs.states] & np.isnan(probabilities))[:1]:
            raise InputError(
                "Least squares assumes that every state within reach is seen, but the data never "
                f"show {model.space.describe(model.pairs.states[pair])}. Use the first stage "
                "'auto' to extrapolate, or bounds to assume nothing."
            )
        for pair in np.flatnonzero(self.revealed.seen[model.pairs.states] & (probabilities == 0))[
            :1
        ]:
            raise InputError(
                "Least squares assumes that no probability is zero, but the frequency is zero "
                f"{model.pairs.describe(pair)}. Use the first stage 'auto', or the method 'full'."
            )

    @property
    def model(self) -> Primitives:
        """The model's primitives."""
        return self.revealed.model

    @cached_property
    def needed(self) -> Mask:
        """The states whose probabilities matter."""
        return self.revealed.solver.reached(self.revealed.seen)

    @cached_property
    def rows(self) -> Indices:
        """The pairs that give an equation."""
        later = self.model.first_pair != np.arange(len(self.model.pairs))
        return np.flatnonzero(later & self.revealed.seen[self.model.pairs.states])

    @cached_property
    def columns(self) -> Indices:
        """The coordinates that the regression gives."""
        return np.flatnonzero(np.isin(self.model.admissible.kept, list(self.model.linear)))

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of payoffs and of terminal values in those coordinates, one a row."""
        admissible = self.model.admissible
        theta, basis = admissible.theta(admissible.probes[0]), admissible.basis[:, self.columns]
        return basis.T @ self.model.payoffs.jacobian(theta), basis.T @ self.model.terminal.jacobian(
            theta
        )

    @cached_property
    def units(self) -> Floats:
        """The change in each that moves some payoff by one."""
        reach = np.abs(np.hstack(self.slopes)).max(axis=1)
        return 1 / np.where(reach > 0, reach, 1.0)

    @cached_property
    def searched(self) -> int | None:
        """The coordinate that sets the discount factor, if it is free."""
        for entry in self.model.discount.reads:
            if entry not in self.model.admissible.kept:
                raise InputError("Least squares cannot search a Dirichlet's entry. Use 'full'.")
            return int(np.searchsorted(self.model.admissible.kept, entry))
        return None

    def value_in(self, x: Floats) -> float | None:
        """That coordinate's value."""
        return None if self.searched is None else float(x[self.searched])

    def grid(self, points: int) -> Floats:
        """Values of that coordinate over its whole range, which stop just short of the ends."""
        admissible, k = self.model.admissible, self.searched
        along = np.eye(len(admissible.kept))[k]
        low, high = admissible.polytope.lowest(along)[0], -admissible.polytope.lowest(-along)[0]
        share = np.linspace(1e-6, 1 - 1e-6, points)
        if np.isfinite([low, high]).all():
            return low + share * (high - low)
        centre, spread = admissible.probes[0][k], admissible.spread[k]
        # An unbounded range is covered evenly in an angle, to a hundred of the prior's widths.
        first, last = np.arctan(
            np.clip([(low - centre) / spread, (high - centre) / spread], -100, 100)
        )
        return centre + spread * np.tan(first + share * (last - first))


@dataclass(frozen=True, eq=False)
class Regression:
    """For one reading of the data. ``held`` is rows and values that the coordinates must meet."""

    design: Design
    reading: Reading
    held: tuple[Floats, Floats] | None = None

    @cached_property
    def policy(self) -> Floats:
        """P̂ as the solver takes it. A state beyond reach may have any probabilities."""
        model, probabilities = self.design.model, self.reading.probabilities
        even = 1 / model.state_totals(np.ones(len(probabilities)))
        return self.design.revealed.solver.policy(
            np.where(np.isnan(probabilities), even, probabilities)
        )

    @cached_property
    def _scale(self) -> Floats:
        model = self.design.model
        return model.scale.offset[model.pairs.states[self.design.rows]]

    @cached_property
    def _revealed(self) -> Floats:
        return (
            contrasts(self.design.model, self.reading.probabilities)[self.design.rows] * self._scale
        )

    @cached_property
    def _differences(self) -> tuple[Floats, scipy.sparse.csr_array]:
        """In each equation: the payoffs' slopes, and the gap between the laws."""
        design, model, solver = self.design, self.design.model, self.design.revealed.solver
        rows, first = design.rows, model.first_pair[design.rows]
        law = solver.transition_matrix(solver.transitions(model.admissible.theta(self.reading.x)))
        direct = design.slopes[0]
        return (direct[:, rows] - direct[:, first]).T, law[rows] - law[first]

    def system(self, value: float | None) -> tuple[Floats, Floats, Floats]:
        """x with the searched coordinate at ``value`` and the regression's at zero, a, and B."""
        design, model, solver = self.design, self.design.model, self.design.revealed.solver
        x = self.reading.x.copy()
        x[design.columns] = 0.0
        if value is not None:
            x[design.searched] = value
        theta = model.admissible.theta(x)
        solved = solver.require(theta, self.policy)
        basis = model.admissible.basis[:, design.columns]
        if isinstance(solver, GameSolver):
            slopes = basis.T @ solver.index_jacobian(theta, solved, False)[0][:, design.rows]
            known = solver.indices(solved)[design.rows] * self._scale
            return x, self._revealed - known, (slopes * self._scale).T
        direct, gap = self._differences
        d_values = np.hstack([basis.T @ solver.jacobian(theta, solved)[1], design.slopes[1]])
        values = np.concatenate([solver.relative(solved), model.terminal.value(theta)])
        payoffs, later = (
            model.payoffs.value(theta),
            solved.discount * (gap @ np.vstack([values, d_values]).T),
        )
        known = payoffs[design.rows] - payoffs[model.first_pair[design.rows]] + later[:, 0]
        return x, self._revealed - known, direct + later[:, 1:]

    @cached_property
    def _room(self) -> tuple[Floats, Floats]:
        """A point that meets ``held``, and the directions that keep it, in natural units."""
        units = self.design.units
        if self.held is None:
            return 0 * units, np.diag(units)
        rows, values = self.held[0] * units, self.held[1]
        return units * np.linalg.lstsq(rows, values)[0], units[:, None] * scipy.linalg.null_space(
            rows
        )

    def at(self, value: float | None) -> Fitted:
        """The best admissible payoffs. Of several that tie, the smallest."""
        (x, target, slopes), (origin, basis) = self.system(value), self._room
        columns, polytope = self.design.columns, self.design.model.admissible.polytope
        x[columns], target, slopes = origin, target - slopes @ origin, slopes @ basis
        left, sizes, right = np.linalg.svd(slopes, full_matrices=len(slopes) < slopes.shape[1])
        rank = int((sizes > _FLAT * sizes.max(initial=1.0)).sum())
        steps = np.zeros((len(x), len(right)))
        # Flat directions get a faint ridge, so that the restrictions can use them almost freely.
        stretch = np.concatenate(
            [sizes[:rank], np.full(len(right) - rank, 1e-5 * sizes[:rank].min(initial=1.0))]
        )
        steps[columns] = basis @ right.T / stretch
        z = np.pad(target @ left[:, :rank], (0, len(right) - rank))
        if (polytope.slack(x + steps @ z) < 0).any() and len(z):
            z = polytope.mapped(x, steps).nearest(z)
        x, length = x + steps @ z, float(np.linalg.norm(target - left[:, :rank] @ z[:rank]))
        if (polytope.normalised().slack(x) < -1e-6 * (1 + np.abs(x).max())).any():
            length = np.inf
        loose = np.zeros(len(x), bool)
        loose[columns] = np.linalg.norm(basis @ right[rank:].T, axis=1) > 1e-6 * self.design.units
        return Fitted(x, length, sizes[:rank], loose)

    def minima(self, grid: Floats, lengths: Floats) -> list[Fitted]:
        """Each local minimum of M* along a grid, refined, the lowest first."""
        rounding, padded = self.rounding, np.pad(lengths, 1, constant_values=np.inf)
        lowest = (lengths < padded[:-2]) & (lengths <= padded[2:])
        found, last = [], None
        for k in np.flatnonzero(lowest):
            # Rounding makes ripples on a flat stretch, which is one minimum.
            if last is not None and lengths[last:k].max() < lengths[[last, k]].max() + rounding:
                if lengths[k] >= lengths[last]:
                    continue
                found.pop()
            bounds = grid[np.clip([k - 1, k + 1], 0, len(grid) - 1)]
            best = scipy.optimize.minimize_scalar(
                lambda value: min(self.at(value).length, 1e100) ** 2,
                bounds=bounds,
                options={"xatol": 1e-7 * np.ptp(bounds)},
            )
            found.append(min(self.at(best.x), self.at(grid[k]), key=lambda fit: fit.length))
            last = k
        if not found:
            raise ConvergenceError("At no discount factor can the restrictions be met. Relax them.")
        return sorted(found, key=lambda fit: fit.length)

    @cached_property
    def rounding(self) -> float:
        """The least change in M* that counts."""
        return 1e-8 * float(np.linalg.norm(self._revealed) + self.design.model.scale.offset.max())

    def best(self, grid: Floats) -> Fitted:
        """The lowest minimum; with an empty grid, the fit at the known discount factor."""
        if not len(grid):
            return self.at(None)
        return self.minima(grid, np.array([self.at(value).length for value in grid]))[0]
