"""Entry cost, fixed cost and scrap value (Aguirregabiria and Suzuki, section 3).

Let Q(k) be the payoff of being active, for an entrant (k = 0) or an incumbent, if being out is
normalised to nothing. With variable profit π, two combinations are identified:

    S = entry - scrap = Q(1) - Q(0),        T = fixed + entry - β E scrap' = π - Q(0).

S is the sunk cost, and T the cost of a trial: entering today and selling tomorrow. With time to
build, β E π' and β E fixed' take the places of π and the fixed cost.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bayesddc.analysis.closed_form.drawn import Drawn, labelled
from bayesddc.analysis.closed_form.history import History
from bayesddc.analysis.closed_form.independence import hotelling, rejection
from bayesddc.analysis.closed_form.payoffs import Normalisation, in_states, normalising_pairs
from bayesddc.errors import InputError, counted
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.kernels.jit import Floats, Indices

_HELD = "the present value of all fixed costs"
# By normalisation and quantity: what the estimate is, in terms of the true costs.
_MEANINGS = {
    ("none", "sunk"): "entry - scrap",
    ("none", "trial"): "fixed + entry - tomorrow's discounted scrap",
    ("scrap = 0", "entry"): "entry - scrap",
    ("scrap = 0", "fixed"): "fixed + scrap - tomorrow's discounted scrap",
    ("fixed = 0", "entry"): f"entry + {_HELD}",
    ("fixed = 0", "scrap"): f"scrap + {_HELD}",
    ("entry = 0", "scrap"): "scrap - entry",
    ("entry = 0", "fixed"): "fixed + entry - tomorrow's discounted entry",
}


@dataclass(frozen=True, eq=False, repr=False)
class EntryCosts(Drawn):
    """The two identified combinations, and each usual normalisation's. ``entry_costs`` makes one.

    Attributes
    ----------
    meanings
        For each normalisation and quantity, what it really estimates.
    test
        In a game, of the sunk cost being the same whatever the rivals did; None with few draws.
    """

    meanings: dict[str, dict[str, str]]
    _remarks: tuple[str, ...]
    test: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc entry-costs --json`` prints."""
        return super().to_dict() | {"meanings": self.meanings, "test": self.test}

    def plot(self) -> Any:
        """Each quantity along the state with most values, as a matplotlib figure."""
        from bayesddc.display.payoff_plots import curves

        table = self.to_frame()
        rule = table.pop("normalization")
        table["quantity"] += (", if " + rule).where(rule != "none", " (identified)")
        return curves(table, ["quantity"], "cost")

    def _heading(self) -> list[str]:
        lines = [
            f"{'Identified' if rule == 'none' else 'With ' + rule}: '{name}' is really {meaning}"
            for rule, own in self.meanings.items()
            for name, meaning in own.items()
        ]
        title = f"Entry cost, fixed cost and scrap value{self._intervals()}"
        return [title, *lines, *self._remarks]


