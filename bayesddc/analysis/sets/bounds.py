"""Sharp bounds with their credible regions, as a result."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.analysis.identification import quantities as q
from bayesddc.analysis.sets import regions
from bayesddc.analysis.sets.adequacy import Adequacy
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.analysis.sets.extremes import Extremes
from bayesddc.analysis.sets.profile import profile
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, counted, suggestion, warn
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.expression import parse
from bayesddc.model.language.term import Term, assemble
from bayesddc.model.parameters.admissible import read_restriction

_SIDES = ("lower", "upper")


def _pairs(names: Sequence[str], ends: Floats) -> dict[str, tuple[float, float]]:
    return {name: (low, high) for name, (low, high) in zip(names, ends.tolist(), strict=True)}


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Displayed):
    """The identified set, and a credible region for the whole of it. ``bounds`` makes one.

    An unbounded side is infinite.

    Attributes
    ----------
    prob
        The region's probability.
    failed_draws
        How many bootstrap draws are left out because a search failed.
    """

    _estimated: EstimatedSet
    _names: tuple[str, ...]
    _extremes: Extremes
    _estimates: Floats  # of each bootstrap draw
    _draws: Floats
    _test: Adequacy
    _rough: Floats | None  # unpolished draws of the slice sampler
    prob: float
    seed: int
    warnings: tuple[str, ...]

    @property
    def set(self) -> dict[str, tuple[float, float]]:
        """The sharp bounds on each parameter and expression."""
        return _pairs(self._names, self._extremes.ends)

    @cached_property
    def _region(self) -> Floats:
        return regions.shortest_covers(self._draws, self.prob)

    @property
    def region(self) -> dict[str, tuple[float, float]]:
        """The shortest intervals that hold ``prob`` of the drawn sets. Empty without draws."""
        return _pairs(self._names, self._region) if len(self._draws) else {}

    @property
    def failed_draws(self) -> int:
        """How many bootstrap draws are left out."""
        return len(self._estimates) - len(self._draws)

    @property
    def test(self) -> dict[str, Any]:
        """The test against free probabilities, and the restrictions that the data oppose."""
        return dict(vars(self._test))

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws of each bound as ArviZ data: ``lower`` and ``upper``, by quantity."""
        self._need_draws()
        variables = {
            side: (("chain", "draw", "quantity"), self._draws[None, ..., k].copy())
            for k, side in enumerate(_SIDES)
        }
        labels = {"chain": [0], "draw": np.arange(len(self._draws)), "quantity": list(self._names)}
        return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, labels)})

    def to_frame(self) -> pd.DataFrame:
        """The set and, with draws, the region and the posterior mean of each bound."""
        parts = {"set": self._extremes.ends}
        if len(self._draws):
            parts |= {"region": self._region, "mean": self._draws.mean(axis=0)}
        columns = {
            f"{kind}_{side}": ends[:, k]
            for kind, ends in parts.items()
            for k, side in enumerate(_SIDES)
        }
        index = pd.Index(self._names, name="quantity")
        return pd.DataFrame({"identified": self._extremes.identified, **columns}, index)

    def attained(self) -> pd.DataFrame:
        """For each finite bound, the parameters that attain it and the inequalities that bind."""
        admissible, rows = self._estimated.model.admissible, {}
        for (k, side), at in np.ndenumerate(self._extremes.at):
            if at >= 0:
                place = self._extremes.places[at]
                binding = "; ".join(admissible.sources(place.binding))
                rows[self._names[k], _SIDES[side]] = [*admissible.theta(place.x), binding]
        index = pd.MultiIndex.from_tuples(list(rows), names=["quantity", "side"])
        return pd.DataFrame(list(rows.values()), index, [*admissible.parameters.names, "(binding)"])

    def points(self, polished: bool = True) -> pd.DataFrame:
        """Parameter vectors spread over the set, to show its shape.

        After slice sampling, ``polished=False`` gives the draws as they came: a level set of Q.
        """
        if not polished and self._rough is None:
            raise InputError("Unpolished points come from slice sampling. Use method='slice'.")
        admissible = self._estimated.model.admissible
        x = self._cloud if polished or self._rough is None else self._rough
        return pd.DataFrame(
            admissible.origin + x @ admissible.basis.T, columns=list(admissible.parameters.names)
        )

    @cached_property
    def _cloud(self) -> Floats:
        places, surface = list(self._extremes.places), self._estimated.surface
        if self._rough is None:
            near = [place for place in places if surface.distance(place.x) < 100]
            reach, random = (
                max(surface.distance(place.x) for place in near) / 2,
                np.random.default_rng(0),
            )
            for place in near[:: -(-len(near) // 10)]:
                places += surface.random_walk(place, 40, random, reach)
        return np.array([place.x for place in places if surface.distance(place.x) < 1e4])

    def _need_draws(self) -> None:
        if not len(self._draws):
            raise InputError("That needs bootstrap draws, and there are none. Ask for some.")

    def _bound(self, quantities: q.Quantities, names: Sequence[str]) -> tuple[Floats, Floats]:
        found = self._estimated.extremes(quantities, names)
        draws, notes = successes(self._estimated.follow(found, quantities, self._estimates))
        warn(note for note in notes if note not in self.warnings)
        return found.ends, draws

    def probability(self, claim: str) -> tuple[float, float]:
        """The posterior probability that a claim holds on all of the set, and on some of it.

        Whatever the prior within the set, the claim's probability lies between the two.
        """
        self._need_draws()
        tree = parse(claim).tree
        if not (isinstance(tree, ast.Compare) and len(tree.ops) == 1):
            raise InputError(f"'{claim}': a claim is one inequality, such as 'profit[3] > 5'.")
        slack = read_restriction(claim, self._estimated.model.parameters, frozenset()).slack
        if len(slack) != 1:
            raise InputError(f"'{claim}' makes {len(slack)} claims. Name one entry of each vector.")
        ends = self._bound(q.of_term(slack), [claim])[1][:, 0]
        # A bound that sits on a restriction is zero only to the search's tolerance.
        rounding = 1e-5 * np.linalg.norm(
            q.of_term(slack).at(self._estimated.model.admissible, self._estimated.surface.centre)[1]
            * self._estimated.surface.units
        )
        holds = ends > rounding if isinstance(tree.ops[0], ast.Gt | ast.Lt) else ends >= -rounding
        return float(holds[:, 0].mean()), float(holds[:, 1].mean())

    def joint_region(self, first: str, second: str) -> pd.DataFrame:
        """The corners of a convex polygon that holds a pair's whole set with chance ``prob``."""
        self._need_draws()
        admissible = self._estimated.model.admissible
        terms = [q.expression(text, admissible.parameters) for text in (first, second)]
        shifts = self._estimates[np.isfinite(self._estimates).all(axis=1)] - self._estimated.middle
        spread = self._cloud[np.arange(len(shifts)) % len(self._cloud)]
        cloud = [[term.value(admissible.theta(x))[0] for term in terms] for x in spread + shifts]
        directions = regions.compass(np.nan_to_num(cloud))
        rows = np.arange(len(directions))
        sums: Term = assemble(
            [(rows, t.take(0 * rows).scaled(directions[:, k])) for k, t in enumerate(terms)],
            len(rows),
        )
        ends, draws = self._bound(q.of_term(sums), [f"{first} and {second}"] * len(rows))
        if np.isinf(ends).any() or np.isinf(draws).any():
            raise InputError(
                f"The set of {first} and {second} is unbounded, so no polygon holds it."
            )
        return pd.DataFrame(
            regions.polygon_cover(directions, draws, self.prob), columns=[first, second]
        )

    def unseen(self) -> pd.DataFrame:
        """Bounds on the choice probabilities in states that the data never show."""
        model = self._estimated.model
        pairs = np.flatnonzero(~self._estimated.geometry.form.seen[model.pairs.states])
        table = model.space.frame(model.pairs.states[pairs])
        table["action" + "_" * ("action" in table)] = np.array(model.space.actions)[
            model.actions[pairs]
        ]
        names = [f"the probability {model.pairs.describe(pair)}" for pair in pairs.tolist()]
        ends, draws = (
            self._bound(q.of_choices(model, pairs), names)
            if len(pairs)
            else (np.empty((0, 2)), self._draws[:, :0])
        )
        table[["set_lower", "set_upper"]] = ends
        if len(draws):
            table[["region_lower", "region_upper"]] = regions.shortest_covers(draws, self.prob)
        return table

    def profile(self, name: str) -> pd.DataFrame:
        """A parameter's profile log-likelihood, over its set and a little beyond its region."""
        found, names = self._estimated, self._estimated.model.parameters.names
        if name not in names:
            raise InputError(f"Unknown parameter '{name}'. {suggestion(name, names)}")
        k, row = names.index(name), found.model.admissible.basis[names.index(name)]
        size = 3 * np.abs(row) @ found.surface.units
        ends = (
            self._region[k]
            if len(self._draws)
            else self._extremes.ends[k] + [-size / 30, size / 30]
        )
        low, high = np.where(np.isfinite(ends), ends, found.theta[k] + np.array([-size, size]))
        margin = max(0.2 * (high - low), 1e-6 * size)
        return pd.DataFrame(
            profile(found, k, low - margin, high + margin), columns=[name, "log_likelihood"]
        )

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc bounds --json`` prints."""
        attained: dict[str, dict[str, Any]] = {name: dict.fromkeys(_SIDES) for name in self._names}
        for (name, side), row in self.attained().to_dict("index").items():
            attained[name][side] = {"binding": row.pop("(binding)"), "parameters": row}
        drawn = (
            {"region": self.region, "mean_bounds": _pairs(self._names, self._draws.mean(axis=0))}
            if len(self._draws)
            else {}
        )
        sliced = {}
        if self._rough is not None:
            rough = self.points(polished=False)
            sliced["level_set"] = _pairs(rough.columns, rough.agg(["min", "max"]).to_numpy().T)
        rest = {
            "test": self.test,
            "failed_draws": self.failed_draws,
            "seed": self.seed,
            "warnings": self.warnings,
        }
        return {"set": self.set, **drawn, "attained": attained, **sliced, **rest}

    def plot(self, fit: Any = None, extrapolation: Any = None) -> Any:
        """Each parameter's set and region, beside a posterior and an extrapolation if given."""
        from bayesddc.display.set_plots import side_by_side

        others = {
            "posterior": fit and fit.summary(self.prob),
            "extrapolation": extrapolation and extrapolation.to_frame(),
        }
        return side_by_side(
            self.to_frame(), {k: v for k, v in others.items() if v is not None}, self.prob
        )

    def plot_pair(self, first: str, second: str, extrapolation: Any = None) -> Any:
        """The set of two parameters, with their joint region where there is one."""
        from bayesddc.display.set_plots import pair

        points = self.points()
        for name in {first, second} - set(points):
            raise InputError(f"Unknown parameter '{name}'. {suggestion(name, points)}")
        bounded = len(self._draws) and np.isfinite([self.region[first], self.region[second]]).all()
        star = extrapolation and [extrapolation.estimates[name] for name in (first, second)]
        return pair(
            points[[first, second]],
            self.joint_region(first, second) if bounded else None,
            star,
            self.prob,
        )

    def plot_profile(self, *names: str) -> Any:
        """Profile likelihoods, with each set shaded. By default, of every parameter."""
        from bayesddc.display.set_plots import profiles

        return profiles(
            [self.profile(name) for name in names or self._estimated.model.parameters.names],
            self.set,
        )

    def _table(self) -> pd.DataFrame:
        table = self.to_frame().drop(columns=["mean_lower", "mean_upper"], errors="ignore")
        # A bound at a restriction of zero is zero only to rounding.
        units = np.abs(self._estimated.model.admissible.basis) @ self._estimated.surface.units
        rounding = 1e-8 * np.pad(units, (0, len(table) - len(units)))
        for name in table.columns[1:]:
            table[name] = table[name].mask(table[name].abs() < rounding, 0.0)
        return table

    def _heading(self) -> list[str]:
        drawn = (
            f", and its {self.prob:.0%} credible region from {counted(len(self._draws), 'draw')}"
        )
        flat = counted(self._estimated.geometry.flat, "flat direction")
        return [f"The identified set ({flat}){drawn if len(self._draws) else ''}", str(self._test)]
