"""Checks on the arguments that several verbs share."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesddc.errors import InputError, check_count
from bayesddc.model.language.expression import is_number


def seed_or_new(seed: int | None) -> int:
    """The seed, or a fresh one that the result can record."""
    if seed is None:
        return secrets.randbelow(2**31)
    check_count("seed", seed, 0)
    return int(seed)


def check_prob(prob: float, draws: int = 0) -> None:
    """Refuse a probability or a number of draws that is none, or draws too few to show it."""
    check_count("draws", draws, 0)
    if not (is_number(prob) and 0 < prob < 1):
        raise InputError(f"'prob' is {prob!r}. Give a probability, such as 0.95.")
    if 0 < draws * (1 - prob) < 0.999:
        raise InputError(
            f"{draws} draws are too few for a {prob:.1%} region. Take {1 / (1 - prob):.0f} or more."
        )


def texts(given: str | Sequence[str]) -> list[str]:
    """One expression or several, each once."""
    return list(dict.fromkeys([given] if isinstance(given, str) else given))


def named(given: Any, kinds: tuple[type, ...], makers: str) -> dict[str, Any]:
    """Results by name, from a table of them, a list or a single one."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [given]
        given = {f"({k})": result for k, result in enumerate(listed, 1)}
    for key, result in given.items():
        if not isinstance(result, kinds):
            raise InputError(f"{key} is a {type(result).__name__}. Give results of {makers}.")
    if not given:
        raise InputError(f"There are no results. Give some from {makers}.")
    return {str(key): result for key, result in given.items()}


def alternative_priors(given: Any) -> dict[str, Mapping[str, Any]]:
    """Alternatives by name. A bare table of priors is one alternative."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError("Give 'priors' by parameter, as {'cost': 'Normal(5, 1)'}.")
    nested = [isinstance(value, Mapping) for value in given.values()]
    if any(nested) and not all(nested):
        raise InputError("Give every alternative a name, as {'low': {'cost': 'Normal(5, 1)'}}.")
    if all(nested) and "fitted" in given:
        raise InputError("'fitted' is the prior as it stands. Give that alternative another name.")
    return {str(k): v for k, v in given.items()} if all(nested) else {"yours": given}


def swept_values(given: Any) -> dict[str, list[float]]:
    """For each number to be swept, its distinct values."""
    lists = (
        {k: np.atleast_1d(v).tolist() for k, v in given.items()}
        if isinstance(given, Mapping)
        else {}
    )
    if given and not (lists and all(v and all(map(is_number, v)) for v in lists.values())):
        raise InputError("Give 'sweep' as numbers by name, such as {'discount': [0.9, 0.99]}.")
    return {str(name): list(dict.fromkeys(values)) for name, values in lists.items()}
