"""Local identification, from the rank of the reduced form's Jacobian.

A quantity is identified when its gradient is orthogonal to every flat direction. A rank can drop
by accident at one point, so the Jacobian is taken at several, and those of highest rank decide.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.linalg

from bayesddc.analysis.quantities import Quantities, of_parameters
from bayesddc.analysis.reduced_form import ReducedForm, decompose
from bayesddc.display.result import Displayed
from bayesddc.errors import counted, listing
from bayesddc.estimation.criterion import Criterion
from bayesddc.kernels.jit import Floats, Mask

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
            return [(point, decompose(at[1] * units)) for point, at in found if at is not None]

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
        verdicts = np.ones(len(quantities), bool)
        for x, (_, sizes, _, flat) in (
            zip(self.points, self.parts, strict=True) if self.flat else ()
        ):
            gradients = quantities.at(self.form.admissible, x)[1] * self.units
            # The flat directions are known only to the rounding over the least singular value.
            blur = 1e-8 + 1e-14 * sizes.max(initial=0) / sizes.min(initial=np.inf)
            noise = np.where(quantities.linear, 0, 1e-13)
            along = np.linalg.norm(gradients @ flat, axis=1)
            verdicts &= along <= blur * np.linalg.norm(gradients, axis=1) + noise
        return verdicts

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
    def weak(self) -> list[dict[str, float]]:
        """Directions that move the reduced form, but barely. Only their main entries are given."""
        _, sizes, right, _ = self.parts[0]
        rows = right[sizes < WEAK * sizes.max(initial=0)]
        return [self.directions(np.where(np.abs(row) > 0.01, row, 0)[:, None])[0] for row in rows]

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
        names = dict.fromkeys(name for direction in self.weak for name in direction)
        weak = (
            f"Only weakly identified: a combination of {listing(names, 20)}. It moves the observed "
            "probabilities over a thousand times less than other changes do, so what is learnt "
            "about it may rest on the functional form, or on the edges of a grid."
        )
        return [weak] if names else []


def geometry_of(criterion: Criterion, x: Floats) -> Geometry:
    """The geometry of a panel's reduced form around x."""
    return Geometry.near(ReducedForm.of(criterion.solver, criterion.counts), x)


def in_words(direction: Mapping[str, float]) -> str:
    """The words 'a +1, b -0.5'."""
    return listing((f"{name} {change:+.3g}" for name, change in direction.items()), 10)


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Displayed):
    """What a panel can tell apart, near the estimate. ``identify`` makes one.

    Attributes
    ----------
    rank, flat_directions
        How many directions in the free parameters move the reduced form, and how many do not.
    flat, weak
        The flat directions and the nearly flat ones, each as a change in some parameters.
    identified
        A verdict for each parameter, and for each expression that was asked about.
    counterfactuals
        A verdict for each of the model's counterfactuals.
    unseen
        The states that the data never show, as a frame.
    """

    rank: int
    flat_directions: int
    flat: tuple[dict[str, float], ...]
    weak: tuple[dict[str, float], ...]
    identified: dict[str, bool]
    counterfactuals: dict[str, bool]
    unseen: pd.DataFrame
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The verdicts."""
        verdicts = self.identified | {
            f"counterfactual {k}": v for k, v in self.counterfactuals.items()
        }
        return pd.Series(verdicts, name="identified", dtype=bool).rename_axis("quantity").to_frame()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc identify --json`` prints."""
        return vars(self) | {"unseen": self.unseen.to_dict("records")}

    def _heading(self) -> list[str]:
        states = (
            ", ".join(f"{k} = {v}" for k, v in row.items())
            for row in self.unseen[:4].to_dict("records")
        )
        shown = (
            ": " + "; ".join(states) + "; ..." * (len(self.unseen) > 4) if len(self.unseen) else ""
        )
        return [
            f"Rank {self.rank}, with {counted(self.flat_directions, 'flat direction')}",
            *(f"Flat: {in_words(direction)}" for direction in self.flat[:10]),
            *(f"Weak: {in_words(direction)}" for direction in self.weak[:10]),
            f"{counted(len(self.unseen), 'unseen state')}{shown}",
        ]


def identification(
    geometry: Geometry,
    expressions: Sequence[str],
    counterfactuals: Mapping[str, Quantities],
    notes: Sequence[str],
) -> Identification:
    """The verdicts."""
    model = geometry.form.solver.primitives
    verdicts = geometry.identified(of_parameters(model.parameters, expressions)).tolist()
    return Identification(
        rank=geometry.rank,
        flat_directions=geometry.flat,
        flat=tuple(geometry.directions(geometry.parts[0][3])),
        weak=tuple(geometry.weak),
        identified=dict(zip([*model.parameters.names, *expressions], verdicts, strict=True)),
        counterfactuals={
            name: bool(geometry.identified(q).all()) for name, q in counterfactuals.items()
        },
        unseen=model.space.frame(np.flatnonzero(~geometry.form.seen)),
        warnings=(*notes, *geometry.weak_warnings()),
    )
