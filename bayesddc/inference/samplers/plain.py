"""``pm.sample`` with PyMC's own NUTS, through public interfaces alone.

A restriction in a PyMC model is a wall, at which most trajectories would diverge. So PyMC is given
the model's density in our unbounded coordinates, as the default sampler is.
"""

from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesddc.errors import ConvergenceError
from bayesddc.inference.samplers.chains import ChainSampler, run_chains
from bayesddc.inference.samplers.coordinates import Coordinates, LogDensity
from bayesddc.inference.samplers.density import Density
from bayesddc.inference.samplers.retries import with_retries
from bayesddc.inference.samplers.runs import Run, Settings
from bayesddc.inference.samplers.target import Target
from bayesddc.kernels.jit import Floats
from bayesddc.model.language.term import INTERPRETED
from bayesddc.workers import seam

# Our name for each statistic, which is nutpie's, and PyMC's.
STATISTICS = {
    "diverging": "diverging",
    "depth": "depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "tree_size",
    "step_size": "step_size",
    "energy": "energy",
    "logp": "model_logp",
}


class PlainNuts:
    """``sampler="pymc"``."""

    fast_density = False
    allows_gibbs = True
    allows_several_equilibria = False

    def sample(self, target: Target, settings: Settings, extend: bool) -> Run:
        """Draw, and try again after a poor run: with more draws too, if ``extend``."""
        return with_retries(run, target, settings, extend)


def run(density: Density, coordinates: Coordinates, settings: Settings) -> Run:
    """Run once: a chain at a time on this machine, or all at once on a cluster."""
    return run_chains(_Sampler(density, coordinates, settings), threads=min(seam.cores(), 1))


class _Sampler(ChainSampler):
    def iterate(
        self, log_density: LogDensity, seed: int, on_draw: Callable[[Floats], None], stop: Event
    ) -> dict[str, np.ndarray]:
        records: list[dict[str, Any]] = []

        def callback(trace: Any, draw: Any) -> None:
            on_draw(draw.point["z"])
            records.append({ours: draw.stats[0][pymc] for ours, pymc in STATISTICS.items()})
            if stop.is_set():
                raise KeyboardInterrupt  # which ends pm.sample, and goes no further

        model = unbounded_model(log_density, self.density.size)
        with np.errstate(all="ignore"):
            start = {"z": self.first_point(log_density, seed)}
            step = pm.NUTS(
                model=model,
                target_accept=self.settings.target_accept,
                compile_kwargs={"mode": INTERPRETED},
                initial_point=start,
            )
            try:
                pm.sample(
                    self.settings.draws,
                    tune=self.settings.tune,
                    chains=1,
                    cores=1,
                    blas_cores=None,
                    model=model,
                    step=step,
                    nuts_sampler="pymc",
                    initvals=start,
                    random_seed=seed,
                    callback=callback,
                    # With them, a chain that is stopped while tuning is not an error.
                    discard_tuned_samples=False,
                    compute_convergence_checks=False,
                    quiet=True,
                )
            except SamplingError as error:
                reason = str(error).splitlines()[0]
                raise ConvergenceError(f"The sampler could not run: {reason}") from None
        return {name: np.array([record[name] for record in records]) for name in STATISTICS}


def unbounded_model(log_density: LogDensity, size: int) -> pm.Model:
    """A PyMC model whose one variable, the vector ``z``, has a given log-density."""
    with pm.Model(model=None) as model:
        value, _ = _PythonDensity(log_density)(pm.Flat("z", shape=size))
        pm.Potential("density", value)
    return model


class _PythonDensity(Op):
    """A log-density and its gradient, from a Python function."""

    def __init__(self, function: LogDensity) -> None:
        self.function = function

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Any, outputs: list[list[Any]]) -> None:
        value, gradient = self.function(np.array(inputs[0]))
        outputs[0][0] = np.asarray(value if np.isfinite(value) else -np.inf)
        outputs[1][0] = gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0] * outputs[1]]
