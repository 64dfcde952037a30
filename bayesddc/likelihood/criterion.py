"""The log-likelihood or pseudo-likelihood as plain numbers, for searches that need no graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesddc.inference.search.newton import Derivatives, Objective, difference_hessian
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.counts import Counts
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.solvers.solver import NONE, Solved, Solver


class Errors(NamedTuple):
    """An estimate's covariance in x, and the step to that estimate from a point near it."""

    covariance: Floats
    step: Floats


class SimulationError(NamedTuple):
    """What forward simulation used, and its standard error and its bias in each entry of θ."""

    paths: int
    degree: int
    error: list[float]
    bias: list[float]

    def to_frame(self, names: Sequence[str]) -> pd.DataFrame:
        """By parameter."""
        columns = {"simulation_error": self.error, "simulation_bias": self.bias}
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def to_dict(self, names: Sequence[str]) -> dict[str, Any]:
        """For JSON."""
        by_name = {k: dict(zip(names, getattr(self, k), strict=True)) for k in ("error", "bias")}
        return self._asdict() | by_name


@dataclass(frozen=True, eq=False)
class Criterion:
    """Σ count × log-probability, in the admissible set's coordinates x.

    With a ``policy`` the probabilities are Ψ(θ, policy), and without one the fixed point's.
    """

    solver: Solver
    counts: Counts
    policy: Floats = field(default_factory=lambda: NONE)
    start: Floats = field(default_factory=lambda: NONE)  # for Newton's method
    redrawn: Floats | None = None  # counts by cell, in place of the data's own
    ahead: int | None = None  # the periods looked ahead, if the solver is that of ``lookahead``
    other_branches: tuple["Criterion", ...] = ()  # the same on a game's other branches
    starts: tuple[Floats, ...] = ()  # points of its own branch that may be other maxima
    errors: Callable[["Criterion", Floats], Errors] | None = None  # if the curvature misleads
    radius: float | None = None  # of a game's NPL mapping, after the first step
    simulation: SimulationError | None = None  # if the solver is a static one, in observed states

    @property
    def admissible(self) -> Admissible:
        """Where the criterion is to be maximised."""
        return self.solver.primitives.admissible

    @cached_property
    def _cells(self) -> tuple[Indices, Floats, Floats]:
        """The cells that could have been observed, their counts, and their blocks' totals."""
        counts = self.counts.cells if self.redrawn is None else self.redrawn
        exposure = self.counts.exposure(counts)
        exposed = np.flatnonzero(exposure)
        return exposed, counts[exposed], exposure[exposed]

    @property
    def exposed(self) -> Indices:
        """The cells that could have been observed."""
        return self._cells[0]

    @property
    def exposed_pairs(self) -> int:
        """How many of the exposed cells are choices. They come before the moves."""
        return int(np.searchsorted(self._cells[0], self.counts.pairs))

    def of_moves(self) -> "Criterion":
        """The likelihood of the free laws' moves, without the choices."""
        later = np.arange(len(self.counts.cells)) >= self.counts.pairs
        return Criterion(self.solver, self.counts, redrawn=self.counts.cells * later)

    def given(self, probabilities: Floats) -> Self:
        """The pseudo-likelihood at choice probabilities by pair."""
        return replace(self, policy=self.solver.policy(probabilities))

    def solve(self, theta: Floats) -> Solved:
        """Choice probabilities at θ."""
        return self.solver.solve(theta, self.start, self.policy)

    def log_cells(self, theta: Floats, solved: Solved) -> Floats:
        """The log-probability of every cell."""
        with np.errstate(all="ignore"):
            laws = [
                np.log(law.probabilities.value(theta)) for law in self.solver.primitives.free_laws
            ]
            measured = [part.log_cells(theta, solved.values) for part in self.counts.measured]
        return np.concatenate([solved.log_p, *laws, *measured])

    def level(self, theta: Floats, log_p: Floats) -> float:
        """What tells a game's equilibria at θ apart: the choices' log-likelihood in one of them."""
        return float(self.counts.choices @ log_p)

    def value(self, x: Floats) -> float:
        """The criterion, or minus infinity where the model cannot be solved."""
        theta = self.admissible.theta(x)
        exposed, counts, _ = self._cells
        logs = self.log_cells(theta, self.solve(theta))[exposed]
        total = counts[counts > 0] @ logs[counts > 0]
        return float(total) if np.isfinite(total) else -np.inf

    def scores(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """For each exposed cell: d log-probability / dx, the count expected, and the exposure."""
        theta, model = self.admissible.theta(x), self.solver.primitives
        exposed, _, exposure = self._cells
        solved = self.solve(theta)
        if solved.failure:
            return np.full((len(x), len(exposed)), np.nan), exposure, exposure
        d_log_p, d_values = self.solver.jacobian(theta, solved)
        parts, probabilities = [d_log_p], [np.exp(solved.log_p)]
        for law in model.free_laws:
            probabilities.append(np.maximum(law.probabilities.value(theta), 1e-100))
            parts.append(law.probabilities.jacobian(theta) / probabilities[-1])
        for part in self.counts.measured:
            parts.append(part.scores(theta, solved.values, d_values))
            probabilities.append(part.shares)
        basis = self.admissible.basis
        scores = basis.T @ np.concatenate(parts, axis=1)[:, exposed]
        if model.is_game and d_values.size:  # a game's hold each player's level too
            each = d_values.reshape(len(theta), len(model.space.players), -1)
            d_values = (each - each[..., :1]).reshape(len(theta), -1)
        # A parameter that moves all values alike leaves only rounding, which scaling would magnify.
        moved = np.abs(basis.T @ np.hstack([d_values, model.payoffs.jacobian(theta)])).max(axis=1)
        scores[np.abs(scores).max(axis=1) < 1e-11 * moved / solved.scale.min()] = 0.0
        return scores, exposure * np.concatenate(probabilities)[exposed], exposure

    def gradient(self, x: Floats) -> Floats:
        """The gradient, or NaN where the model cannot be solved."""
        return self.scores(x)[0] @ self._cells[1]

    def scoring(self, x: Floats) -> Derivatives:
        """The gradient, with the expected information."""
        (scores, expected, _), counts = self.scores(x), self._cells[1]
        with np.errstate(all="ignore"):
            weights = np.maximum(
                scores**2 @ (counts + expected) / 2, 1e-10 / self.admissible.spread**2
            )
            return Derivatives(scores @ counts, (scores * expected) @ scores.T, weights)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """The gradient, with the expected information or, if ``exact``, the observed one."""
        (gradient, curvature, weights), spread = self.scoring(x), self.admissible.spread
        if exact and np.isfinite(weights).all():
            steps = 1e-4 * np.minimum(1 / np.sqrt(weights), spread + np.abs(x))
            steps = np.maximum(steps, 1e-11 * np.abs(x))
            observed = difference_hessian(self.gradient, x, np.diag(steps))
            curvature = observed if np.isfinite(observed).all() else curvature
        return Derivatives(gradient, curvature, weights)


@dataclass(frozen=True, eq=False)
class Penalised:
    """A criterion with normal stand-ins for the priors, and a logarithmic barrier at each face.

    Its maximum lies near the middle of the posterior, and exists even if the likelihood's does not.
    """

    criterion: Criterion

    @cached_property
    def precision(self) -> Floats:
        """The stand-ins' precision in each coordinate. An improper prior's is next to nothing."""
        admissible = self.criterion.admissible
        parameters = admissible.parameters
        spread = parameters.spread.copy()
        for parameter, places in parameters:
            spread[places] *= 1 if parameter.prior and parameter.prior.proper else 1e7
        return spread[admissible.kept] ** -2

    def _gap(self, x: Floats) -> Floats:
        admissible = self.criterion.admissible
        return x - admissible.parameters.centre[admissible.kept]

    def value(self, x: Floats) -> float:
        """The penalised criterion."""
        slack = self.criterion.admissible.polytope.slack(x)
        if (slack <= 0).any():
            return -np.inf
        penalty = self.precision @ self._gap(x) ** 2 / 2 - np.log(slack).sum()
        return self.criterion.value(x) - float(penalty)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        """Its derivatives."""
        gradient, curvature, weights = self.criterion.derivatives(x, exact)
        polytope = self.criterion.admissible.polytope
        faces = polytope.rows / polytope.slack(x)[:, None]
        added = faces.T @ faces + np.diag(self.precision)
        pull = self.precision * self._gap(x) + faces.sum(axis=0)
        return Derivatives(gradient - pull, curvature + added, weights + np.diag(added))


def objective_of(criterion: Criterion, penalised: bool) -> Objective:
    """What a search climbs: for a posterior, the criterion with stand-ins for the priors."""
    return Penalised(criterion) if penalised else criterion