def entry(
    revealed: Revealed,
    history: History,
    out: int,
    profit: float | str | None,
    time_to_build: bool,
    draws: int,
    prob: float,
    seed: int,
) -> EntryCosts:
    """``out`` is the action of leaving or staying out, of the model's two."""
    model, active, n = revealed.model, 1 - out, len(history.states)
    if (history.pairs < 0).any():
        raise InputError("This assumes that both actions are always allowed. Use payoffs.")
    if model.ends[active]:
        raise InputError(f"'{model.space.actions[active]}' ends the problem, so it must be 'out'.")
    history.require_unmoved(by_action=True)
    earned = _earned(history, active, profit, time_to_build)
    pairs = normalising_pairs(model, model.space.actions[out])
    zero = Normalisation(revealed, pairs, np.zeros(len(pairs)))
    entering, staying = history.pairs[:, out, active], history.pairs[:, active, active]

    def quantities(reading: Reading, payoffs: Floats, earned: Floats) -> Floats:
        whole = zero.system(reading)[0][:, : model.space.size]
        means = whole if time_to_build else revealed.solver.expectation(zero.beliefs(reading))
        margin, law = payoffs - means @ earned, whole[staying][:, history.states[:, active]]
        sunk, trial = margin[staying] - margin[entering], -margin[entering]
        held = scipy.sparse.linalg.spsolve(
            (scipy.sparse.eye_array(n) - law).tocsc(), trial - law @ sunk
        )
        return np.concatenate(
            [sunk, trial, sunk, trial - sunk, held, held - sunk, -sunk, trial - law @ sunk]
        )

    notes = zero.notes()
    moved = [
        quantities(revealed.estimate, row, 0 * earned)
        for row in zero.moved_by(zero.missing, model.terminal.varies)
    ]
    known = np.abs(moved).max(axis=0) < 1e-9
    if not known.any():
        raise InputError(f"No cost follows. The closed form assumes {zero.reason()}.")
    if not known.all():
        notes.append(
            f"Left out: {counted(int((~known).sum()), 'row')}. The closed form assumes "
            f"{zero.reason()}."
        )
    readings = (revealed.estimate, *revealed.draws(draws, seed))
    numbers = np.array([quantities(r, zero.payoffs(r), earned)[known] for r in readings])
    rules, names = (np.repeat(column, n)[known] for column in zip(*_MEANINGS, strict=True))
    others = history.others.iloc[np.tile(np.arange(n), len(_MEANINGS))[known]]
    meanings: dict[str, dict[str, str]] = {}
    for (rule, name), meaning in _MEANINGS.items():
        meanings.setdefault(rule, {})[name] = meaning
    remarks = [f"'{model.space.actions[out]}' is taken as leaving, or staying out"]
    remarks += ["In the last period no scrap follows, but only the model's terminal value"] * bool(
        model.horizon
    )
    remarks += ["With no profit given, every fixed cost here is net of variable profit"] * (
        profit is None
    )
    remarks += ["With time to build, a fixed cost is tomorrow's, discounted"] * time_to_build
    notes += history.test(revealed.panel._rows, by_action=True)[1]
    labels = labelled(others, normalization=rules, quantity=names)
    test = _same_sunk(history, np.flatnonzero(known[:n]), numbers) if model.is_game else None
    assumption = "the sunk cost does not depend on the rivals' last actions"
    notes += rejection(
        test, assumption, "Check 'profit', or use switching_costs, which needs none."
    )
    remarks += [f"That {assumption}: p = {test['p_value']:.2g}"] if test else []
    return EntryCosts(labels, numbers, prob, seed, tuple(notes), meanings, tuple(remarks), test)


def _earned(
    history: History, active: int, profit: float | str | None, time_to_build: bool
) -> Floats:
    """The variable profit of being active: with time to build by state, and otherwise by payoff."""
    model, given = history.model, 0 if profit is None else profit
    if model.is_game and profit is None:
        raise InputError(
            "In a game the rivals move the profit, so this needs 'profit'. Give it, or use "
            "switching_costs, which does not."
        )
    if time_to_build:
        earned = np.zeros(model.space.size)
        earned[history.states[:, active]] = in_states(model, "profit", given)[
            history.states[:, active]
        ]
        return earned
    if not model.is_game:
        earned = in_states(model, "profit", given)
        if np.ptp(earned[history.states], axis=1).any():
            raise InputError(
                f"'profit' depends on '{history.name}'. Give an active firm's, and "
                "time_to_build=True if an entrant first earns it tomorrow."
            )
        return earned[model.pairs.states] * (model.actions == active)
    rows, who = np.divmod(np.arange(model.chosen.size), model.chosen.shape[1])
    plays = replace(model.market.pairs.take(rows), player=who)
    return in_states(model, "profit", given, where=plays) * (plays.own_actions == active)


def _same_sunk(history: History, rows: Indices, numbers: Floats) -> dict[str, Any] | None:
    """A test that the sunk cost is the same whatever the rivals did (their section 3.5)."""
    group = rows // history.grouped.shape[1]
    later = np.flatnonzero(np.diff(group) == 0) + 1
    gaps, draws = numbers[:, later] - numbers[:, later - 1], len(numbers) - 1
    if not len(later) or draws < 4 * len(later):
        return None
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps[1:].T)))
    moving = variances > 1e-10 * variances.max()
    return hotelling(
        float(((gaps[0] @ axes)[moving] ** 2 / variances[moving]).sum()), int(moving.sum()), draws
    )
