"""The sampling error of an estimate that rests on a first stage, and a posterior that has it.

Each estimate is, to first order, a linear function of the counts: directly, and through the beliefs
that the first stage supplies. That gives its covariance. A posterior gets the same covariance by
evaluating its criterion at a θ that is drawn in towards a centre (Chandler and Bate, 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from bayesddc.estimators.first_stages.frequencies import FirstStage
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.criterion import Criterion, Errors
from bayesddc.solvers.game import LEAST_PROBABILITY, GameSolver
from bayesddc.solvers.solver import Solved

_FLAT = 1e-11
_VAST = 1e8  # the variance that stands for a flat direction's, against one for the others


def inverse(matrix: Floats, weights: Floats) -> Floats:
    """An inverse that leaves flat directions out. ``weights`` are about its diagonal's size."""
    units = np.outer(*[np.maximum(weights, 1e-300) ** -0.5] * 2)
    return np.linalg.pinv(np.nan_to_num(matrix * units), _FLAT) * units


@dataclass(frozen=True, eq=False)
class Local:
    """A pseudo-likelihood to first order around x. Arrays by cell hold the exposed cells."""

    given: Criterion
    x: Floats

    @cached_property
    def theta(self) -> Floats:
        """θ at x."""
        return self.given.admissible.theta(self.x)

    @cached_property
    def solved(self) -> Solved:
        """Ψ there."""
        return self.given.solver.require(self.theta, self.given.policy)

    @cached_property
    def _scores(self) -> tuple[Floats, Floats, Floats]:
        return self.given.scores(self.x)

    @property
    def scores(self) -> Floats:
        """d log-probability / dx, by cell."""
        return self._scores[0]

    @property
    def expected(self) -> Floats:
        """The count that is expected, by cell."""
        return self._scores[1]

    @property
    def pairs(self) -> Indices:
        """The pairs among the cells, which come first."""
        return self.given.exposed[: self.given.exposed_pairs]

    @cached_property
    def information(self) -> Floats:
        """H."""
        return (self.scores * self.expected) @ self.scores.T

    def inverse(self, matrix: Floats) -> Floats:
        """The inverse of H, or of a matrix like it."""
        return inverse(matrix, np.abs(np.diag(matrix)) + np.diag(self.information))

    def pull(self, d_log_p: Floats) -> Floats:
        """The fall in the expected score for changes in log P by pair, one a row."""
        return d_log_p[:, self.pairs] @ (self.scores * self.expected)[:, : len(self.pairs)].T

    def to_beliefs(self, by_log_p: Floats) -> Floats:
        """Gradients in Ψ's log P as gradients in the first stage's. For one agent they vanish."""
        solver = self.given.solver
        game = isinstance(solver, GameSolver)
        return solver.to_beliefs(self.solved, by_log_p) if game else 0 * by_log_p  # type: ignore[attr-defined]

    def to_counts(self, stage: FirstStage, by_log_p: Floats) -> Floats:
        """Gradients in the first stage's log P, as gradients in the counts by cell."""
        by_pair = stage.influence(by_log_p / np.maximum(stage.probabilities, LEAST_PROBABILITY))
        return np.pad(by_pair[:, self.pairs], ((0, 0), (0, len(self.expected) - len(self.pairs))))

    def covariance(self, by_counts: Floats) -> Floats:
        """Of linear functions of the counts, one a row, with each state's total held."""
        blocks, shares = (
            self.given.counts.block[self.given.exposed],
            self.expected / self._scores[2],
        )
        centred = by_counts - [np.bincount(blocks, row * shares)[blocks] for row in by_counts]
        return (centred * self.expected) @ centred.T

    def settled(self) -> tuple[Floats, Floats]:
        """The slopes in x of an equilibrium's indices, and the fall in the score along them."""
        solver, basis = self.given.solver, self.given.admissible.basis
        assert isinstance(solver, GameSolver)
        whole, held = (
            basis.T @ solver.index_jacobian(self.theta, self.solved, k)[0] for k in (True, False)
        )
        return whole, self.information + self.pull(
            solver.log_p_changes(self.solved, whole - held)
        ).T


