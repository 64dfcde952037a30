"""The model of dynamic discrete choice that users hold."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Never

from bayesddc.errors import InputError, counted
from bayesddc.model.build import build
from bayesddc.model.described import Described
from bayesddc.model.description import Description, State
from bayesddc.model.parameters.declared import Parameters
from bayesddc.model.parameters.free_matrix import written_out
from bayesddc.model.primitives import Primitives


class Model(Described):
    """A dynamic discrete choice model. It is checked when it is made, and never changes.

    The arguments are the keys of a model file: see ``docs/models.md``.

    Raises
    ------
    ModelError
        With every mistake in the description, each under its key.

    Examples
    --------
    >>> import bayesddc as bd
    >>> model = bd.Model(
    ...     actions=["keep", "replace"],
    ...     discount=0.9,
    ...     parameters={"price": "Normal(3, 5)", "upkeep": 0.5},
    ...     states={"age": bd.State(range(5), next="min(keep * age + 1, 4)")},
    ...     payoffs={"keep": "-upkeep * age", "replace": "-price"},
    ... )
    >>> model.free_parameters
    ('price',)
    """

    _primitives: Primitives

    def __init__(
        self,
        *unnamed: Never,
        players: Sequence[str] | None = None,
        symmetric: bool | None = None,
        enumerate: bool | None = None,
        actions: Sequence[str] | None = None,
        discount: float | str | None = None,
        payoffs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        states: Mapping[str, State | Mapping[str, Any]] | None = None,
        allowed: Mapping[str, Any] | None = None,
        ends: Sequence[str] | None = None,
        restrictions: Sequence[str] | None = None,
        scale: Any = None,
        shocks: str | None = None,
        horizon: int | None = None,
        terminal: Any = None,
        title: str | None = None,
        measurements: Mapping[str, Any] | None = None,
        types: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        counterfactuals: Mapping[str, Any] | None = None,
        **other: Any,
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "unnamed", "other")}
        if unnamed:
            raise InputError(
                "A Model takes its keys by name. To open a file, use load_model(path)."
            )
        self._describe(given | other)

    def __setstate__(self, state: tuple[Description, Path | None]) -> None:
        description = written_out(state[0])
        vars(self).update(
            _description=description, _folder=state[1], _primitives=build(description)
        )

    @property
    def players(self) -> tuple[str, ...]:
        """The players' names, or none for a single agent."""
        return self._primitives.full.players

    @property
    def actions(self) -> tuple[str, ...]:
        """The actions' names."""
        return self._primitives.space.actions

    @property
    def states(self) -> dict[str, tuple[Any, ...]]:
        """The values of each state, and first of ``t`` where the horizon is finite."""
        return {name: grid.values for name, grid in self._primitives.full.grids.items()}

    @property
    def _parameters(self) -> Parameters:
        return self._primitives.parameters

    def _heading(self) -> list[str]:
        primitives = self._primitives.market
        states = "; ".join(f"{name}: {grid}" for name, grid in primitives.space.grids.items())
        periods = counted(primitives.horizon, "period") if primitives.horizon else "No last period"
        return [
            self.title or "A dynamic discrete choice model",
            *[f"Players{', all alike' * bool(primitives.rival_choices)}: {', '.join(self.players)}"]
            * bool(self.players),
            f"Actions: {', '.join(self.actions)}",
            f"{counted(primitives.space.size, 'state')} ({states or 'no state variable'})",
            f"{periods}; discount factor {self._description['discount']}; "
            f"{primitives.shocks.name} shocks",
        ]


def model_from(description: Description, folder: Path | None) -> Model:
    """A model from a plain description."""
    return Model._made(description, folder)
