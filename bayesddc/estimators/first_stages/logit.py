"""A multinomial logit on grouped counts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from bayesddc.errors import ConvergenceError
from bayesddc.inference.search.newton import newton_ascent
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.derivatives import Derivatives
from bayesddc.model.parameters.polytope import Polytope

RIDGE = 1e-2  # a Normal(0, 10) prior on standardised coefficients, in case choices separate


@dataclass(frozen=True, eq=False)
class Logit:
    """The penalised log-likelihood of a multinomial logit, as an objective in its coefficients.

    The arrays have a row for each group of observations. Every action has coefficients, whose
    normal prior has the precision ``ridge``.
    """

    features: Floats
    allowed: Mask
    counts: Floats
    ridge: float

    def log_probabilities(self, x: Floats) -> Floats:
        """log P by group and action."""
        index = self.features @ x.reshape(self.features.shape[1], -1)
        return log_softmax(np.where(self.allowed, index, -np.inf), axis=1)

    def value(self, x: Floats) -> float:
        """The penalised log-likelihood."""
        fit = self.counts[self.allowed] @ self.log_probabilities(x)[self.allowed]
        return float(fit - self.ridge * x @ x / 2)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """The gradient, and minus the Hessian, which is always exact."""
        features = self.features
        probabilities = np.exp(self.log_probabilities(x))
        expected = self.counts.sum(axis=1, keepdims=True) * probabilities
        gradient = (features.T @ (self.counts - expected)).ravel() - self.ridge * x
        identity = np.eye(probabilities.shape[1])
        covariances = expected[:, :, None] * (identity - probabilities[:, None, :])
        blocks = [[(features.T * weights) @ features for weights in row] for row in covariances.T]
        curvature = np.transpose(blocks, (2, 0, 3, 1))
        curvature = curvature.reshape(len(x), len(x)) + self.ridge * np.eye(len(x))
        return Derivatives(gradient, curvature, np.diag(curvature))

    def maximum(self, near: Floats | None = None) -> Floats:
        """The best coefficients, searched for from zero or from some that are ``near``."""
        size = self.features.shape[1] * self.counts.shape[1]
        anywhere = Polytope(np.empty((0, size)), np.empty(0))
        start = np.zeros(size) if near is None else near
        optimum = newton_ascent(self, start, anywhere, near=near is not None)
        if not optimum.converged:
            raise ConvergenceError("The logit did not converge. Give it fewer terms.")
        return optimum.x
