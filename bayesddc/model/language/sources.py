"""What an expression or a user's function reads, found without evaluating it."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

from bayesddc.errors import InputError
from bayesddc.model.language.expression import OVER_PLAYERS, Expression
from bayesddc.model.states.space import Space

type Source = Expression | Callable[..., Any]


def names_in(source: Source) -> tuple[str, ...]:
    """The names that an expression reads, or the arguments that a function needs."""
    if not callable(source):
        return source.names
    arguments = inspect.signature(source).parameters.values()
    return tuple(
        argument.name
        for argument in arguments
        if argument.default is argument.empty
        and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    )


def require_unnamed(source: Source, space: Space) -> None:
    """Refuse, for a symmetric game, whatever names a player."""
    nodes = () if callable(source) else ast.walk(source.tree)
    indexed = {getattr(node.value, "id", "") for node in nodes if isinstance(node, ast.Subscript)}
    if "player" in names_in(source) or indexed & {*space.own, *space.actions, "action"}:
        raise InputError(
            "In a symmetric game all players are alike, so nothing can name one. Use rivals(...), "
            "or take out 'symmetric'."
        )


def looks_around(source: Source, space: Space) -> bool:
    """Whether it may read another player's state or action."""
    if callable(source):
        return "rivals" in names_in(source)
    return any(
        (isinstance(node, ast.Call) and getattr(node.func, "id", "") in OVER_PLAYERS)
        or getattr(getattr(node, "value", None), "id", "") in (*space.own, *space.actions, "action")
        for node in ast.walk(source.tree)
    )
