"""Panels drawn from the model in the shape of a given one.

A *spell* is a unit's run of consecutive periods. Each starts in its observed first state, and lasts
as long as it was followed. One that ended with a final action would have been followed to the end
of the panel, so its replica may outlive it. With types or hidden states a unit is one spell, which
runs on unseen through its gaps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from bayesddc.analysis.simulation.first_states import with_unseen
from bayesddc.analysis.simulation.stepper import Stepper, stepper_for
from bayesddc.data.panel import Rows, predecessors
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives

MOST_ROWS = 500_000  # to which weighted spells are multiplied out


def spells(rows: Rows) -> tuple[Indices, Indices]:
    """The rows in order of unit and period, and the places in that order where spells start."""
    if rows.unit is None or rows.time is None:
        return np.arange(len(rows.state)), np.arange(len(rows.state))
    order = np.lexsort((rows.time, rows.unit))
    return order, np.flatnonzero(predecessors(rows.unit, rows.time)[order] < 0)


@dataclass(frozen=True, eq=False)
class PanelShape:
    """Spells, each standing for ``copies`` independent ones of the given weight."""

    model: Primitives
    state: Indices
    start: Indices | None
    length: Indices
    copies: Indices
    weight: Floats
    linked: bool  # whether the rows have units
    periods: Indices  # those in which the common states are observed
    shared: Indices  # a joint state in each of them
    measured: Mapping[str, float]  # the share of possible measurements that are taken
    traits: Mapping[str, Floats] = field(default_factory=dict)
    gaps: tuple[Indices, Indices] | None = None  # each spell and age that is not seen

    @classmethod
    def of(cls, model: Primitives, rows: Rows) -> Self:
        """The shape of a panel. A row of weight w stands for w spells, rounded up."""
        (order, first), whole, model = spells(rows), model, model.market
        gaps = None
        if model.latent:
            if rows.unit is not None:
                order = np.lexsort((order if rows.time is None else rows.time, rows.unit))
                first = np.flatnonzero(np.diff(rows.unit[order], prepend=-1))
            rows = replace(rows, space=model.space, state=model.latent.states[rows.state, 0, 0])
        length = np.diff(first, append=len(order))
        weight = np.add.reduceat(rows.weight[order], first) / length
        heads, tails = order[first], order[first + length - 1]
        if model.latent and rows.unit is not None and rows.time is not None:
            length = rows.time[tails] - rows.time[heads] + 1
            missed = np.ones(length.sum(), bool)
            missed[(length.cumsum() - length - rows.time[heads])[rows.unit] + rows.time] = False
            spell = np.repeat(np.arange(len(length)), length)[missed]
            gaps = spell, np.flatnonzero(missed) - (length.cumsum() - length)[spell]
        if rows.unit is not None and rows.time is not None and not whole.is_game:
            ended = model.ends[rows.action[tails]]
            ended &= np.append(np.diff(rows.unit[heads]) != 0, True)
            length = np.where(ended, rows.time.max() - rows.time[heads] + 1, length)
        if model.horizon:
            length = np.minimum(length, model.horizon - model.full.places("t", rows.state[heads]))
        copies, long = (
            np.maximum(np.ceil(weight - 1e-9), 1),
            (length > 1) | bool(model.rival_choices),
        )
        if (total := copies[long] @ length[long]) > MOST_ROWS:
            copies[long] = np.ceil(copies[long] * MOST_ROWS / total)
        periods, at = np.unique([] if rows.time is None else rows.time, return_index=True)
        taken = {
            name: rows.weight[~np.isnan(rows.measured[name])].sum()
            / max(
                rows.weight[
                    np.isin(model.pair_at[rows.state, rows.action], measurement.pairs)
                ].sum(),
                1e-300,
            )
            for name, measurement in model.measurements.items()
        }
        return cls(
            whole,
            rows.state[heads],
            None if rows.time is None else rows.time[heads],
            length,
            copies.astype(np.int64),
            weight / copies,
            rows.unit is not None,
            periods.astype(np.int64),
            rows.state[at],
            taken,
            {name: rows.measured[name][heads] for name in model.latent.traits}
            if model.latent
            else {},
            gaps,
        )

    @classmethod
    def balanced(
        cls, model: Primitives, state: Indices, periods: int, traits: Mapping[str, Floats]
    ) -> Self:
        """Units that start together in some states, and are followed for some periods."""
        ones = np.ones(len(state), np.int64)
        left = model.horizon - model.full.places("t", state) if model.horizon else periods
        taken = dict.fromkeys(model.measurements, 1.0)
        spans = 0 * ones, np.minimum(periods * ones, left)
        return cls(
            model,
            state,
            *spans,
            ones,
            ones.astype(float),
            True,
            0 * ones[:1],
            state[:1],
            taken,
            traits,
        )

    @property
    def rows(self) -> int:
        """About how many rows a replica has."""
        return int(np.where(self.length > 1, self.copies, 1) @ self.length)

    def draw(self, theta: Floats, random: np.random.Generator, held: bool = True) -> Rows:
        """A panel at θ. Common states keep their observed path, if ``held``."""
        model, stepper = self.model.market, stepper_for(self.model, theta)
        # Single choices in one state are drawn together, so that a vast weight costs nothing.
        simple = not (self.measured or model.latent or model.rival_choices)
        together = (self.length == 1) & (self.copies > 1) & simple
        alone = np.repeat(np.flatnonzero(~together), self.copies[~together])
        common = _Common(self, stepper, random, held)
        who, state, records = np.arange(len(alone)), self.state[alone], list[tuple]()
        if latent := model.latent:
            shared = {law.name for law in model.laws.values() if law.common}
            given = shared if latent.initial == "ergodic" else set(latent.observed_space.grids)
            traits = {name: values[alone] for name, values in self.traits.items()}
            state = common.put(state, alone, 0)
            state = with_unseen(
                self.model, latent, theta, stepper.solved.log_p, state, traits, given, random
            )
        for age in range(self.length.max()):
            state = common.put(state, alone[who], age)
            action = stepper.choose(state, partial(random.random, len(who)))  # type: ignore[arg-type]
            ages, ones = np.full(len(who), age), np.ones(len(who))
            records.append((who, alone[who], ages, state, action, ones))
            goes_on = stepper.goes_on(state, action) & (self.length[alone[who]] > age + 1)
            who, old, action = who[goes_on], state[goes_on], action[goes_on]
            if not len(who):
                break
            state = stepper.ticked(old)
            for name in stepper.common:
                state += stepper.move(name, old, action, random.random(len(who)))
        if len(many := np.flatnonzero(together)):
            state = common.put(self.state[many], many, 0)
            probabilities = model.by_state(stepper.probabilities)[state]
            counts = random.multinomial(
                self.copies[many], probabilities / probabilities.sum(1, keepdims=True)
            )
            k, action = np.nonzero(counts)
            units = len(alone) + np.arange(len(k))
            records.append((units, many[k], 0 * k, state[k], action, counts[k, action]))
        unit, spell, ages, states, action, number = map(np.concatenate, zip(*records, strict=True))
        measured = {
            name: np.where(random.random(len(unit)) < self.measured[name], values, np.nan)
            for name, values in stepper.measure(states, action, random).items()
        }
        rows = Rows(
            space=model.observed_space,
            state=latent.parts[0][states] if latent else states,
            action=action,
            weight=self.weight[spell] * number,
            unit=unit if self.linked else None,
            units=tuple(map(str, range(unit.max() + 1))) if self.linked else (),
            time=None if self.start is None else self.start[spell] + ages,
            line=np.arange(len(unit)),
            noun="simulated row",
            measured=measured | {name: values[spell] for name, values in self.traits.items()},
        )
        if self.gaps is None or not len(self.gaps[0]):
            return rows
        span = self.length.max()
        return rows.take(
            np.flatnonzero(~np.isin(spell * span + ages, self.gaps[0] * span + self.gaps[1]))
        )


class _Common:
    """The common states' path, as their part of the joint state in each period."""

    def __init__(
        self, shape: PanelShape, stepper: Stepper, random: np.random.Generator, held: bool
    ) -> None:
        model, self.shape = shape.model.market, shape
        self.laws = [law for law in model.laws.values() if law.common and shape.start is not None]
        if not self.laws or shape.start is None:
            return
        spans = np.unique([shape.start, shape.length], axis=1).T
        self.times = np.unique(np.concatenate([start + np.arange(n) for start, n in spans]))
        observed = dict(zip(shape.periods.tolist(), shape.shared.tolist(), strict=True))
        self.path, state = np.zeros(len(self.times), np.int64), shape.shared[:1]
        for k, time in enumerate(self.times.tolist()):
            action = stepper.onward(state)
            follows = k > 0 and time == self.times[k - 1] + 1 and action[0] >= 0
            if follows and not (held and time in observed):
                moves = (stepper.move(w.name, state, action, random.random(1)) for w in self.laws)
                self.path[k] = sum(moves)[0]  # type: ignore[index]
            else:
                self.path[k] = self._part(np.array([observed.get(time, state[0])]))[0]
            state = np.array([observed.get(time, state[0])])
            state += self.path[k] - self._part(state)

    def _part(self, state: Indices) -> Indices:
        space = self.shape.model.full
        return np.sum([space.places(w.name, state) * space.strides[w.name] for w in self.laws], 0)

    def put(self, state: Indices, spell: Indices, age: int) -> Indices:
        if not self.laws or self.shape.start is None:
            return state
        now = np.searchsorted(self.times, self.shape.start[spell] + age)
        return state - self._part(state) + self.path[now]
