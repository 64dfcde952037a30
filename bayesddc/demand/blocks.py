"""Sampling some coordinates with the others held, and carrying in the others' uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

from bayesddc.errors import ConvergenceError, Note
from bayesddc.inference.diagnostics import Mode, missed_modes
from bayesddc.inference.samplers.coordinates import Barriered, root_covariance
from bayesddc.inference.samplers.density import Density
from bayesddc.inference.samplers.runs import Run, Settings
from bayesddc.inference.samplers.table import sampler_named
from bayesddc.inference.samplers.target import Target
from bayesddc.inference.search.newton import Optimum, newton_ascent
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.parameters.polytope import Polytope
from bayesddc.solvers.solver import FAILURES


class Carried(NamedTuple):
    """Draws of a block's coordinates, and any warnings."""

    x: Floats
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Block:
    """A density in the coordinates ``own``, with the rest and any latent ones at ``point``."""

    whole: Density
    admissible: Admissible
    point: Floats
    own: Indices
    rivals: tuple[Optimum, ...] = ()  # other ends of the search

    @property
    def x(self) -> Floats:
        """The block's part of the point."""
        return self.point[self.own]

    @property
    def theta(self) -> Floats:
        """θ at the point."""
        return self.admissible.theta(self.point[: len(self.admissible.kept)])

    def filled(self, x: Floats) -> Floats:
        """Whole points, from the block's parts of them."""
        points = np.tile(self.point, (*x.shape[:-1], 1))
        points[..., self.own] = x
        return points

    @cached_property
    def density(self) -> Density:
        """Of the block alone."""
        return self.whole.holding(self.point, self.own)

    @cached_property
    def polytope(self) -> Polytope:
        """The faces that bound the block."""
        faces, n = self.admissible.polytope, len(self.admissible.kept)
        slack = faces.slack(self.filled(0 * self.x)[:n])
        bounding = faces.rows[:, self.own].any(axis=1)
        return Polytope(faces.rows[bounding][:, self.own], slack[bounding])

    @cached_property
    def _objective(self) -> Barriered:
        steps = np.diag(np.minimum(self.admissible.spread[self.own], 10) / 10)
        return Barriered(self.density, self.polytope, steps)

    def climbed(self, starts: Floats | None = None, most: int = 1) -> Self:
        """At the highest mode found from the best few of some starts, or else from here."""
        starts, objective = self.x[None] if starts is None else starts, self._objective
        with np.errstate(all="ignore"), threadpool_limits(1):
            values = np.array([objective.value(x) for x in starts])
            order = [k for k in np.argsort(-values)[:most] if np.isfinite(values[k])]
            found = [
                newton_ascent(objective, starts[k], self.polytope, 100, near=True) for k in order
            ]
        if not found:
            reason = FAILURES.get(self.density(starts[0])[2], "the likelihood was zero")
            raise ConvergenceError(
                f"The model could not be solved at any start: {reason}. Centre the priors on "
                "values that could have made these data."
            )
        best, *rest = sorted(found, key=lambda optimum: -optimum.value)
        return replace(self, point=self.filled(best.x), rivals=tuple(rest) or self.rivals)

    @cached_property
    def covariance(self) -> Floats:
        """Of the normal approximation here."""
        root = root_covariance(self._objective.derivatives(self.x, True).curvature)
        return root @ root.T

    def sample(self, settings: Settings, extend: bool) -> Run:
        """Draws of the block, started around this point."""
        target = Target(
            self.density,
            self.admissible,
            places=self.own,
            polytope=self.polytope,
            mean=self.x,
            covariance=self.covariance,
            nonlinear=np.arange(len(self.own)),
            monitored=np.asarray,
        )
        return sampler_named(settings.sampler).sample(target, settings, extend)

    def missed(self, x: Floats) -> list[Note]:
        """A warning if the search found another high mode, near which no draw fell."""
        objective, admissible = self._objective, self.admissible

        def describe(at: Floats) -> str:
            theta = admissible.theta(self.filled(at)[: len(admissible.kept)])
            return admissible.parameters.at(theta)

        modes = [
            Mode(at, objective.value(at), objective.derivatives(at, True).curvature)
            for at in (self.x, *(other.x for other in self.rivals if other.converged))
        ]
        return missed_modes(modes, x, describe)

    def _shifted(self, x: Floats, shifts: Floats) -> Floats:
        """Each shift as it would be at the mode, on a scale that has no ends."""
        moved, (lowers, uppers) = x + shifts, self.admissible.supports
        for k, (low, high) in enumerate(zip(lowers[self.own], uppers[self.own], strict=True)):
            if np.isfinite(width := high - low):
                rate = width / (self.x[k] - low) / (high - self.x[k])
                moved[:, k] = low + width * expit(
                    logit((x[:, k] - low) / width) + rate * shifts[:, k]
                )
            elif np.isfinite(end := low if np.isfinite(low) else high):
                moved[:, k] = end + (x[:, k] - end) * np.exp(shifts[:, k] / (self.x[k] - end))
        return moved

    def carried(self, points: Floats) -> Carried:
        """Move each draw of the block as the mode would move with that draw of the rest.

        The rest learns nothing from the block's likelihood, so this is a cut posterior.
        """
        x, root = points[:, self.own], np.linalg.cholesky(self.covariance)
        away = points - self.point
        away[:, self.own] = 0.0
        ends = [[self.whole(self.filled(self.x + h * d))[1] for h in (1e-3, -1e-3)] for d in root.T]
        shifts = away @ (root @ np.array([up - down for up, down in ends]) / 2e-3).T
        moved, n, shortened = self._shifted(x, shifts), len(self.admissible.kept), 0
        for k in range(len(x)):
            point, factor = points[k].copy(), 1.0
            point[self.own] = moved[k]
            while factor > 0 and not self.admissible.holds(point[:n]):
                factor = factor / 2 if factor > 0.01 else 0.0
                point[self.own] = moved[k] = self._shifted(
                    x[k : k + 1], factor * shifts[k : k + 1]
                )[0]
            shortened += factor < 1
        some = np.linspace(0, len(x) - 1, 12).astype(int)
        modes = self._shifted(np.tile(self.x, (len(some), 1)), shifts[some])
        errors = [
            self.covariance @ replace(self, point=point)._objective._at(mode)[1]
            for point, mode in zip(points[some], modes, strict=True)
        ]
        error = np.median(
            np.abs(np.nan_to_num(errors, nan=np.inf)) / moved.std(axis=0), axis=0
        ).max()
        notes = [
            "The earlier steps' uncertainty is carried by a linear adjustment, which is off here "
            f"by {error:.1f} standard deviations, and met a restriction in "
            f"{shortened / len(x):.0%} of the draws. The intervals are rough. More weeks of "
            "prices would help."
        ]
        return Carried(moved, notes if error > 0.3 or shortened > 0.05 * len(x) else [])
