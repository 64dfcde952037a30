"""Fitting many simulated panels, to see whether the intervals mean what they say.

With the truth drawn from the prior, its rank among a right posterior's draws is uniform: this is
simulation-based calibration (Talts and others, 2018). With a fixed truth it is a Monte Carlo study.
"""

import gc
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

from bayesddc.analysis.checks.replicas import PanelShape
from bayesddc.analysis.checks.weights import moments
from bayesddc.data.panel import Panel
from bayesddc.display.result import Displayed
from bayesddc.errors import BayesDDCError, ConvergenceError, counted, listing
from bayesddc.estimators.method import Method
from bayesddc.estimators.nested import UNSTABLE
from bayesddc.inference.diagnostics import diagnostics
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.nuts import Settings
from bayesddc.inference.samplers.over_branches import MANY_EQUILIBRIA
from bayesddc.inference.sampling import OTHER_MODE, sample
from bayesddc.kernels.jit import Floats
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.equilibria import equilibria
from bayesddc.solvers.game import game_solver

LEVEL = 0.01
COLUMNS = ["truth", "mean", "sd", "lower", "upper", "rank"]
_MOST_FAILED = 0.5
_POOR_MIXING = 1.05
_STARTS, _FIRST = 20, 10
_DOUBTS = {
    OTHER_MODE: "the chains missed a mode",
    MANY_EQUILIBRIA: "the sampler missed some equilibria",
    UNSTABLE: "the NPL mapping was unstable",
}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Displayed):
    """The outcome of a simulation study. ``calibrate`` makes one.

    Attributes
    ----------
    kind
        ``"prior"`` if the truth was drawn from the prior, and ``"fixed"`` if it was given.
    failed
        How many replications gave no posterior, and are left out.
    """

    _results: Floats  # replications by parameters by ``COLUMNS``
    _names: tuple[str, ...]
    kind: str
    method: str
    failed: int
    prob: float
    seed: int
    warnings: tuple[str, ...]

    def replications(self) -> pd.DataFrame:
        """Each replication's truth, posterior summary, and the truth's rank as a share."""
        index = pd.MultiIndex.from_product(
            [range(len(self._results)), self._names], names=["replication", "parameter"]
        )
        return pd.DataFrame(self._results.reshape(-1, len(COLUMNS)).copy(), index, COLUMNS)

    def to_frame(self) -> pd.DataFrame:
        """For each parameter: the bias and ``spread`` of its errors, its mean posterior ``sd``, and
        the intervals' coverage. ``p_value`` tests the ranks or, at a fixed truth, the coverage.
        """
        truth, mean, sd, lower, upper, ranks = np.moveaxis(self._results, -1, 0)
        errors, covered = mean - truth, (lower <= truth) & (truth <= upper)
        columns = {
            "bias": errors.mean(axis=0),
            "spread": errors.std(axis=0, ddof=1),
            "rmse": np.sqrt((errors**2).mean(axis=0)),
            "sd": sd.mean(axis=0),
            "coverage": covered.mean(axis=0),
        }
        hits = covered.sum(axis=0).tolist()
        p_values = np.array([scipy.stats.binomtest(k, len(truth), self.prob).pvalue for k in hits])
        if self.kind == "prior":
            # The ranks themselves show a shift, and their distance from a half a wrong width.
            tests = [scipy.stats.kstest(u, "uniform").pvalue for u in (ranks, abs(2 * ranks - 1))]
            p_values = np.minimum(3 * np.min([p_values, *tests], axis=0), 1)
        else:
            columns = {"truth": truth[0], **columns}
        return pd.DataFrame(
            columns | {"p_value": p_values}, pd.Index(self._names, name="parameter")
        )

    @property
    def _suspects(self) -> list[str]:
        p_values = self.to_frame()["p_value"]
        return list(p_values.index[p_values < LEVEL / len(p_values)])

    @property
    def calibrated(self) -> bool:
        """Whether no parameter fails its test, at 1% for all together."""
        return not self._suspects

    @property
    def verdict(self) -> str:
        """The finding, in one sentence."""
        count = counted(len(self._results), "replication")
        if self.calibrated:
            what = (
                "the posterior is miscalibrated"
                if self.kind == "prior"
                else f"coverage differs from {self.prob:.0%}"
            )
            return f"In {count} there is no sign that {what}."
        if self.kind == "prior":
            suspects = listing(self._suspects)
            return f"The posterior is miscalibrated for {suspects}: the ranks are not uniform."
        return f"At this truth, the coverage of {listing(self._suspects)} is not {self.prob:.0%}."

    @property
    def idata(self) -> xr.DataTree:
        """The ranks as ArviZ data, in the group ``prior_sbc``."""
        ranks = {
            name: (("chain", "draw"), self._results[None, :, k, -1].copy())
            for k, name in enumerate(self._names)
        }
        labels = {"chain": [0], "draw": np.arange(len(self._results))}
        return xr.DataTree.from_dict({"prior_sbc": xr.Dataset(ranks, labels)})

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc calibrate --json`` prints."""
        keys = ("kind", "calibrated", "verdict", "method", "failed", "seed", "warnings")
        head = {"calibration": self.to_frame().to_dict("index"), "replications": len(self._results)}
        return head | {key: getattr(self, key) for key in keys}

    def plot(self) -> Any:
        """ArviZ's plot of the ranks' distribution or, at a fixed truth, of the coverage."""
        from bayesddc.display.check_plots import ranks

        return ranks(self.idata, self.kind == "fixed")

    def _heading(self) -> list[str]:
        title = "Simulation-based calibration" if self.kind == "prior" else "Monte Carlo study"
        return [f"{title} of the method '{self.method}'", self.verdict]


class Replication(NamedTuple):
    """One simulated panel's ``COLUMNS`` by parameter, or else the error that it met."""

    table: Any
    trusted: bool = False  # whether the sampler can be
    doubts: tuple[str, ...] = ()
    equilibria: int | None = None  # how many the truth has, if one was drawn at random
    error: str = ""


