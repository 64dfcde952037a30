"""The identified set at the constrained maximum of the likelihood, and its bootstrap draws."""

import math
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
from bayesddc.errors import ConvergenceError, Note, counted, listing
from bayesddc.estimators.full import Full
from bayesddc.estimators.kinds import kind_of
from bayesddc.inference.branches import other_branch_warning
from bayesddc.inference.relabel import Labels, natural_units
from bayesddc.inference.search.flat_directions import constant_along
from bayesddc.inference.search.information import information
from bayesddc.inference.search.multistart import local_maximum, optima
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.model.primitives import Primitives
from bayesddc.workers.seam import gathered, spread

MOST_FAILED = 0.05  # as a share of the draws
_LOG_OF_NEVER = -30.0  # a log-probability that no sum of probabilities can notice
_RESTARTS = 12
_WALK_STEP_SIZES = (1.0, 0.3, 1.0, 0.3)  # in natural units, for each random walk on the set
_BATCH_NUMBERS = 200_000  # the most numbers in the derivatives of one batch of draws
_BATCH_DRAWS = 50  # the most draws in one batch


@dataclass(frozen=True, eq=False)
class EstimatedSet:
    """Every admissible point with the estimate's reduced form.

    ``points`` are spread over the set, and searches start from them. The first is the estimate.
    """

    criterion: Criterion
    panel: Panel
    geometry: Geometry
    surface: Surface
    points: list[SetPoint]
    notes: list[Note]

    @classmethod
    def of(cls, model: Primitives, panel: Panel) -> Self:
        """Maximise, and find points of the set from many starts, so as to reach separate pieces."""
        model.parameters.require_free()
        criterion, notes, _ = Full().prepare(model, panel, penalised=False)
        best, *other_optima = optima(criterion, penalised=False)
        fragile = kind_of(model).fragility(criterion, best.x)
        notes = [*notes, *other_branch_warning(criterion), *fragile]
        _require_maximum(model, criterion, best.x)

        geometry = geometry_of(criterion, best.x)
        notes += _certainty_warning(criterion, geometry)
        start = criterion.solver.relative(criterion.solve(model.admissible.theta(best.x)))
        surface, centre = _surface_through(best.x, geometry, start)
        starts = [optimum.x for optimum in other_optima if optimum.value > best.value - 1e-4]
        starts += list(model.admissible.probes[-_RESTARTS:])
        # A point where the rank drops, as at a standard deviation of zero, is a poor start.
        most_flat = max(geometry.flat, centre.flat.shape[1])
        others = [
            point
            for point in _distinct_projections(surface, centre, starts)
            if point.flat.shape[1] <= most_flat
        ]
        points = [centre, *_labelled_alike(model, criterion, best.x, others)]

        rng = np.random.default_rng(0)
        origins = points[:: math.ceil(len(points) / len(_WALK_STEP_SIZES))]
        for origin, step_size in zip(origins, _WALK_STEP_SIZES, strict=False):
            points += surface.random_walk(origin, 10 * min(geometry.flat, 3), rng, step_size)[1::2]
        criterion = replace(criterion, choice_model=criterion.choice_model.starting_from(start))
        return cls(criterion, panel, geometry, surface, points, notes)

    @property
    def model(self) -> Primitives:
        """The model's primitives."""
        return self.criterion.model

    @property
    def theta(self) -> Floats:
        """The point estimate."""
        return self.model.admissible.theta(self.surface.centre)

    @cached_property
    def affine(self) -> bool:
        """Whether the set is a polytope: all is linear, and no reachable state is unseen."""
        model = self.model
        seen = self.geometry.form.seen
        has_choice = np.bincount(model.pairs.states) > 1
        unseen_choices = self.criterion.solver.reached(seen) & ~seen & has_choice
        linear = len(model.linear) == len(model.parameters.names) and not model.admissible.nonlinear
        return linear and not unseen_choices.any() and not model.latent

    def extremes(self, quantities: Quantities, names: Sequence[str]) -> Extremes:
        """The sharp bounds on some quantities, whose ``names`` are for the messages."""
        identified = self.geometry.identified(quantities)
        return search(self.surface, self.points, quantities, identified, self.affine, names)

    def refit(self, cells: Floats) -> Floats:
        """The x that maximises the likelihood of other counts, or NaN if the search fails."""
        criterion = replace(self.criterion, redrawn=cells)
        admissible = self.model.admissible
        with np.errstate(all="ignore"):
            optimum = local_maximum(criterion, admissible, self.middle, 60, near=True)
            if not optimum.converged:
                optimum = local_maximum(criterion, admissible, admissible.inside(self.middle), 300)
        return optimum.x if optimum.converged else optimum.x * np.nan

    @cached_property
    def middle(self) -> Floats:
        """A point of the estimate's piece of the set, far from the faces. Draws start from it."""
        admissible = self.model.admissible
        units = self.surface.units
        walk = self.surface.random_walk(self.points[0], 12, np.random.default_rng(0), step_size=0.3)
        faces = admissible.polytope.mapped(0 * units, np.diag(units)).normalised()
        candidates = [self.surface.centre, *(point.x for point in walk)]
        x = max(candidates, key=lambda x: faces.slack(x / units).min(initial=1.0))
        return x + 1e-4 * (admissible.inside(x) - x)

    def _batches(self, draws: int) -> list[slice]:
        """Split some draws into batches whose derivatives are small enough to take at once."""
        if not draws:
            return []
        numbers_a_draw = len(self.criterion.pooling.cell_counts) * len(self.middle)
        size = min(max(_BATCH_NUMBERS // numbers_a_draw, 1), _BATCH_DRAWS)
        return [slice(k, k + size) for k in range(0, draws, size)]

    def _maxima(self, cells: Floats) -> Floats:
        """The maximum for each row of counts: by batched Newton steps, or else by a search."""
        with np.errstate(all="ignore"):
            quick = batched.maxima(self.criterion, self.middle, cells)
        return np.array(
            [
                x if np.isfinite(x).all() else self.refit(counts)
                for x, counts in zip(quick, cells, strict=True)
            ]
        )

    def redraw(self, draws: int, seed: int) -> Floats:
        """Estimates of x from the Bayesian bootstrap, one a row. A failed one is NaN."""
        rng = np.random.default_rng(seed)
        estimates = np.empty((draws, len(self.surface.centre)))
        counts = self.criterion.pooling
        unit_weights = self.panel._rows.unit_weights()
        batches = self._batches(draws)
        cells = (
            np.array([counts.redraw(rng, unit_weights) for _ in estimates[batch]])
            for batch in batches
        )
        for k, maxima in spread(self._maxima, cells, len(batches)):
            estimates[batches[k]] = maxima
        return estimates

    def _ends(self, base: Extremes, quantities: Quantities, estimates: Floats) -> Floats:
        """The bounds for one batch of draws: at the estimate's corners, or else by a search."""
        with np.errstate(all="ignore"):
            ends = batched.corners(base, self.surface, quantities, estimates)
        unverified = np.isnan(ends).any(axis=(1, 2)) & np.isfinite(estimates).all(axis=1)
        for k in np.flatnonzero(unverified):
            reduced = self.surface.form.at(estimates[k], self.surface.start)
            if reduced is None:
                continue
            surface = replace(
                self.surface,
                target=reduced.values,
                centre=estimates[k],
                tolerance=batched.TOLERANCE,
            )
            ends[k] = follow(base, self.middle, surface, quantities)
        return ends

    def follow(self, base: Extremes, quantities: Quantities, estimates: Floats) -> Floats:
        """The bounds on each draw's set, as draws by quantities by sides. NaN where one fails.

        ``base`` holds the bounds on the estimate's set, and ``estimates`` an x for each draw.
        """
        batches = [estimates[batch] for batch in self._batches(len(estimates))]
        ends = gathered(partial(self._ends, base, quantities), batches)
        return np.concatenate([np.empty((0, *base.ends.shape)), *ends])


def _require_maximum(model: Primitives, criterion: Criterion, x: Floats) -> None:
    """Refuse an estimate from which the likelihood still rises without end."""
    directions = information(criterion, x)
    if directions.runaway.size:
        involved = directions.involved(directions.runaway, model.admissible.basis)
        names = model.parameters.named(np.flatnonzero(involved))
        raise ConvergenceError(
            f"The likelihood has no maximum in {names}: it keeps rising as some choices become "
            "certain. So there is no set to report. Give them bounded priors, or fix them."
        )


def _certainty_warning(criterion: Criterion, geometry: Geometry) -> list[Note]:
    """A warning if a direction looks flat only because the choices that it moves are certain."""
    if not geometry.flat:
        return []
    model = criterion.model
    theta = model.admissible.theta(geometry.points[0])
    solved = criterion.solve(theta)
    never = geometry.form.seen[model.pairs.states] & (solved.log_p < _LOG_OF_NEVER)
    if not never.any():
        return []
    jacobian = model.admissible.basis.T @ criterion.choice_model.jacobian(theta, solved)[0]
    gradients = jacobian[:, never].T * geometry.units
    if constant_along(gradients, geometry.decompositions[0].flat, 1e-4).all():
        return []
    text = (
        "At the estimate some choices are certain, so the likelihood may have no maximum in "
        f"{listing(geometry.unidentified)}. Verdicts and bounds that involve those choices rest on "
        "rounding. Give bounded priors, or fix a value."
    )
    return [Note("no_maximum", text)]


def _surface_through(x: Floats, geometry: Geometry, start: Floats) -> tuple[Surface, SetPoint]:
    """The set of points with the same reduced form as x, and x as a point of it."""
    if (reduced := geometry.form.at(x)) is not None:
        surface = Surface(geometry.form, reduced.values, x, geometry.units, start)
        if (centre := surface.project(x)) is not None:
            return surface, centre
    raise ConvergenceError("The model has no derivatives at the estimate, so no set is found.")


def _distinct_projections(
    surface: Surface, centre: SetPoint, starts: Sequence[Floats]
) -> list[SetPoint]:
    """The points of the set that some starts lead to, apart from repeats and the centre."""
    points = [centre]
    for start in starts:
        new = surface.project(start)
        if new and all((np.abs(new.x - old.x) > 1e-3 * old.scale).any() for old in points):
            points.append(new)
    return points[1:]


def _labelled_alike(
    model: Primitives, criterion: Criterion, x: Floats, points: list[SetPoint]
) -> list[SetPoint]:
    """The points that label the types as x does, where another labelling would fit as well."""
    labels = Labels.of(model)
    theta = model.admissible.theta(x)
    if not labels.interchangeable(criterion, theta):
        return points
    units = natural_units(criterion, x)
    return [point for point in points if labels.same(model.admissible.theta(point.x), theta, units)]


def successes(
    ends: Floats, source: str = "bootstrap", product: str = "region"
) -> tuple[Floats, list[Note]]:
    """The draws whose searches all converged, and a warning that counts the others.

    ``ends`` is draws by quantities by sides. In the warning, ``source`` says where the draws came
    from and ``product`` what is made of them.
    """
    failed = np.isnan(ends).any(axis=(1, 2))
    if not failed.any():
        return ends, []
    fact = f"The search failed in {failed.sum():,} of {counted(len(ends), f'{source} draw')}"
    if failed.mean() > MOST_FAILED:
        raise ConvergenceError(
            f"{fact}, too many for a credible region. Give the parameters bounded priors, or ask "
            "for no draws to get the set alone."
        )
    text = f"{fact}. The {product} leaves them out, and may be slightly too narrow."
    return ends[~failed], [Note("failed_draws", text)]
