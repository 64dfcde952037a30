"""The names that a model declares: its actions, its states and its parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesddc.errors import InputError, listing, suggestion
from bayesddc.kernels.jit import Indices
from bayesddc.limits import MOST_NUMBERED, Limit, gigabytes
from bayesddc.model.games.symmetric_states import SymmetricStates
from bayesddc.model.language.expression import CONNECTIVES
from bayesddc.model.language.situations import Situations
from bayesddc.model.parameters.declared import Parameters, read_parameter
from bayesddc.model.schema import Mistakes, ModelTable, StateTable, TypesTable
from bayesddc.model.states.grid import Grid, check_size, read_grid
from bayesddc.model.states.space import Space

# ArviZ gives its own dimensions these names, and a parameter cannot share a dimension's name.
_DIMENSIONS = ("chain", "draw")
_SAMPLED = 300  # states in which a model is checked, if it is not enumerated


@dataclass(frozen=True)
class Declarations:
    """Every state, with no action yet, and the table of each state whose keys are right.

    A symmetric game has one example of each symmetric state, and a model that is not to be
    enumerated has a sample.
    """

    everywhere: Situations
    tables: Mapping[str, StateTable]
    types: TypesTable | None
    symmetric_states: SymmetricStates | None


def declare(table: ModelTable, bad: set[str], mistakes: Mistakes) -> Declarations:
    """Read the names. One with a mistake is marked, so that the rest can still be checked."""
    with mistakes.at("players"):
        Limit.PLAYERS.check(
            len(table.players), "There are {} players", "Merge the fringe into a state"
        )
    if len(table.players) > Limit.PLAYERS.most:
        mistakes.check()
    actions = list(table.payoffs if "actions" in bad and "payoffs" not in bad else [])
    actions = actions if "actions" in bad else table.actions
    _check_names(table, actions, mistakes)
    players = tuple(table.players)
    grids: dict[str, Grid | None] = {"player": Grid(players)} if players else {}
    tables = {}
    if table.horizon or "horizon" in bad:
        grids["t"] = None
        with mistakes.at("horizon"):
            grids["t"] = read_grid(table.periods) if table.horizon else None
    types = None
    if table.types is not None:
        types, wrong = mistakes.read(TypesTable, "types", table.types)
        grids["type"] = None if "count" in wrong else read_grid(range(types.count))
        if grids["type"]:
            tables["type"] = StateTable(values=None, next="type", hidden=True)
        types = None if wrong else types
    own = tuple(k for k, v in table.states.items() if isinstance(v, dict) and v.get("per_player"))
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
        if name in own and (state.common or not players):
            remedy = "Take out 'common'." if players else "Give 'players', or take it out."
            mistakes.add(f"states.{name}.per_player", f"It gives each player a copy. {remedy}")
        elif grids[name] and not wrong:
            tables[name] = state
    declared = {}
    for name, given in table.parameters.items():
        with mistakes.at(f"parameters.{name}"):
            declared[name] = read_parameter(name, given, grids, mistakes)
    space = Space({}, tuple(actions), players, tuple(k for k in own if players and grids[k]))
    listed = {copy: grid for name, grid in grids.items() if grid for copy in space.copies(name)}
    space = replace(space, grids=listed)
    if players:
        _check_game(table, space, mistakes)
    _check_reduction(table, space, tables, mistakes)
    symmetric_states = (
        SymmetricStates(space.market) if table.symmetric and table.enumerate else None
    )
    try:
        states = _states(table, space, symmetric_states)
    except InputError as error:
        mistakes.add("states", str(error))
        if players:
            mistakes.check()
        space, tables, states = replace(space, grids={}), {}, np.zeros(1, int)
    broken = {*grids, *table.parameters} - {*space.grids, *space.per_player, *declared}
    everywhere = Situations(space, Parameters(declared), states, broken=frozenset(broken))
    return Declarations(everywhere, tables, types, symmetric_states)


def _states(table: ModelTable, space: Space, symmetric_states: SymmetricStates | None) -> Indices:
    """Those in which the model is compiled."""
    if not table.enumerate:
        some = np.unique(np.random.default_rng(0).integers(space.market.size, size=_SAMPLED))
        return np.add.outer(np.arange(0, space.size, space.market.size), some).ravel()
    check_size(
        size := symmetric_states.count * symmetric_states.base.size
        if symmetric_states
        else space.size
    )
    pairs = size * len(space.actions)
    Limit.PAYOFFS.check(pairs, "With the actions, that makes {} payoffs", "Use coarser grids")
    return symmetric_states.representatives if symmetric_states else np.arange(size)


def _check_reduction(
    table: ModelTable, space: Space, tables: Mapping[str, StateTable], mistakes: Mistakes
) -> None:
    """Refuse what cannot go with ``symmetric = true`` or with ``enumerate = false``."""
    if not table.symmetric and table.enumerate:
        return
    before, key = len(mistakes.lines), "symmetric" if table.enumerate else "enumerate"
    if table.symmetric and len(space.players) < 2:
        mistakes.add("symmetric", "It is for a game. Give two or more 'players', or take it out.")
    if table.types is not None or any(state.hidden for state in tables.values()):
        mistakes.add(key, "It cannot go with types or hidden states. Take out one or the other.")
    for part in () if table.enumerate else ("measurements", "counterfactuals"):
        if getattr(table, part):
            mistakes.add(part, "They need the model solved, which enumerate = false rules out.")
    if (most := max(space.size, space.market.profile_count)) > MOST_NUMBERED:
        mistakes.add(
            key,
            f"Even so, each state and profile of actions needs a number, and there are "
            f"{_count(most)}, past 2^62. Use fewer players or coarser grids.",
        )
    if len(mistakes.lines) > before:
        mistakes.check()


def _check_game(table: ModelTable, space: Space, mistakes: Mistakes) -> None:
    """Refuse, before anything is built, a game that is misnamed or too large."""
    before, players, market = len(mistakes.lines), table.players, space.market
    if len(set(players)) < len(players):
        mistakes.add("players", "A name is listed more than once. List each player once.")
    for name in players:
        if name != name.strip() or not name or set(name) & set("[],"):
            mistakes.add("players", f"'{name}' cannot be a name. Leave out brackets and commas.")
    taken = {*space.actions, *table.states, *table.parameters}
    for name in sorted(taken & {"player", "rivals", "equilibrium", "action"}):
        mistakes.add("players", f"In a game the name '{name}' is reserved. Rename yours.")
    if table.measurements:
        mistakes.add("measurements", "They are for a single agent. Take them out.")
    vast = space.size * market.profile_count > Limit.PAYOFFS.most or space.size > Limit.STATES.most
    if vast and table.enumerate and not table.symmetric:
        mistakes.add(
            "players",
            f"{len(players)} players with {_count(market.size)} states and "
            f"{_count(market.profile_count)} profiles of actions make "
            f"{_count(space.size * market.profile_count)} payoffs, too many to "
            f"enumerate ({gigabytes(200 * space.size * market.profile_count)}): the limit is "
            f"{Limit.PAYOFFS.most:,}, or {Limit.STATES.most:,} states over all players. "
            "If the players are alike, set symmetric = true. Otherwise set enumerate = false, for "
            "forward simulation; use fewer players or coarser grids; or raise "
            f"{Limit.PAYOFFS.variable} and {Limit.STATES.variable}.",
        )
    if len(mistakes.lines) > before:
        mistakes.check()


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**18 else f"about 10^{math.log10(number):.0f}"


def _check_names(table: ModelTable, actions: list[str], mistakes: Mistakes) -> None:
    owners = {"t": "the period of a finite horizon"} if table.horizon else {}
    owners |= {} if table.types is None else {"type": "the unobserved type"}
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
