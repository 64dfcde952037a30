"""The identified set at the constrained maximum of the likelihood, and its bootstrap draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayesddc.analysis.identification.geometry import Geometry, geometry_of
from bayesddc.analysis.identification.quantities import Quantities
from bayesddc.analysis.sets import batched
from bayesddc.analysis.sets.extremes import Extremes, follow, search
from bayesddc.analysis.sets.surface import SetPoint, Surface
from bayesddc.data.panel import Panel
from bayesddc.errors import ConvergenceError, counted
from bayesddc.estimators.fragility import fragility
from bayesddc.estimators.latent_maxima import natural_units
from bayesddc.estimators.method import Method, optima, prepare
from bayesddc.inference.branches import rival_notes
from bayesddc.inference.relabel import Labels
from bayesddc.inference.search.information import information
from bayesddc.inference.search.multistart import local_maximum
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.model.primitives import Primitives
from bayesddc.workers.seam import gathered, spread

MOST_FAILED = 0.05
_RESTARTS = 12
_BATCH, _MOST_DRAWS = 200_000, 50  # in one batch: numbers in its derivatives, and draws


@dataclass(frozen=True, eq=False)
class EstimatedSet:
    """Every admissible point with the estimate's reduced form. The first seed is the estimate."""

    criterion: Criterion
    panel: Panel
    geometry: Geometry
    surface: Surface
    points: list[SetPoint]
    notes: list[str]

    @classmethod
    def of(cls, model: Primitives, panel: Panel) -> Self:
        """Maximise, and find points of the set from many starts, so as to reach separate pieces."""
        model.parameters.require_free()
        criterion, notes = prepare(model, panel, Method(), penalised=False)
        (best, *others), notes = optima(criterion, penalised=False), notes + rival_notes(criterion)
        notes += fragility(criterion, best.x)
        shape, admissible = information(criterion, best.x), model.admissible
        if shape.runaway.size:
            names = model.parameters.named(
                np.flatnonzero(shape.involved(shape.runaway, admissible.basis))
            )
            raise ConvergenceError(
                f"The likelihood has no maximum in {names}: it keeps rising as some choices become "
                "certain. So there is no set to report. Give them bounded priors, or fix them."
            )
        geometry = geometry_of(criterion, best.x)
        start = criterion.solver.relative(criterion.solve(admissible.theta(best.x)))
        found = geometry.form.at(best.x)
        surface = Surface(geometry.form, found[0], best.x, geometry.units, start) if found else None
        if surface is None or (centre := surface.project(best.x)) is None:
            raise ConvergenceError(
                "The model has no derivatives at the estimate, so no set is found."
            )
        tried = [other.x for other in others if other.value > best.value - 1e-4]
        tried += list(admissible.probes[-_RESTARTS:])
        points = [centre]
        for place in filter(None, map(surface.project, tried)):
            if all((np.abs(place.x - seed.x) > 1e-3 * seed.scale).any() for seed in points):
                points.append(place)
        # A landing where the rank drops, as at a deviation of zero, is a poor place to start from.
        points[1:] = [
            seed
            for seed in points[1:]
            if seed.flat.shape[1] <= max(geometry.flat, centre.flat.shape[1])
        ]
        if (labels := Labels.of(model)).interchangeable(
            criterion, theta := admissible.theta(best.x)
        ):
            units = natural_units(criterion, best.x)
            points[1:] = [s for s in points[1:] if labels.same(admissible.theta(s.x), theta, units)]
        random = np.random.default_rng(0)
        for seed, reach in zip(points[:: -(-len(points) // 4)], (1.0, 0.3, 1.0, 0.3), strict=False):
            points += surface.wander(seed, 10 * min(geometry.flat, 3), random, reach)[1::2]
        return cls(replace(criterion, start=start), panel, geometry, surface, points, notes)

    @property
    def model(self) -> Primitives:
        """The model's primitives."""
        return self.criterion.solver.primitives

    @property
    def theta(self) -> Floats:
        """The point estimate."""
        return self.model.admissible.theta(self.surface.centre)

    @cached_property
    def affine(self) -> bool:
        """Whether the set is a polytope: all is linear, and no reachable state is unseen."""
        model, seen = self.model, self.geometry.form.seen
        choosing = np.bincount(model.pairs.states) > 1
        hidden = self.criterion.solver.reached(seen) & ~seen & choosing
        linear = len(model.linear) == len(model.parameters.names) and not model.admissible.nonlinear
        return linear and not hidden.any() and not model.latent

    def extremes(self, quantities: Quantities, names: Sequence[str]) -> Extremes:
        """The sharp bounds on some quantities."""
        identified = self.geometry.identified(quantities)
        return search(self.surface, self.points, quantities, identified, self.affine, names)

    def refit(self, cells: Floats) -> Floats:
        """The maximum for other counts, or NaN if the search fails."""
        criterion, admissible = replace(self.criterion, redrawn=cells), self.model.admissible
        with np.errstate(all="ignore"):
            optimum = local_maximum(criterion, admissible, self.middle, 60, near=True)
            if not optimum.converged:
                optimum = local_maximum(criterion, admissible, admissible.inside(self.middle), 300)
        return optimum.x if optimum.converged else optimum.x * np.nan

    @cached_property
    def middle(self) -> Floats:
        """A point of the estimate's piece of the set, far from the faces. Draws start from it."""
        admissible, surface = self.model.admissible, self.surface
        trail = surface.wander(self.points[0], 12, np.random.default_rng(0), reach=0.3)
        faces = admissible.polytope.mapped(0 * surface.units, np.diag(surface.units)).normalised()
        candidates = [surface.centre, *(place.x for place in trail)]
        x = max(candidates, key=lambda x: faces.slack(x / surface.units).min(initial=1.0))
        return x + 1e-4 * (admissible.inside(x) - x)

    def _batches(self, draws: int) -> list[slice]:
        each = len(self.criterion.counts.cells) * len(self.middle)
        size = min(max(_BATCH // each, 1), _MOST_DRAWS)
        return [slice(k, k + size) for k in range(0, draws, size)]

    def _maxima(self, cells: Floats) -> Floats:
        with np.errstate(all="ignore"):
            quick = batched.maxima(self.criterion, self.middle, cells)
        pairs = zip(quick, cells, strict=True)
        return np.array([x if np.isfinite(x).all() else self.refit(own) for x, own in pairs])

    def redraw(self, draws: int, seed: int) -> Floats:
        """Estimates from the Bayesian bootstrap, one a row."""
        random, estimates = np.random.default_rng(seed), np.empty((draws, len(self.surface.centre)))
        counts, sizes = self.criterion.counts, self.panel._rows.unit_weights()
        batches = self._batches(draws) if draws else []
        cells = (
            np.array([counts.redraw(random, sizes) for _ in estimates[one]]) for one in batches
        )
        for k, found in spread(self._maxima, cells, len(batches)):
            estimates[batches[k]] = found
        return estimates

    def _ends(self, base: Extremes, quantities: Quantities, estimates: Floats) -> Floats:
        with np.errstate(all="ignore"):
            ends = batched.corners(base, self.surface, quantities, estimates)
        for k in np.flatnonzero(
            np.isnan(ends).any(axis=(1, 2)) & np.isfinite(estimates).all(axis=1)
        ):
            if found := self.surface.form.at(estimates[k], self.surface.start):
                surface = replace(
                    self.surface, target=found[0], centre=estimates[k], tolerance=batched.TOLERANCE
                )
                ends[k] = follow(base, self.middle, surface, quantities)
        return ends

    def follow(self, base: Extremes, quantities: Quantities, estimates: Floats) -> Floats:
        """The bounds on each draw's set, as draws by quantities by sides. NaN where one fails."""
        batches = (
            [estimates[one] for one in self._batches(len(estimates))] if len(estimates) else []
        )
        ends = gathered(partial(self._ends, base, quantities), batches)
        return np.concatenate([np.empty((0, *base.ends.shape)), *ends])


def successes(ends: Floats) -> tuple[Floats, list[str]]:
    """The draws whose searches all converged, and a warning that counts the others."""
    failed = np.isnan(ends).any(axis=(1, 2))
    if not failed.any():
        return ends, []
    fact = f"The search failed in {failed.sum():,} of {counted(len(ends), 'bootstrap draw')}"
    if failed.mean() > MOST_FAILED:
        raise ConvergenceError(
            f"{fact}, too many for a credible region. Give the parameters bounded priors, or ask "
            "for no draws to get the set alone."
        )
    return ends[~failed], [f"{fact}. The region leaves them out, and may be slightly too narrow."]
