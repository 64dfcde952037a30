"""What is counted in a population: each action's share and, in a game, entries and exits."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from bayesddc.kernels.jit import Floats, Mask
from bayesddc.model.primitives import Primitives

_OUT = {"out", "exit", "inactive"}


def _leaving(model: Primitives) -> tuple[str, Mask] | None:
    """A per-player state that is 0 after some actions and only after those, with those actions."""
    market, space = model.market, model.market.space
    for name in model.full.per_player:
        law, grid = market.laws[space.copies(name)[0]], space.grids[space.copies(name)[0]]
        if grid.text or not len(law.target):
            continue
        zero = np.bincount(law.origin, grid.cells[law.target] == 0) / np.bincount(law.origin)
        actions = space.action_of(market.actions[market.moving], 0)
        some, every = (
            np.bincount(actions, test[law.context], len(space.actions)) > 0
            for test in (zero > 0, zero < 1)
        )
        named = np.array([action.casefold() in _OUT for action in space.actions])
        likely = next(
            mask for mask in (model.ends, named, np.arange(len(named)) == 0) if mask.any()
        )
        if (some == likely).all() and (every == ~likely).all():
            return name, likely
    return None


@dataclass(frozen=True, eq=False)
class Tallies:
    """The counts that suit a baseline, and any change to it."""

    baseline: Primitives
    leaving: tuple[str, Mask] | None
    _matrices: dict[Primitives, scipy.sparse.csr_array] = field(default_factory=dict)

    @classmethod
    def of(cls, baseline: Primitives) -> "Tallies":
        """Entries and exits are counted only if some state says who is in."""
        return cls(baseline, _leaving(baseline) if baseline.is_game else None)

    @property
    def names(self) -> list[str]:
        """What each number is."""
        space = self.baseline.space
        if not space.players:
            return [f"action = {action}" for action in space.actions]
        names = [f"action[{who}] = {action}" for who in space.players for action in space.actions]
        names += [f"players taking {action}" for action in space.actions]
        turnover = ["active players", "entries", "exits", "entry rate", "exit rate"]
        return names + turnover * bool(self.leaving)

    def _matrix(self, market: Primitives) -> scipy.sparse.csr_array:
        space, each = market.space, np.arange(len(market.space.actions))
        who = np.arange(max(len(space.players), 1))[:, None]
        actions = space.action_of(market.actions, who) if space.players else market.actions[None]
        taken = actions[:, None] == each[:, None]
        alike = (
            len(market.full.players) if market.rival_choices else 1
        )  # that the one player stands for
        rows = [
            taken.reshape(-1, len(market.pairs)),
            *[alike * taken.sum(axis=0)] * bool(space.players),
        ]
        if self.leaving:
            was = space.own_cells(self.leaving[0], market.pairs.states, who) != 0
            now = ~self.leaving[1][actions]
            rows += [alike * np.sum([now, now & ~was, was & ~now, ~was, was], axis=1)]
        return scipy.sparse.csr_array(np.vstack(rows), dtype=float)

    def __call__(self, market: Primitives, flows: Floats) -> Floats:
        """From the share in each pair. The first row is the value, and any others derivatives."""
        if market not in self._matrices:
            self._matrices[market] = self._matrix(market)
        totals = (self._matrices[market] @ flows.T).T
        if self.leaving:
            at_risk = np.where(totals[0, -2:] > 1e-150, totals[0, -2:], np.inf)
            rates = totals[:, -4:-2] / at_risk
            rates[1:] -= rates[0] * totals[1:, -2:] / at_risk
            totals[:, -2:] = rates
        return totals
