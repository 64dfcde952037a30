"""The first step: which brand, given the size. It is a static logit, with the inclusive values.

A *case* is a type in a situation. The payoffs u are by case and product, and the inclusive values ω
by case and size. Both are flattened.
"""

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


def summing_matrix(
    rows: Indices, places: Indices, shape: tuple[int, int], weights: object = 1.0
) -> scipy.sparse.csr_array:
    """The matrix that adds each of some places of a vector, times a weight, into its row.

    The rows, places and weights are broadcast together.
    """
    rows, places, entries = np.broadcast_arrays(rows, places, np.asarray(weights, float))
    return scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), places.ravel())), shape=shape)


def sparse_derivatives(term: Term, theta: Floats) -> scipy.sparse.csr_array:
    """A term's derivatives, a column for each entry of θ. Fixed effects would not fit densely."""
    linear = term.slope
    if linear is None:
        linear = scipy.sparse.csr_array((len(term), len(theta)))
    if not term.nonlinear:
        return scipy.sparse.csr_array(linear)
    derivatives = linear.tolil()
    for k in term.nonlinear.reads:
        step = np.zeros(len(theta))
        step[k] = 1e-6 * (1 + abs(theta[k]))
        difference = term.value(theta + step) - term.value(theta - step)
        derivatives[:, [k]] = difference[:, None] / (2 * step[k])
    return scipy.sparse.csr_array(derivatives)


@dataclass(frozen=True, eq=False)
class Brands:
    """The choice among brands of one size, and the mixture over types."""

    purchases: Purchases

    @cached_property
    def cases(self) -> Indices:
        """The case of each type in each row."""
        purchases = self.purchases
        return np.arange(purchases.type_count)[:, None] * len(purchases.group) + purchases.situation

    @cached_property
    def case_count(self) -> int:
        """The number of cases."""
        return self.purchases.type_count * len(self.purchases.group)

    @cached_property
    def nests(self) -> Indices:
        """For each entry of u, its entry of ω."""
        sizes = self.purchases.sizes
        return (np.arange(self.case_count)[:, None] * (sizes.max() + 1) + sizes).ravel()

    @cached_property
    def _first_in_nest(self) -> Indices:
        """For each entry of ω, the entry of u for its first brand."""
        return np.unique(self.nests, return_index=True)[1]

    def inclusive_values(self, u: Tensor) -> Tensor:
        """ω, as a graph. It is worked out from each size's first brand, which cannot overflow."""
        nests = self.nests
        first = u[self._first_in_nest]
        total = summing_matrix(nests, np.arange(len(nests)), (nests.max() + 1, len(nests)))
        return first + pt.log(row_product(total, pt.exp(u - first[nests])))

    def purchase_counts(self, places: Indices, size: int) -> scipy.sparse.csr_array:
        """For each type and household, how many purchases fall at each of ``size`` places.

        ``places`` gives the place of each type in each row.
        """
        purchases = self.purchases
        bought = purchases.product >= 0
        households = len(purchases.households)
        owners = np.arange(purchases.type_count)[:, None] * households + purchases.household
        shape = (purchases.type_count * households, size)
        return summing_matrix(owners[:, bought], places[:, bought], shape)

    def total_payoffs(self, u: Tensor) -> Tensor:
        """The sum of u over a household's purchases, by type and household."""
        places = self.cases * len(self.purchases.brands) + self.purchases.product
        return row_product(self.purchase_counts(places, len(self.nests)), u)

    def log_likelihood(self, u: Tensor) -> Tensor:
        """The log-probability of the brands bought, given their sizes, by type and household."""
        places = self.cases * (len(self.purchases.units) - 1) + self.purchases.size - 1
        counts = self.purchase_counts(places, self.nests.max() + 1)
        return self.total_payoffs(u) - row_product(counts, self.inclusive_values(u))

    @cached_property
    def weights(self) -> list[Term]:
        """Each type's share of the households, as a function of θ."""
        types = range(self.purchases.type_count)
        return [self.purchases.term(f"types.weights[{k}]", 1, {}) for k in types]

    def weights_at(self, theta: Floats) -> Floats:
        """Each type's share of the households at θ."""
        return np.array([weight.value(theta)[0] for weight in self.weights])

    def mixture(self, log_likelihoods: Tensor, theta: Tensor) -> Tensor:
        """Each household's log-likelihood, from those by type and household."""
        types, households = self.purchases.type_count, len(self.purchases.households)
        by_type = np.arange(types * households).reshape(types, households)
        weighted = (
            log_likelihoods[places] + pt.log(weight.tensor(theta)[0])
            for places, weight in zip(by_type, self.weights, strict=True)
        )
        return functools.reduce(pt.logaddexp, weighted)

    def unidentified(self, theta: Floats, among: list[int]) -> list[int]:
        """The entries of θ, among some, that the choice of a brand given its size cannot tell."""
        derivatives = sparse_derivatives(self.purchases.payoffs, theta)[:, among]
        scale = np.maximum(np.sqrt((derivatives**2).sum(axis=0)), 1e-300)
        within = derivatives - derivatives[self._first_in_nest[self.nests]]
        sizes, directions = np.linalg.eigh((within.T @ within).toarray() / np.outer(scale, scale))
        involved = np.linalg.norm(directions[:, sizes < 1e-11], axis=1) > 1e-3
        return [among[k] for k in np.flatnonzero(involved)]
