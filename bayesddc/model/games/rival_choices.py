"""What the rivals may do in a symmetric game, and where that leaves their census.

A *slot* is a kind of rival with an action, and a *split* counts the rivals in each slot. Its chance
is a product of multinomials. An *outcome* gathers the splits that the player cannot tell apart: in
an entry game, those with the same number of active rivals. The market has a pair for each outcome
and each of the player's own actions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.special import gammaln

from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.limits import Limit
from bayesddc.model.games.symmetric_states import SymmetricStates
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term
from bayesddc.model.states.laws import Law, check_moves, concatenate_ranges


def _rivals_states(symmetric_states: SymmetricStates, size: int) -> Indices:
    """By state and kind, the state that such a rival sees; or the same, if there is none."""
    shared, own, number = symmetric_states.parts(np.arange(size))
    seen = np.tile(np.arange(size)[:, None], symmetric_states.own.size)
    for kind in range(symmetric_states.own.size):
        here = np.flatnonzero(symmetric_states.sizes[number, kind])
        members = symmetric_states.members[number[here]]
        members[np.arange(len(here)), (members == kind).argmax(axis=1)] = own[here]
        seen[here, kind] = symmetric_states.whole(
            shared[here], kind, symmetric_states.number(members)
        )
    return seen


def _splits(sizes: Indices, open_: Mask) -> tuple[Indices, Indices]:
    """Each split's state and its counts, given by state each kind's size and allowed actions."""
    state, counts = np.arange(len(sizes)), np.empty((len(sizes), 0), np.uint8)
    for kind, action in np.ndindex(open_.shape[1:]):
        left = sizes[state, kind] - counts[:, counts.shape[1] - action :].sum(axis=1, dtype=int)
        may, later = open_[state, kind, action], open_[state, kind, action + 1 :].any(axis=1)
        lengths = np.where(may & later, left + 1, 1)
        Limit.MOVES.check(
            int(lengths.sum()) * open_[0].size,
            "The ways in which the rivals can choose need {} numbers or more",
            "Use fewer players or values, or enumerate = false",
        )
        rows, taken = concatenate_ranges(0 * lengths, lengths)
        taken = np.where((may & ~later)[rows], left[rows], taken)
        state, counts = (
            state[rows],
            np.column_stack([counts[rows], taken.astype(np.min_scalar_type(sizes.max()))]),
        )
    return state, counts


@dataclass(frozen=True, eq=False)
class RivalChoices:
    """The splits, state by state. A *choice* is a state with an allowed action of the player."""

    symmetric_states: SymmetricStates
    allowed: Mask  # by state and action
    choices: Indices  # by state and slot: that rival's choice, or any if there is none
    state: Indices  # of each split
    counts: Indices  # by split and slot
    outcome: Indices  # of each split
    examples: Indices  # a split of each outcome

    @classmethod
    def of(cls, symmetric_states: SymmetricStates, allowed: Mask, by_action: bool) -> Self:
        """Outcomes are ``by_action`` if it does not matter which rivals take an action."""
        seen = _rivals_states(symmetric_states, len(allowed))
        sizes = symmetric_states.sizes[symmetric_states.parts(np.arange(len(allowed)))[2]]
        state, counts = _splits(sizes, allowed[seen])
        examples = outcome = np.arange(len(state))
        if by_action:
            totals = counts.reshape(len(state), -1, allowed.shape[1]).sum(axis=1, dtype=int)
            keys = np.column_stack([state, totals])
            _, examples, outcome = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        choices = np.maximum(allowed.cumsum() - 1, 0).reshape(allowed.shape)[seen]
        return cls(
            symmetric_states,
            allowed,
            choices.reshape(len(seen), -1),
            state,
            counts,
            outcome,
            examples,
        )

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """The outcome and the own action in each of the market's pairs."""
        outcomes, actions = np.nonzero(self.allowed[self.state[self.examples]])
        return outcomes, actions

    @cached_property
    def _slots(self) -> Indices:
        """Each rival's slot in an example of each outcome."""
        counts = self.counts[self.examples]
        slots = np.tile(np.arange(counts.shape[1], dtype=np.int32), len(counts))
        return np.repeat(slots, counts.ravel()).reshape(len(counts), -1)

    def market(self, like: Situations) -> Situations:
        """The market's pairs."""
        states, (outcome, own) = self.state[self.examples], self._pairs
        within = np.arange(len(states)) - np.searchsorted(states, states)
        space = self.symmetric_states.space(int(within.max()) + 1)
        profiles = within[outcome] * len(space.actions) + own
        return replace(like, space=space, states=states[outcome], actions=profiles, player=None)

    def in_full(self) -> tuple[Indices, Indices]:
        """For each of those, a full state and profile in which the first player meets it."""
        (outcome, own), width = self._pairs, self.allowed.shape[1]
        digits = self.symmetric_states.full.action_strides
        profiles = own * digits[0] + (self._slots % width @ digits[1:])[outcome]
        return self.symmetric_states.representatives[self.state[self.examples]][outcome], profiles

    def laws(self, laws: Mapping[str, Law], moving: Indices, market: Situations) -> dict[str, Law]:
        """The first player's laws under their plain names, with the census's own."""
        renamed, onward = {}, market.take(moving)
        for name in self.symmetric_states.base.grids.keys() & {k.partition("[")[0] for k in laws}:
            law = laws[self.symmetric_states.full.copies(name)[0]]
            examples = onward.take(np.unique(law.context, return_index=True)[1])
            renamed[name] = replace(law, name=name, representatives=examples)
        renamed = {
            name: renamed[name] for name in self.symmetric_states.base.grids if name in renamed
        }
        for name in self.symmetric_states.grids:
            context, origin, target, probabilities = self._census_law(renamed, moving)
            examples = onward.take(np.unique(context, return_index=True)[1])
            reads = frozenset({"rivals", "action", *market.space.grids})
            renamed[name] = Law(
                name, False, reads, context, examples, origin, target, Term(probabilities)
            )
        return renamed

    def _census_law(
        self, laws: Mapping[str, Law], moving: Indices
    ) -> tuple[Indices, Indices, Indices, Floats]:
        """Each rival moves by the law of its own choice, and the moves are convolved."""
        outcome, own = (part[moving] for part in self._pairs)
        if not len(moving):
            return moving, moving, moving, np.empty(0)
        contexts = np.transpose([laws[name].context for name in self.symmetric_states.own.grids])
        contexts, inverse = np.unique(contexts, axis=0, return_inverse=True)
        kinds = np.ones((len(contexts), 1))
        for (name, grid), rows in zip(
            self.symmetric_states.own.grids.items(), contexts.T, strict=True
        ):
            law = laws[name]
            table = scipy.sparse.csr_array(
                (law.probabilities.offset, law.target, law.row),
                (len(law.representatives), len(grid)),
            )
            kinds = (kinds[:, :, None] * table[rows].toarray()[:, None]).reshape(len(rows), -1)
        states, by_choice = self.state[self.examples], np.zeros(self.allowed.sum(), int)
        by_choice[(self.allowed.cumsum() - 1).reshape(self.allowed.shape)[states[outcome], own]] = (
            inverse
        )
        used, outcome = np.unique(outcome, return_inverse=True)
        each = np.sort(by_choice[self.choices[states[used, None], self._slots[used]]])
        each, context = np.unique(each, axis=0, return_inverse=True)
        steps = scipy.sparse.csr_array(kinds)
        origin, members, probabilities = np.arange(len(each)), each[:, :0], np.ones(len(each))
        for rival in each.T:
            check_moves(int((lengths := np.diff(steps.indptr)[rival[origin]]).sum()))
            rows, entries = concatenate_ranges(steps.indptr[rival[origin]], lengths)
            members = np.column_stack([members[rows], steps.indices[entries]])
            keys = origin[rows] * self.symmetric_states.count + self.symmetric_states.number(
                members
            )
            keys, first, into = np.unique(keys, return_index=True, return_inverse=True)
            probabilities = np.bincount(into, probabilities[rows] * steps.data[entries])
            origin, members = keys // self.symmetric_states.count, members[first]
        return context[outcome], origin, self.symmetric_states.number(members), probabilities

    @cached_property
    def _sizes(self) -> Indices:
        """By state and slot, the number of rivals of that kind."""
        sizes = self.symmetric_states.sizes[
            self.symmetric_states.parts(np.arange(len(self.allowed)))[2]
        ]
        return np.repeat(sizes, self.allowed.shape[1], axis=1)

    @cached_property
    def packed(self) -> Indices:
        """As ``kernels.rival_choices`` takes it."""
        header = [self.counts.shape[1], self.allowed.shape[1], self.symmetric_states.players]
        starts = np.searchsorted(self.state, np.arange(len(self.allowed) + 1))
        first = np.searchsorted(self._pairs[0], self.outcome)
        parts: list[Any] = [
            header,
            starts,
            self.choices,
            self._sizes,
            np.column_stack([first, self.counts]),
        ]
        return np.concatenate([np.ravel(part) for part in parts], dtype=np.uint32, casting="unsafe")

    @cached_property
    def _multinomial(self) -> tuple[Floats, scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Each split's log coefficient and its counts by choice; and the sum by outcome."""
        ways = gammaln(self._sizes[:, :: self.allowed.shape[1]] + 1).sum(axis=1)[self.state]
        split, slot = np.nonzero(self.counts)
        entries = (1.0 * self.counts[split, slot], (split, self.choices[self.state[split], slot]))
        powers = scipy.sparse.csr_array(entries, (len(ways), self.allowed.sum()))
        total = scipy.sparse.csr_array((np.ones(len(ways)), (self.outcome, np.arange(len(ways)))))
        return ways - gammaln(self.counts + 1.0).sum(axis=1), powers, total

    def outcome_probabilities(self, logs: Floats) -> Floats:
        """The outcome's chance in each pair, from log P. Rows after the first are derivatives."""
        ways, powers, total = self._multinomial
        rows = powers @ logs.T
        probabilities = np.exp(ways + rows[:, 0])
        rows[:, 0] = 1.0
        return (total @ (rows * probabilities[:, None]))[self._pairs[0]].T
