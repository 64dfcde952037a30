"""Credible regions that contain a whole set, from draws of its bounds."""

import math

import numpy as np

from bayesddc.kernels.jit import Floats

_SIDES = 24


def shortest_cover(ends: Floats, prob: float) -> tuple[float, float]:
    """The shortest interval that contains a share ``prob`` of some intervals, one a row."""
    needed = math.ceil(prob * len(ends) - 1e-9)
    lower, upper = ends[np.argsort(ends[:, 0])].T
    spare = range(len(ends) - needed + 1)
    covers = [(lower[k], np.partition(upper[k:], needed - 1)[needed - 1]) for k in spare]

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


def compass(cloud: Floats) -> Floats:
    """Directions in a plane, one a row, that are evenly spread once a cloud is made round."""
    spread = np.maximum(cloud.std(axis=0), 1e-300)
    sizes, axes = np.linalg.eigh(np.cov((cloud / spread).T))
    angles = np.arange(_SIDES // 2) * 2 * np.pi / _SIDES
    turned = np.column_stack([np.cos(angles), np.sin(angles)])
    return turned / np.sqrt(np.maximum(sizes, 1e-8)) @ axes.T / spread


def polygon_cover(directions: Floats, ends: Floats, prob: float) -> Floats:
    """The corners of a convex polygon that contains a share ``prob`` of the drawn sets.

    Each side stands the same number of standard deviations beyond the sets' mean extent.
    """
    normals, reach = np.vstack([directions, -directions]), np.hstack([ends[..., 1], -ends[..., 0]])
    mean, spread = reach.mean(axis=0), np.maximum(reach.std(axis=0), 1e-9)
    margin = np.quantile(((reach - mean) / spread).max(axis=1), prob, method="inverted_cdf")
    offsets = mean + margin * spread
    one, two = np.triu_indices(len(normals), 1)
    crossing = two - one != len(directions)
    sides = np.column_stack([one, two])[crossing]
    corners = np.linalg.solve(normals[sides], offsets[sides][..., None])[..., 0]
    corners = corners[(corners @ normals.T <= offsets + 1e-7).all(axis=1)]
    around = (corners - corners.mean(axis=0)) / np.maximum(corners.std(axis=0), 1e-300)
    return corners[np.argsort(np.arctan2(around[:, 1], around[:, 0]))]
