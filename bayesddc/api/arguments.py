"""Checks on the arguments that several verbs share."""

import secrets
from collections.abc import Sequence

from bayesddc.errors import InputError
from bayesddc.estimation.method import check_count
from bayesddc.model.expression import is_number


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
