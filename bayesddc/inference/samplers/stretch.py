"""A log or logit scale u for some bounded coordinates x, on which a long tail is short."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.parameters.polytope import Polytope


@dataclass(frozen=True, eq=False)
class Stretch:
    """x = end + span × logistic(u) between two ends, and end + span × exp(u) beyond one."""

    places: Indices
    end: Floats
    span: Floats  # with one end, 1 or -1
    closed: Floats  # 1 with two ends, and else 0

    @classmethod
    def of(cls, polytope: Polytope, wanted: Iterable[int]) -> Self | None:
        """For those that have an end, and share no restriction with another coordinate."""
        rows = []
        for place in sorted(set(wanted)):
            own = polytope.rows[:, place] != 0
            if not own.any() or np.count_nonzero(polytope.rows[own]) > own.sum():
                continue
            slopes = polytope.rows[own, place]
            ends = polytope.bounds[own] / slopes
            low, high = ends[slopes < 0].max(initial=-np.inf), ends[slopes > 0].min(initial=np.inf)
            if np.isfinite(high - low):
                rows.append((place, low, high - low, 1.0))
            else:
                rows.append(
                    (place, low, 1.0, 0.0) if np.isfinite(low) else (place, high, -1.0, 0.0)
                )
        if not rows:
            return None
        places, *rest = np.array(rows).T
        return cls(places.astype(np.int64), *rest)

    def freed(self, polytope: Polytope) -> Polytope:
        """The polytope in u."""
        kept = ~polytope.rows[:, self.places].any(axis=1)
        return Polytope(polytope.rows[kept], polytope.bounds[kept])

    def inverse(self, x: Floats) -> Floats:
        """u, for a point or for rows of points."""
        u, tiny = x.copy(), np.finfo(float).eps
        share = np.maximum((x[..., self.places] - self.end) / self.span, tiny)
        u[..., self.places] = np.log(share / np.maximum(1 - self.closed * share, tiny))
        return u

    def moments(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Those of u, to first order."""
        u, slopes = self.inverse(mean), np.ones(len(mean))
        slopes[self.places] = self.forward(u)[2][0]
        return u, covariance / np.outer(slopes, slopes)

    def shifted(self, x: Floats, shift: Floats, measured_at: Floats) -> Floats:
        """x after the step in u that would, to first order, add ``shift`` to another point.

        However long the step, the stretched coordinates stay within their ends.
        """
        derivatives = np.ones(len(x))
        derivatives[self.places] = self.forward(self.inverse(measured_at))[2][0]
        return self.forward(self.inverse(x) + shift / derivatives)[0]

    def forward(self, u: Floats) -> tuple[Floats, float, Floats]:
        """x, the log of the Jacobian up to a constant, and the slopes of both."""
        own, x = u[self.places], u.copy()
        log_rest = self.closed * log_expit(-own)
        x[self.places] = self.end + self.span * np.exp(own + log_rest)
        log_slopes = own + 2 * log_rest
        slopes = np.array([self.span * np.exp(log_slopes), 1 - 2 * self.closed * expit(own)])
        return x, log_slopes.sum(), slopes

    def backward(self, by_x: Floats, slopes: Floats) -> None:
        """Turn a gradient in x into that in u, with the Jacobian's."""
        by_x[self.places] = by_x[self.places] * slopes[0] + slopes[1]
