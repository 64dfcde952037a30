"""Histories as paths of the forward filter, whose entries are linear in the model's *logs*.

The logs are, in order: log P by pair; the log of each free law's entries; the log of each type's
weight; for each state, the log of its chance at the start, if the model gives one; and the
``log_odds`` of each kind of start with each type.

A history has a path for each type, whose nodes are the hidden states' joint values. With no hidden
state that path is a single entry, which adds up the whole history.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bayesddc.kernels import filter as forward_filter
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.latent import Latent
from bayesddc.model.states.laws import Law, check_moves, concatenate_ranges

IMPOSSIBLE = -1e30  # finite, so that sums and gradients stay so


class Sums(NamedTuple):
    """Some numbers: ``matrix`` · logs + ``offset``."""

    matrix: scipy.sparse.csr_array
    offset: Floats

    def plus(self, other: "Sums") -> "Sums":
        """Row by row."""
        return Sums(self.matrix + other.matrix, self.offset + other.offset)

    def take(self, rows: Indices) -> "Sums":
        """Some of the rows."""
        return Sums(self.matrix[rows], self.offset[rows])

    def mixed(self, counts: scipy.sparse.csr_array) -> "Sums":
        """A matrix of counts times these."""
        return Sums(counts @ self.matrix, counts @ self.offset)


def joined(parts: list[Sums]) -> Sums:
    """End to end."""
    matrix = scipy.sparse.vstack([part.matrix for part in parts], format="csr")
    return Sums(matrix, np.concatenate([part.offset for part in parts]))


class Tables(NamedTuple):
    """Entries, each in the table ``owner``, of so many ``tables`` that lead to ``width`` nodes."""

    sums: Sums
    owner: Indices
    source: Indices
    target: Indices
    tables: int
    width: int


@dataclass(frozen=True, eq=False)
class Trellis:
    """Paths, type by type within each history. Without a ``plan``, each is one of the ``sums``."""

    sums: Sums
    plan: Indices | None

    @classmethod
    def of(cls, parts: list[Tables], start: Indices, steps: Indices) -> "Trellis":
        """From tables that are numbered part after part."""
        counts = [part.tables for part in parts]
        firsts = np.cumsum([0, *counts])
        owner = np.concatenate([p.owner + k for p, k in zip(parts, firsts, strict=False)])
        order = np.argsort(owner, kind="stable")
        plan = forward_filter.Plan(
            start,
            steps,
            np.searchsorted(owner[order], np.arange(firsts[-1] + 1)),
            np.repeat([part.width for part in parts], counts),
            np.concatenate([part.source for part in parts])[order],
            np.concatenate([part.target for part in parts])[order],
        )
        return cls(joined([part.sums for part in parts]).take(order), forward_filter.pack(plan))

    def forward(self, logs: Floats) -> tuple[Floats, Floats]:
        """Each path's log-likelihood, and the filter's work."""
        entries = self.sums.matrix @ logs + self.sums.offset
        return (
            (entries, entries) if self.plan is None else forward_filter.forward(self.plan, entries)
        )

    def expected(self, work: Floats, weights: Floats) -> Floats:
        """How often each of the logs is expected to count, with a weight for each path."""
        if self.plan is not None:
            none = np.empty((0, 0))
            weights = forward_filter.backward(self.plan, work, weights, none, np.empty(0))[0]
        return self._transposed @ weights

    @cached_property
    def _transposed(self) -> scipy.sparse.csr_array:
        return self.sums.matrix.T.tocsr()

    def slopes(self, work: Floats, paths: int, d_logs: Floats) -> Floats:
        """Each path's derivatives, one a row, from the logs', one a row."""
        slopes = np.ascontiguousarray(self.sums.matrix @ d_logs)
        if self.plan is None:
            return slopes
        return forward_filter.backward(self.plan, work, np.ones(paths), slopes, np.empty(0))[1]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each of a model's logs is, and the sums of them for choices and for moves."""

    model: Primitives
    kinds: int  # of start, if they have odds

    @property
    def latent(self) -> Latent:
        """What the data lack."""
        assert self.model.latent is not None
        return self.model.latent

    @cached_property
    def edges(self) -> Indices:
        """Where the laws, the weights, the starts and the odds begin, and where those end."""
        model, latent = self.model, self.latent
        laws = sum(len(law.probabilities) for law in model.free_laws)
        starts = model.market.space.size * (latent.long_run or latent.start is not None)
        return np.cumsum([len(model.pairs), laws, latent.count, starts, self.kinds * latent.count])

    @cached_property
    def firsts(self) -> dict[str, int]:
        """Where each free law begins."""
        firsts = self.edges[0] + np.cumsum(
            [0, *(len(w.probabilities) for w in self.model.free_laws)]
        )
        return {law.name: int(k) for law, k in zip(self.model.free_laws, firsts, strict=False)}

    def picked(self, places: Indices, offset: Any = 0.0) -> Sums:
        """One of the logs in each row, or none where its place is negative."""
        rows = np.flatnonzero(places >= 0)
        shape = len(places), self.edges[-1]
        matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), shape=shape)
        return Sums(matrix, np.zeros(len(places)) + offset)

    def choices(self, pairs: Indices) -> Sums:
        """All the players' choices in some of the market's pairs. A pair of -1 is impossible."""
        total = self.picked(np.full(len(pairs), -1), IMPOSSIBLE * (pairs < 0))
        for own in self.model.chosen[pairs].T:
            total = total.plus(self.picked(np.where(pairs < 0, -1, own)))
        return total

    def entries(self, law: Law, entries: Indices) -> Sums:
        """Some entries of a law, and nothing for one of -1."""
        if not law.probabilities.constant:
            return self.picked(np.where(entries < 0, -1, self.firsts[law.name] + entries))
        return self.picked(
            0 * entries - 1, np.log(np.append(law.probabilities.offset, 1.0)[entries])
        )

    def moves(self, pairs: Indices, laws: list[Law]) -> tuple[Indices, Indices, Sums]:
        """Every joint move of some laws: its row in ``pairs``, its part of a state, and its log."""
        market = self.model.market
        rows = np.flatnonzero(np.isin(pairs, market.moving))
        reached, taken = np.zeros(len(rows), np.int64), list[Indices]()
        for law in laws:
            contexts = market.contexts(law)[pairs[rows]]
            count = np.diff(law.row)[contexts]
            check_moves(int(count.sum()))
            old, entries = concatenate_ranges(law.row[contexts], count)
            rows, taken = rows[old], [*(earlier[old] for earlier in taken), entries]
            reached = reached[old] + law.target[entries] * market.space.strides[law.name]
        total = self.picked(np.full(len(rows), -1))
        for law, entries in zip(laws, taken, strict=True):
            total = total.plus(self.entries(law, entries))
        return rows, reached, total
