"""A model of demand with its data, and its posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm

from bayesddc.analysis.checks.sample import Sample
from bayesddc.analysis.checks.variants import changed_model
from bayesddc.demand.described import DemandModel
from bayesddc.demand.result import Result
from bayesddc.demand.sheet import DemandPanel
from bayesddc.errors import ModelError, listing
from bayesddc.inference.diagnostics import diagnostics, sampler_notes
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Draws, Run, Settings
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.prior_model import restrict, variables
from bayesddc.model.language.term import Tensor
from bayesddc.model.parameters.admissible import Admissible


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """``setup`` has the arrays that a search settles before sampling. They are saved with a fit."""

    model: DemandModel
    data: Any
    panel: DemandPanel
    admissible: Admissible
    method: str
    setup: Mapping[str, Any]

    def set_up(self, **arrays: Any) -> Self:
        """With more of the setup."""
        return replace(self, setup={**self.setup, **arrays})

    @property
    @abstractmethod
    def words(self) -> str:
        """What kind of posterior it has, and from what."""

    @abstractmethod
    def observe(self, theta: Tensor) -> None:
        """Add the likelihood to the PyMC model that is open."""

    @abstractmethod
    def estimate(self, settings: Settings, extend: bool, compiler: Compiler) -> "Sampled":
        """Search, and sample."""

    @abstractmethod
    def checks(self, sampled: "Sampled", seed: int) -> Result:
        """Tests of the assumptions, and of the fit."""

    def pymc_model(self, observe: Callable[[Tensor], None] | None = None) -> pm.Model:
        """The priors, with the likelihood or some other."""
        with pm.Model(model=None) as model:
            restrict("", self.admissible, theta := variables(self.admissible.parameters, {}))
            (observe or self.observe)(theta)
        return model

    def sampled(
        self, run: Run, drawn: Floats, notes: list[str], evidence: Callable[[Floats], Floats]
    ) -> "Sampled":
        """From a run of whole points, whose coordinates x were ``drawn`` before any adjustment.

        A parameter is identified if no direction that moves it leaves the ``evidence`` as it is.
        """
        admissible, n = self.admissible, len(self.admissible.kept)
        theta, names = admissible.theta_of(run.points[..., :n]), admissible.parameters.names
        x, parameters = run.points[..., :n].reshape(-1, n), admissible.parameters
        # One household's own effect cannot show in a comparison of households.
        few = [k for p, own in parameters if "household" not in (p.over or "") for k in own]
        steps = np.diag(x.std(axis=0))[np.isin(admissible.kept, few)]
        ends = [
            [evidence(admissible.theta(x.mean(axis=0) + h * d)) for h in (1e-3, -1e-3)]
            for d in steps
        ]
        slopes = np.nan_to_num([(up - down) / 2e-3 for up, down in ends])
        sizes, directions = (
            np.linalg.eigh(slopes @ slopes.T) if len(steps) else (np.ones(0), steps[:, :0])
        )
        flat = directions[:, sizes < 1e-6].T @ steps @ admissible.basis.T / theta.std(axis=(0, 1))
        loose = tuple(names[k] for k in np.flatnonzero(np.linalg.norm(flat, axis=0) > 1e-2))
        if improper := [
            p.name
            for p, own in parameters
            if p.prior and not p.prior.proper and names[own[0]] in loose
        ]:
            raise ModelError(
                f"parameters: The data do not pin down {listing(improper)}, and the prior is flat, "
                "so there is no posterior. Give a proper prior, or fix a value."
            )
        notes = [
            *self.panel.warnings,
            *notes,
            *sampler_notes(admissible, run, diagnostics(theta, names)),
        ]
        notes += [
            f"The data do not identify {listing(loose)}: other values fit exactly as well, and the "
            "prior alone chooses among them. Fix one, and see whether that matters with a sweep."
        ] * bool(loose)
        assert run.log_density is not None
        statistics = run.statistics.assign(log_posterior=(("chain", "draw"), run.log_density))
        draws = Draws(theta, run.points[..., n:], statistics)
        return Sampled(self, draws, admissible.theta_of(drawn), loose, tuple(notes))


@dataclass(frozen=True, eq=False)
class Sampled(Sample):
    """Draws, with what a report on the prior needs."""

    problem: Problem
    draws: Draws
    drawn: Floats
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def theta(self) -> Floats:
        """By chain and draw."""
        return self.draws.theta

    @property
    def weighed(self) -> Floats:
        """Before the earlier steps' uncertainty was carried in."""
        return self.drawn

    @property
    def admissible(self) -> Admissible:
        """The priors and the restrictions."""
        return self.problem.admissible

    @cached_property
    def log_likelihood(self) -> Floats:
        """From the sampler's own record."""
        return self.draws.statistics["log_posterior"].to_numpy() - sum(self.log_priors.values())

    def some(self, count: int) -> Iterator[tuple[Floats, Floats]]:
        """θ and the latent variables, in evenly spaced draws."""
        shape = self.theta.shape[:2]
        total = shape[0] * shape[1]
        for k in np.linspace(0, total - 1, min(count, total)).astype(int):
            at = np.unravel_index(k, shape)
            yield self.theta[at].copy(), self.draws.latent[at].copy()

    def _changed(self, changes: Mapping[str, Any]) -> Problem:
        problem = self.problem
        return changed_model(problem.model, changes)._problem(problem.panel._used, problem.method)

    def check(self, changes: Mapping[str, Any]) -> None:
        """Refuse other priors or values that make no model, or leave nothing free."""
        self._changed(changes).admissible.parameters.require_free()

    def refitted(
        self, changes: Mapping[str, Any], settings: Settings, compiler: Compiler
    ) -> tuple[Sample, list[str]]:
        """A new fit by the same method, and its warnings."""
        found = self._changed(changes).estimate(settings, settings.draws >= 1000, compiler)
        return found, list(found.notes)

    def bounds(self, notes: list[str]) -> tuple[Mask, Floats]:
        """No bounds are sought for what is not identified."""
        return np.isin(self.names, self.unidentified), np.full((len(self.names), 2), np.nan)
