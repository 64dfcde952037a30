"""Maximisation inside a polytope, by damped Newton steps.

Each step solves a small quadratic program, scaled by the curvature so that the parameters' units
do not matter. It goes at most 99% of the way to any face, so the objective is never evaluated on
a boundary where it may not exist; a binding inequality is reached geometrically.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.derivatives import Derivatives, Objective
from bayesddc.model.parameters.polytope import Polytope

_LEAST_DAMPING = 1e-12


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climb stopped."""

    x: Floats
    value: float
    converged: bool


def newton_ascent(
    objective: Objective, x: Floats, polytope: Polytope, most_steps: int = 300, near: bool = False
) -> Optimum:
    """Climb from a point strictly inside the polytope.

    From a start that is ``near`` the top, steps are bold, and a ten-thousandth of a standard
    error is close enough.
    """
    value, damping, gain = objective.value(x), _LEAST_DAMPING if near else 1.0, np.inf
    for count in range(most_steps if np.isfinite(value) else 0):
        # The stand-in is cheap and safe far away, but converges only linearly.
        slopes = objective.derivatives(x, exact=count > 40 or (count > 6 and gain < 0.1))
        if not all(np.isfinite(part).all() for part in slopes):
            break
        # The margin keeps a discount factor far enough from 1 for its derivatives to have digits.
        room = 0.99 * np.maximum(polytope.slack(x) - 1e-9 * np.abs(polytope.bounds), 0)
        propose = stepper(slopes, Polytope(polytope.rows, room))
        step, gain = propose(_LEAST_DAMPING)
        rounding = 1e-13 * abs(value)
        if gain < (1e-7 if near else 1e-11) + rounding:
            last = objective.value(x + step) if (polytope.slack(x + step) > 0).all() else -np.inf
            return (
                Optimum(x + step, last, True)
                if last > value - rounding
                else Optimum(x, value, True)
            )
        while damping < 1e14:
            step, promised = (step, gain) if damping == _LEAST_DAMPING else propose(damping)
            inside = (polytope.slack(x + step) > 0).all()
            achieved = (objective.value(x + step) if inside else -np.inf) - value
            if achieved > 1e-3 * promised and achieved > 0:
                break
            damping = max(damping * 8, 1e-8)
        else:
            return Optimum(x, value, gain < 1e-6 + 1e3 * rounding)
        x, value = x + step, value + achieved
        change = 0.03 if achieved > 0.75 * promised else 1.0 if achieved > 0.25 * promised else 3.0
        damping = max(damping * change, _LEAST_DAMPING)
    return Optimum(x, value, False)


def stepper(slopes: Derivatives, room: Polytope) -> Callable[[float], tuple[Floats, float]]:
    """For a damping, the best step within ``room`` and the gain that it promises."""
    scale = np.sqrt(slopes.weights)
    sizes, directions = np.linalg.eigh(slopes.curvature / np.outer(scale, scale))

    def propose(damping: float) -> tuple[Floats, float]:
        basis = directions / np.sqrt(np.abs(sizes) + damping) / scale[:, None]
        free = slopes.gradient @ basis
        z = room.mapped(np.zeros(len(scale)), basis).nearest(free)
        step = basis @ z
        # Rounding may carry a step past a face that it already touches.
        rise = room.rows @ step
        if (over := rise > room.bounds / 0.995).any():
            touching = over | (rise > 0.5 * room.bounds)
            excess = np.maximum(rise - room.bounds, 0)[touching] + 1e-15 * (
                np.abs(room.rows[touching]) @ np.abs(step)
            )
            step = step - np.linalg.lstsq(room.rows[touching] / scale, excess)[0] / scale
        return step, float(z @ free - 0.5 * z @ z)

    return propose
