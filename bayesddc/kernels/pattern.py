"""What never changes in a decision problem, packed into one array of integers.

A *pair* is a state with an action that is allowed there. Pairs are numbered state by state:
those of state s are ``first[s]`` to ``first[s + 1]``. The moves of pair p are ``row[p]`` to
``row[p + 1]``, and move m leads to ``target[m]``; two moves may share a target. A pair that
ends the problem has no moves. With a finite horizon every move leads to a higher number, and
targets from ``states`` up are terminal states.

One array crosses into compiled code faster than a dozen, and lets an Op take the pattern as an
ordinary input.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesddc.kernels.jit import Indices, kernel

SPARSE, DENSE, BACKWARD = 0, 1, 2
_SCALARS = 7  # the fields of a pattern that come before its arrays
_HEADER = _SCALARS + 2


class Pattern(NamedTuple):
    """The unpacked pattern. The last four fields describe the sparse LU factors (see ``lu``)."""

    states: int
    pairs: int
    terminals: int
    method: int
    shocks: int  # the family's code in ``shocks``
    relative: bool  # whether values are kept relative to the first state's
    discounted: bool  # whether the transitions carry the discounting: see ``bellman``
    first: Indices
    row: Indices
    target: Indices
    order: Indices
    start: Indices
    diagonal: Indices
    column: Indices


class Problem(NamedTuple):
    """The numbers of one problem of a pattern, as arrays or tensors; or a gradient in those.

    In a batch each has a first axis, with a row for each problem or one row that all share.
    """

    payoffs: Any  # by pair or, in a game, by the market's pair and then by player
    transitions: Any  # by move, or as the factored solver holds them; discounted if the pattern is
    discount: Any  # one, or one for each player; exactly 1 if the transitions are discounted
    scale: Any  # by state or, in a game, by player state
    terminal: Any  # by terminal state, player after player


def pack(pattern: Pattern) -> Indices:
    """The array that the kernels take. Unsigned indices spare them a test for negative ones."""
    fields: list[Any] = list(pattern)
    header = [*fields[:_SCALARS], len(pattern.target), len(pattern.order)]
    return np.concatenate([header, *fields[_SCALARS:]], dtype=np.uint32, casting="unsafe")


@kernel
def unpack(packed: Indices) -> Pattern:
    """Views of a packed pattern."""
    states, pairs, ordered = np.int64(packed[0]), np.int64(packed[1]), np.int64(packed[8])
    row = _HEADER + states + 1
    target = row + pairs + 1
    order = target + np.int64(packed[7])
    start = order + ordered
    diagonal = start + ordered + 1
    column = diagonal + ordered
    return Pattern(
        states,  # type: ignore[arg-type]
        pairs,  # type: ignore[arg-type]
        np.int64(packed[2]),  # type: ignore[arg-type]
        np.int64(packed[3]),  # type: ignore[arg-type]
        np.int64(packed[4]),  # type: ignore[arg-type]
        packed[5] == 1,
        packed[6] == 1,
        packed[_HEADER:row],
        packed[row:target],
        packed[target:order],
        packed[order:start],
        packed[start:diagonal],
        packed[diagonal:column],
        packed[column:],
    )
