"""A mixture of t distributions, fitted to weighted draws, from which a sampler proposes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from bayesddc.kernels.jit import Floats

type Normal = tuple[Floats, Floats]  # a mean, and a square root of a covariance
_WIDER, _WIDE_SHARE = 2.0, 0.08
_MOST_PARTS = 4


@dataclass(frozen=True, eq=False)
class Proposal:
    """Arrays have a row for each part."""

    shares: Floats
    means: Floats
    roots: Floats

    @classmethod
    def _of(cls, parts: Sequence[tuple[float, Floats, Floats]]) -> Self:
        shares, means, roots = map(np.array, zip(*parts, strict=True))
        return cls(shares / shares.sum(), means, roots)

    @classmethod
    def around(cls, normals: Sequence[Normal]) -> Self:
        """Equal parts, each with a wider twin."""
        return cls._of(
            [(w, mean, k * root) for mean, root in normals for w, k in ((2, 1), (1, _WIDER))]
        )

    @classmethod
    def fitted(
        cls, points: Floats, weights: Floats, guesses: Sequence[Normal], random: np.random.Generator
    ) -> Self:
        """Some parts for each column of weights. Its guess counts for a few draws."""
        parts = []
        for own, (mean, root) in zip(weights.T, guesses, strict=True):
            share, some = max(own.sum(), 0.01), []
            if own.sum() > 1e-4:
                own = own / own.sum()
                effective = 1 / (own @ own)
                mean, root = _moments(points, own * effective, root, mean)
                some = _split(points, own * effective, (mean, root), random)
            parts += [(share * w, *normal) for w, normal in some or [(1.0, (mean, root))]]
            parts.append((share * _WIDE_SHARE, mean, _WIDER * root))
        return cls._of(parts)

    @property
    def _freedom(self) -> float:
        return 4.0 + 2 * self.means.shape[1]

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Independent draws, one a row."""
        part, z = (
            random.choice(len(self.shares), count, p=self.shares),
            random.normal(size=(count, self.means.shape[1])),
        )
        z *= np.sqrt(self._freedom / random.chisquare(self._freedom, (count, 1)))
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
        """Up to a constant that depends on the dimension alone."""
        return logsumexp(self._by_part(points), axis=0)


def _moments(points: Floats, counts: Floats, root: Floats, mean: Floats) -> Normal:
    """Weighted moments, to which a guess adds a few draws."""
    z, guessed = np.linalg.solve(root, (points - mean).T).T, 2.0 + len(mean) / 2
    middle = counts @ z / (counts.sum() + 1)
    spread = ((z - middle).T * counts) @ (z - middle) + guessed * np.eye(len(mean))
    return mean + root @ middle, root @ np.linalg.cholesky(spread / (counts.sum() + guessed))


def _split(
    points: Floats, counts: Floats, whole: Normal, random: np.random.Generator
) -> list[tuple[float, Normal]]:
    """By EM, as many parts as the effective draws can bear, so that a curved ridge is followed."""
    mean, root = whole
    if (size := min(int(counts.sum() / (6 * (len(mean) + 1) ** 2)) + 1, _MOST_PARTS)) == 1:
        return []
    parts = [(1.0, one, root) for one in random.choice(points, size, False, counts / counts.sum())]
    for _ in range(12):
        each = softmax(Proposal._of(parts)._by_part(points), axis=0) * counts
        parts = [(own.sum() + 1, *_moments(points, own, 0.7 * root, mean)) for own in each]
    return [(w / (counts.sum() + size), (mean, root)) for w, mean, root in parts]
