"""Warnings of types that come out empty, that coincide, or whose choices are certain."""

import itertools
from dataclasses import dataclass

import numpy as np

from bayesddc.errors import listing
from bayesddc.inference.relabel import by_type
from bayesddc.inference.search.newton import Derivatives, newton_ascent
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.model.parameters.polytope import Polytope

_LEAST_SHARE, _FEWEST_UNITS = 0.01, 3.0


@dataclass(frozen=True, eq=False)
class _Tied:
    """The criterion at x + basis · z."""

    criterion: LatentCriterion
    x: Floats
    basis: Floats

    def value(self, x: Floats) -> float:
        return self.criterion.value(self.x + self.basis @ x)

    def derivatives(self, x: Floats, exact: bool) -> Derivatives:
        gradient, curvature, weights = self.criterion.derivatives(self.x + self.basis @ x, False)
        return Derivatives(
            gradient @ self.basis, self.basis.T @ curvature @ self.basis, weights @ self.basis
        )


def _coincide(criterion: LatentCriterion, x: Floats, pair: list[int], sizes: Floats) -> bool:
    """Whether two types fit about as well with the same parameters, and then behave alike."""
    model, admissible = criterion.counts.model, criterion.admissible
    assert model.latent is not None
    places = by_type(model)[pair]
    places = places[:, ~np.isin(places[0], list(model.latent.weights.reads))]
    if not np.isin(places, admissible.kept).all():  # a Dirichlet law for each type
        return False
    first, second = np.searchsorted(admissible.kept, places)
    tied, basis = x.copy(), np.eye(len(x))
    tied[first] = tied[second] = sizes[pair] @ x[[first, second]] / sizes[pair].sum()
    basis[second, first] = 1.0
    objective = _Tied(criterion, tied, basis := np.delete(basis, second, axis=1))
    faces = admissible.polytope.mapped(tied, basis)
    inside = faces.rows.any(axis=1) & (faces.bounds > 0)
    room = Polytope(faces.rows[inside], faces.bounds[inside])
    top = newton_ascent(objective, np.zeros(basis.shape[1]), room, 15, near=True)
    # Akaike's criterion, counting the share too, with a margin for a search over many splits.
    if not criterion.value(x) - top.value < len(first) + 2:
        return False
    paths, counts = criterion.at(admissible.theta(tied + basis @ top.x)).paths, criterion.counts
    gaps = np.diff((paths[: len(counts.start)] - paths[len(counts.start) :][counts.start])[:, pair])
    return bool(criterion.weights[: len(gaps)] @ np.minimum(gaps[:, 0] ** 2, 1e6) < 2)


def type_warnings(criterion: LatentCriterion, x: Floats) -> list[str]:
    """What to know of the types at a maximum."""
    counts, notes = criterion.counts, []
    if (types := counts.model.types) == 1:
        return []
    found, size = criterion.at(criterion.admissible.theta(x)), len(counts.start)
    sizes = criterion.weights[:size] @ found.shares[:size]
    least = min(
        max(_LEAST_SHARE * sizes.sum() / max(types / 4, 1), _FEWEST_UNITS), sizes.mean() / 4
    )
    if len(empty := np.flatnonzero(sizes < least)) and counts.layout.latent.reads:
        notes.append(
            f"Type {listing(map(str, empty))} comes out all but empty, with "
            f"{sizes[empty].sum():.2g} of the {sizes.sum():,.0f} units. Its parameters rest on the "
            "prior, or on a few odd histories. Try fewer types: count_types compares them."
        )
    with np.errstate(all="ignore"):
        # On a fixed grid all coincide at once, and the first pair shows it.
        pairs = itertools.combinations(np.flatnonzero(sizes >= least).tolist(), 2)
        tried = pairs if by_type(counts.model).size else itertools.islice(pairs, 1)
        alike = [pair for pair in tried if _coincide(criterion, x, list(pair), sizes)]
    for one, other in alike[:3]:
        notes.append(
            f"Types {one} and {other} coincide: these data fit about as well if the two are the "
            "same. Their shares, and which unit is which, then mean little. Try fewer types: "
            "count_types compares them."
        )
    return notes
