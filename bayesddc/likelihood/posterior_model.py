"""The likelihoods as parts of a PyMC model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesddc.errors import InputError
from bayesddc.estimators.distance import Distance
from bayesddc.estimators.first_stages.frequencies import model_free
from bayesddc.estimators.method import Method
from bayesddc.estimators.sandwich import Adjustment
from bayesddc.inference.branches import anchor_of
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.likelihood.prior_model import restrict, variables
from bayesddc.likelihood.residuals import DEFAULT_TOLERANCE, Residuals
from bayesddc.model.language.term import Tensor
from bayesddc.model.primitives import Primitives
from bayesddc.ops.regroup import regroup
from bayesddc.solvers.game import GameSolver
from bayesddc.solvers.solver import NONE, Solved
from bayesddc.solvers.warm_start import WarmStart

# Observations that belong to no unit get a term each, up to this many.
MOST_OBSERVATIONS = 60_000


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A likelihood that is ready to join a PyMC model.

    ``anchor`` is a θ near the middle of the posterior. It affects speed, and never the answer.
    Where a game's criterion has rivals, the likelihood is the sum over those branches.
    """

    criterion: Criterion
    method: Method
    anchor: Floats
    units: tuple[str, ...]
    adjustment: Adjustment | None = None

    @classmethod
    def of(cls, criterion: Criterion, method: Method, x: Floats, units: tuple[str, ...]) -> Self:
        """Around x, and carrying any first stage's error."""
        anchor = criterion.admissible.theta(x)
        return cls(criterion, method, anchor, units, Adjustment.of(criterion, x))

    def on(self, branch: Criterion) -> "Likelihood":
        """The same on one of a game's branches."""
        anchor = branch.admissible.theta(anchor_of(branch))
        return replace(self, criterion=replace(branch, other_branches=()), anchor=anchor)

    @cached_property
    def branches(self) -> list["Likelihood"]:
        """The likelihood on each branch, or else this one alone."""
        criterion = self.criterion
        return (
            [self.on(one) for one in (criterion, *criterion.other_branches)]
            if self.model.branch
            else [self]
        )

    def moved(self, theta: Any) -> Any:
        """The θ at which the probabilities are taken."""
        return self.adjustment.moved(theta) if self.adjustment else theta

    @property
    def model(self) -> Primitives:
        """The model's primitives."""
        return self.criterion.solver.primitives

    @cached_property
    def observed(self) -> Indices:
        """The cells with a count."""
        return np.flatnonzero(self.criterion.counts.cells)

    @cached_property
    def _warm_start(self) -> WarmStart | None:
        iterates = not (self.method.pseudo or self.model.horizon)
        return WarmStart.around(self.criterion.solver, self.anchor) if iterates else None

    def _start(self, theta: Any) -> Any:
        return self._warm_start(theta) if self._warm_start else NONE

    @cached_property
    def residuals(self) -> Residuals | None:
        """The latent probabilities of ``constrained``."""
        if self.method.name != "constrained":
            return None
        if self.model.latent:
            return Residuals.everywhere(self.model)
        counts = self.criterion.counts.choices
        if self.model.is_game:  # so that they mean the same on every branch
            return Residuals.around(
                self.model, counts, model_free("logit", 1, self.model, counts).probabilities
            )
        return Residuals.around(
            self.model, counts, np.exp(self.criterion.solver.require(self.anchor).log_p)
        )

    def _tolerance(self, theta: Any) -> Any:
        if isinstance(self.method.tolerance, str):
            return theta[self.model.parameters.names.index("tolerance")]
        return self.method.tolerance or DEFAULT_TOLERANCE

    def solve(self, theta: Floats, z: Floats, index: Floats = NONE) -> Solved:
        """The choices at one draw, with its latent residuals and its equilibrium, unless empty."""
        if isinstance(solver := self.criterion.solver, GameSolver) and len(index):
            solved = solver.near(solver.numbers(theta), index.astype(float))
        else:
            solved = solver.solve(theta, self._start(theta), self.criterion.policy)
        if z.size and (latent := self.residuals):
            table, _ = latent.apply(solved.log_p, z.reshape(latent.shape), self._tolerance(theta))
            solved.log_p[latent.pairs[latent.pairs >= 0]] = table[latent.pairs.ravel() >= 0]
        return solved

    def _loosened(self, log_p: Any, z: Any, theta: Any) -> Any:
        """log P by pair with any residuals, where every state has one."""
        if not (latent := self.residuals):
            return log_p
        table, _ = latent.apply(log_p, z.reshape(latent.shape), self._tolerance(theta))
        return table[np.flatnonzero(latent.pairs >= 0)]

    def totals(self, theta: Floats, log_p: Floats, z: Floats) -> Floats:
        """A game's log-likelihood in some equilibria, one a row, with z's extra log-density."""
        if isinstance(self.criterion, LatentCriterion):
            each = (self._loosened(one, z, theta) for one in log_p)
            return np.array([self.criterion.level(theta, one) for one in each])
        counts, chosen = (
            self.criterion.counts,
            self.observed[self.observed < self.criterion.counts.pairs],
        )
        moves, rest = self.observed[len(chosen) :], 0.0
        if len(moves):
            laws = np.concatenate([law.probabilities.value(theta) for law in self.model.free_laws])
            rest = counts.cells[moves] @ np.log(laws[moves - counts.pairs])
        if not (latent := self.residuals):
            return log_p[:, chosen] @ counts.cells[chosen] + rest
        each = (latent.apply(one, z.reshape(latent.shape), self._tolerance(theta)) for one in log_p)
        return (
            np.array(
                [
                    table[latent.places(chosen)] @ counts.cells[chosen] + extra
                    for table, extra in each
                ]
            )
            + rest
        )

    def _solution(self, theta: Tensor) -> list[Tensor]:
        """log P and, for a single agent, V."""
        solver, policy = self.criterion.solver, self.criterion.policy
        return list(solver.graph(theta, self._start(theta), policy))

    def _graph(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log P, the observed cells' log-probabilities, and any extra log-density of z."""
        criterion, counts, observed = self.criterion, self.criterion.counts, self.observed
        exact, values = self._solution(theta)
        if isinstance(criterion, LatentCriterion):
            return exact, criterion.cells_graph(theta, self._loosened(exact, z, theta)), 0.0
        log_p, chosen, correction = exact, observed[observed < counts.pairs], 0.0
        if self.residuals:
            log_p, correction = self.residuals.apply(exact, z, self._tolerance(theta))
            chosen = self.residuals.places(chosen)
        parts, first = [log_p[chosen]], counts.pairs
        for law in self.model.free_laws:
            seen = (
                observed[(observed >= first) & (observed < first + len(law.probabilities))] - first
            )
            parts += [pt.log(law.probabilities.take(seen).tensor(theta))] if len(seen) else []
            first += len(law.probabilities)
        parts += [part.graph(theta, values) for part in counts.measured]
        return exact, pt.concatenate(parts) if len(parts) > 1 else parts[0], correction

    def _over_branches(self, theta: Tensor, z: Tensor) -> Tensor:
        totals: list[Tensor] = []
        earlier: list[Tensor] = []
        for branch in self.branches:
            log_p, cells, correction = branch._graph(theta, z)
            counts = [pt.isfinite(log_p[0])]
            counts += [~pt.all(pt.abs(log_p - other) < 1e-5) for other in earlier]
            total = (self.criterion.counts.cells[self.observed] * cells).sum() + correction
            totals.append(pt.switch(pt.all(counts), total, -np.inf))
            earlier.append(log_p)
        return pt.logsumexp(pt.stack(totals))

    def attach(self, name: str, theta: Tensor, pooled: bool = False) -> Tensor:
        """Add the data's log-probability, and the restrictions, to the open PyMC model.

        It has a term for each unit or observation, unless it is ``pooled`` or is no such sum.
        """
        counts, observed = self.criterion.counts, self.observed
        z = pm.Normal(f"{name}_residual", shape=self.residuals.shape) if self.residuals else None
        restrict(name, self.model.admissible, theta)
        if self.criterion.other_branches:
            return pm.Potential(name, self._over_branches(theta, z))
        if self.method.types == "gibbs" and isinstance(self.criterion, LatentCriterion):
            return self._with_types(name, theta, self.criterion)
        log_p, cells, correction = self._graph(self.moved(theta), z)
        if self.residuals and not self.model.latent:
            pm.Potential(f"{name}_fixed_point", correction)
        if self.adjustment:
            pm.Potential(f"{name}_first_stage", self.adjustment.gain(theta))
        if isinstance(self.criterion, Distance):
            moves = np.flatnonzero(observed >= counts.pairs)
            total = -(self.criterion.weighted(log_p) ** 2).sum() / 2
            total += (counts.cells[observed[moves]] * cells[moves]).sum() if len(moves) else 0.0
            return pm.Potential(name, pt.switch(pt.isfinite(log_p[0]), total, -np.inf))
        if len(common := np.flatnonzero(counts.common[observed])):
            pm.Potential(f"{name}_common", (counts.common[observed][common] * cells[common]).sum())
        groups, repeats = counts.groups[:, observed], counts.repeats
        if self.units and not pooled:
            pm.modelcontext(None).add_coord(f"{name}_unit", self.units)
        elif pooled or (repeats % 1).any() or repeats.sum() > MOST_OBSERVATIONS:
            return pm.Potential(name, (repeats @ groups * cells).sum())
        groups = groups[np.repeat(np.arange(len(repeats)), repeats.astype(int))]
        return pm.CustomDist(
            name,
            regroup(groups, cells),
            logp=_given_terms,
            observed=np.zeros(groups.shape[0]),
            dims=f"{name}_unit" if self.units else None,
        )

    def _with_types(self, name: str, theta: Tensor, criterion: LatentCriterion) -> Tensor:
        """Each unit's type as a variable, and its history's log-probability given that."""
        counts, log_p = criterion.counts, self._solution(theta)[0]
        if (counts.groups.data != 1).any():
            raise InputError(
                "'gibbs' gives each unit one type, but with weights a unit stands for several. Use "
                "types = 'marginal'."
            )
        paths, logs = criterion.graph(theta, log_p)
        size, unit = len(counts.start), f"{name}_unit"
        pm.modelcontext(None).add_coord(unit, self.units)
        if len(counts.shared):
            pm.Potential(f"{name}_common", (counts.common[size:] * logs[counts.shared]).sum())
        start, solved = counts.start[counts.history], pt.isfinite(log_p[0])
        shares = pt.special.softmax(pt.switch(solved, paths[size:], 0.0), axis=1)
        types = pm.Categorical(f"{name}_type", p=shares[start], dims=unit)
        rows = (counts.history, size + start)
        own, opening = (paths.ravel()[row * counts.model.types + types] for row in rows)
        terms = pt.switch(solved, own - opening, -np.inf)
        observed = np.zeros(len(self.units))
        return pm.CustomDist(name, terms, logp=_given_terms, observed=observed, dims=unit)

    def pymc_model(self, pooled: bool = False) -> pm.Model:
        """The whole posterior, with the model's own priors."""
        name = "choices"
        while name in self.model.parameters.declared or name in self.model.space.grids:
            name += "_"
        with pm.Model(model=None) as model:
            self.attach(name, variables(self.model.parameters, {}), pooled)
        return model


def _given_terms(value: Tensor, terms: Tensor) -> Tensor:
    # The data are already in the terms. The observed value only gives each term a place.
    return terms
