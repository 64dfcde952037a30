"""Bootstrap draws all at once, where they differ little from the estimate.

Most draws have a maximum inside the restrictions, and their bounds at the same corners as the
estimate's set. Plain Newton steps find those, and taking them for all draws together spares most
of Python's overhead. A draw that cannot be verified this way is NaN, and is left to the search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesddc.analysis.identification.quantities import Quantities
from bayesddc.analysis.sets.extremes import SIGNS, Extremes
from bayesddc.analysis.sets.surface import SetPoint, Surface
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion

TOLERANCE = 1e-6  # of a draw's reduced form


def _each(function: Callable[[Floats], Any], points: Floats, like: Any) -> list[Floats]:
    """A function's results at each point, stacked, with NaN where it gives None."""
    blank = [part * np.nan for part in like]
    results = [(function(x) if np.isfinite(x).all() else None) or blank for x in points]
    return [
        np.reshape([r[k] for r in results], (len(points), *part.shape))
        for k, part in enumerate(like)
    ]


def _solve(matrices: Floats, right: Floats, ridge: float) -> Floats:
    return np.linalg.solve(np.nan_to_num(matrices) + ridge * np.eye(matrices.shape[-1]), right)


def maxima(criterion: Criterion, start: Floats, cells: Floats) -> Floats:
    """The maximum for each row of counts, by Fisher's scoring without regard to restrictions."""
    first, scale = criterion.scores(start), criterion.derivatives(start, False).weights ** -0.5
    exposed = criterion.counts.exposure(criterion.counts.cells) > 0
    counts, totals = (
        cells[:, exposed],
        np.array([criterion.counts.exposure(c)[exposed] for c in cells]),
    )
    x, found = np.tile(start, (len(cells), 1)), np.full((len(cells), len(start)), np.nan)
    live, (scores, expected, exposure) = np.arange(len(cells)), (part[None] for part in first)
    for _ in range(10):
        scores = scores * scale[:, None]
        gradient = scores @ counts[live, :, None]
        information = scores * (expected / exposure * totals[live])[:, None] @ scores.mT
        step = _solve(information, gradient, 1e-11)
        x[live] += scale * step[..., 0]
        gain = (gradient * step).sum(axis=(1, 2)) / 2
        found[live[gain < 1e-6]] = x[live[gain < 1e-6]]
        if not len(live := live[gain >= 1e-6]):
            break
        scores, expected, exposure = _each(criterion.scores, x[live], first)
    found[[not criterion.admissible.holds(point) for point in found]] = np.nan
    return found


def corners(base: Extremes, surface: Surface, quantities: Quantities, estimates: Floats) -> Floats:
    """Each draw's bounds, if they lie where the same inequalities meet as for the estimate."""
    admissible, shape = surface.form.admissible, (len(estimates), *base.ends.shape)
    point = base.identified & (base.ends[:, 0] == base.ends[:, 1])
    wanted = (base.at >= 0) & ~point[:, None]
    places = {int(k): base.places[k] for k in np.unique(base.at[wanted])}
    square = all(_faces(place).sum() == place.flat.shape[1] for place in places.values())
    if admissible.nonlinear or not square:
        return np.full(shape, np.nan)

    def measure(points: Floats) -> list[Floats]:
        like = quantities.at(admissible, surface.centre)
        return _each(lambda x: quantities.at(admissible, x), points, like)

    like = surface.form.at(surface.centre)
    targets = _each(
        lambda x: surface.form.at(x, surface.start), estimates if places else estimates[:0], like
    )[0]
    values, verified = [measure(estimates)[0]], np.ones(len(estimates), bool)
    for k, place in places.items():
        x, system = _corner(surface, place, targets)
        value, gradients = measure(x)
        pulls = (gradients * place.scale).mT
        multipliers = (system @ _solve(system.mT @ system, pulls, 1e-14))[:, len(surface.target) :]
        small = TOLERANCE * np.abs(pulls).max(axis=1, keepdims=True)
        for side, sign in enumerate(SIGNS):
            own = wanted[:, side] & (base.at[:, side] == k)
            verified &= (sign * multipliers >= -small)[..., own].all(axis=(1, 2))
        values.append(np.where(point, values[0], value))
    ends = np.stack([np.min(values, axis=0), np.max(values, axis=0)], axis=2)
    return np.where(verified[:, None, None], np.where(base.at < 0, base.ends, ends), np.nan)


def _faces(place: SetPoint) -> Any:
    return place.binding & place.room.rows.any(axis=1)


def _corner(surface: Surface, place: SetPoint, targets: Floats) -> tuple[Floats, Floats]:
    """A corner for each reduced form, or NaN, with the Jacobian of the equations that fix it."""
    unit = surface.form.admissible.polytope.mapped(place.x, np.diag(place.scale)).normalised()
    rows, bounds = unit.rows[_faces(place)], unit.bounds[_faces(place)]
    first = surface.form.at(place.x)
    assert first is not None
    z, live = np.zeros((len(targets), len(place.x))), np.arange(len(targets))
    systems = np.tile(np.vstack([first[1] * place.scale, rows]), (len(targets), 1, 1))
    found, value = np.full(z.shape, np.nan), first[0]
    for _ in range(8):
        miss = np.hstack([targets[live] - value, bounds - z[live] @ rows.T])
        worst = np.abs(miss).max(axis=1, initial=0)
        found[live[worst <= TOLERANCE]] = z[live[worst <= TOLERANCE]]
        miss, live = miss[worst > TOLERANCE], live[worst > TOLERANCE]
        if not len(live):
            break
        system = systems[live]
        z[live] += _solve(system.mT @ system, system.mT @ miss[..., None], 1e-14)[..., 0]
        points = place.x + place.scale * z[live]
        value, jacobian = _each(lambda x: surface.form.at(x, surface.start), points, first)
        systems[live, : len(surface.target)] = jacobian * place.scale
    found[~(found @ unit.rows.T <= unit.bounds + TOLERANCE).all(axis=1)] = np.nan
    return place.x + place.scale * found, systems
