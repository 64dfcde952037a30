"""The flat directions of a function: those in which its Jacobian is zero, up to rounding.

The Jacobian's columns are scaled first, so that a rank does not depend on the parameters' units.
Each caller chooses the scale and the thresholds that suit the accuracy of its own Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvd

from bayesddc.kernels.jit import Floats, Mask


class Decomposition(NamedTuple):
    """The singular value decomposition U S Vᵀ of a scaled Jacobian, cut off at its rank.

    Directions are in the coordinates divided by their scale.
    """

    left: Floats  # U: outputs by rank
    singular_values: Floats  # S, from the largest down
    right: Floats  # Vᵀ: the directions that move the function, one a row
    flat: Floats  # the directions that do not, one a column

    @property
    def rank(self) -> int:
        """The number of directions that move the function."""
        return len(self.singular_values)


def differences_along(
    function: Callable[[Floats], Floats], x: Floats, directions: Floats
) -> Floats:
    """A vector function's derivatives at x, a row for each row of ``directions``.

    They are central differences, so each direction should be about a standard deviation long.
    """
    step = 1e-3
    differences = [function(x + step * way) - function(x - step * way) for way in directions]
    return np.array(differences) / (2 * step)


def decompose(jacobian: Floats, scale: Floats, threshold: float, floor: float) -> Decomposition:
    """Split the coordinates into the directions that move a function and the flat ones.

    ``jacobian`` is outputs by coordinates, and each of its columns is multiplied by its ``scale``.
    A singular value counts as zero up to ``threshold`` times the largest one, or times ``floor``
    if that is larger.
    """
    scaled = jacobian * scale
    outputs, coordinates = scaled.shape
    if not outputs:
        return Decomposition(np.empty((0, 0)), np.empty(0), scaled, np.eye(coordinates))
    # Called some thousands of times a region, on matrices so small that NumPy's checks cost most.
    left, singular_values, right, _ = dgesvd(scaled, full_matrices=outputs < coordinates)
    rank = int((singular_values > threshold * singular_values.max(initial=floor)).sum())
    return Decomposition(left[:, :rank], singular_values[:rank], right[:rank], right[rank:].T)


def constant_along(
    gradients: Floats, directions: Floats, threshold: float, noise: Floats | float = 0.0
) -> Mask:
    """Whether each of some quantities stays the same along all of some orthonormal directions.

    ``gradients`` has a row for each quantity and ``directions`` a column for each direction, both
    in scaled coordinates. A quantity is constant if the part of its gradient that lies in those
    directions is at most ``threshold`` times its whole length, plus ``noise``.
    """
    along = np.linalg.norm(gradients @ directions, axis=1)
    return along <= threshold * np.linalg.norm(gradients, axis=1) + noise