def hopeless(done: Mapping[int, Replication]) -> bool:
    """Whether the first replications have all failed, so that the rest are not worth trying."""
    return all(number in done and done[number].error for number in range(_FIRST))


@dataclass(frozen=True, eq=False)
class Study:
    """Panels of some ``shape``, each fitted with a ``model`` that need not have made it."""

    model: Primitives
    method: Method
    shape: Callable[[np.random.Generator], PanelShape]
    draws: int
    prob: float
    seed: int
    compiler: Compiler = field(default_factory=Compiler)

    def __call__(self, item: tuple[int, Floats, Floats]) -> Replication:
        """A replication: from its number, the θ that makes its data, and the true values."""
        # Each replication's graphs refer to themselves, so they would pile up until a collection.
        gc.collect(1)
        try:
            return self._replicate(*item)
        except BayesDDCError as error:
            return Replication(None, error=str(error))

    def _replicate(self, number: int, theta: Floats, truth: Floats) -> Replication:
        random = np.random.default_rng([self.seed, number])
        shape, count = self.shape(random), None
        if shape.model.is_game and not shape.model.branch:
            found = equilibria(solver := game_solver(shape.model), theta, _STARTS).found
            count = len(found)
            shape = replace(shape, model=solver.on(theta, found[random.integers(len(found))]))
        rows = shape.draw(theta, random, not any(law.common for law in self.model.free_laws))
        settings = Settings(self.draws, 400, 2, int(random.integers(2**31)), 0.85, False)
        panel = Panel(rows, "a simulation", "", (), ())
        _, draws, notes = sample(self.model, panel, self.method, settings, False, self.compiler)
        doubts = (v for kind, v in _DOUBTS.items() if any(note.startswith(kind) for note in notes))
        values = draws.theta[..., : len(truth)]
        below = (values < truth).sum(axis=(0, 1)) + random.random(len(truth))
        table = np.column_stack(
            [truth, moments(values, None, self.prob), below / (values[..., 0].size + 1)]
        )
        r_hat = diagnostics(draws.theta, self.model.parameters.names)["r_hat"].max(skipna=False)
        rough = draws.statistics["diverging"] & (draws.statistics["failed_solves"] == 0)
        trusted = bool(r_hat < _POOR_MIXING and rough.mean() < 0.01)
        return Replication(table, trusted, tuple(doubts), count)


def calibration(
    study: Study,
    done: Mapping[int, Replication],
    names: tuple[str, ...],
    kind: str,
    notes: list[str],
) -> Calibration:
    """The outcome of a study's replications, which are given by number."""
    each = [done[number] for number in range(_FIRST if hopeless(done) else len(done))]
    results = [one.table for one in each if not one.error]
    poor = sum(not (one.trusted or one.error) for one in each)
    errors = Counter(one.error for one in each if one.error)
    if failed := errors.total():
        tried = counted(failed + len(results), "replication")
        fact = f"No posterior was found in {failed:,} of {tried}"
        reason = errors.most_common(1)[0][0]
        if failed > _MOST_FAILED * (failed + len(results)) or len(results) < 2:
            raise ConvergenceError(f"{fact}. {reason}")
        notes.append(f"{fact}. They are left out, which may distort the rest. One reason: {reason}")
    if poor:
        notes.append(
            f"The sampler mixed poorly or diverged in {poor:,} of "
            f"{counted(len(results), 'replication')}. They are kept, so a failed test may be the "
            "sampler's fault. Take more draws."
        )
    notes += [
        f"In {counted(n, 'replication')} {doubt}."
        for doubt, n in Counter(doubt for one in each for doubt in one.doubts).items()
    ]
    if len({one.equilibria for one in each if not one.error}) > 1:
        notes.append(
            "The number of equilibria varies over the priors. The posterior gives each the same "
            "weight, and these truths do not, so a test may fail for that alone. Give 'at'."
        )
    return Calibration(
        np.array(results),
        names,
        kind,
        study.method.name,
        failed,
        study.prob,
        study.seed,
        tuple(notes),
    )
