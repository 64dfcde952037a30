"""Whether a game's description treats all players alike, and how much of its rivals' it reads."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesddc.errors import InputError
from bayesddc.model.language.expression import OVER_PLAYERS, Source, names_in
from bayesddc.model.language.situations import Situations, require_unnamed
from bayesddc.model.rules import Rules
from bayesddc.model.schema import Mistakes
from bayesddc.model.states.laws import Law
from bayesddc.model.states.space import Space

_ALIKE = "In a symmetric game all players are alike"
_TRIED = 2000  # situations in which a function is given the rivals in another order


def _leaves(given: Any) -> Iterator[Any]:
    if isinstance(given, Mapping | list):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _leaves(part)
    elif isinstance(given, str) or callable(given):
        yield given


def _sources(rules: Rules) -> Iterator[tuple[str, Source]]:
    """Every formula that can be read, under its key. The others are reported elsewhere."""
    table, where = rules.table, rules.market(np.zeros(1, int), np.zeros(1, int))
    parts = {key: getattr(table, key, None) for key in ("discount", "scale", "terminal")}
    for key in ("payoffs", "allowed"):
        parts |= {f"{key}.{name}": given for name, given in getattr(table, key, {}).items()}
    for name, state in rules.tables.items():
        parts[f"states.{name}"] = [state.next, state.step, state.matrix, state.normal]
    for key, given in parts.items():
        for leaf in _leaves(given):
            with Mistakes().at(key):
                if not where.broken:
                    yield key, where.read(leaf, "step")


def require_alike(rules: Rules, mistakes: Mistakes) -> None:
    """Refuse whatever names a player."""
    for key, source in _sources(rules):
        with mistakes.at(key):
            require_unnamed(source, rules.space)
    arrays = {f"payoffs.{k}": v for k, v in getattr(rules.table, "payoffs", {}).items()}
    for key, given in (arrays | {"terminal": rules.table.terminal}).items():
        if isinstance(given, list):
            mistakes.add(key, f"{_ALIKE}, and an array tells them apart. Give a formula.")


def _shuffled(plays: Situations) -> Situations:
    """The same with the first player's rivals in a random order."""
    space, (n, rows) = plays.space, (len(plays.space.players), np.arange(len(plays)))
    order = 1 + np.random.default_rng(0).random((n - 1, len(plays))).argsort(axis=0)
    states, actions = plays.states.copy(), None if plays.actions is None else plays.actions.copy()
    for name in space.per_player:
        places = np.array([space.places(copy, states) for copy in space.copies(name)])
        strides = [space.strides[copy] for copy in space.copies(name)[1:]]
        states += strides @ (places[order, rows] - places[1:])
    if actions is not None:
        taken = space.action_of(actions, np.arange(n)[:, None])
        actions += space.action_strides[1:] @ (taken[order, rows] - taken[1:])
    return replace(plays, states=states, actions=actions)


def require_anonymous(rules: Rules, plays: Situations, mistakes: Mistakes) -> None:
    """Refuse a function whose result depends on the order of its rivals."""
    some = plays.take(np.random.default_rng(0).permutation(len(plays))[:_TRIED])
    for key, source in _sources(rules):
        if callable(source) and "rivals" in names_in(source):
            with mistakes.at(key):
                if not key.startswith("payoffs.") and key not in ("scale", "terminal"):
                    raise InputError(f"{_ALIKE}. Write this with rivals(...) in an expression.")
                action = key.removeprefix("payoffs.")
                own = replace(some, actions=None)
                if action in some.space.actions:
                    own = some.take(
                        np.flatnonzero(some.own_actions == some.space.actions.index(action))
                    )
                theta = own.parameters.draws[0]
                values = [one.term(source).value(theta) for one in (own, _shuffled(own))]
                if not np.allclose(values[0], values[1], equal_nan=True):
                    raise InputError(f"{_ALIKE}, but this depends on which rival is which.")


def _acts(names: Any, space: Space) -> bool:
    return bool({*space.actions, "action"}.intersection(names))


def only_actions_matter(rules: Rules) -> bool:
    """Whether it is the same to a player, today and later, which rivals take an action."""
    space = rules.space
    for key, source in _sources(rules):
        names = set(names_in(source))
        if callable(source) and "rivals" in names:
            return False
        if key.removeprefix("states.") in space.per_player and names.intersection(space.per_player):
            return False
        for node in () if callable(source) else ast.walk(source.tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in OVER_PLAYERS:
                inside = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
                if _acts(inside, space) and inside.intersection(space.per_player):
                    return False
    return all(
        rules.tables[name].matrix is None for name in space.per_player if name in rules.tables
    )


def require_simple(law: Law, own: bool, space: Space) -> None:
    """Refuse a law by which the rivals' census cannot be followed."""
    if "rivals" in law.reads and _acts(law.reads, space):
        raise InputError(
            "In a symmetric game a law that looks at the rivals cannot read any action. Let it "
            "read their states, or take out 'symmetric'."
        )
    if own and not law.probabilities.constant:
        raise InputError(
            "In a symmetric game a player's own law must be known. Fix its parameters, as at the "
            "moves' frequencies, or take out 'symmetric'."
        )
