"""The procedure of Sasaki, Takahashi, Xin and Hu (appendix A.10): slice sampling from exp(-Q/ϰ).

    Q = Σ ‖share · (ĝ - g)‖² + Σ ‖share · (p̂ - p)‖² + ‖p - Ψ(ϑ(g, p), p)‖² + ‖restrictions broken‖²

The sums run over observed rows and states, each weighted by its share of the data. Here ĝ and p̂
are the estimate's reduced form, so Q is zero on the identified set and nowhere else. The variable
is one vector: the contrasts of p in every state, then the parameters that do not follow from them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import ArrayStep

from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.analysis.sets.surface import SetPoint
from bayesddc.errors import InputError
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import INTERPRETED, Tensor
from bayesddc.ops.inversion import FixedPointGap, InvertChoices, Probabilities
from bayesddc.solvers.inversion import Inversion

KAPPA = 1e-5
_CHAINS = 20


@dataclass(frozen=True, eq=False)
class SliceCriterion:
    """Q for an estimated set."""

    estimated: EstimatedSet
    kappa: float

    @cached_property
    def inversion(self) -> Inversion:
        """The closed form for the payoffs."""
        surface = self.estimated.surface
        return Inversion.at(self.estimated.criterion.solver, surface.centre, surface.units)

    def point(self, x: Floats) -> Floats:
        """The variable's value for a model solved at x."""
        return np.concatenate([self.inversion.contrasts(x), x[self.inversion.given]])

    def coordinates(self, point: Floats) -> Floats:
        """The parameters that a value of the variable implies."""
        split = len(point) - len(self.inversion.given)
        return self.inversion.invert(point[:split], point[split:])

    def graph(self, point: Tensor) -> Tensor:
        """Q."""
        found, inversion = self.estimated, self.inversion
        model, counts = found.model, found.criterion.counts
        split = point.type.shape[0] - len(inversion.given)
        contrasts, given = (
            pt.dvector().type.filter_variable(part) for part in (point[:split], point[split:])
        )
        x = InvertChoices(inversion)(contrasts, given)
        theta = model.admissible.origin + pt.dot(model.admissible.basis, x)
        fitted = np.exp(found.criterion.log_cells(found.theta, found.criterion.solve(found.theta)))
        parts = [
            Probabilities(inversion)(contrasts),
            *(law.probabilities.tensor(theta) for law in model.free_laws),
        ]
        edges = np.cumsum([counts.pairs, *(len(law.probabilities) for law in model.free_laws)])[:-1]
        exposures, own = (
            np.split(cells, edges) for cells in (counts.exposure(counts.cells), counts.cells)
        )
        shares = np.concatenate(
            [e / max(n.sum(), 1e-300) for e, n in zip(exposures, own, strict=True)]
        )
        polytope = model.admissible.polytope
        slacks = [
            polytope.bounds - pt.dot(polytope.rows, x),
            *(r.slack.tensor(theta) for r in model.admissible.nonlinear),
        ]
        residuals = [
            shares * (np.nan_to_num(fitted) - pt.concatenate(parts)),
            FixedPointGap(inversion)(contrasts, x),
            *(pt.minimum(slack, 0) for slack in slacks),
        ]
        return (pt.concatenate(residuals) ** 2).sum()

    def pymc_model(self) -> pm.Model:
        """The pseudo-density exp(-Q/ϰ)."""
        start = self.point(self.estimated.surface.centre)
        with pm.Model(model=None) as model:
            value = self.graph(pm.Flat("point", shape=len(start)))
            pm.Potential("criterion", pt.switch(pt.isnan(value), -np.inf, -value / self.kappa))
        return model


class SetSlice(ArrayStep):
    """Slice sampling along the set, where coordinate-wise proposals would almost never land.

    Each step takes one slice along a curve of the set, carrying the point's distance from the set
    with it, and one in a random direction. A quarter of the curves lie on the set itself and stop
    at the restrictions, so that draws reach its very edge. The curves depend on the point, so the
    draws cover the level set of Q without being weighted exactly as exp(-Q/ϰ).
    """

    name = "set_slice"

    def __init__(
        self,
        vars: list[Any],
        criterion: SliceCriterion,
        *,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.criterion = criterion
        super().__init__(
            [model.rvs_to_values[v] for v in vars], [model.compile_logp(mode=INTERPRETED)], rng=rng
        )

    def astep(self, current: RaveledVars, *functions: Any) -> tuple[RaveledVars, list[Any]]:
        """One step."""
        surface, point = replace(self.criterion.estimated.surface, tolerance=1e-5), current.data

        def density(at: Floats | None) -> float:
            with np.errstate(all="ignore"):
                return (
                    -np.inf
                    if at is None
                    else float(functions[0](RaveledVars(at, current.point_map_info)))
                )

        foot = surface.project(self.criterion.coordinates(point), restricted=False)
        if foot is not None and foot.flat.shape[1]:
            offset, direction = (
                point - self.criterion.point(foot.x),
                self.rng.normal(size=foot.flat.shape[1]),
            )
            direction = surface.units * (foot.flat @ direction) / np.linalg.norm(direction)

            stops = self.rng.random() < 0.25

            def along(t: float) -> Floats | None:
                if stops:
                    x = surface.within(foot.x + t * direction)
                    place = surface.project(x, surface.form.admissible.linearised(x).bounds < 1e-9)
                else:
                    place = surface.project(foot.x + t * direction, restricted=False)
                return (
                    None if place is None else self.criterion.point(place.x) + offset * (not stops)
                )

            # Now and then the bracket is wide enough to reach an edge, or to cross a gap.
            wide = stops or self.rng.random() < 0.2
            point = self._slice(point, along, density, 10 ** (self.rng.uniform(-1, 0) + 1.3 * wide))
        axis = self.rng.normal(size=len(point)) / np.sqrt(len(point))
        start = point
        point = self._slice(
            point, lambda t: start + t * axis, density, 30 * np.sqrt(self.criterion.kappa)
        )
        return RaveledVars(point, current.point_map_info), []

    def _slice(
        self,
        point: Floats,
        path: Callable[[float], Floats | None],
        density: Callable[[Any], float],
        width: float,
    ) -> Floats:
        """Neal's shrinkage, from a bracket placed at random around the point."""
        level = density(point) - self.rng.exponential()
        high = width * self.rng.random()
        low = high - width
        while high - low > 1e-6 * width:
            t = self.rng.uniform(low, high)
            if density(trial := path(t)) > level and trial is not None:
                return trial
            low, high = (t, high) if t < 0 else (low, t)
        return point


@dataclass(frozen=True, eq=False)
class Slices:
    """Draws of x as they came, which fill a level set of Q, and polished onto the set."""

    rough: Floats
    polished: list[SetPoint]


def explore(found: EstimatedSet, draws: int, kappa: float, seed: int) -> Slices:
    """Run a chain from each of several points of the set, and polish every draw."""
    if found.model.measurements:
        raise InputError(
            "Slice sampling's criterion has no place for measurements. Use 'optimize'."
        )
    criterion, random = SliceCriterion(found, kappa), np.random.default_rng(seed)
    model = criterion.pymc_model()
    step, rough = SetSlice([model["point"]], criterion, model=model, rng=random), []
    for start in (starts := found.points[:_CHAINS]):
        point = {"point": criterion.point(start.x)}
        for _ in range(-(-draws // len(starts))):
            point, _ = step.step(point)
            rough.append(criterion.coordinates(point["point"]))
    return Slices(np.array(rough), list(filter(None, map(found.surface.project, rough))))
