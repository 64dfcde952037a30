"""One period of a simulation: choices, moves and measurements, from given random numbers."""

import numpy as np

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.laws import Law
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, solver_for


class _Ragged:
    """Rows of probabilities, laid end to end."""

    def __init__(self, chances: Floats, starts: Indices) -> None:
        self.below, self.starts = np.concatenate([[0.0], np.cumsum(chances)]), starts

    def draw(self, rows: Indices, uniform: Floats) -> Indices:
        ends = self.starts[rows + 1]
        low, high = self.below[self.starts[rows]], self.below[ends]
        entries = np.searchsorted(self.below, low + uniform * (high - low), side="right") - 1
        return np.minimum(entries, ends - 1)


class Stepper:
    """A model solved at one θ. Raises if it cannot be. A game's pairs are its market's."""

    def __init__(self, model: Primitives, theta: Floats = NONE) -> None:
        self.theta, self.solved = theta, solver_for(model).require(theta)
        self.chances = np.exp(self.solved.log_p[model.chosen].sum(axis=1))
        self.model = model = model.market
        first = np.searchsorted(model.pairs.states, np.arange(model.space.size + 1))
        self._choices = _Ragged(self.chances, first)
        self._laws = {
            name: (_Ragged(law.chances.value(theta), law.row), model.contexts(law))
            for name, law in model.laws.items()
        }
        self.moving = np.isin(np.arange(len(model.pairs)), model.moving)

    def choose(self, states: Indices, uniform: Floats) -> Indices:
        """The pair that is chosen in each state."""
        return self._choices.draw(states, uniform)

    def move(self, law: Law, pairs: Indices, uniform: Floats) -> Indices:
        """A state's next place on its grid, after each of some pairs that are ``moving``."""
        table, contexts = self._laws[law.name]
        return law.target[table.draw(contexts[pairs], uniform)]

    def measure(self, pairs: Indices, random: np.random.Generator) -> dict[str, Floats]:
        """Each measurement in each pair, or NaN where it is not taken."""
        measured = {}
        for name, measurement in self.model.measurements.items():
            means, spreads = np.full((2, len(self.model.pairs)), np.nan)
            means[measurement.pairs] = measurement.means(self.theta, self.solved.values)
            spreads[measurement.pairs] = measurement.sd.value(self.theta)
            measured[name] = means[pairs] + spreads[pairs] * random.normal(size=len(pairs))
        return measured
