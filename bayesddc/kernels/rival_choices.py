"""The rivals' probabilities in a symmetric game, in the terms of ``model.games.rival_choices``.

The packed ``rival_choices`` hold the numbers of slots, actions and players; each state's first
split; by state and slot, the rival's choice and then the size of its kind; and for each split, its
outcome's first pair and its counts.

``room`` holds, by choice and slot, the derivative of q in that rival's log P; then that of each
outcome's probability, in the outcome's first pair; and then a table of powers.
"""

from typing import Any

import numpy as np

from bayesddc.kernels.jit import Floats, Indices, apart, inner


@inner
def room_size(rival_choices: Indices, choices: int, pairs: int) -> int:
    """The length of ``room``."""
    if not len(rival_choices):
        return 0
    slots, players = np.int64(rival_choices[0]), np.int64(rival_choices[2])
    return slots * (choices + pairs + players)  # type: ignore[return-value]


@inner
def _places(rival_choices: Indices, first: Indices) -> tuple[Any, Any, Any, Any]:
    """The numbers of slots and of states, and where the rivals' choices and the splits start."""
    slots, states = np.uint64(rival_choices[0]), np.uint64(len(first) - 1)
    choices = np.uint64(4) + states
    return slots, states, choices, choices + np.uint64(2) * states * slots


@apart
def fill_outcomes(
    rival_choices: Indices,
    first: Indices,
    pair: Indices,
    belief: Floats,
    others: Floats,
    room: Floats,
) -> None:
    """Fill in the probability of each pair's outcome.

    A state's choices start at ``first``, and its pairs at ``pair``.
    """
    slots, states, choices, splits = _places(rival_choices, first)
    n, one = np.uint64(rival_choices[2]), np.uint64(1)
    by_outcome, powers = (
        room[len(belief) * np.int64(slots) :],
        room[len(room) - np.int64(slots * n) :],
    )
    for k in range(len(room)):
        room[k] = 0.0
    for m in range(len(others)):
        others[m] = 0.0
    for s in range(states):
        for slot in range(slots):
            probability = belief[rival_choices[choices + s * slots + slot]]
            size, power = rival_choices[choices + (states + s) * slots + slot], 1.0
            for count in range(size if slot % rival_choices[1] == 0 else 0):
                power *= count + 1
            for count in range(np.uint64(size) + one):
                powers[slot * n + count] = power
                power *= probability / (count + one)
        for split in range(rival_choices[3:][s], rival_choices[4:][s]):
            at, weight = splits + split * (slots + one) + one, 1.0
            for slot in range(slots):
                weight *= powers[slot * n + rival_choices[at + slot]]
            head = rival_choices[at - one]
            others[head] += weight
            for slot in range(slots):
                by_outcome[head * slots + slot] += weight * rival_choices[at + slot]
        actions = np.int64(first[s + one]) - np.int64(first[s])
        for m in range(np.int64(pair[s]), np.int64(pair[s + one]), actions):
            for j in range(1, actions):
                others[m + j] = others[m]


@apart
def fill_derivatives(
    rival_choices: Indices, first: Indices, pair: Indices, worth: Floats, room: Floats
) -> None:
    """Fill in the derivatives of q, from Q by pair."""
    slots = np.int64(rival_choices[0])
    by_outcome = room[np.int64(first[-1]) * slots :]
    for s in range(len(first) - 1):
        low, actions = np.int64(first[s]), np.int64(first[s + 1]) - np.int64(first[s])
        for m in range(np.int64(pair[s]), np.int64(pair[s + 1]), actions):
            for j in range(actions):
                for slot in range(slots):
                    room[(low + j) * slots + slot] += worth[m + j] * by_outcome[m * slots + slot]


@apart
def add_changes(
    rival_choices: Indices, first: Indices, room: Floats, q: Floats, log_p: Floats, back: bool
) -> None:
    """Add to q the effect of a change in the rivals' log P or, going ``back``, the transpose."""
    slots, states, choices, _ = _places(rival_choices, first)
    for s in range(states):
        for p in range(first[s], first[1:][s]):
            for slot in range(slots):
                rival = rival_choices[choices + s * slots + slot]
                if back:
                    log_p[rival] += room[p * slots + slot] * q[p]
                else:
                    q[p] += room[p * slots + slot] * log_p[rival]
