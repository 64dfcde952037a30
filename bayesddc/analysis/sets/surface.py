"""An identified set: the admissible points with a given reduced form, and how to move on it.

The set is a point, a curve or a surface. A move is a step along the flat directions, and then
Gauss-Newton steps back onto the set. Both use only the Jacobian's independent rows, and both keep
within the restrictions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from bayesddc.analysis.identification.reduced_form import ReducedForm, directions_of
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.parameters.polytope import Polytope

type Function = Callable[[Floats], tuple[Floats, Floats]]
_FAR = 1e6  # in natural units; what still grows there is unbounded
_LONGEST = 2.0
_MOST_STEPS = 400
_GAPS = (1e-3, 1e-5, 1e-7)


class SetPoint(NamedTuple):
    """A point, with what a step from it needs. A step z leads to x + scale × (flat · z)."""

    x: Floats
    scale: Floats
    flat: Floats
    room: Polytope  # for z, with a row for each inequality
    binding: Mask


class Ascent(NamedTuple):
    """The end of an ascent. The value is infinite if unbounded, and NaN if it did not converge."""

    value: float
    place: SetPoint


@dataclass(frozen=True, eq=False)
class Surface:
    """The points whose reduced form is ``target``, of which ``centre`` is one."""

    form: ReducedForm
    target: Floats
    centre: Floats
    units: Floats
    start: Floats  # values from which the solver starts
    tolerance: float = 1e-10

    def project(
        self, x: Floats, held: Mask | None = None, restricted: bool = True
    ) -> SetPoint | None:
        """A point of the set near x, or None. If it can, it keeps ``held`` rows binding."""
        previous = np.inf
        for count in range(25):
            # A breach of a support by rounding, times a vast derivative, could fit anything.
            x = np.clip(x, *self.form.admissible.supports)
            if (found := self.form.at(x, self.start)) is None:
                return None
            scale = np.maximum(self.units, np.abs(x - self.centre))
            # Towards a degenerate edge, such as a scale of zero, steps shrink with the distance.
            sizes = np.abs(found[1]).max(axis=0, initial=1e-100)
            scale = np.minimum(scale, 1e3 * (scale / self.units).max() / sizes)
            left, sizes, right, flat = directions_of(found[1], scale)
            allowed = self.form.admissible.linearised(x)
            rows = allowed.rows * scale
            lengths = np.sqrt((rows * rows).sum(axis=1)) + 1e-300
            rows, slack = rows / lengths[:, None], allowed.bounds / lengths
            along = rows @ flat
            # An inequality on identified quantities cannot be helped or harmed by a flat step.
            movable = ((along * along).sum(axis=1) > 1e-14) & restricted
            along *= movable[:, None]
            miss = self.target - found[0]
            step = (miss @ left / sizes) @ right
            room = Polytope(along, np.where(movable, slack - rows @ step, 0.0))
            z = np.zeros(flat.shape[1])
            if held is not None and count < 6 and (tight := held & movable).any():
                z = np.linalg.lstsq(along[tight], room.bounds[tight], rcond=1e-6)[0]
            if len(z) and (room.slack(z) < 0).any():
                z = room.nearest(z)
            enough = self.tolerance + min(1e-13 * sizes.max(initial=0), 1e-6)
            gap = max(np.abs(miss).max(initial=0), -slack.min(initial=0) * restricted)
            if gap <= enough and np.abs(z).max(initial=0) <= 100 * enough:
                room = Polytope(along, np.maximum(slack, 0) * movable)
                return SetPoint(x, scale, flat, room, slack <= 1e3 * enough)
            step += flat @ z
            size = np.abs(step).max()
            if not size < (np.inf if count < 3 else 0.9 * previous if count < 6 else 2 * previous):
                return None
            x, previous = x + scale * step / max(size / _LONGEST, 1.0), size
        return None

    def within(self, x: Floats) -> Floats:
        """The nearest point to x that meets the linear restrictions."""
        polytope = self.form.admissible.polytope.mapped(x, np.diag(self.units))
        return x + self.units * polytope.nearest(np.zeros(len(x)))

    def distance(self, x: Floats) -> float:
        """How far x is from the centre, in natural units."""
        return float((np.abs(x - self.centre) / self.units).max())

    def move(self, place: SetPoint, z: Floats) -> SetPoint | None:
        """Step along the set, staying on any inequality that the step ends on."""
        held = (place.room.slack(z) <= 1e-9) & place.room.rows.any(axis=1)
        return self.project(place.x + place.scale * (place.flat @ z), held)

    def ascend(self, place: SetPoint, function: Function, size: float) -> Ascent:
        """The top of a function from one start. ``size`` is its usual change in a natural unit."""
        top = self._climb(place, function, size)
        if np.linalg.norm(function(top.place.x)[1] * self.units) < 1e3 * size:
            return top
        # The gradient has blown up. At a pole the function keeps gaining as the gap shrinks.
        for side in (place.x, self.centre):
            with np.errstate(all="ignore"):
                values = [function(top.place.x + t * (side - top.place.x))[0] for t in _GAPS]
            early, late = np.diff(values)
            if late > 0.9 * early > 1e-3 * size:
                return Ascent(np.inf, top.place)
        return top

    def _climb(self, place: SetPoint, function: Function, size: float) -> Ascent:
        """Follow the set uphill, by projected gradients with an interpolated step length."""
        value, gradient = function(place.x)
        length, rise = 0.1, np.inf
        for _ in range(_MOST_STEPS):
            if not (np.isfinite(gradient).all() and np.isfinite(value)):
                return Ascent(float(value) if place.binding.any() else np.nan, place)
            pull = gradient * place.scale @ place.flat
            blur = 1e-11 * np.linalg.norm(gradient * place.scale)
            if (steepness := np.linalg.norm(pull)) <= blur:
                return Ascent(float(value), place)
            # What a step of up to one could gain, sliding along any inequality that it meets.
            z = place.room.nearest(1e5 * pull / steepness)
            rise = float(pull @ z / max(np.linalg.norm(z), 1.0))
            if rise <= 100 * self.tolerance * size + blur:
                return Ascent(float(value), place)
            if self.distance(place.x) > _FAR:
                return Ascent(np.inf if rise > 1e-2 * size else float(value), place)
            while True:
                z = place.room.nearest(length * pull / steepness)
                if (norm := np.linalg.norm(z)) > _LONGEST:
                    z, length = z * _LONGEST / norm, length * _LONGEST / norm
                if norm > 0 and (trial := self.move(place, z)) is not None:
                    new_value, new_gradient = function(trial.x)
                    if (share := float((new_value - value) / (pull @ z))) > 0.05:
                        break
                if norm < 1e-8:
                    return self._stuck(place, function, rise / size)
                length /= 4
            place, value, gradient = trial, new_value, new_gradient
            length *= 0.5 / max(1 - share, 0.1 if norm > 0.01 else 0.01)
            if 1e-3 * rise > pull @ z and pull @ z < self.tolerance * size and rise < 1e-4 * size:
                return Ascent(float(value), place)
        return Ascent(float(value) if rise < 1e-4 * size else np.nan, place)

    def _at_kink(self, place: SetPoint, function: Function) -> bool:
        """Whether some mean of the gradients around a place points only into the inequalities."""
        turns = np.random.default_rng(0).normal(size=(4 * place.flat.shape[1], place.flat.shape[1]))
        around = place.x + 1e-7 * place.scale * (np.vstack([turns, -turns]) @ place.flat.T)
        pulls = np.nan_to_num([function(x)[1] * place.scale @ place.flat for x in around])
        faces = place.room.rows[place.binding]
        system = np.block(
            [
                [pulls.T / np.abs(pulls).max(initial=1e-300), -faces.T],
                [np.ones(len(pulls)), np.zeros(len(faces))],
            ]
        )
        return scipy.optimize.nnls(system, np.eye(len(system))[-1])[1] < 1e-4

    def _stuck(self, place: SetPoint, function: Function, rise: float) -> Ascent:
        """No step gains. That is a top at a kink, a singular point, or a tangent inequality."""
        value = float(function(place.x)[0])
        if rise > 1e-2 and self.distance(place.x) > _FAR / 1000:
            return Ascent(np.inf, place)
        if rise > 1e-3 and (place.scale < 1e-3 * self.units).any():
            return Ascent(np.nan, place)  # the digits have run out, and the set goes on
        edge = (place.room.bounds[place.room.rows.any(axis=1)] < 1e-4).any() or place.binding.any()
        wider = self.form.at(place.x + 1e-3 * place.scale * place.flat[:, 0])
        singular = (
            wider is None or directions_of(wider[1], place.scale)[3].shape[1] < place.flat.shape[1]
        )
        return Ascent(
            value if rise < 1e-3 or edge or singular or self._at_kink(place, function) else np.nan,
            place,
        )

    def random_walk(
        self, place: SetPoint, steps: int, random: np.random.Generator, step_size: float
    ) -> list[SetPoint]:
        """A random walk on the set, with steps of about ``step_size`` natural units."""
        trail = []
        for _ in range(steps if place.flat.shape[1] else 0):
            wanted = (
                step_size * self.units / place.scale * random.normal(size=len(place.x)) @ place.flat
            )
            rise = place.room.rows @ wanted
            # Slide along the nearest face now and then, or the corners are never seen.
            limit = (place.room.bounds[rise > 0] / rise[rise > 0]).min(initial=1.0)
            z = (
                place.room.nearest(wanted)
                if random.random() < 0.3 or limit < 1e-6
                else wanted * limit
            )
            if moved := self.move(place, z * min(1.0, random.uniform(0, 1.2))):
                trail.append(place := moved)
        return trail