def stepwise(stage: FirstStage, earlier: Sequence[Local], given: Criterion, x: Floats) -> Errors:
    """For the last of some maximisations, each of which gave the next one its beliefs."""
    last, solver = Local(given, x), given.solver
    by_x, by_log_p = np.eye(len(x)), np.zeros((len(x), len(stage.probabilities)))
    by_counts, shift = np.zeros(last.scores.shape), np.zeros(len(x))
    for step in (last, *earlier[::-1]):
        slopes = given.admissible.basis.T @ solver.jacobian(step.theta, step.solved)[0]
        by_score = (by_x + by_log_p @ slopes.T) @ step.inverse(step.information)
        # A step that a prior has pulled from its own top has moved all those after it.
        effect, shift = by_score @ step.scores, shift + by_score @ step.given.gradient(step.x)
        by_log_p[:, step.pairs] -= (effect * step.expected)[:, : len(step.pairs)]
        by_counts, by_log_p, by_x = by_counts + effect, step.to_beliefs(by_log_p), 0 * by_x
    covariance = last.covariance(by_counts + last.to_counts(stage, by_log_p))
    return Errors(covariance, shift)


def at_fixed_point(given: Criterion, x: Floats) -> Errors:
    """For beliefs that are an equilibrium at the estimate (Aguirregabiria and Mira, 2007)."""
    local = Local(given, x)
    bread = local.inverse(local.settled()[1])
    return Errors(bread @ local.information @ bread.T, bread @ given.gradient(x))


class Adjustment(NamedTuple):
    """The criterion is taken at centre + matrix · (θ - centre), and gains tilt · (θ - centre)."""

    centre: Floats
    matrix: Floats
    tilt: Floats

    @classmethod
    def of(cls, criterion: Criterion, x: Floats) -> Self | None:
        """What gives a criterion, around x, the top and the spread of its ``errors``."""
        if criterion.errors is None or not len(x):
            return None
        (covariance, step), admissible = criterion.errors(criterion, x), criterion.admissible
        gradient, curvature, weights = criterion.derivatives(
            x, bool(criterion.solver.primitives.latent)
        )
        # A triangular matrix only scales what comes first, so a discount factor keeps its range.
        linear = np.isin(admissible.kept, list(criterion.solver.primitives.linear))
        order = np.argsort(linear, kind="stable")
        rows = np.eye(len(x))[order] * np.sqrt(weights)
        back = np.linalg.inv(rows)
        sizes, axes = np.linalg.eigh(back.T @ curvature @ back)
        flat, kept = sizes < 1 / _VAST, axes[:, sizes >= 1 / _VAST]
        own = axes / np.where(flat, 1 / _VAST, sizes) @ axes.T
        wanted = kept @ (kept.T @ rows @ covariance @ rows.T @ kept) @ kept.T
        wanted += _VAST * axes[:, flat] @ axes[:, flat].T + 1e-7 * own
        room = np.minimum(x - admissible.supports[0], admissible.supports[1] - x) * np.sqrt(weights)
        # Near the end of such a range the scale is held to 1, which can only widen an interval.
        near = (~linear & (room < 5 * np.sqrt(np.diag(wanted))[np.argsort(order)]))[order]
        widen = np.where(near, np.sqrt(np.maximum(np.diag(own) / np.diag(wanted), 1)), 1)
        wanted *= np.outer(widen, widen)
        narrow, wide = np.linalg.cholesky(own), np.linalg.cholesky(wanted)
        matrix = back @ narrow @ scipy.linalg.solve_triangular(wide, rows, lower=True)
        tilt = matrix.T @ (curvature @ matrix @ step - gradient)
        pick = np.eye(len(admissible.origin))[admissible.kept]
        return cls(admissible.theta(x), admissible.basis @ matrix @ pick, tilt @ pick)

    def moved(self, theta: Any) -> Any:
        """Where the criterion is taken, for an array or a tensor."""
        xp = np if isinstance(theta, np.ndarray) else pt
        return self.centre + xp.dot(self.matrix, theta - self.centre)

    def gain(self, theta: Any) -> Any:
        """What is added, for any θ along the last axis."""
        return ((theta - self.centre) * self.tilt).sum(axis=-1)
