"""The names that a model declares: its actions, its states and its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesddc.errors import InputError, listing, suggestion
from bayesddc.model.expression import CONNECTIVES
from bayesddc.model.grid import Grid, check_size, read_grid
from bayesddc.model.parameters import Parameters, read_parameter
from bayesddc.model.schema import Mistakes, ModelTable, StateTable
from bayesddc.model.space import Situations, Space

# ArviZ gives its own dimensions these names, and a parameter cannot share a dimension's name.
_DIMENSIONS = ("chain", "draw")


@dataclass(frozen=True)
class Declarations:
    """Every state, with no action yet, and the table of each state whose keys are right."""

    everywhere: Situations
    tables: Mapping[str, StateTable]


def declare(table: ModelTable, bad: set[str], mistakes: Mistakes) -> Declarations:
    """Read the names. One with a mistake is marked, so that the rest can still be checked."""
    actions = list(table.payoffs if "actions" in bad and "payoffs" not in bad else [])
    actions = actions if "actions" in bad else table.actions
    _check_names(table, actions, mistakes)
    grids: dict[str, Grid | None] = {}
    tables = {}
    if table.horizon or "horizon" in bad:
        grids["t"] = None
        with mistakes.at("horizon"):
            grids["t"] = read_grid(range(table.horizon)) if table.horizon else None
    for name, given in table.states.items():
        grids[name] = None
        if not isinstance(given, dict) or "from" in given:
            remedy = "as bd.State(values, next=...), or under 'values' and 'next' in a file"
            mistakes.add(f"states.{name}", f"Give the state's values and its law, {remedy}.")
            continue
        state, wrong = mistakes.read(StateTable, f"states.{name}", given)
        if "values" not in wrong:
            with mistakes.at(f"states.{name}.values"):
                grids[name] = read_grid(state.values)
        if grids[name] and not wrong:
            tables[name] = state
    declared = {}
    for name, given in table.parameters.items():
        with mistakes.at(f"parameters.{name}"):
            declared[name] = read_parameter(name, given, grids, mistakes)
    space = Space({name: grid for name, grid in grids.items() if grid}, tuple(actions))
    try:
        check_size(space.size)
    except InputError as error:
        mistakes.add("states", str(error))
        space, tables = replace(space, grids={}), {}
    broken = {*grids, *table.parameters} - {*space.grids, *declared}
    states = np.arange(space.size)
    everywhere = Situations(space, Parameters(declared), states, broken=frozenset(broken))
    return Declarations(everywhere, tables)


def _check_names(table: ModelTable, actions: list[str], mistakes: Mistakes) -> None:
    owners = {"t": "the period of a finite horizon"} if table.horizon else {}
    kinds = [("actions", actions), ("states", table.states), ("parameters", table.parameters)]
    for kind, names in kinds:
        for name in names:
            key = kind if kind == "actions" else f"{kind}.{name}"
            if name in owners:
                mistakes.add(key, f"'{name}' is already the name of {owners[name]}. Rename one.")
            elif name in CONNECTIVES or (kind != "actions" and name in _DIMENSIONS):
                mistakes.add(key, f"The name '{name}' is reserved. Choose another.")
            elif not (name.strip() if kind == "actions" else name.isidentifier()):
                remedy = "Use letters, digits and underscores, and begin with a letter."
                mistakes.add(key, f"'{name}' cannot be a name. {remedy}")
            owners[name] = f"one of the {kind}"
    folded = [action.strip().casefold() for action in dict.fromkeys(actions)]
    if alike := {word for word in folded if folded.count(word) > 1}:
        mistakes.add("actions", f"Two differ only in letter case or spaces: {listing(alike)}.")
    if "step" in owners and any("step" in s for s in table.states.values() if isinstance(s, dict)):
        mistakes.add("states", f"'step' is a law's random step. Rename {owners['step']}.")
    for key in ("ends", "allowed", "payoffs"):
        for name in getattr(table, key, ()):
            if name not in actions:
                mistakes.add(key, f"'{name}' is not an action. {suggestion(name, actions)}")
