"""The likelihoods as parts of a PyMC model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesddc.estimation.criterion import Criterion
from bayesddc.estimation.method import Method
from bayesddc.estimation.prior_model import restrict, variables
from bayesddc.estimation.residuals import DEFAULT_TOLERANCE, Residuals
from bayesddc.estimation.warm_start import WarmStart
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, Solved
from bayesddc.model.term import Tensor
from bayesddc.ops.bellman import solution_graph
from bayesddc.ops.regroup import regroup

# Observations that belong to no unit get a term each, up to this many.
MOST_OBSERVATIONS = 60_000


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A likelihood that is ready to join a PyMC model.

    ``anchor`` is a θ near the middle of the posterior. It affects speed, and never the answer.
    """

    criterion: Criterion
    method: Method
    anchor: Floats
    units: tuple[str, ...]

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
        chances = np.exp(self.criterion.solver.require(self.anchor).log_p)
        return Residuals.around(self.model, self.criterion.counts.choices, chances)

    def _tolerance(self, theta: Any) -> Any:
        if isinstance(self.method.tolerance, str):
            return theta[self.model.parameters.names.index("tolerance")]
        return self.method.tolerance or DEFAULT_TOLERANCE

    def solve(self, theta: Floats, z: Floats) -> Solved:
        """The choices at one draw. ``z`` is its latent residuals, or empty to leave them out."""
        solved = self.criterion.solver.solve(theta, self._start(theta), self.criterion.policy)
        if z.size and (latent := self.residuals):
            table, _ = latent.apply(solved.log_p, z.reshape(latent.shape), self._tolerance(theta))
            solved.log_p[latent.pairs[latent.pairs >= 0]] = table[latent.pairs.ravel() >= 0]
        return solved

    def attach(self, name: str, theta: Tensor, pooled: bool = False) -> Tensor:
        """Add the data's log-probability, and the restrictions, to the open PyMC model.

        It has a term for each unit or observation, unless ``pooled``.
        """
        counts, observed = self.criterion.counts, self.observed
        start = self._start(theta)
        log_p, values = solution_graph(self.criterion.solver, theta, start, self.criterion.policy)
        chosen = observed[observed < counts.pairs]
        if self.residuals:
            z = pm.Normal(f"{name}_residual", shape=self.residuals.shape)
            log_p, correction = self.residuals.apply(log_p, z, self._tolerance(theta))
            pm.Potential(f"{name}_fixed_point", correction)
            chosen = self.residuals.places(chosen)
        parts, first = [log_p[chosen]], counts.pairs
        for law in self.model.free_laws:
            seen = observed[(observed >= first) & (observed < first + len(law.chances))] - first
            parts += [pt.log(law.chances.take(seen).tensor(theta))] if len(seen) else []
            first += len(law.chances)
        parts += [part.graph(theta, values) for part in counts.measured]
        cells = pt.concatenate(parts) if len(parts) > 1 else parts[0]

        restrict(name, self.model.admissible, theta)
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
