"""Credible regions that contain a whole set, from draws of its bounds."""

import math

import numpy as np

from bayesddc.kernels.jit import Floats

_POLYGON_SIDES = 24


def shortest_cover(ends: Floats, prob: float) -> tuple[float, float]:
    """The shortest interval that contains a share ``prob`` of some intervals, one a row."""
    needed = math.ceil(prob * len(ends) - 1e-9)
    lower, upper = ends[np.argsort(ends[:, 0])].T
    # Each candidate leaves out the k intervals that start lowest.
    covers = [
        (lower[k], np.partition(upper[k:], needed - 1)[needed - 1])
        for k in range(len(ends) - needed + 1)
    ]

    def length(cover: tuple[float, float]) -> tuple[int, float]:
        # With a side unbounded, the shortest is the one whose other side is tightest.
        low, high = (end if np.isfinite(end) else 0.0 for end in cover)
        return int(np.isinf(cover).sum()), high - low

    low, high = min(covers, key=length)
    return float(low), float(high)


def shortest_covers(ends: Floats, prob: float) -> Floats:
    """A cover for each quantity, from draws by quantities by sides; NaN if there are no draws."""
    if not len(ends):
        return np.full(ends.shape[1:], np.nan)
    return np.array([shortest_cover(ends[:, k], prob) for k in range(ends.shape[1])]).reshape(-1, 2)


def polygon_directions(points: Floats) -> Floats:
    """Directions in a plane, one a row, that are evenly spread once some points are whitened.

    They cover half a turn: each one is normal to two opposite sides of a polygon.
    """
    sd = np.maximum(points.std(axis=0), 1e-300)
    variances, axes = np.linalg.eigh(np.cov((points / sd).T))
    angles = np.arange(_POLYGON_SIDES // 2) * 2 * np.pi / _POLYGON_SIDES
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return circle / np.sqrt(np.maximum(variances, 1e-8)) @ axes.T / sd


def polygon_cover(directions: Floats, ends: Floats, prob: float) -> Floats:
    """The corners, in order, of a convex polygon that contains a share ``prob`` of the drawn sets.

    ``ends`` holds each set's extent, as draws by ``directions`` by sides. Each side of the polygon
    stands the same number of standard deviations beyond the sets' mean extent.
    """
    normals = np.vstack([directions, -directions])
    extents = np.hstack([ends[..., 1], -ends[..., 0]])
    mean = extents.mean(axis=0)
    sd = np.maximum(extents.std(axis=0), 1e-9)
    margin = np.quantile(((extents - mean) / sd).max(axis=1), prob, method="inverted_cdf")
    offsets = mean + margin * sd

    first, second = np.triu_indices(len(normals), 1)
    parallel = second - first == len(directions)
    sides = np.column_stack([first, second])[~parallel]
    crossings = np.linalg.solve(normals[sides], offsets[sides][..., None])[..., 0]
    corners = crossings[(crossings @ normals.T <= offsets + 1e-7).all(axis=1)]
    centred = (corners - corners.mean(axis=0)) / np.maximum(corners.std(axis=0), 1e-300)
    return corners[np.argsort(np.arctan2(centred[:, 1], centred[:, 0]))]
