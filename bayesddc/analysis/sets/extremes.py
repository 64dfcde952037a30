"""The least and the greatest value of quantities on an identified set."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesddc.analysis.identification.quantities import Quantities
from bayesddc.analysis.sets.surface import Ascent, SetPoint, Surface
from bayesddc.errors import ConvergenceError
from bayesddc.kernels.jit import Floats, Indices, Mask

SIGNS = (-1.0, 1.0)
_STARTS = 3  # of the best points, and as many again at random
_MANY = 100  # past this, quantities supply one another with enough starts


@dataclass(frozen=True, eq=False)
class Extremes:
    """``ends`` has a row a quantity. ``at`` gives the place that attains each finite end."""

    ends: Floats
    at: Indices
    places: list[SetPoint]
    identified: Mask


class _Pool:
    """Points of the set, with every quantity's value at each."""

    def __init__(
        self, surface: Surface, quantities: Quantities, places: Sequence[SetPoint]
    ) -> None:
        self.surface, self.quantities = surface, quantities
        self.places: list[SetPoint] = []
        self.values: list[Floats] = []
        self.gradients: list[Floats] = []
        for place in places:
            self.add(place)
        # How much each quantity usually changes in a natural unit, away from poles and plateaus.
        norms = np.linalg.norm(np.array(self.gradients) * surface.units, axis=2)
        usual = np.quantile(np.nan_to_num(norms, posinf=0), 0.7, axis=0)
        self.sizes = (
            usual + 1e-6 * np.abs(np.nan_to_num(self.values[0], posinf=0, neginf=0)) + 1e-30
        )

    def add(self, place: SetPoint) -> None:
        # Many quantities peak at one corner. Kept once, it is moved once for each draw.
        close = 1e-7 * place.scale
        if (
            self.places
            and (np.abs([p.x for p in self.places] - place.x) <= close).all(axis=1).any()
        ):
            return
        values, gradients = self.quantities.at(self.surface.form.admissible, place.x)
        self.places.append(place)
        self.values.append(values)
        self.gradients.append(gradients)

    def best(self) -> Indices:
        values = np.array(self.values)
        # At a single point of the edge a quantity may be 0 / 0.
        low, high = (np.where(np.isnan(values), end, values) for end in (np.inf, -np.inf))
        return np.column_stack([low.argmin(axis=0), high.argmax(axis=0)])

    def ends(self, at: Indices) -> Floats:
        return np.array(self.values)[at, np.arange(len(at))[:, None]]

    def ascend(self, k: int, side: int, start: int) -> Ascent:
        function = self.quantities.one(self.surface.form.admissible, k, SIGNS[side])
        top = self.surface.ascend(self.places[start], function, self.sizes[k])
        # A failed ascent has still reached a point of the set, which no bound may leave out.
        if top.value != np.inf and top.place is not self.places[start]:
            self.add(top.place)
        return top

    def settled(self, start: int) -> Mask:
        """For each quantity and side, whether a place meets Kuhn and Tucker's conditions."""
        place = self.places[start]
        gradients = self.gradients[start] * place.scale
        pulls, faces = gradients @ place.flat, place.room.rows[place.binding]
        small = 100 * self.surface.tolerance * np.abs(gradients).max(axis=1, keepdims=True)
        multipliers = pulls @ np.linalg.pinv(faces) if len(faces) else pulls[:, :0]
        level = (np.abs(pulls - multipliers @ faces) <= small).all(axis=1)
        return np.column_stack(
            [level & (sign * multipliers >= -small).all(axis=1) for sign in SIGNS]
        )


