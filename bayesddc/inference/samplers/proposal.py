"""A mixture of t distributions, fitted to weighted draws, from which a sampler proposes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from bayesddc.kernels.jit import Floats

type Normal = tuple[Floats, Floats]  # a mean, and a square root of a covariance
_WIDER = 2.0  # the scale of a part's wide twin, which covers the tails
_WIDE_SHARE = 0.08
_MOST_PARTS = 4


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture, with each part's share, mean, and square root of its scale matrix."""

    shares: Floats
    means: Floats
    roots: Floats

    @classmethod
    def _of(cls, parts: Sequence[tuple[float, Floats, Floats]]) -> Self:
        shares, means, roots = map(np.array, zip(*parts, strict=True))
        return cls(shares / shares.sum(), means, roots)

    @classmethod
    def around(cls, normals: Sequence[Normal]) -> Self:
        """A mixture with an equal part for each normal distribution, and a wider twin of it."""
        return cls._of(
            [(w, mean, k * root) for mean, root in normals for w, k in ((2, 1), (1, _WIDER))]
        )

    @classmethod
    def fitted(
        cls, points: Floats, weights: Floats, guesses: Sequence[Normal], rng: np.random.Generator
    ) -> Self:
        """Fit some parts to each column of weights, whose guess counts for a few draws."""
        parts = []
        for column, (mean, root) in zip(weights.T, guesses, strict=True):
            share = max(column.sum(), 0.01)
            pieces = []
            if column.sum() > 1e-4:
                column = column / column.sum()
                effective = 1 / (column @ column)
                mean, root = _moments(points, column * effective, root, mean)
                pieces = _split(points, column * effective, (mean, root), rng)
            parts += [(share * w, *normal) for w, normal in pieces or [(1.0, (mean, root))]]
            parts.append((share * _WIDE_SHARE, mean, _WIDER * root))
        return cls._of(parts)

    @property
    def _freedom(self) -> float:
        return 4.0 + 2 * self.means.shape[1]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws, one a row."""
        part = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.normal(size=(count, self.means.shape[1]))
        z *= np.sqrt(self._freedom / rng.chisquare(self._freedom, (count, 1)))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            z[part == k] = mean + z[part == k] @ root.T
        return z

    def _by_part(self, points: Floats) -> Floats:
        pairs = zip(self.means, self.roots, strict=True)
        squares = np.array(
            [(np.linalg.solve(root, (points - mean).T) ** 2).sum(axis=0) for mean, root in pairs]
        )
        levels = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return levels[:, None] - (self._freedom + points.shape[1]) / 2 * np.log1p(
            squares / self._freedom
        )

    def log_density(self, points: Floats) -> Floats:
        """The log-density of each row, up to a constant that depends on the dimension alone."""
        return logsumexp(self._by_part(points), axis=0)


def _moments(points: Floats, counts: Floats, root: Floats, mean: Floats) -> Normal:
    """Weighted moments, to which a guess adds a few draws."""
    z = np.linalg.solve(root, (points - mean).T).T
    guessed = 2.0 + len(mean) / 2
    middle = counts @ z / (counts.sum() + 1)
    spread = ((z - middle).T * counts) @ (z - middle) + guessed * np.eye(len(mean))
    return mean + root @ middle, root @ np.linalg.cholesky(spread / (counts.sum() + guessed))


def _split(
    points: Floats, counts: Floats, overall: Normal, rng: np.random.Generator
) -> list[tuple[float, Normal]]:
    """By EM, as many parts as the effective draws can bear, so that a curved ridge is followed."""
    mean, root = overall
    size = min(int(counts.sum() / (6 * (len(mean) + 1) ** 2)) + 1, _MOST_PARTS)
    if size == 1:
        return []
    starts = rng.choice(points, size, replace=False, p=counts / counts.sum())
    parts = [(1.0, start, root) for start in starts]
    for _ in range(12):
        by_part = softmax(Proposal._of(parts)._by_part(points), axis=0) * counts
        parts = [(row.sum() + 1, *_moments(points, row, 0.7 * root, mean)) for row in by_part]
    return [(w / (counts.sum() + size), (mean, root)) for w, mean, root in parts]
