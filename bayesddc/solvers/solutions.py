"""What solvers return: one solution, a batch of them, or graphs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesddc.kernels import bellman
from bayesddc.kernels.jit import Floats, Indices, Rows
from bayesddc.kernels.pattern import Problem
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import NONE

FAILURES = {
    bellman.NOT_CONVERGED: "the fixed point did not converge",
    bellman.BAD_PAYOFF: "a payoff was not finite",
    bellman.BAD_LAW: "a law's probabilities were not valid",
    bellman.BAD_DISCOUNT: "the discount factor was out of range",
    bellman.BAD_SCALE: "the scale was not positive",
    bellman.FOLDED: "the equilibrium's branch folded on the way",
}


class Solved(NamedTuple):
    """A solve's results, with those of its inputs that its derivatives need."""

    transitions: Floats  # as in the ``Problem``, and so with any discount factor by type in them
    discount: float  # the ``Problem``'s first
    scale: Floats
    log_p: Floats  # by pair; minus infinity after a failure
    work: Floats  # what the kernel left
    values: Floats  # V by state or, in a game, by player state; NaN after a failure
    numbers: Floats = NONE  # a game's whole ``Problem``, end to end

    @property
    def status(self) -> int:
        """``kernels.bellman.SOLVED``, or a key of ``FAILURES``."""
        return int(self.work[bellman.STATUS])

    @property
    def failure(self) -> str | None:
        """Why the solve failed, if it did."""
        return FAILURES.get(self.status)


class SolvedBatch(NamedTuple):
    """The solutions of a batch of problems, with a row for each as in ``Solved``."""

    problems: Problem
    log_p: Rows
    values: Rows
    work: Rows

    @property
    def statuses(self) -> Indices:
        """For each problem, ``kernels.bellman.SOLVED`` or a key of ``FAILURES``."""
        return self.work[:, bellman.STATUS].astype(int)

    @property
    def failures(self) -> list[str | None]:
        """For each problem, why its solve failed, if it did."""
        return [FAILURES.get(status) for status in self.statuses.tolist()]


class SolutionGraph(NamedTuple):
    """A solution as PyTensor graphs. In a batch each has a row for each problem."""

    log_p: Tensor  # by pair
    values: Tensor  # V by state or, in a game, by player state


def stack_problems(problems: Sequence[Problem]) -> Problem:
    """Problems of one pattern as a batch, with a row for each."""
    return Problem(*(np.array(parts, dtype=float) for parts in zip(*problems, strict=True)))


def as_rows(*matrices: Rows) -> list[Rows]:
    """Parts of a batch as the kernels take them."""
    if any(np.ndim(matrix) != 2 for matrix in matrices):
        raise ValueError("Each part of a batch is a matrix, with one row or one for each problem.")
    return [np.require(matrix, float, ["C", "W"]) for matrix in matrices]
