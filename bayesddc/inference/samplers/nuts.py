"""The default sampler: nutpie's NUTS on the fast density, through the change of variables.

Both rest on our dependencies' internals. If either fails, the plain sampler takes over, and the
run has a warning that names the cause.
"""

import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np

from bayesddc._compat.failures import Unavailable
from bayesddc._compat.nutpie import sample_chain
from bayesddc.inference.samplers.chains import ChainSampler, run_chains
from bayesddc.inference.samplers.coordinates import Coordinates, LogDensity, unbounded_density
from bayesddc.inference.samplers.density import Density, fallback_note
from bayesddc.inference.samplers.plain import PlainNuts
from bayesddc.inference.samplers.retries import with_retries
from bayesddc.inference.samplers.runs import Run, Settings
from bayesddc.inference.samplers.target import Target
from bayesddc.kernels.jit import Floats
from bayesddc.workers import seam

_STATISTICS = ("diverging", "depth", "maxdepth_reached", "n_steps", "step_size", "energy", "logp")


class CompiledNuts:
    """``sampler="nuts"``."""

    fast_density = True
    allows_gibbs = True
    allows_several_equilibria = True

    def sample(self, target: Target, settings: Settings, extend: bool) -> Run:
        """Draw, and try again after a poor run: with more draws too, if ``extend``."""
        if not target.density.notes:  # it has one only if the fast route failed
            try:
                return with_retries(run, target, settings, extend)
            except Unavailable as cause:
                density = replace(target.density, notes=(fallback_note(cause),))
                target = replace(target, density=density)
        return PlainNuts().sample(target, settings, extend)


def run(density: Density, coordinates: Coordinates, settings: Settings) -> Run:
    """Run once: on this machine's threads if they can share the density, else on the executor."""
    sampler = _Sampler(density, coordinates, settings)
    threads = min(seam.cores(), settings.chains)
    if threads > 1 and not density.thread_safe:
        threads = 0
    elif threads > 1 and not sampler.slow():
        threads = 1
    return run_chains(sampler, threads)


class _Sampler(ChainSampler):
    def iterate(
        self, log_density: LogDensity, seed: int, on_draw: Callable[[Floats], None], stop: Event
    ) -> dict[str, np.ndarray]:
        return sample_chain(
            log_density,
            self.density.size,
            partial(self.first_point, log_density),
            on_draw,
            _STATISTICS,
            stop,
            draws=self.settings.draws,
            tune=self.settings.tune,
            seed=seed,
            target_accept=self.settings.target_accept,
        )

    def slow(self) -> bool:
        """Whether threads pay. They wait for Python's lock unless most of a call is compiled."""
        log_density = unbounded_density(self.density, self.coordinates)
        z = np.zeros(self.density.size)
        return min(timeit.repeat(lambda: log_density(z), number=1, repeat=5)) > 60e-6
