"""Histories as paths of the forward filter, whose entries are linear in the evidence's *logs*.

The logs are, in order: log P by pair; the log of each free law's transitions; the log of each
type's weight; for each state, the log of its probability at the start, if the model gives one; the
``log_odds`` of each kind of start with each type; and any row evidence.

A history has a path for each type, whose nodes are the hidden states' joint values. With no hidden
state that path is a single entry, which adds up the whole history.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.evidence.blocks import Blocks, Evidence, Shown
from bayesddc.likelihood.evidence.choices import Choices
from bayesddc.likelihood.evidence.transitions import Probabilities
from bayesddc.model.language.term import Tensor
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.latent import Latent
from bayesddc.model.states.laws import Law, check_moves, concatenate_ranges
from bayesddc.ops.latent import ForwardFilter, row_product

IMPOSSIBLE = -1e30  # finite, so that sums and gradients stay so


class Sums(NamedTuple):
    """Numbers that are linear in the logs: ``matrix`` · logs + ``offset``."""

    matrix: scipy.sparse.csr_array
    offset: Floats

    def plus(self, other: "Sums") -> "Sums":
        """These numbers plus as many others."""
        return Sums(self.matrix + other.matrix, self.offset + other.offset)

    def take(self, rows: Indices) -> "Sums":
        """Some of the numbers."""
        return Sums(self.matrix[rows], self.offset[rows])

    def premultiplied(self, counts: scipy.sparse.csr_array) -> "Sums":
        """A matrix of counts times these numbers."""
        return Sums(counts @ self.matrix, counts @ self.offset)


def joined(parts: list[Sums]) -> Sums:
    """Several lists of sums, end to end."""
    matrix = scipy.sparse.vstack([part.matrix for part in parts], format="csr")
    return Sums(matrix, np.concatenate([part.offset for part in parts]))


class Tables(NamedTuple):
    """Some of the filter's tables, each of which leads from one step's nodes to the next's.

    Each of the ``sums`` is the log of an entry of the table ``owner``, from the node ``source`` to
    the node ``target``. There are ``number`` tables, and each leads to ``width`` nodes.
    """

    sums: Sums
    owner: Indices
    source: Indices
    target: Indices
    number: int
    width: int

    @classmethod
    def single(cls, sums: Sums) -> "Tables":
        """A table for each of some sums, with that one entry."""
        owner = np.arange(len(sums.offset))
        node = np.zeros_like(owner)
        return cls(sums, owner, node, node, len(owner), 1)


@dataclass(frozen=True, eq=False)
class Trellis:
    """Paths, type by type within each history. Without a ``plan``, each is one of the ``sums``."""

    sums: Sums
    plan: Indices | None

    @classmethod
    def of(cls, parts: list[Tables], start: Indices, steps: Indices) -> "Trellis":
        """Paths whose ``steps`` name tables, which are numbered part after part.

        ``start`` gives where each path begins among the steps.
        """
        numbers = [part.number for part in parts]
        firsts = np.cumsum([0, *numbers])
        owner = np.concatenate([p.owner + k for p, k in zip(parts, firsts, strict=False)])
        order = np.argsort(owner, kind="stable")
        plan = forward_filter.Plan(
            start,
            steps,
            np.searchsorted(owner[order], np.arange(firsts[-1] + 1)),
            np.repeat([part.width for part in parts], numbers),
            np.concatenate([part.source for part in parts])[order],
            np.concatenate([part.target for part in parts])[order],
        )
        return cls(joined([part.sums for part in parts]).take(order), forward_filter.pack(plan))

    def forward(self, logs: Floats) -> tuple[Floats, Floats]:
        """Each path's log-likelihood, and the filter's work array."""
        entries = self.sums.matrix @ logs + self.sums.offset
        if self.plan is None:
            return entries, entries
        return forward_filter.forward(self.plan, entries)

    def graph(self, logs: Tensor) -> Tensor:
        """Each path's log-likelihood, as a graph."""
        entries = row_product(self.sums.matrix, logs)
        if self.sums.offset.any():
            entries = entries + self.sums.offset
        if self.plan is None:
            return entries
        return ForwardFilter()(self.plan, entries)[0]

    def jacobian(self, work: Floats, paths: int, d_logs: Floats) -> Floats:
        """Each path's derivatives, one a row, from those of the logs, one a row."""
        d_entries = np.ascontiguousarray(self.sums.matrix @ d_logs)
        if self.plan is None:
            return d_entries
        return forward_filter.backward(self.plan, work, np.ones(paths), d_entries, np.empty(0))[1]

    def expected(self, work: Floats, weights: Floats) -> Floats:
        """How often each of the logs is expected to count, with a weight for each path."""
        if self.plan is not None:
            none = np.empty((0, 0))
            weights = forward_filter.backward(self.plan, work, weights, none, np.empty(0))[0]
        return self._transposed @ weights

    @cached_property
    def _transposed(self) -> scipy.sparse.csr_array:
        return self.sums.matrix.T.tocsr()


