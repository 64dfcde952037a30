"""What a report on the prior needs of a posterior, whatever the kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks import weights as w
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Settings
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.parameters.admissible import Admissible
from bayesddc.model.parameters.declared import Parameter
from bayesddc.model.parameters.priors import read_prior

MOMENTS = ["mean", "sd", "lower", "upper"]


class Sample(ABC):
    """Draws of some *quantities*: the parameters, and then the numbers of any outcomes."""

    @property
    @abstractmethod
    def theta(self) -> Floats:
        """By chain and draw."""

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
    ) -> tuple["Sample", list[str]]:
        """A new fit by the same method, and its warnings."""

    @abstractmethod
    def bounds(self, notes: list[str]) -> tuple[Mask, Floats]:
        """Which quantities are not identified, and the posterior means of their bounds."""

    @property
    def weighed(self) -> Floats:
        """The draws as the priors saw them, before any adjustment."""
        return self.theta

    @property
    def names(self) -> list[str]:
        """Of each quantity."""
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
        """The outcomes' numbers at other values of θ, one a row."""
        return theta[:, :0]

    def parts(self, by_draw: Floats | None = None) -> list[tuple[Floats, Any]]:
        """The parameters' draws and the outcomes' fewer ones, each with its part of an array."""
        return [(self.theta, by_draw)]

    def moments(self, prob: float, weights: Floats | None = None) -> pd.DataFrame:
        """Each quantity's mean, deviation and interval."""
        rows = [w.moments(values, own, prob) for values, own in self.parts(weights)]
        return pd.DataFrame(np.vstack(rows), pd.Index(self.names, name="quantity"), MOMENTS)

    @cached_property
    def log_priors(self) -> dict[str, Floats]:
        """Each parameter's log-density by chain and draw. An improper one's is zero."""
        return {p.name: self.log_prior(p, p.prior.text) for p, _ in self.free.values() if p.prior}

    @cached_property
    def free(self) -> dict[str, tuple[Parameter, Any]]:
        """The parameters with a prior, and their places in θ."""
        return {p.name: (p, places) for p, places in self.admissible.parameters}

    def log_prior(self, parameter: Parameter, text: str) -> Floats:
        """The log-density of a parameter's draws under some prior."""
        prior, places = (
            read_prior(text, parameter.grid and len(parameter.grid)),
            self.free[parameter.name][1],
        )
        values = self.weighed[..., places].reshape(-1, len(places))
        return prior.log_density(parameter.free, values).reshape(self.theta.shape[:2])