@np.errstate(all="ignore")
def search(
    surface: Surface,
    points: Sequence[SetPoint],
    quantities: Quantities,
    identified: Mask,
    affine: bool,
    names: Sequence[str],
) -> Extremes:
    """The extremes, from several starts. On an ``affine`` set, linear programs are exact."""
    pool, random = _Pool(surface, quantities, points), np.random.default_rng(0)
    count = _STARTS if len(quantities) < _MANY else 1
    distinct, unbounded = len(pool.places), np.zeros((len(quantities), 2), bool)
    for k, side in ((k, side) for k in np.flatnonzero(~identified).tolist() for side in (0, 1)):
        if affine and quantities.linear[k]:
            unbounded[k, side] = not _by_linear_program(pool, k, side)
            continue
        ranked = np.argsort(-SIGNS[side] * np.array(pool.values[:distinct])[:, k])
        others = [*ranked[:count], *random.permutation(distinct)[:count]]
        for start in dict.fromkeys([pool.best()[k, side], *others]):
            top = pool.ascend(k, side, start)
            unbounded[k, side] = top.value == np.inf
            if not np.isfinite(top.value) and pool.places[pool.best()[k, side]] is top.place:
                _require_converged(top, names[k], side)
            if unbounded[k, side]:
                break
    # One quantity's top may be a better start for another.
    for k, side in zip(*np.nonzero(~identified[:, None] & ~unbounded), strict=True):
        if not (affine and quantities.linear[k]):
            top = pool.ascend(k, side, pool.best()[k, side])
            unbounded[k, side] = top.value == np.inf
            _require_converged(top, names[k], side)
    at = pool.best()
    ends = np.where(unbounded, np.array(SIGNS) * np.inf, pool.ends(at))
    inner = [not place.binding.any() for place in pool.places]
    if (
        undefined := np.isnan(np.array(pool.values)[inner]).any(axis=0) | np.isnan(ends).any(axis=1)
    ).any():
        name = names[np.flatnonzero(undefined)[0]]
        raise ConvergenceError(f"{name} is not defined on the whole of the identified set.")
    # Where a quantity is the same all over the set, rounding must not give it a width.
    same = identified & (ends[:, 1] - ends[:, 0] <= 1e-5 * pool.sizes)
    ends[same], at[same] = pool.values[0][same, None], 0
    return Extremes(ends, np.where(np.isinf(ends), -1, at), pool.places, identified)


def _require_converged(top: Ascent, name: str, side: int) -> None:
    if np.isnan(top.value):
        raise ConvergenceError(
            f"The search for the {('lower', 'upper')[side]} bound of {name} did not converge, so "
            "none is reported. Give the parameters narrower supports, or fix one."
        )


def _by_linear_program(pool: _Pool, k: int, side: int) -> bool:
    centre = pool.places[0]
    pull = SIGNS[side] * pool.gradients[0][k] * centre.scale @ centre.flat
    z = centre.room.lowest(-pull)[1]
    if z is not None:
        held = centre.room.slack(z) <= 1e-7 * (1 + np.abs(z).max())
        place = pool.surface.project(centre.x + centre.scale * (centre.flat @ z), held)
        if place is None:
            raise ConvergenceError("A linear program's answer does not give the reduced form.")
        pool.add(place)
    return z is not None


@np.errstate(all="ignore")
def follow(base: Extremes, origin: Floats, surface: Surface, quantities: Quantities) -> Floats:
    """The ends on a nearby set, from the places that attain ``base``. NaN if a search fails.

    A side that is unbounded on the estimate's set is taken to be so on this one.
    """
    ends = np.where(base.at < 0, base.ends, np.nan)
    used = np.unique(base.at[base.at >= 0])
    moved = [
        surface.project(
            surface.within(base.places[k].x + surface.centre - origin), base.places[k].binding
        )
        for k in used[used > 0]
    ]
    places = [place for place in moved if place is not None]
    if not places or len(places) < len(moved):
        places += [centre] if (centre := surface.project(surface.centre)) else []
    if not places:
        return ends
    pool = _Pool(surface, quantities, places)
    todo = (base.at >= 0) & ~base.identified[:, None]
    while todo.any():
        best = pool.best()
        for start in np.unique(best[todo]):
            todo &= ~((best == start) & pool.settled(start))
        for k, side in np.argwhere(todo)[:1]:
            top = pool.ascend(k, side, best[k, side])
            if np.isnan(top.value):
                return ends
            todo[k, side] = False
            ends[k, side] = SIGNS[side] * np.inf if top.value == np.inf else np.nan
    ends = np.where(np.isinf(ends), ends, pool.ends(pool.best()))
    point = base.ends[:, 0] == base.ends[:, 1]
    ends[point & base.identified] = ends[point & base.identified, :1]
    return ends