class JointMoves(NamedTuple):
    """Moves of some laws together: the row that each leaves, its part of a state, and its log."""

    rows: Indices
    reached: Indices
    sums: Sums


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of evidence of a model with types or hidden states, and sums of their logs."""

    model: Primitives
    latent: Latent
    choices: Choices
    laws: Mapping[str, Probabilities]  # those with free parameters
    weights: Probabilities  # of the types
    first_states: Evidence | None
    odds: Evidence | None
    shown: Sequence[Shown]

    @cached_property
    def evidence(self) -> Blocks:
        """All the blocks, in the order of the logs."""
        optional = [block for block in (self.first_states, self.odds) if block is not None]
        by_row = [shown.block for shown in self.shown]
        return Blocks((self.choices, *self.laws.values(), self.weights, *optional, *by_row))

    def constant(self, offset: Floats) -> Sums:
        """Numbers that read none of the logs."""
        return Sums(scipy.sparse.csr_array((len(offset), len(self.evidence))), offset.astype(float))

    def picked(self, block: Evidence, entries: Indices) -> Sums:
        """One entry of a block in each row, or zero where the entry is negative."""
        rows = np.flatnonzero(entries >= 0)
        places = rows, self.evidence.span(block).start + entries[rows]
        shape = len(entries), len(self.evidence)
        matrix = scipy.sparse.csr_array((np.ones(len(rows)), places), shape=shape)
        return Sums(matrix, np.zeros(len(entries)))

    def chosen(self, pairs: Indices) -> Sums:
        """All the players' choices in some of the market's pairs. A pair of -1 is impossible."""
        total = self.constant(np.where(pairs < 0, IMPOSSIBLE, 0.0))
        for own_pairs in self.model.chosen[pairs].T:
            total = total.plus(self.picked(self.choices, np.where(pairs < 0, -1, own_pairs)))
        return total

    def row_evidence(self, rows: Indices) -> Sums:
        """What some rows of the panel hold besides their choices, by type and hidden value."""
        candidates = self.latent.states[0].size
        wanted = (rows[:, None] * candidates + np.arange(candidates)).ravel()
        total = self.constant(np.zeros(len(wanted)))
        for shown in self.shown:
            entries = self.picked(shown.block, np.arange(len(shown.block)))
            total = total.plus(entries.premultiplied(shown.counts[wanted]))
        return total

    def transitions(self, law: Law, entries: Indices) -> Sums:
        """The logs of some entries of a law, and zero for an entry of -1."""
        if law.probabilities.constant:
            return self.constant(np.log(np.append(law.probabilities.offset, 1.0)[entries]))
        return self.picked(self.laws[law.name], entries)

    def moves(self, pairs: Indices, laws: list[Law]) -> JointMoves:
        """Every joint move of some laws from some of the market's pairs."""
        market = self.model.market
        rows = np.flatnonzero(np.isin(pairs, market.moving))
        reached = np.zeros(len(rows), np.int64)
        taken: list[Indices] = []
        for law in laws:
            contexts = market.contexts(law)[pairs[rows]]
            lengths = np.diff(law.row)[contexts]
            check_moves(int(lengths.sum()))
            parent, entries = concatenate_ranges(law.row[contexts], lengths)
            rows = rows[parent]
            taken = [*(earlier[parent] for earlier in taken), entries]
            reached = reached[parent] + law.target[entries] * market.space.strides[law.name]
        total = self.constant(np.zeros(len(rows)))
        for law, entries in zip(laws, taken, strict=True):
            total = total.plus(self.transitions(law, entries))
        return JointMoves(rows, reached, total)
