"""What every sampler is given and gives back: its settings, its run, and a fit's draws."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from bayesddc.errors import Note
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.solvers.solver import NONE

FEWEST_DRAWS = 8
DEFAULT_SAMPLER = "nuts"


@dataclass(frozen=True)
class Settings:
    """Which sampler to run, and how."""

    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    progress: bool
    keep: bool = False  # whether an interrupt leaves a partial run
    sampler: str = DEFAULT_SAMPLER  # a name in ``table.SAMPLERS``


@dataclass(frozen=True, eq=False)
class Run:
    """A sampler's points, by chain and draw: the coordinates x and then any latent variables.

    ``statistics`` has at least ``diverging``, ``logp`` and ``failed_solves``.
    """

    points: Floats
    statistics: xr.Dataset
    failures: dict[int, int]  # the number of failed solves with each status
    types: Indices | None = None  # of each unit, if they were drawn
    log_density: Floats | None = None  # at each point, without the change of variables
    partial: bool = False  # whether it was interrupted
    missed: tuple[tuple[int, float], ...] = ()  # a coordinate and a value, in each unvisited tail
    notes: tuple[Note, ...] = ()  # warnings that only this sampler can give

    def take(self, chains: Indices, draws: int) -> Self:
        """The first draws of some chains, as a partial run."""
        statistics = self.statistics.isel(chain=chains, draw=slice(draws))
        return replace(
            self,
            points=self.points[chains, :draws],
            statistics=statistics.assign_coords(chain=np.arange(len(chains))),
            types=None if self.types is None else self.types[chains, :draws],
            log_density=None if self.log_density is None else self.log_density[chains, :draws],
            partial=True,
            missed=(),
        )

    def finished(self, settings: Settings) -> Self:
        """The run if no draw is missing, and otherwise its largest block of equal chains.

        Missing draws are NaN. If no partial run is wanted or left, it raises the interrupt again.
        """
        lengths = (~np.isnan(self.points).any(axis=2)).sum(axis=1)
        if lengths.sum() == settings.chains * settings.draws:
            return self
        order = np.argsort(-lengths, kind="stable")
        usable = np.where(lengths[order] >= FEWEST_DRAWS, lengths[order], 0)
        block_sizes = usable * (1 + np.arange(len(order)))
        if not (settings.keep and block_sizes.any()):
            raise KeyboardInterrupt
        last = block_sizes.argmax()
        return self.take(np.sort(order[: last + 1]), lengths[order[last]])


@dataclass(frozen=True, eq=False)
class Draws:
    """θ and any latent variables, by chain and draw, with the sampler's statistics."""

    theta: Floats
    latent: Floats
    statistics: xr.Dataset
    indices: Floats | None = None  # of each draw's equilibrium, where a game has several
    types: Indices | None = None  # of each unit, if the sampler drew them

    @property
    def sampler(self) -> str:
        """The name of the sampler that was asked for, which is saved with the statistics."""
        return self.statistics.attrs.get("sampler", DEFAULT_SAMPLER)

    def at(self, place: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
        """One draw's θ, latent variables and equilibrium. Either of the last may be empty."""
        index = NONE if self.indices is None else self.indices[place]
        return self.theta[place], self.latent[place], index


def statistics_of(columns: dict[str, np.ndarray], settings: Settings) -> xr.Dataset:
    """A run's statistics, from arrays by chain and draw."""
    chains, draws = columns["logp"].shape
    return xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in columns.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
        {"sampler": settings.sampler},
    )
