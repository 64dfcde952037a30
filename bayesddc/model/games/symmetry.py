"""Whether a game's description treats all players alike, and how much of its rivals' it reads."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.model.language.expression import Source, calls_over_players, names_in
from bayesddc.model.language.situations import Situations, require_unnamed
from bayesddc.model.rules import Rules
from bayesddc.model.schema import Mistakes
from bayesddc.model.states.laws import Law
from bayesddc.model.states.space import Space

_ALIKE = "In a symmetric game all players are alike"
_TRIED = 2000  # situations in which a function is given the rivals in another order


def _formulas_in(value: Any) -> Iterator[Any]:
    """The texts and functions at any depth within tables and lists."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _formulas_in(item)
    elif isinstance(value, str) or callable(value):
        yield value


def _sources(rules: Rules) -> Iterator[tuple[str, Source]]:
    """Every formula that can be read, under its key. The others are reported elsewhere."""
    table = rules.table
    where = rules.market(np.zeros(1, int), np.zeros(1, int))
    if where.broken:
        return
    parts = {key: getattr(table, key, None) for key in ("discount", "scale", "terminal")}
    for key in ("payoffs", "allowed"):
        parts |= {f"{key}.{name}": value for name, value in getattr(table, key, {}).items()}
    for name, state in rules.tables.items():
        parts[f"states.{name}"] = [state.next, state.step, state.matrix, state.normal]
    for name, measurement in table.measurements.items():
        if isinstance(measurement, Mapping):
            formulas = [measurement.get(key) for key in ("mean", "sd", "where")]
            if isinstance(gap := measurement.get("value_gap"), Mapping):
                formulas += [f"`{state}`" for state in gap]
            parts[f"measurements.{name}"] = formulas
    for key, value in parts.items():
        for formula in _formulas_in(value):
            with Mistakes().at(key):
                yield key, where.read(formula, "step")


def require_alike(rules: Rules, mistakes: Mistakes) -> None:
    """Record each formula or array of a symmetric game that tells one player from another."""
    for key, source in _sources(rules):
        with mistakes.at(key):
            require_unnamed(source, rules.space)
    arrays = {f"payoffs.{k}": v for k, v in getattr(rules.table, "payoffs", {}).items()}
    for key, value in (arrays | {"terminal": rules.table.terminal}).items():
        if isinstance(value, list):
            mistakes.add(key, f"{_ALIKE}, and an array tells them apart. Give a formula.")


def _shuffled(plays: Situations) -> Situations:
    """Some situations with the first player's rivals put in a random order."""
    space = plays.space
    players = len(space.players)
    rows = np.arange(len(plays))
    order = 1 + np.random.default_rng(0).random((players - 1, len(plays))).argsort(axis=0)
    states = plays.states.copy()
    for name in space.per_player:
        places = np.array([space.places(copy, states) for copy in space.copies(name)])
        strides = [space.strides[copy] for copy in space.copies(name)[1:]]
        states += strides @ (places[order, rows] - places[1:])
    if plays.actions is None:
        return replace(plays, states=states)
    taken = space.action_of(plays.actions, np.arange(players)[:, None])
    actions = plays.actions + space.action_strides[1:] @ (taken[order, rows] - taken[1:])
    return replace(plays, states=states, actions=actions)


def require_anonymous(rules: Rules, plays: Situations, mistakes: Mistakes) -> None:
    """Record each function whose result depends on the order of its rivals."""
    sample = plays.take(np.random.default_rng(0).permutation(len(plays))[:_TRIED])
    actions = sample.space.actions
    for key, source in _sources(rules):
        if not (callable(source) and "rivals" in names_in(source)):
            continue
        with mistakes.at(key):
            if not key.startswith("payoffs.") and key not in ("scale", "terminal"):
                raise InputError(f"{_ALIKE}. Write this with rivals(...) in an expression.")
            action = key.removeprefix("payoffs.")
            if action in actions:
                where = sample.take(np.flatnonzero(sample.own_actions == actions.index(action)))
            else:
                where = replace(sample, actions=None)
            theta = where.parameters.draws[0]
            in_order = where.term(source).value(theta)
            shuffled = _shuffled(where).term(source).value(theta)
            if not np.allclose(in_order, shuffled, equal_nan=True):
                raise InputError(f"{_ALIKE}, but this depends on which rival is which.")


def _reads_action(names: Iterable[str], space: Space) -> bool:
    return not set(names).isdisjoint(space.action_names)


def only_actions_matter(rules: Rules) -> bool:
    """Whether it is the same to a player, today and later, which rivals take an action."""
    space = rules.space
    for key, source in _sources(rules):
        names = set(names_in(source))
        if callable(source) and "rivals" in names:
            return False
        if key.removeprefix("states.") in space.per_player and names.intersection(space.per_player):
            return False
        if callable(source):
            continue
        for call in filter(calls_over_players, ast.walk(source.tree)):
            inside = {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
            if _reads_action(inside, space) and inside.intersection(space.per_player):
                return False
    return all(
        rules.tables[name].matrix is None for name in space.per_player if name in rules.tables
    )


def require_simple(law: Law, per_player: bool, space: Space) -> None:
    """Refuse a law under which the counts of rivals cannot be followed."""
    if "rivals" in law.reads and _reads_action(law.reads, space):
        raise InputError(
            "In a symmetric game a law that looks at the rivals cannot read any action. Let it "
            "read their states, or take out 'symmetric'."
        )
    if per_player and not law.probabilities.constant:
        raise InputError(
            "In a symmetric game a player's own law must be known. Fix its parameters, as at the "
            "moves' frequencies, or take out 'symmetric'."
        )
