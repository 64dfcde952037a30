"""Optimal behaviour at given parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed
from bayesddc.errors import counted
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives
from bayesddc.model.solver import NONE, solver_for
from bayesddc.model.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Displayed):
    """Choice probabilities and values in every state. ``solve`` makes one."""

    _space: Space
    _chances: Floats
    _values: Floats

    def _states(self) -> pd.DataFrame:
        return self._space.frame(np.arange(self._space.size))

    def _index(self) -> pd.Index:
        states = self._states()
        return states.set_index(list(states.columns)).index if self._space.grids else states.index

    @property
    def probabilities(self) -> pd.DataFrame:
        """A row for each state and a column for each action; zero where it is not allowed."""
        return pd.DataFrame(self._chances, self._index(), list(self._space.actions), copy=True)

    @property
    def values(self) -> pd.Series:
        """The expected value of each state, before its shocks are seen."""
        return pd.Series(self._values, self._index(), name="value", copy=True)

    def to_frame(self) -> pd.DataFrame:
        """The states and the choice probabilities, all as columns."""
        return self._states().join(self.probabilities.reset_index(drop=True))

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc solve --json`` prints."""
        return {"equilibria": 1, "probabilities": self.to_frame().to_dict("records")}

    def plot(self) -> Any:
        """The choice probabilities, as a matplotlib figure."""
        from bayesddc.display.plots import choice_probabilities

        return choice_probabilities(self.to_frame(), list(self._space.grids))

    def _heading(self) -> list[str]:
        return [f"Choice probabilities in {counted(self._space.size, 'state')}"]


def solution(model: Primitives) -> Solution:
    """Solve a model that has no free parameter."""
    solved = solver_for(model).require(NONE)
    return Solution(model.space, model.by_state(np.exp(solved.log_p)), solved.values)
