"""The posterior of a storable good: in three steps, or from the joint likelihood.

Either way the law of prices is learnt from prices alone, and its uncertainty is carried in.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import scipy.stats

from bayesddc.demand.blocks import Block
from bayesddc.demand.problem import Problem, Sampled
from bayesddc.demand.result import Result, checked
from bayesddc.demand.sheet import DemandPanel
from bayesddc.demand.storable.brands import Brands
from bayesddc.demand.storable.evidence import patterns
from bayesddc.demand.storable.histories import Histories
from bayesddc.demand.storable.household import Household
from bayesddc.demand.storable.purchases import Purchases
from bayesddc.demand.storable.regimes import Regimes, sort_weeks, sufficiency
from bayesddc.errors import InputError, ModelError, counted
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Run, Settings
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import THETA, Tensor, interpreted
from bayesddc.solvers.solver import NONE

_PANELS = 200
WASTED = "finds no room and is thrown away"


@dataclass(frozen=True, eq=False)
class StorableProblem(Problem):
    """The setup has the θ at which weeks were ``sorted``, their ``regimes``, and a ``start``."""

    data: Purchases
    brands: Brands

    @classmethod
    def of(cls, model: Any, purchases: Purchases, panel: DemandPanel, method: str) -> Self:
        """With no setup yet."""
        return cls(model, purchases, panel, purchases.admissible, method, {}, Brands(purchases))

    @property
    def words(self) -> str:
        """What kind of posterior it has, and from what."""
        how = "of brand and size together" if self.method == "full" else "in three steps"
        return f"Posterior {how}, from {counted(self.panel.observations, 'choice')}"

    def omega(self, theta: Floats) -> Floats:
        """By case and size."""
        function = interpreted([THETA], self.brands.inclusive(self.data.payoffs.tensor()))
        return function(theta).reshape(self.brands.count, -1)

    def with_regimes(self, theta: Floats) -> Self:
        """With the weeks sorted by their inclusive values at some θ."""
        problem = self.set_up(
            sorted=theta, regimes=sort_weeks(self.brands, self.omega(theta)), start=NONE
        )
        problem._check_probabilities()
        return problem

    def _check_probabilities(self) -> None:
        shocks, nk = self.household.terms["shocks"], self.household.shape[2]
        for theta in self.admissible.theta_of(self.admissible.probes[:5]):
            weights = np.array([weight.value(theta) for weight in self.brands.weights])
            for key, probabilities in {
                "shock.probabilities": shocks.value(theta).reshape(nk, -1),
                "types.weights": weights,
            }.items():
                if not (
                    (probabilities >= 0).all()
                    and np.allclose(probabilities.sum(axis=0), 1, 0, 1e-8)
                ):
                    raise ModelError(
                        f"{key}: They must be at least 0 and sum to 1, for any parameters."
                    )

    @cached_property
    def household(self) -> Household:
        """The dynamic problem."""
        regimes = Regimes.of(self.brands, self.omega(self.setup["sorted"]), self.setup["regimes"])
        return Household(self.brands, regimes, self.setup["start"])

    @cached_property
    def histories(self) -> Histories:
        """The likelihood."""
        return Histories(self.household)

    def observe(self, theta: Tensor) -> None:
        """The law of prices is standardised: its posterior from prices is the latent's prior."""
        latent = pm.Normal("price_law", shape=self.household.regimes.size)
        pm.Potential(
            "purchases", self.brands.mixed(self.histories.graph(theta, latent)[0], theta).sum()
        )

    def _observe_brands(self, theta: Tensor) -> None:
        logs = self.brands.given_size(self.data.payoffs.tensor(theta))
        pm.Potential("brands", self.brands.mixed(logs, theta).sum())

    def _static(self) -> Indices:
        """The coordinates of the first step."""
        admissible, parameters = self.admissible, self.admissible.parameters
        reads = self.data.payoffs.reads.union(*(weight.reads for weight in self.brands.weights))
        if self.method == "three-step":
            few = [
                k
                for p, own in parameters
                if "household" not in (p.over or "")
                for k in own
                if k in reads
            ]
            if unseen := self.brands.unseen(admissible.theta(admissible.probes[0]), few):
                raise InputError(
                    f"The choice among brands of one size cannot tell {parameters.named(unseen)}, "
                    "so the first step cannot either. Fix one brand's taste, move what belongs "
                    "to a size into the payoff 'size', or use the method 'full'."
                )
            ties = [set(own) for p, own in parameters if p.prior and p.prior.multivariate]
            for tie in [*ties, *(set(one.slack.reads) for one in admissible.restrictions)]:
                if tie & reads and tie - reads:
                    raise InputError(
                        f"A restriction or a prior ties {parameters.named(tie)} together, but they "
                        "belong to different steps. Use the method 'full'."
                    )
        return np.flatnonzero(np.isin(admissible.kept, list(reads)))

    def _block(self, compiler: Compiler, x: Floats, own: Indices) -> Block:
        density = compiler(self.pymc_model(), self.admissible)
        return Block(density, self.admissible, np.pad(x, (0, density.size - len(x))), own)

    def _warmed(self, theta: Floats) -> Self:
        zeros, u = np.zeros(self.household.regimes.size), self.data.payoffs.value(theta)
        return self.set_up(start=self.household.solved(theta, zeros, u).values)

    def at_mode(
        self, compiler: Compiler, x: Floats, own: Indices, starts: Floats
    ) -> tuple[Self, Block]:
        """Climb in some coordinates. If those move the inclusive values, sort the weeks again."""
        n, admissible, most = len(x), self.admissible, 4 + 2 * self.data.types
        problem, rivals = self.with_regimes(admissible.theta(x)), ()
        for again in range(3):
            # A start of full length, so that one compiled function serves every round.
            zeros = np.zeros(problem.household._packed[0])
            block = problem.set_up(start=zeros)._block(compiler, x, own).climbed(starts, most)
            x, starts, rivals = block.point[:n], block.x[None], rivals or block.rivals  # type: ignore[assignment]
            if self.method != "full" or again == 2:
                break
            before, problem = problem, self.with_regimes(block.theta)
            if np.array_equal(before.setup["regimes"], problem.setup["regimes"]):
                problem = before
                break
        problem = problem._warmed(block.theta)
        return problem, replace(problem._block(compiler, x, own), rivals=rivals)

    def estimate(self, settings: Settings, extend: bool, compiler: Compiler) -> Sampled:
        """Sample the last step with the earlier ones held, and then carry theirs in."""
        admissible, static, probes = self.admissible, self._static(), self.admissible.probes
        x, n, pilots, first = probes[0], len(admissible.kept), probes[:1], None
        if len(static):
            brands = Block(
                compiler(self.pymc_model(self._observe_brands), admissible), admissible, x, static
            )
            brands = brands.climbed(
                probes[: 4 * self.data.types - 3, static], 4 * self.data.types - 3
            )
            x, pilots = (
                brands.point,
                brands.filled(np.array([brands.x, *(r.x for r in brands.rivals)])),
            )
            if self.method == "three-step":
                first = brands.sample(replace(settings, keep=False), extend)
                x = brands.filled(first.points.mean(axis=(0, 1)))
        own = np.arange(n) if self.method == "full" else np.setdiff1d(np.arange(n), static)
        if not len(own):
            raise InputError("The third step has no free parameter. Use the method 'full'.")
        # Draws from wide priors make wild starts, so half are pulled towards the centre.
        starts = np.vstack([probes[:20], 0.75 * probes[0] + 0.25 * probes[1:21]])
        starts[:, static] = pilots[np.arange(len(starts)) % len(pilots)][:, static]
        problem, block = self.at_mode(compiler, x, own, np.vstack([starts, probes[:1]])[:, own])
        if first:
            settings = replace(settings, draws=first.points.shape[1], seed=settings.seed + 1)
        run = block.sample(settings, extend)
        points, notes = block.filled(run.points), block.missed(run.points)
        points[..., n:] = np.random.default_rng(settings.seed).normal(size=points[..., n:].shape)
        logs = run.log_density - scipy.stats.norm.logpdf(0) * (points.shape[2] - n)
        if first:
            if run.points.shape[1] > settings.draws:
                longer = replace(
                    settings, draws=run.points.shape[1], seed=settings.seed - 1, keep=False
                )
                first = brands.sample(longer, False)
            first = first.take(np.arange(len(run.points)), run.points.shape[1])
            points[..., static], run = first.points, _joined(run, first)
            logs = logs + first.log_density - brands.density(x[static])[0]
        drawn, carried = points[..., :n].copy(), block.carried(points.reshape(-1, points.shape[2]))
        points[..., own] = carried.x.reshape(*points.shape[:2], -1)
        notes += carried.notes + problem._notes(block.theta)
        zeros = np.zeros(points.shape[2] - n)
        run = replace(run, points=points, log_density=logs)
        return problem.sampled(
            run, drawn, notes, lambda theta: problem.histories.each(theta, zeros)
        )

    def _notes(self, theta: Floats) -> list[str]:
        notes, policy = [], self.household.policy(theta, np.zeros(self.household.regimes.size))
        if policy.lost > 0.02:
            notes.append(
                f"At the estimate, {policy.lost:.0%} of what households buy {WASTED}, which "
                "distorts the long-run elasticities. Unless they truly waste it, raise 'capacity' "
                "or 'most_used', or let their needs differ."
            )
        if (found := sufficiency(self.brands, self.omega(theta))) and found[1] < 0.01:
            notes.append(
                f"The inclusive values do not suffice: the price of {found[2]} says more of next "
                f"week's (p = {found[1]:.2g}). Households who know that would stock up differently."
            )
        if len(policy.weights) > 1 and policy.weights.min() * len(self.data.households) < 5:
            notes.append(f"Type {policy.weights.argmin()} is all but empty. Use fewer types.")
        return notes

    def checks(self, sampled: Sampled, seed: int) -> Result:
        """Whether inclusive values suffice, and the data against simulated panels."""
        rows, random = {}, np.random.default_rng(seed)
        if found := sufficiency(self.brands, self.omega(sampled.theta.mean(axis=(0, 1)))):
            rows["inclusive values suffice"] = (found[0], np.nan, found[1])
        drawn = (self.household.policy(*at).simulate(random)[0] for at in sampled.some(_PANELS))
        simulated = [patterns(replace(self.data, product=product)) for product in drawn]
        for name, seen in patterns(self.data).items():
            others = np.array([one[name] for one in simulated])
            if (
                np.isfinite(seen)
                and len(others := others[np.isfinite(others)]) > 20
                and others.std()
            ):
                tail = 2 * scipy.stats.norm.sf(abs(seen - others.mean()) / others.std())
                rows[name] = (seen, others.mean(), tail)
        lines = [f"Each pattern is set against {len(simulated)} panels drawn from the posterior."]
        return checked(
            rows, lines + ["The inclusive values leave no price free to test."] * (not found)
        )


def _joined(run: Run, first: Run) -> Run:
    """A run that has diverged wherever either has."""
    diverging = run.statistics["diverging"] | first.statistics["diverging"]
    return replace(run, statistics=run.statistics.assign(diverging=diverging))
