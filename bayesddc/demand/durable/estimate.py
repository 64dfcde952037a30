"""The GMM quasi-posterior of a durable good (Chernozhukov and Hong, 2003).

With moments g = Z'ξ(θ) of covariance S, its log-likelihood is -g'S⁻¹g / 2. S is held at the mode.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.stats

from bayesddc.data.table import Table
from bayesddc.demand.blocks import Block
from bayesddc.demand.durable.instruments import Instruments, read_instruments
from bayesddc.demand.durable.markets import Markets, read_markets
from bayesddc.demand.problem import Problem, Sampled
from bayesddc.demand.result import Result, checked
from bayesddc.errors import ConvergenceError, DataError, counted
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Settings
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import Tensor
from bayesddc.ops.shares import ShareInversion

_ERRORS = {
    "equal": "of equal variance",
    "robust": "of unequal variance",
    "clustered": "in clusters",
}


@dataclass(frozen=True, eq=False)
class DurableProblem(Problem):
    """The setup has the inversion's ``start``, the ``mode``, and a ``root`` of S⁻¹."""

    data: Markets
    instruments: Instruments

    @classmethod
    def of(cls, model: Any, table: Table, method: str) -> Self:
        """Read and check the data."""
        markets, sheet = read_markets(model, table)
        instruments = read_instruments(markets, sheet)
        lines = [
            f"{counted(len(markets.time), 'share')} from {table.source}, in "
            f"{counted(len(markets.first) - 1, 'period')} of "
            f"{counted(len(markets.edges) - 1, 'market')}",
            f"{counted(instruments.basis.shape[1], 'instrument')}, of which {instruments.included} "
            "are characteristics",
        ]
        return cls(model, markets, sheet.panel(lines), markets.admissible, method, {}, instruments)

    @property
    def words(self) -> str:
        """What kind of posterior it has, and from what."""
        shares = counted(self.panel.observations, "share")
        return f"GMM quasi-posterior from {shares}, with errors {_ERRORS[self.model._keys.errors]}"

    def observe(self, theta: Tensor) -> None:
        """An inversion that does not converge has no probability."""
        markets, weights = self.data, self.setup["root"] @ self.instruments.basis.T
        numbers = markets.numbers.tensor(theta)
        xi, work = ShareInversion()(markets.plan, numbers, markets.known, self.setup["start"])
        pm.Potential(
            "moments", pt.switch(work[0] > 0, -np.inf, -pt.sum(pt.dot(weights, xi) ** 2) / 2)
        )

    def _weighed(self, theta: Floats, errors: str) -> Self:
        xi, start = self.data.invert(theta, self.setup.get("start"))
        if not xi.std() > 1e-7:
            raise DataError("The model gives these shares exactly, so there is no ξ to weigh.")
        root = np.linalg.inv(np.linalg.cholesky(self.instruments.covariance(xi, errors)))
        return self.set_up(start=start, root=root, mode=theta)

    def _first(self) -> Self:
        """At the first start where the shares can be inverted."""
        *earlier, last = (self.admissible.theta(x) for x in self.admissible.probes[:12])
        for theta in earlier:
            try:
                return self._weighed(theta, "equal")
            except ConvergenceError:
                continue
        return self._weighed(last, "equal")

    def at_mode(self, compiler: Compiler) -> tuple[Self, Block]:
        """Two-stage least squares, until its variance settles, and then any efficient step."""
        admissible, errors, problem = self.admissible, self.model._keys.errors, self._first()
        own = np.arange(len(admissible.kept))
        for errors_next in ("equal", "equal", errors, None):
            density = compiler(problem.pymc_model(), admissible)
            block = Block(density, admissible, problem.setup["mode"][admissible.kept], own)
            if errors_next is None:
                break
            problem = problem._weighed(block.climbed().theta, errors_next)
        block = block.climbed(np.vstack([block.x, admissible.probes[:6]]), 3)
        return problem.set_up(mode=block.theta), block

    def estimate(self, settings: Settings, extend: bool, compiler: Compiler) -> Sampled:
        """NUTS on the quasi-posterior."""
        problem, block = self.at_mode(compiler)
        run = block.sample(settings, extend)
        notes = [*block.missed(run.points), *problem._notes(block)]
        return problem.sampled(run, run.points, notes, problem.moments)

    def moments(self, theta: Floats) -> Floats:
        """In units of their standard deviations."""
        xi = self.data.invert(theta, self.setup["start"])[0]
        return self.setup["root"] @ (xi @ self.instruments.basis)

    def _notes(self, block: Block) -> list[str]:
        markets, theta, notes = self.data, self.setup["mode"], []
        xi, start = markets.invert(theta, self.setup["start"])
        if (strength := self.instruments.strength(markets.columns["prices"])) < 10:
            notes.append(
                f"The instruments are weak: their F statistic for the price is {strength:.1f}, "
                "where 10 is the usual least. The posterior leans towards least squares, and is "
                "too narrow."
            )
        try:
            finer = replace(markets, points=3 * markets.points // 2).invert(theta)[0]
            error = float(np.std(finer - xi) / xi.std())
        except ConvergenceError:
            error = np.inf
        if error > 0.03:
            notes.append(
                f"With half as many 'points' again, ξ moves by {error:.0%} of its spread, so the "
                "value of waiting is not found accurately. Raise 'points'."
            )
        numbers = markets.numbers.value(theta)
        slope = max(
            np.abs(state.law[:, 2]).max() for _, state, _ in markets.solved(numbers, start, xi)
        )
        if numbers[-1] > 0 and slope > 1 and slope * numbers[-1] > 0.99:
            notes.append(
                f"The inclusive value's fitted law is explosive, with a slope of {slope:.3f}. At "
                "this discount factor waiting has no finite value, and the results rest on where "
                "the solver's range ends. Lower the discount factor, or use a longer sample."
            )
        if self.model._keys.errors == "equal" and (wider := self._sandwich(block, xi)) > 1.3:
            notes.append(
                f"The variance of ξ is far from equal: robust intervals would be up to {wider:.1f} "
                "times as wide. Set errors = 'robust'."
            )
        return notes

    def _sandwich(self, block: Block, xi: Floats) -> float:
        """The largest ratio of a robust standard error to the posterior's."""
        root, spread = np.linalg.cholesky(block.covariance), np.diag(block.covariance)
        ends = [
            [self.moments(self.admissible.theta(block.x + h * d)) for h in (1e-3, -1e-3)]
            for d in root.T
        ]
        response = root @ np.array([up - down for up, down in ends]) / 2e-3 @ self.setup["root"]
        robust = response @ self.instruments.covariance(xi, "robust") @ response.T
        return float(np.sqrt(np.diag(robust) / spread).max())

    def checks(self, sampled: Sampled, seed: int) -> Result:
        """Hansen's test, the instruments' strength, and whether one lag of Ω suffices."""
        markets, theta = self.data, self.setup["mode"]
        statistic = float(np.sum(self.moments(theta) ** 2))
        rows = {}
        if spare := self.instruments.basis.shape[1] - len(self.admissible.kept):
            tail = scipy.stats.chi2.sf(statistic, spare)
            rows["the instruments agree with one another"] = (statistic, float(spare), tail)
        numbers, (xi, start) = (
            markets.numbers.value(theta),
            markets.invert(theta, self.setup["start"]),
        )
        scores = []
        for market, state, _ in markets.solved(numbers, start, xi) if numbers[-1] else ():
            omega = market.weights @ state.inclusive
            known = np.column_stack([np.ones(len(omega) - 2), omega[1:-1]])
            both = np.column_stack([omega[2:], omega[:-2]])
            scores += list((both - known @ np.linalg.lstsq(known, both)[0]).prod(axis=1))
        if scores:
            z = np.sum(scores) / max(np.linalg.norm(scores), 1e-300)
            rows["one lag of the inclusive value suffices"] = (
                z,
                0.0,
                2 * scipy.stats.norm.sf(abs(z)),
            )
        strength = self.instruments.strength(markets.columns["prices"])
        return checked(rows, [f"The instruments' F statistic for the price is {strength:.1f}."])
