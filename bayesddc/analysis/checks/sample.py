"""What a report on the prior needs of a posterior, whatever the kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks.weights import moments
from bayesddc.errors import Note
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Settings
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.parameters.declared import Parameter
from bayesddc.model.parameters.priors import Prior, read_prior

MOMENTS = ["mean", "sd", "lower", "upper"]


class Sample(ABC):
    """Draws of some *quantities*: the parameters, and then the numbers of any outcomes."""

    @property
    @abstractmethod
    def theta(self) -> Floats:
        """The draws, as chains by draws by entries of θ."""

    @property
    @abstractmethod
    def sampler(self) -> str:
        """The name of the sampler that made the draws, which a refit uses too."""

    @property
    @abstractmethod
    def admissible(self) -> Admissible:
        """The priors and the restrictions."""

    @property
    @abstractmethod
    def log_likelihood(self) -> Floats:
        """The whole log-likelihood, by chain and draw."""

    @abstractmethod
    def check(self, changes: Mapping[str, Any]) -> None:
        """Refuse other priors or values that make no model, or leave nothing free."""

    @abstractmethod
    def refitted(
        self, changes: Mapping[str, Any], settings: Settings, compiler: Compiler
    ) -> tuple["Sample", Sequence[Note]]:
        """A new fit by the same method under other priors or values, and its warnings."""

    @abstractmethod
    def bounds(self, notes: list[Note]) -> tuple[Mask, Floats]:
        """Which quantities are not identified, and the posterior means of their two bounds.

        Any warnings are added to ``notes``.
        """

    @property
    def weighed(self) -> Floats:
        """The draws at which the priors were evaluated: θ before any later adjustment."""
        return self.theta

    @property
    def names(self) -> list[str]:
        """The name of each quantity."""
        return list(self.admissible.parameters.names)

    @property
    def owners(self) -> list[str]:
        """The counterfactual of each quantity after the parameters."""
        return []

    @property
    def folded(self) -> list[str]:
        """The counterfactuals with an outcome that has no value in some draw."""
        return []

    def outcomes_at(self, theta: Floats) -> Floats:
        """The outcomes' numbers for each row of ``theta``."""
        return theta[:, :0]

    def parts(self, by_draw: Floats | None = None) -> list[tuple[Floats, Any]]:
        """The parameters' draws, and then the outcomes' if there are any, which may be thinned.

        Each is chains by draws by quantities, and comes with the same draws of ``by_draw``.
        """
        return [(self.theta, by_draw)]

    def moments(self, prob: float, weights: Floats | None = None) -> pd.DataFrame:
        """Each quantity's mean, standard deviation and interval, under any weights by draw."""
        rows = [moments(values, thinned, prob) for values, thinned in self.parts(weights)]
        return pd.DataFrame(np.vstack(rows), pd.Index(self.names, name="quantity"), MOMENTS)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters that have a prior, by name."""
        return {parameter.name: parameter for parameter, _ in self.admissible.parameters}

    @cached_property
    def proper_priors(self) -> dict[str, Prior]:
        """The priors that are proper, by their parameter's name."""
        return {name: p.prior for name, p in self.parameters.items() if p.prior and p.prior.proper}

    @cached_property
    def log_priors(self) -> dict[str, Floats]:
        """Each parameter's log prior density, by chain and draw. An improper one's is zero."""
        return {
            name: self.log_prior(name, self.prior_for(name, parameter.prior.text))
            for name, parameter in self.parameters.items()
            if parameter.prior
        }

    def prior_for(self, name: str, text: str) -> Prior:
        """Read a prior's text for one of the parameters, which gives it its length."""
        grid = self.parameters[name].grid
        return read_prior(text, grid and len(grid))

    def log_prior(self, name: str, prior: Prior) -> Floats:
        """The log-density of one parameter's draws under some prior, by chain and draw."""
        [entries] = [places for p, places in self.admissible.parameters if p.name == name]
        values = self.weighed[..., entries].reshape(-1, len(entries))
        return prior.log_density(self.parameters[name].free, values).reshape(self.theta.shape[:2])
