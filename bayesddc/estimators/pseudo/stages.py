"""What a two-step estimator needs of a panel, whatever the kind of model."""

from abc import ABC, abstractmethod

from bayesddc.errors import Note
from bayesddc.estimators.estimator import Prepared
from bayesddc.estimators.pseudo.lookahead import Shortcut
from bayesddc.likelihood.criterion import Criterion


class Stages(ABC):
    """A panel with its first stage, and the pseudo-likelihoods that can follow from that."""

    @property
    @abstractmethod
    def two_step(self) -> Criterion:
        """The pseudo-likelihood of the best response to the first stage."""

    @abstractmethod
    def warnings(self) -> list[Note]:
        """Why the first stage may be far off."""

    @abstractmethod
    def shortcut(self) -> Shortcut:
        """The pseudo-likelihood by finite dependence. An ``InputError`` says why there is none."""

    @abstractmethod
    def iterated(self, steps: int | None, update: str) -> Prepared:
        """The pseudo-likelihood of the last of some ``steps``, or else at their fixed point."""
