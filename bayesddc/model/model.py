"""The model that users hold, written in Python or read from a TOML file."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, ModelError, counted
from bayesddc.model.build import build
from bayesddc.model.description import Description, State, override, plain
from bayesddc.model.primitives import Primitives


class Model(Displayed):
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

    _description: Description
    _primitives: Primitives
    _folder: Path | None  # from which the data file's path counts

    def __init__(
        self,
        *,
        players: Sequence[str] | None = None,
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
        given = {key: value for key, value in locals().items() if key not in ("self", "other")}
        description = {key: value for key, value in given.items() if value is not None} | other
        if isinstance(file := (data if isinstance(data, Mapping) else {}).get("file"), os.PathLike):
            description["data"] = {**description["data"], "file": os.fspath(file)}
        self.__setstate__((plain(description), None))

    def __setstate__(self, state: tuple[Description, Path | None]) -> None:
        vars(self).update(_description=state[0], _folder=state[1], _primitives=build(state[0]))

    def __getstate__(self) -> tuple[Description, Path | None]:
        return self._description, self._folder

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model never changes. Use with_parameters(...), or make a new one.")

    @property
    def title(self) -> str:
        """The model's title, or empty text."""
        return self._description.get("title", "")

    @property
    def players(self) -> tuple[str, ...]:
        """The players' names, or none for a single agent."""
        return self._primitives.space.players

    @property
    def actions(self) -> tuple[str, ...]:
        """The actions' names."""
        return self._primitives.space.actions

    @property
    def states(self) -> dict[str, tuple[Any, ...]]:
        """The values of each state, and first of ``t`` where the horizon is finite."""
        return {name: grid.values for name, grid in self._primitives.market.space.grids.items()}

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """The name of each number to be estimated, as ``cost`` or ``profit[2]``."""
        return self._primitives.parameters.names

    def to_dict(self) -> dict[str, Any]:
        """A copy of the description: ``Model(**model.to_dict())`` is the same model."""
        description = plain(self._description)
        if self._folder and "file" in description.get("data", {}):
            description["data"]["file"] = str(self._folder / description["data"]["file"])
        return description

    def with_parameters(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> "Model":
        """A model with some parameters fixed at numbers, or given other priors.

        A vector takes a list, a table by label, or one entry at a time as ``{"profit[2]": 1}``.
        """
        given = dict({} if changes is None else changes.items()) | more
        return model_from(override(self._description, given), self._folder)

    def to_frame(self) -> pd.DataFrame:
        """Each parameter, with its prior or its fixed value."""
        rows = {
            name: (p.prior.text, np.nan) if p.prior and np.isnan(value) else ("", value)
            for p in self._primitives.parameters.declared.values()
            for name, value in zip(p.names, p.values, strict=True)
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "fixed at"])
        return frame.rename_axis("parameter")

    def _heading(self) -> list[str]:
        primitives = self._primitives.market
        states = "; ".join(f"{name}: {grid}" for name, grid in primitives.space.grids.items())
        periods = counted(primitives.horizon, "period") if primitives.horizon else "No last period"
        return [
            self.title or "A dynamic discrete choice model",
            *[f"Players: {', '.join(self.players)}"] * bool(self.players),
            f"Actions: {', '.join(self.actions)}",
            f"{counted(primitives.space.size, 'state')} ({states or 'no state variable'})",
            f"{periods}; discount factor {self._description['discount']}; "
            f"{'probit' if primitives.probit else 'logit'} shocks",
        ]


def model_from(description: Description, folder: Path | None) -> Model:
    """A model from a plain description."""
    model = Model.__new__(Model)
    model.__setstate__((description, folder))
    return model


def load_model(path: str | os.PathLike[str], *, set: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. The file is data: nothing in it is ever run.

    Parameters
    ----------
    path
        A TOML file.
    set
        Values or priors that replace those in the file, as in ``Model.with_parameters``.

    Examples
    --------
    >>> import tempfile, bayesddc as bd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = bd.load_model(bd.copy_example("fdi", folder), set={"wto_gain": 0})
    >>> model.free_parameters
    ('entry_cost', 'profit[1]', 'profit[2]', 'profit[3]')
    """
    file = Path(path)
    try:
        raw = file.read_bytes()
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        description = tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the model file {file}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ModelError(f"{file}, line {line}: the text is not UTF-8. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise ModelError(
            f"{file} is not valid TOML: {error}. Priors and expressions go in straight quotes."
        ) from None
    return model_from(override(description, set or {}), file.resolve().parent)
