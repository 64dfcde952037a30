"""Sizes past which input is refused before it exhausts the memory. See docs/data.md."""

import os
from enum import Enum

from bayesddc.errors import InputError

MOST_NUMBERED = 2**62  # states or profiles, each of which is one integer even if never listed


class Limit(Enum):
    """A limit's default, which the environment variable ``BAYESDDC_MAX_<NAME>`` replaces."""

    DATA_BYTES = 8_000_000_000
    MODEL_BYTES = 5_000_000
    STATES = 2_000_000
    MOVES = 50_000_000
    PLAYERS = 50
    PAYOFFS = 20_000_000
    EXPRESSION_LENGTH = 100_000
    NESTING = 200

    @property
    def variable(self) -> str:
        """The environment variable's name."""
        return f"BAYESDDC_MAX_{self.name}"

    @property
    def most(self) -> int:
        """The limit now in force."""
        text = os.environ.get(self.variable) or str(self.value)
        try:
            if (most := int(float(text))) > 0:
                return most
        except (ValueError, OverflowError):
            pass
        raise InputError(f"{self.variable} is '{text}'. Set it to a positive number, such as 1e7.")

    def check(self, size: int, fact: str, remedy: str) -> None:
        """Refuse a size that is too large. The ``fact`` has {} where the size goes."""
        if size > self.most:
            shown = f"{size:,}" if size < 10**30 else "more than 10^30"
            raise InputError(
                f"{fact.replace('{}', shown)}, and the limit is {self.most:,}. {remedy}, or raise "
                f"the environment variable {self.variable}."
            )


def gigabytes(size: int) -> str:
    """The words 'about 12 GB', for a number of bytes."""
    if size >= 10**18:
        return "over a billion GB"
    return f"about {size / 1e9:,.0f} GB" if size >= 10**10 else f"about {size / 1e9:.2g} GB"
