"""The derivatives of a function that is to be maximised, and inverses of its curvature."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bayesddc.kernels.jit import Floats

_FLAT = 1e-11  # a singular value of a scaled curvature, against the largest


class Derivatives(NamedTuple):
    """A gradient, minus the Hessian or a stand-in for it, and a positive weight a coordinate.

    A weight is about the size of the curvature's diagonal, and sets that coordinate's scale.
    """

    gradient: Floats
    curvature: Floats
    weights: Floats

    @property
    def inverse(self) -> Floats:
        """The inverse of the curvature, with flat directions left out."""
        return inverse(self.curvature, self.weights)


class Objective(Protocol):
    """A function to maximise. Its value is minus infinity where it does not exist."""

    def value(self, x: Floats) -> float:
        """The function at x."""

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """The derivatives at x. The curvature need be the Hessian's only if ``exact``."""


def difference_hessian(gradient: Callable[[Floats], Floats], x: Floats, steps: Floats) -> Floats:
    """Minus the Hessian, from gradients a step away along each column of ``steps``.

    A gradient is NaN where the function does not exist, and then the other side alone is used.
    """
    changes = np.empty_like(steps)
    for k, step in enumerate(steps.T):
        up, down = gradient(x + step), gradient(x - step)
        if np.isnan(up).any():
            changes[:, k] = gradient(x) - down
        elif np.isnan(down).any():
            changes[:, k] = up - gradient(x)
        else:
            changes[:, k] = (up - down) / 2
    unscale = np.linalg.inv(steps)
    scaled = steps.T @ changes
    return -unscale.T @ (scaled + scaled.T) / 2 @ unscale


def inverse(matrix: Floats, weights: Floats) -> Floats:
    """An inverse that leaves flat directions out. ``weights`` are about its diagonal's size."""
    scale = np.maximum(weights, 1e-300) ** -0.5
    units = np.outer(scale, scale)
    return np.linalg.pinv(np.nan_to_num(matrix * units), _FLAT) * units


def root_covariance(curvature: Floats) -> Floats:
    """A square root of a curvature's inverse. Directions that bend the wrong way are mirrored."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
    sizes, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    return directions / np.sqrt(np.maximum(np.abs(sizes), 1e-13)) / scale[:, None]
