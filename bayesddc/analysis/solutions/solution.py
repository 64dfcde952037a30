"""Optimal behaviour, or a game's equilibria, at given parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.counterfactuals.outcomes import long_run_shares
from bayesddc.analysis.solutions.behaviour import Behaviour
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, check_count, counted
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.equilibria import STARTS, equilibria
from bayesddc.solvers.game import game_solver
from bayesddc.solvers.solver import NONE, Solved, solver_for

_NO_PROOF = "A search is not a proof, so there may be more"


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Displayed):
    """Choice probabilities and values in every state. ``solve`` makes one.

    A game has them for each player, in each equilibrium that was found, numbered from 0.

    Attributes
    ----------
    spectral_radii
        For each equilibrium, that of Ψ's derivative in P. Above 1 it is unstable: iterating best
        responses leads away from it. A single agent's is 0.
    """

    _model: Primitives
    _solved: list[Solved]
    spectral_radii: tuple[float, ...]
    warnings: tuple[str, ...]

    @property
    def equilibria(self) -> int:
        """How many were found."""
        return len(self._solved)

    def _states(self) -> pd.DataFrame:
        space = self._model.space
        number, states = np.divmod(np.arange(self.equilibria * space.size), space.size)
        frame = space.frame(states)
        if space.players:
            frame.insert(0, "equilibrium", number)
        return frame

    def _index(self) -> pd.Index:
        states = self._states()
        return states.set_index(list(states.columns)).index if len(states.columns) else states.index

    @property
    def probabilities(self) -> pd.DataFrame:
        """A row for each state and a column for each action; zero where it is not allowed."""
        probabilities = np.vstack([self._model.by_state(np.exp(one.log_p)) for one in self._solved])
        return pd.DataFrame(probabilities, self._index(), list(self._model.space.actions))

    @property
    def values(self) -> pd.Series:
        """The expected value of each state, before its shocks are seen."""
        return pd.Series(
            np.hstack([one.values for one in self._solved]), self._index(), name="value"
        )

    def long_run(self) -> pd.DataFrame:
        """Long-run shares, with a column for each equilibrium: see ``docs/counterfactuals.md``."""
        labels, measure = long_run_shares(self._model, self._model, "in this model")
        solver = solver_for(self._model)
        columns = [measure(Behaviour(solver, NONE, one, False))[0] for one in self._solved]
        table = pd.DataFrame(np.transpose(columns), labels.set_index(list(labels)).index)
        return table.rename_axis(columns="equilibrium")

    def to_frame(self) -> pd.DataFrame:
        """The states and the choice probabilities, all as columns."""
        return self._states().join(self.probabilities.reset_index(drop=True))

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc solve --json`` prints."""
        found = {
            "equilibria": self.equilibria,
            "probabilities": self.to_frame().to_dict("records"),
            "warnings": self.warnings,
        }
        game = {"spectral_radii": self.spectral_radii, "note": f"{_NO_PROOF}."}
        return found | (game if self._model.is_game else {})

    def plot(self) -> Any:
        """The choice probabilities, as a matplotlib figure."""
        from bayesddc.display.plots import choice_probabilities, equilibrium_probabilities

        states, table = list(self._model.market.space.grids), self.to_frame()
        if self._model.rival_choices and self.equilibria == 1:  # its states count the rivals
            table = table.drop(columns=["equilibrium", "player"])
        elif self._model.is_game:
            return equilibrium_probabilities(table, states, self.spectral_radii)
        return choice_probabilities(table, states)

    def _heading(self) -> list[str]:
        title = f"Choice probabilities in {counted(self._model.market.space.size, 'state')}"
        if not self._model.is_game:
            return [title]
        each = (
            f"Equilibrium {k} is {'stable' if radius < 1 else 'unstable'}, with a spectral radius "
            f"of {radius:.3f}"
            for k, radius in enumerate(self.spectral_radii)
        )
        found = f"{self.equilibria} equilibri{'um was' if self.equilibria == 1 else 'a were'} found"
        return [title, f"{found}. {_NO_PROOF}", *each]


def solution(model: Primitives, starts: int = STARTS) -> Solution:
    """Solve a model that has no free parameter."""
    if not model.is_game:
        return Solution(model, [solver_for(model).require(NONE)], (0.0,), ())
    found, radii, notes = equilibria(game_solver(model), NONE, starts)
    return Solution(model, found, tuple(radii), tuple(notes))


def playing(model: Primitives, number: int | None) -> tuple[Primitives, list[str]]:
    """A model with no free parameter, in one of the equilibria of ``solution``, and any warning."""
    if number is not None:
        check_count("equilibrium", number, 0)
    if not model.is_game:
        if number:
            raise InputError(
                "'equilibrium' is for games. A single agent's problem has one solution."
            )
        return model, []
    found = equilibria(solver := game_solver(model), NONE).found
    if (number or 0) >= len(found):
        raise InputError(
            f"'equilibrium' is {number}, but those that solve finds are 0 to {len(found) - 1}."
        )
    note = (
        f"The game has at least {len(found)} equilibria, and number 0, the most stable, is played. "
        "Choose one with 'equilibrium', as solve numbers them."
    )
    return solver.on(NONE, found[number or 0]), [note] * (number is None and len(found) > 1)
