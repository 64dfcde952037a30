"""The first step: which brand, given the size. It is a static logit, with the inclusive values."""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import scipy.sparse

from bayesddc.demand.storable.purchases import Purchases
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Tensor, Term
from bayesddc.ops.latent import row_product


def adding(
    into: Indices, places: Indices, shape: tuple[int, int], weights: object = 1.0
) -> scipy.sparse.csr_array:
    """The matrix that adds each of some places of a vector into a row."""
    into, places, numbers = np.broadcast_arrays(into, places, np.asarray(weights, float))
    return scipy.sparse.csr_array((numbers.ravel(), (into.ravel(), places.ravel())), shape=shape)


def sparse_slopes(term: Term, theta: Floats) -> scipy.sparse.csr_array:
    """A term's derivatives, a column for each entry of θ. Fixed effects would not fit densely."""
    linear = (
        term.slope if term.slope is not None else scipy.sparse.csr_array((len(term), len(theta)))
    )
    slopes = linear.tolil() if term.nonlinear else linear
    for k in term.nonlinear.reads if term.nonlinear else ():
        step = 1e-6 * (1 + abs(theta[k])) * (np.arange(len(theta)) == k)
        slopes[:, [k]] = (term.value(theta + step) - term.value(theta - step))[:, None] / (
            2 * step[k]
        )
    return scipy.sparse.csr_array(slopes)


@dataclass(frozen=True, eq=False)
class Brands:
    """u is by *case* and product, and ω by case and size. A case is a type in a situation."""

    purchases: Purchases

    @cached_property
    def cases(self) -> Indices:
        """By type and row."""
        purchases = self.purchases
        return np.arange(purchases.types)[:, None] * len(purchases.group) + purchases.situation

    @cached_property
    def count(self) -> int:
        """Of cases."""
        return self.purchases.types * len(self.purchases.group)

    @cached_property
    def nests(self) -> Indices:
        """For each entry of u, its entry of ω."""
        sizes = self.purchases.sizes
        return (np.arange(self.count)[:, None] * (sizes.max() + 1) + sizes).ravel()

    def inclusive(self, u: Tensor) -> Tensor:
        """ω, as a graph. It is worked out from each size's first brand, which cannot overflow."""
        nests, first = self.nests, u[np.unique(self.nests, return_index=True)[1]]
        total = adding(nests, np.arange(len(nests)), (nests.max() + 1, len(nests)))
        return first + pt.log(row_product(total, pt.exp(u - first[nests])))

    def counts(self, places: Indices, size: int) -> scipy.sparse.csr_array:
        """For each type and household, how often a purchase is at each of some places."""
        purchases, bought = self.purchases, self.purchases.product >= 0
        households = len(purchases.households)
        into = np.arange(purchases.types)[:, None] * households + purchases.household
        return adding(into[:, bought], places[:, bought], (purchases.types * households, size))

    def bought(self, u: Tensor) -> Tensor:
        """The sum of u over each type's and household's purchases."""
        places = self.cases * len(self.purchases.brands) + self.purchases.product
        return row_product(self.counts(places, len(self.nests)), u)

    def given_size(self, u: Tensor) -> Tensor:
        """The log-probability of the brands, by type and household."""
        places = self.cases * (len(self.purchases.units) - 1) + self.purchases.size - 1
        return self.bought(u) - row_product(
            self.counts(places, self.nests.max() + 1), self.inclusive(u)
        )

    @cached_property
    def weights(self) -> list[Term]:
        """Each type's share."""
        purchases = self.purchases
        keys = (f"types.weights[{k}]" for k in range(purchases.types))
        return [
            purchases.model._term(key, purchases.admissible.parameters, 1, np.array) for key in keys
        ]

    def mixed(self, logs: Tensor, theta: Tensor) -> Tensor:
        """Each household's log-likelihood, from those by type and household."""
        if (types := self.purchases.types) == 1:
            return logs
        places = np.arange(types * len(self.purchases.households)).reshape(types, -1)
        each = (
            logs[own] + pt.log(w.tensor(theta)[0])
            for own, w in zip(places, self.weights, strict=True)
        )
        return functools.reduce(pt.logaddexp, each)

    def unseen(self, theta: Floats, among: list[int]) -> list[int]:
        """Those of some entries of θ that the choice among brands cannot tell apart."""
        slopes = sparse_slopes(self.purchases.payoffs, theta)[:, among]
        scale = np.maximum(np.sqrt((slopes**2).sum(axis=0)), 1e-300)
        within = slopes - slopes[np.unique(self.nests, return_index=True)[1][self.nests]]
        sizes, directions = np.linalg.eigh((within.T @ within).toarray() / np.outer(scale, scale))
        return [
            among[k]
            for k in np.flatnonzero(np.linalg.norm(directions[:, sizes < 1e-11], axis=1) > 1e-3)
        ]
