"""The procedure of Sasaki, Takahashi, Xin and Hu (appendix A.10): slice sampling from exp(-Q/ϰ).

    Q = Σ ‖share · (ĝ - g)‖² + Σ ‖share · (p̂ - p)‖² + ‖p - Ψ(ϑ(g, p), p)‖² + ‖restrictions broken‖²

The sums run over observed rows and states, each weighted by its share of the data. Here ĝ and p̂
are the estimate's reduced form, so Q is zero on the identified set and nowhere else. The sampler's
variable, a *point*, is one vector: the contrasts of p in every state, and then the parameters that
do not follow from them.
"""

import math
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
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import INTERPRETED, Tensor
from bayesddc.ops.inversion import FixedPointGap, InvertChoices, Probabilities
from bayesddc.solvers.inversion import Inversion

type _LogDensity = Callable[[Floats], float]

KAPPA = 1e-5
_CHAINS = 20


@dataclass(frozen=True, eq=False)
class SliceCriterion:
    """The criterion Q of an estimated set, with the ϰ that makes a density of it."""

    estimated: EstimatedSet
    kappa: float

    @cached_property
    def inversion(self) -> Inversion:
        """The closed form for the payoffs, given the choice probabilities."""
        surface = self.estimated.surface
        return Inversion.at(self.estimated.criterion.solver, surface.centre, surface.units)

    def point(self, x: Floats) -> Floats:
        """The sampler's point for the model solved at the coordinates x."""
        return np.concatenate([self.inversion.contrasts(x), x[self.inversion.given]])

    def coordinates(self, point: Floats) -> Floats:
        """The coordinates x that one of the sampler's points implies."""
        split = len(point) - len(self.inversion.given)
        return self.inversion.invert(point[:split], point[split:])

    def _cell_weights(self) -> Floats:
        """Each cell's weight in Q: its state's share of the choices, or its row's of the moves."""
        counts = self.estimated.criterion.pooling
        sizes = [counts.pairs, *(len(law.probabilities) for law in self.estimated.model.free_laws)]
        edges = np.cumsum(sizes)[:-1]
        exposures = np.split(counts.exposure(counts.cell_counts), edges)
        totals = [max(cells.sum(), 1e-300) for cells in np.split(counts.cell_counts, edges)]
        return np.concatenate([part / total for part, total in zip(exposures, totals, strict=True)])

    def graph(self, point: Tensor) -> Tensor:
        """Q at a symbolic point."""
        estimated = self.estimated
        admissible = estimated.model.admissible
        split = point.type.shape[0] - len(self.inversion.given)
        contrasts = pt.dvector().type.filter_variable(point[:split])
        others = pt.dvector().type.filter_variable(point[split:])
        x = InvertChoices(self.inversion)(contrasts, others)
        theta = admissible.origin + pt.dot(admissible.basis, x)

        solved = estimated.criterion.solve(estimated.theta)
        fitted = np.exp(estimated.criterion.log_cells(estimated.theta, solved))
        probabilities = [
            Probabilities(self.inversion)(contrasts),
            *(law.probabilities.tensor(theta) for law in estimated.model.free_laws),
        ]
        slacks = [
            admissible.polytope.bounds - pt.dot(admissible.polytope.rows, x),
            *(restriction.slack.tensor(theta) for restriction in admissible.nonlinear),
        ]
        residuals = [
            self._cell_weights() * (np.nan_to_num(fitted) - pt.concatenate(probabilities)),
            FixedPointGap(self.inversion)(contrasts, x),
            *(pt.minimum(slack, 0) for slack in slacks),
        ]
        return (pt.concatenate(residuals) ** 2).sum()

    def pymc_model(self) -> pm.Model:
        """The pseudo-density exp(-Q/ϰ), as a model with the one variable ``point``."""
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
        """Take one slice along the set, and one in a random direction."""
        (logp,) = functions

        def log_density(point: Floats) -> float:
            with np.errstate(all="ignore"):
                return float(logp(RaveledVars(point, current.point_map_info)))

        start = self._along_set(current.data, log_density)
        direction = self.rng.normal(size=len(start)) / np.sqrt(len(start))
        width = 30 * np.sqrt(self.criterion.kappa)
        point = self._slice(start, lambda t: start + t * direction, log_density, width)
        return RaveledVars(point, current.point_map_info), []

    def _along_set(self, point: Floats, log_density: _LogDensity) -> Floats:
        """A slice along a random curve of the set, from the point's projection onto the set."""
        criterion = self.criterion
        surface = replace(criterion.estimated.surface, tolerance=1e-5)
        origin = surface.project(criterion.coordinates(point), restricted=False)
        if origin is None or not origin.flat.shape[1]:
            return point
        offset = point - criterion.point(origin.x)
        z = self.rng.normal(size=origin.flat.shape[1])
        direction = surface.units * (origin.flat @ z) / np.linalg.norm(z)

        def on_set(t: float) -> Floats | None:
            x = surface.within(origin.x + t * direction)
            end = surface.project(x, surface.form.admissible.linearised(x).bounds < 1e-9)
            return None if end is None else criterion.point(end.x)

        def beside_set(t: float) -> Floats | None:
            end = surface.project(origin.x + t * direction, restricted=False)
            return None if end is None else criterion.point(end.x) + offset

        stays_on_set = self.rng.random() < 0.25
        # Now and then the bracket is wide enough to reach an edge, or to cross a gap.
        wide = stays_on_set or self.rng.random() < 0.2
        width = 10 ** (self.rng.uniform(-1, 0) + (1.3 if wide else 0.0))
        return self._slice(point, on_set if stays_on_set else beside_set, log_density, width)

    def _slice(
        self,
        point: Floats,
        path: Callable[[float], Floats | None],
        log_density: _LogDensity,
        width: float,
    ) -> Floats:
        """Neal's shrinkage along a path through the point, from a bracket placed at random."""
        level = log_density(point) - self.rng.exponential()
        high = width * self.rng.random()
        low = high - width
        while high - low > 1e-6 * width:
            t = self.rng.uniform(low, high)
            trial = path(t)
            if trial is not None and log_density(trial) > level:
                return trial
            if t < 0:
                low = t
            else:
                high = t
        return point


@dataclass(frozen=True, eq=False)
class Slices:
    """The slice sampler's draws."""

    unpolished: Floats  # x in each draw as it came; they fill a level set of Q
    polished: list[SetPoint]  # the draws projected onto the set, where that succeeded


def explore(estimated: EstimatedSet, draws: int, kappa: float, seed: int) -> Slices:
    """Run a chain from each of several points of the set, and polish every draw."""
    criterion = SliceCriterion(estimated, kappa)
    model = criterion.pymc_model()
    sampler = SetSlice([model["point"]], criterion, model=model, rng=np.random.default_rng(seed))
    starts = estimated.points[:_CHAINS]
    unpolished = []
    for start in starts:
        state = {"point": criterion.point(start.x)}
        for _ in range(math.ceil(draws / len(starts))):
            state, _ = sampler.step(state)
            unpolished.append(criterion.coordinates(state["point"]))
    projections = map(estimated.surface.project, unpolished)
    return Slices(np.array(unpolished), [point for point in projections if point is not None])
