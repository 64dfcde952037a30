"""Local identification, from the rank of the reduced form's Jacobian.

A quantity is identified when its gradient is orthogonal to every flat direction. A rank can drop
by accident at one point, so the Jacobian is taken at several, and those of highest rank decide.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from bayesddc.analysis.identification.combinations import combinations, to_fix
from bayesddc.analysis.identification.quantities import Quantities, of_parameters
from bayesddc.analysis.identification.reduced_form import ReducedForm, directions_of, form_of
from bayesddc.errors import ConvergenceError, counted, listing
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.criterion import Criterion

WEAK = 1e-3  # a singular value, as a share of the largest
_POINTS = 4


@dataclass(frozen=True, eq=False)
class Geometry:
    """The flat directions at each point of highest rank, in coordinates divided by ``units``."""

    form: ReducedForm
    units: Floats
    points: list[Floats]
    parts: list[tuple[Floats, Floats, Floats, Floats]]

    @classmethod
    def near(cls, form: ReducedForm, x: Floats) -> Self:
        """Take the rank at x and around it, and the directions at far points of that rank too."""
        admissible, random = form.admissible, np.random.default_rng(0)
        units = form.units(x)
        steps = (
            0.05
            * np.minimum(units, admissible.spread + np.abs(x))
            * random.normal(size=(_POINTS, len(x)))
        )

        def look(points: Iterable[Floats]) -> list[tuple[Floats, Any]]:
            found = [(point, form.at(point)) for point in points]
            return [(point, directions_of(at[1], units)) for point, at in found if at is not None]

        parts = look([x, *map(admissible.inside, x + steps)])
        rank = max(len(part[1]) for _, part in parts)
        # On a plateau, as where a law has become certain, the flat directions are unusual.
        parts += look(admissible.probes[:_POINTS] if rank < len(x) else [])
        points, best = zip(*((p, part) for p, part in parts if len(part[1]) == rank), strict=True)
        return cls(form, units, list(points), list(best))

    @property
    def rank(self) -> int:
        """The number of directions that move the reduced form."""
        return len(self.parts[0][1])

    @property
    def flat(self) -> int:
        """The number that do not."""
        return len(self.units) - self.rank

    def identified(self, quantities: Quantities) -> Mask:
        """Whether each quantity is constant along the flat directions."""
        verdicts, looked = np.ones(len(quantities), bool), not self.flat
        for x, (_, sizes, _, flat) in (
            zip(self.points, self.parts, strict=True) if self.flat else ()
        ):
            try:
                gradients, looked = quantities.at(self.form.admissible, x)[1] * self.units, True
            except ConvergenceError:
                if not self.form.solver.primitives.is_game:
                    raise
                continue  # from this point a counterfactual's branch folds
            # The flat directions are known only to the rounding over the least singular value.
            blur = 1e-8 + 1e-14 * sizes.max(initial=0) / sizes.min(initial=np.inf)
            noise = np.where(quantities.linear, 0, 1e-13)
            along = np.linalg.norm(gradients @ flat, axis=1)
            verdicts &= along <= blur * np.linalg.norm(gradients, axis=1) + noise
        return verdicts & looked

    @cached_property
    def unidentified(self) -> tuple[str, ...]:
        """The entries of θ that move along a flat direction."""
        parameters = self.form.admissible.parameters
        return tuple(
            np.array(parameters.names)[~self.identified(of_parameters(parameters))].tolist()
        )

    def directions(self, columns: Floats) -> list[dict[str, float]]:
        """A sparse basis for some directions, as changes in θ of which the largest is one."""
        admissible, found = self.form.admissible, []
        if columns.shape[1] > 1:
            leading = np.sort(
                scipy.linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
            )
            columns = columns @ np.linalg.inv(columns[leading])
        for column in columns.T:
            change = admissible.basis @ (
                self.units * np.where(np.abs(column) > 1e-7 * np.abs(column).max(), column, 0)
            )
            change /= change[np.argmax(np.abs(change))]
            found.append(
                {n: float(c) for n, c in zip(admissible.parameters.names, change, strict=True) if c}
            )
        return found

    @cached_property
    def loose(self) -> Indices:
        """The coordinates that move along a flat direction."""
        admissible = self.form.admissible
        return np.flatnonzero(
            np.isin(admissible.parameters.names, self.unidentified)[admissible.kept]
        )

    def combinations(self) -> list[dict[str, float]]:
        """A sparse basis for the linear combinations of the others that are identified."""
        if not len(self.loose):
            return []
        # Along a curve the flat directions turn, and a linear combination must resist them all.
        every = np.hstack([part[3][self.loose] for part in self.parts])
        axes, sizes, _ = np.linalg.svd(every, full_matrices=False)
        names, found = (
            np.array(self.form.admissible.parameters.names)[self.form.admissible.kept],
            [],
        )
        for weights in combinations(axes[:, sizes > 1e-6]):
            weights, members = weights / self.units[self.loose], np.flatnonzero(weights)
            sizes = (np.abs(weights) / np.abs(weights).max()).round(6)
            members = members[np.argsort(-sizes[members], kind="stable")]
            weights /= weights[members[0]]
            found.append({str(names[self.loose[k]]): float(weights[k]) for k in members})
        return sorted(found, key=lambda c: (len(c) > 2, list(names).index(next(iter(c)))))

    def to_fix(self) -> tuple[str, ...]:
        """Some parameters whose values, if known, would identify all the others."""
        admissible = self.form.admissible
        if not self.flat:
            return ()
        entries = admissible.kept[self.loose]
        vectors = [np.flatnonzero(np.isin(entries, places)) for _, places in admissible.parameters]
        rows = to_fix(self.parts[0][3][self.loose], vectors[::-1])
        return tuple(admissible.parameters.names[k] for k in entries[rows])

    @cached_property
    def weak(self) -> list[dict[str, float]]:
        """Directions that move the reduced form, but barely. Only their main entries are given."""
        _, sizes, right, _ = self.parts[0]
        rows = right[sizes < WEAK * sizes.max(initial=0)]
        return [self.directions(np.where(np.abs(row) > 0.01, row, 0)[:, None])[0] for row in rows]

    @property
    def weakest(self) -> list[str]:
        """The parameters that make up most of those directions."""
        _, sizes, right, _ = self.parts[0]
        rows = np.abs(right[sizes < WEAK * sizes.max(initial=0)])
        main = np.flatnonzero((rows > 0.2 * rows.max(axis=1, keepdims=True, initial=0)).any(axis=0))
        admissible = self.form.admissible
        return [admissible.parameters.names[k] for k in admissible.kept[main]]

    def posterior_warnings(self) -> list[str]:
        """What the reader of a posterior must know."""
        if not self.unidentified:
            return self.weak_warnings()
        flat = (
            f"Not identified by these data: {listing(self.unidentified, 20)}. With "
            f"{counted(self.flat, 'flat direction')}, the prior alone places them within their "
            "bounds. Use bounds for what the data say."
        )
        return [flat, *self.weak_warnings()]

    def weak_warnings(self) -> list[str]:
        """A warning if any direction is weak."""
        names = self.weakest
        what = "a combination of " if len(names) > 1 else ""
        weak = (
            f"Only weakly identified: {what}{listing(names, 20)}. It moves the observed "
            "probabilities over a thousand times less than other changes do, so what is learnt "
            "about it may rest on the functional form, or on the edges of a grid. However narrow "
            "its interval, see whether it survives another form or a wider grid."
        )
        return [weak] if names else []


def geometry_of(criterion: Criterion, x: Floats) -> Geometry:
    """The geometry of a panel's reduced form around x."""
    return Geometry.near(form_of(criterion.solver, criterion.counts), x)
