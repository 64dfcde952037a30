"""What never changes in a decision problem, packed into one array of integers.

A *pair* is a state with an action that is allowed there. Pairs are numbered state by state:
those of state s are ``first[s]`` to ``first[s + 1]``. The moves of pair p are ``row[p]`` to
``row[p + 1]``, and move m leads to ``target[m]``; two moves may share a target. A pair that
ends the problem has no moves. With a finite horizon every move leads to a higher number, and
targets from ``states`` up are terminal states.

One array crosses into compiled code faster than a dozen, and lets an Op take the pattern as an
ordinary input.
"""

from typing import NamedTuple

import numpy as np

from bayesddc.kernels.jit import Indices, kernel

SPARSE, DENSE, BACKWARD = 0, 1, 2
_HEADER = 9


class Pattern(NamedTuple):
    """The unpacked pattern. The last four fields describe the sparse LU factors (see ``lu``)."""

    states: int
    pairs: int
    terminals: int
    method: int
    probit: bool
    relative: bool
    discounted: bool  # whether the moves hold a part of the discount factor, and so do not sum to 1
    first: Indices
    row: Indices
    target: Indices
    order: Indices
    start: Indices
    diagonal: Indices
    column: Indices


def pack(pattern: Pattern) -> Indices:
    """The array that the kernels take. Unsigned indices spare them a test for negative ones."""
    header = [*pattern[:7], len(pattern.target), len(pattern.order)]
    return np.concatenate([header, *pattern[7:]], dtype=np.uint32, casting="unsafe")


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
        packed[4] == 1,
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
