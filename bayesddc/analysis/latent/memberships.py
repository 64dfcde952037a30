"""Which unit is of which type."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc.display.result import Displayed
from bayesddc.errors import counted
from bayesddc.inference.arviz_data import Pointwise
from bayesddc.inference.samplers.gibbs import draw_types, memberships
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.histories import Histories

_SURE = 0.9
_MOST_DRAWN = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Types(Displayed):
    """The posterior of each unit's type. ``Fit.types`` is one."""

    _memberships: pd.DataFrame
    _sizes: Floats  # how many units each one stands for
    _shares: Floats  # by draw and type: the share of these units
    _draw: Callable[[], Indices]

    def to_frame(self) -> pd.DataFrame:
        """Each unit's probability of each type."""
        return self._memberships.copy()

    @cached_property
    def _drawn(self) -> Indices:
        return self._draw()

    def draws(self) -> pd.DataFrame:
        """Each unit's type, in the same rows as ``Fit.draws``."""
        index = pd.MultiIndex.from_product(
            map(range, self._drawn.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(
            self._drawn.reshape(len(index), -1).copy(), index, self._memberships.index
        )

    def summary(self) -> pd.DataFrame:
        """Each type's share of these very units, and how many are surely of it.

        The share in the population is the model's ``weights``, and has a wider interval.
        """
        lower, upper = np.quantile(self._shares, [0.025, 0.975], axis=0)
        share = self._sizes @ self._memberships.to_numpy() / self._sizes.sum()
        sure = self._sizes @ (self._memberships.to_numpy() >= _SURE)
        columns = {"share": share, "lower": lower, "upper": upper, "sure": sure}
        return pd.DataFrame(columns).rename_axis("type")

    def _dataset(self) -> xr.Dataset:
        """``membership`` and, unless they are vast, the draws as ``unit_type``."""
        table = self._memberships
        variables: dict[str, Any] = {"membership": (("unit", "type"), table.to_numpy(copy=True))}
        places: dict[str, Any] = {"unit": list(table.index), "type": list(table.columns)}
        if len(table) * len(self._shares) <= _MOST_DRAWN:
            variables["unit_type"] = (("chain", "draw", "unit"), self._drawn.copy())
            places |= {"chain": range(len(self._drawn)), "draw": range(self._drawn.shape[1])}
        return xr.Dataset(variables, places)

    def to_dict(self) -> dict[str, Any]:
        """Its part of what ``bayesddc fit --json`` prints."""
        each = dict(
            zip(self._memberships.index, self._memberships.to_numpy().tolist(), strict=True)
        )
        return {"types": self.summary().reset_index().to_dict("records"), "memberships": each}

    def plot(self) -> Any:
        """Each unit's probabilities, sorted, as a matplotlib figure."""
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
    likelihood, draws = pointwise.likelihood, pointwise.draws
    counts = likelihood.criterion.counts
    assert isinstance(counts, Histories)

    def each() -> Iterator[Floats]:
        for at in np.ndindex(draws.theta.shape[:2]):
            yield memberships(likelihood, *draws.at(at))

    def draw() -> Indices:
        if draws.types is not None:
            return draws.types
        random = np.random.default_rng(seed)
        drawn = [draw_types(shares, counts.history, random) for shares in each()]
        return np.reshape(drawn, (*draws.theta.shape[:2], -1))

    sizes, total, shares = counts.cells[: len(counts.start)], np.zeros(1), []
    random, whole = np.random.default_rng(seed), np.ceil(sizes).astype(int).clip(1)
    for own in each():
        total = total + own
        shares.append(sizes / whole @ random.multinomial(whole, own) / sizes.sum())
    table = pd.DataFrame(
        (total / len(shares))[counts.history], pd.Index(likelihood.units, name="unit")
    )
    return Types(table.rename_axis(columns="type"), counts.groups.data, np.array(shares), draw)
