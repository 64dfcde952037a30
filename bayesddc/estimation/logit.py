"""A multinomial logit on grouped counts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from bayesddc.errors import ConvergenceError
from bayesddc.estimation.climb import Slopes, climb
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.polytope import Polytope

RIDGE = 1e-2  # a Normal(0, 10) prior on standardised coefficients, in case choices separate


@dataclass(frozen=True, eq=False)
class Logit:
    """Arrays have a row a group. Every action has coefficients, with a normal prior's precision."""

    features: Floats
    allowed: Mask
    counts: Floats
    ridge: float

    def log_chances(self, x: Floats) -> Floats:
        """log P by group and action."""
        index = self.features @ x.reshape(self.features.shape[1], -1)
        return log_softmax(np.where(self.allowed, index, -np.inf), axis=1)

    def value(self, x: Floats) -> float:
        """The penalised log-likelihood."""
        fit = self.counts[self.allowed] @ self.log_chances(x)[self.allowed]
        return float(fit - self.ridge * x @ x / 2)

    def slopes(self, x: Floats, exact: bool) -> Slopes:
        """Its derivatives."""
        chances, features = np.exp(self.log_chances(x)), self.features
        expected = self.counts.sum(axis=1, keepdims=True) * chances
        gradient = (features.T @ (self.counts - expected)).ravel() - self.ridge * x
        spread = expected[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None, :])
        blocks = [[(features.T * each) @ features for each in row] for row in spread.T]
        curvature = np.transpose(blocks, (2, 0, 3, 1))
        curvature = curvature.reshape(len(x), len(x)) + self.ridge * np.eye(len(x))
        return Slopes(gradient, curvature, np.diag(curvature))

    def maximum(self, near: Floats | None = None) -> Floats:
        """The coefficients."""
        size = self.features.shape[1] * self.counts.shape[1]
        anywhere = Polytope(np.empty((0, size)), np.empty(0))
        summit = climb(
            self, np.zeros(size) if near is None else near, anywhere, near=near is not None
        )
        if not summit.converged:
            raise ConvergenceError("The logit did not converge. Give it fewer terms.")
        return summit.x
