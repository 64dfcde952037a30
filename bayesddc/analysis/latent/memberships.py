"""Which unit is of which type."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.display.result import Displayed, Figure
from bayesddc.errors import counted
from bayesddc.inference.arviz_data import Pointwise
from bayesddc.inference.samplers.gibbs import draw_types
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.pooling.histories import as_histories

_SURE = 0.9  # the probability at which a unit counts as surely of a type
_MOST_DRAWN = 200_000_000  # units times draws, for the drawn types to be kept as ArviZ data


@dataclass(frozen=True, eq=False, repr=False)
class Types(Displayed):
    """The posterior of each unit's type. ``Fit.types`` is one."""

    _memberships: pd.DataFrame  # units by types
    _sizes: Floats  # how many units each one stands for
    _shares: Floats  # by draw and type: the share of these units
    _draw: Callable[[], Indices]  # gives the types, as chains by draws by units

    def to_frame(self) -> pd.DataFrame:
        """Each unit's posterior probability of each type.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, and a column for each type.
        """
        return self._memberships.copy()

    @cached_property
    def _drawn(self) -> Indices:
        return self._draw()

    def draws(self) -> pd.DataFrame:
        """Each unit's type in each posterior draw.

        Returns
        -------
        pandas.DataFrame
            The same rows as ``Fit.draws``, by chain and draw, and a column for each unit.
        """
        chains, draws, _ = self._drawn.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        types = self._drawn.reshape(len(index), -1).copy()
        return pd.DataFrame(types, index, self._memberships.index)

    def summary(self) -> pd.DataFrame:
        """Each type's share of these very units, and how many are surely of it.

        The share in the population is the model's ``weights``, and has a wider interval.

        Returns
        -------
        pandas.DataFrame
            A row for each type: its ``share``, that share's 95% interval from ``lower`` to
            ``upper``, and under ``sure`` the units that are of it with probability 90% or more.
        """
        probabilities = self._memberships.to_numpy()
        lower, upper = np.quantile(self._shares, [0.025, 0.975], axis=0)
        columns = {
            "share": self._sizes @ probabilities / self._sizes.sum(),
            "lower": lower,
            "upper": upper,
            "sure": self._sizes @ (probabilities >= _SURE),
        }
        return pd.DataFrame(columns).rename_axis("type")

    def _dataset(self) -> xr.Dataset:
        """ArviZ data: ``membership`` and, unless they are vast, the draws as ``unit_type``."""
        table = self._memberships
        variables: dict[str, Any] = {"membership": (("unit", "type"), table.to_numpy(copy=True))}
        labels: dict[str, Any] = {"unit": list(table.index), "type": list(table.columns)}
        if len(table) * len(self._shares) <= _MOST_DRAWN:
            chains, draws, _ = self._drawn.shape
            variables["unit_type"] = (("chain", "draw", "unit"), self._drawn.copy())
            labels |= {"chain": range(chains), "draw": range(draws)}
        return xr.Dataset(variables, labels)

    def to_dict(self) -> dict[str, Any]:
        """The types' part of what ``bayesddc fit --json`` prints.

        Returns
        -------
        dict
            The rows of ``summary`` under ``types``, and each unit's list of probabilities under
            ``memberships``.
        """
        probabilities = self._memberships.to_numpy().tolist()
        return {
            "types": self.summary().reset_index().to_dict("records"),
            "memberships": dict(zip(self._memberships.index, probabilities, strict=True)),
        }

    def plot(self) -> Figure:
        """Plot each unit's probabilities of the types.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, with the units sorted by their probabilities.
        """
        from bayesddc.display.type_plots import memberships

        return memberships(self._memberships.to_numpy(), self._sizes)

    def _table(self) -> pd.DataFrame:
        return self.summary()

    def _heading(self) -> list[str]:
        types = counted(self._memberships.shape[1], "type")
        return [
            f"{types} among {counted(len(self._memberships), 'unit')}",
            f"'sure' counts the units that are of a type with probability {_SURE:.0%} or more",
        ]


def types_of(pointwise: Pointwise, seed: int) -> Types:
    """The types' probabilities, averaged over the draws. Each draw's types follow exactly."""
    likelihood = pointwise.likelihood
    draws = pointwise.draws
    histories = as_histories(likelihood.criterion.pooling)

    def probabilities_by_draw() -> Iterator[Floats]:
        """For each draw in turn, distinct histories by types."""
        for chain_and_draw in np.ndindex(draws.theta.shape[:2]):
            yield likelihood.memberships(*draws.at(chain_and_draw))

    def unit_types() -> Indices:
        if draws.types is not None:
            return draws.types
        rng = np.random.default_rng(seed)
        drawn = [draw_types(p, histories.history, rng) for p in probabilities_by_draw()]
        return np.reshape(drawn, (*draws.theta.shape[:2], -1))

    rng = np.random.default_rng(seed)
    sizes = histories.cell_counts[: histories.size]  # how many units have each distinct history
    whole_sizes = np.ceil(sizes).astype(int).clip(1)
    total = np.zeros(1)
    shares = []
    for probabilities in probabilities_by_draw():
        total = total + probabilities
        by_type = rng.multinomial(whole_sizes, probabilities)
        shares.append(sizes / whole_sizes @ by_type / sizes.sum())
    by_unit = (total / len(shares))[histories.history]
    table = pd.DataFrame(by_unit, pd.Index(likelihood.units, name="unit"))
    table = table.rename_axis(columns="type")
    return Types(table, histories.groups.data, np.array(shares), unit_types)
