"""The families of shocks. A new family is a module like ``logit`` and a line in ``FAMILIES``."""

from bayesddc.model.shocks.family import PairLayout, Shocks
from bayesddc.model.shocks.logit import Logit
from bayesddc.model.shocks.probit import Probit

__all__ = ["FAMILIES", "PairLayout", "Shocks"]

# By the word that a model file gives for ``shocks``.
FAMILIES: dict[str, type[Shocks]] = {
    "logit": Logit,
    "probit": Probit,
}
