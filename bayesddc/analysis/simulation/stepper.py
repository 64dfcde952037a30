"""One period of a simulation: choices, moves and measurements, from given random numbers.

States and actions are the market's, as the data have them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.motion import Motion, Ragged
from bayesddc.solvers.solver import NONE, solver_for


class Stepper:
    """A model solved at one θ. Raises if it cannot be. ``stepper_for`` makes one."""

    def __init__(self, model: Primitives, theta: Floats) -> None:
        self.theta, self.solved = theta, solver_for(model).require(theta)
        self.whole, self.model, self.space = model, model.market, model.full

    @cached_property
    def common(self) -> dict[str, bool]:
        """Each state that has a law, and whether all units share it."""
        return {name: law.common for name, law in self.model.laws.items()}

    @cached_property
    def probabilities(self) -> Floats:
        """Of each of the market's pairs."""
        return self.whole.joint_probabilities(self.solved.log_p[None])[0]

    @cached_property
    def _choices(self) -> Ragged:
        return Ragged(self.probabilities, self.model.starts)

    @cached_property
    def _laws(self) -> dict[str, tuple[Ragged, Indices]]:
        return {
            name: (Ragged(law.probabilities.value(self.theta), law.row), self.model.contexts(law))
            for name, law in self.model.laws.items()
        }

    @cached_property
    def _moving(self) -> Mask:
        """By pair, and last False for an action that is not allowed."""
        return np.isin(np.arange(len(self.model.pairs) + 1), self.model.moving)

    def choose(self, states: Indices, uniform: Callable[[], Floats]) -> Indices:
        """The action in each state. Each call of ``uniform`` gives a number a state."""
        return self.model.actions[self._choices.draw(states, uniform())]

    def goes_on(self, states: Indices, actions: Indices) -> Mask:
        """Whether the states move after some actions."""
        return self._moving[self.model.pair_at[states, actions]]

    def onward(self, states: Indices) -> Indices:
        """An action after which they do, or -1."""
        moving = self._moving[self.model.pair_at[states]]
        return np.where(moving, np.arange(moving.shape[1]), -1).max(axis=1)

    def lasting(self, states: Indices) -> Mask:
        """Whether another period follows."""
        if not self.model.horizon:
            return np.ones(len(states), bool)
        return self.space.places("t", states) + 1 < self.model.horizon

    def ticked(self, states: Indices) -> Indices:
        """The part of the next joint state that ``t`` gives."""
        if not self.model.horizon:
            return np.zeros(len(states), np.int64)
        return (self.space.places("t", states) + 1) * self.space.strides["t"]

    def move(self, name: str, states: Indices, actions: Indices, uniform: Floats) -> Indices:
        """The part that one state's law gives."""
        table, contexts = self._laws[name]
        entries = table.draw(contexts[self.model.pair_at[states, actions]], uniform)
        return self.model.laws[name].target[entries] * self.space.strides[name]

    def measure(
        self, states: Indices, actions: Indices, random: np.random.Generator
    ) -> dict[str, Floats]:
        """Each measurement, or NaN where it is not taken."""
        measured = {}
        for name, measurement in self.model.measurements.items():
            means, spreads = np.full((2, len(self.model.pairs)), np.nan)
            means[measurement.pairs] = measurement.means(self.theta, self.solved.values)
            spreads[measurement.pairs] = measurement.sd.value(self.theta)
            pairs = self.model.pair_at[states, actions]
            measured[name] = means[pairs] + spreads[pairs] * random.normal(size=len(pairs))
        return measured


class _Symmetric(Stepper):
    """Each player chooses by what it sees, and its own copies move by the model's rules."""

    @cached_property
    def common(self) -> dict[str, bool]:
        return {name: table.common for name, (table, _) in self.model.rules.copies.items()}

    @cached_property
    def _motions(self) -> dict[str, Motion]:
        return {name: Motion(self.model.rules, name, self.theta) for name in self.common}

    @cached_property
    def _choices(self) -> Ragged:
        return Ragged(np.exp(self.solved.log_p), self.whole.starts)

    def choose(self, states: Indices, uniform: Callable[[], Floats]) -> Indices:
        assert self.whole.rival_choices is not None
        pairs = [
            self._choices.draw(own, uniform())
            for own in self.whole.rival_choices.symmetric_states.seen(states).T
        ]
        return self.space.action_strides @ self.whole.actions[pairs]

    def goes_on(self, states: Indices, actions: Indices) -> Mask:
        return self.lasting(states) | bool(len(self.model.terminal))

    def onward(self, states: Indices) -> Indices:
        actions = self.choose(states, lambda: np.full(len(states), 0.5))
        return np.where(self.goes_on(states, actions), actions, -1)

    def move(self, name: str, states: Indices, actions: Indices, uniform: Floats) -> Indices:
        if not len(states):
            return states
        return self._motions[name](states, actions, uniform) * self.space.strides[name]


def stepper_for(model: Primitives, theta: Floats = NONE) -> Stepper:
    """The stepper that suits a model."""
    return (_Symmetric if model.rival_choices else Stepper)(model, theta)
