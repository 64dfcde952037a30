"""``matrix = "Dirichlet(1)"``, written out as a parameter for each row."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.model.language.expression import syntax_tree
from bayesddc.model.parameters.priors import numbers_in
from bayesddc.model.schema import Mistakes
from bayesddc.model.states.grid import Grid, read_grid

_MOST_VALUES = 100


def _matrix_entries(
    stem: str, text: str, grid: Grid, parameters: dict[str, Any]
) -> list[list[Any]]:
    """The entries of a matrix with the prior ``text``.

    Each row that can reach two or more values gets a parameter, which is added to ``parameters``
    under a name that starts with ``stem``.
    """
    call = syntax_tree(text)
    n = len(grid)
    if not (
        isinstance(call, ast.Call)
        and getattr(call.func, "id", "") == "Dirichlet"
        and len(call.args) == 1
        and not call.keywords
    ):
        raise InputError('A matrix is a list of rows, or "Dirichlet(1)" for one to be estimated.')
    if n > _MOST_VALUES:
        raise InputError(
            f"A free matrix has at most {_MOST_VALUES} rows. Use a step with a Dirichlet prior."
        )
    weights = numbers_in(call.args[0])
    if weights.shape not in ((), (n,), (n, n)) or (weights < 0).any():
        raise InputError(
            f"Dirichlet takes a number, a row of {n}, or {n} such rows, with none below 0."
        )
    names = [
        re.sub(r"\W", "_", f"{stem}_from_{word}".replace("-", "minus_")) for word in grid.labels
    ]
    matrix = []
    for name, row in zip(names, np.broadcast_to(weights, (n, n)), strict=True):
        reached = [value for value, weight in zip(grid.values, row, strict=True) if weight]
        if len(reached) > 1:
            if name in parameters:
                raise InputError(
                    f"A row's parameter is named '{name}', and so is another. Rename it."
                )
            parameters[name] = {"prior": f"Dirichlet({row[row > 0].tolist()})", "over": reached}
        entries = [f"{name}[{value!r}]" if len(reached) > 1 else 1 for value in grid.values]
        matrix.append([entry if weight else 0 for entry, weight in zip(entries, row, strict=True)])
    return matrix


def written_out(description: dict[str, Any]) -> dict[str, Any]:
    """A description in which each matrix that was a prior has become entries and parameters."""
    states = description.get("states")
    parameters = description.get("parameters", {})
    if not (isinstance(states, dict) and isinstance(parameters, dict)):
        return description
    parameters = dict(parameters)
    mistakes = Mistakes()
    rewritten = {}
    for name, state in states.items():
        matrix = state.get("matrix") if isinstance(state, dict) else None
        # A single matrix is taken as a table of one, under the action None.
        by_action = dict(matrix) if isinstance(matrix, Mapping) else {None: matrix}
        for action, text in by_action.items():
            if isinstance(text, str):
                with mistakes.at(f"states.{name}"):
                    stem = name if action is None else f"{name}_{action}"
                    grid = read_grid(state.get("values"))
                    by_action[action] = _matrix_entries(stem, text, grid, parameters)
                rewritten[name] = state | {"matrix": by_action.get(None, by_action)}
    mistakes.check()
    if not rewritten:
        return description
    return description | {"states": states | rewritten, "parameters": parameters}
