"""Entry cost, fixed cost and scrap value (Aguirregabiria and Suzuki, section 3).

Let Q(k) be the payoff of being active, for an entrant (k = 0) or an incumbent, if being out is
normalised to nothing. With variable profit π, two combinations are identified:

    S = entry - scrap = Q(1) - Q(0),        T = fixed + entry - β E scrap' = π - Q(0).

S is the sunk cost, and T the cost of a trial: entering today and selling tomorrow. With time to
build, β E π' and β E fixed' take the places of π and the fixed cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bayesddc.analysis.closed_form.assumptions import hotelling, rejection
from bayesddc.analysis.closed_form.history import History
from bayesddc.analysis.closed_form.payoffs import Normalisation, in_states, normalising_pairs
from bayesddc.analysis.closed_form.table import BootstrapTable, labelled
from bayesddc.display.result import Figure
from bayesddc.errors import InputError, Note, counted
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.kernels.jit import Floats, Indices

_ALL_FIXED = "the present value of all fixed costs"
# By normalisation and quantity: what the estimate is, in terms of the true costs.
_MEANINGS = {
    ("none", "sunk"): "entry - scrap",
    ("none", "trial"): "fixed + entry - tomorrow's discounted scrap",
    ("scrap = 0", "entry"): "entry - scrap",
    ("scrap = 0", "fixed"): "fixed + scrap - tomorrow's discounted scrap",
    ("fixed = 0", "entry"): f"entry + {_ALL_FIXED}",
    ("fixed = 0", "scrap"): f"scrap + {_ALL_FIXED}",
    ("entry = 0", "scrap"): "scrap - entry",
    ("entry = 0", "fixed"): "fixed + entry - tomorrow's discounted entry",
}
_SAME_SUNK = "the sunk cost does not depend on the rivals' last actions"


@dataclass(frozen=True, eq=False, repr=False)
class EntryCosts(BootstrapTable):
    """The two identified combinations, and each usual normalisation's. ``entry_costs`` makes one.

    Attributes
    ----------
    meanings : dict
        For each normalisation and quantity, what it really estimates.
    test : dict or None
        In a game, the test that the sunk cost is the same whatever the rivals did: its
        ``statistic``, ``degrees_of_freedom`` and ``p_value``. None with few draws.
    prob : float
        The probability that each interval holds.
    seed : int
        The seed that repeats the draws.
    warnings : tuple of str
        What to know before relying on the estimates.
    """

    meanings: dict[str, dict[str, str]]
    _remarks: tuple[str, ...]
    test: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            What ``bayesddc entry-costs --json`` prints.
        """
        return super().to_dict() | {"meanings": self.meanings, "test": self.test}

    def plot(self) -> Figure:
        """Plot each quantity along the state with most values.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from bayesddc.display.payoff_plots import curves

        table = self.to_frame()
        rule = table.pop("normalization")
        table["quantity"] += (", if " + rule).where(rule != "none", " (identified)")
        return curves(table, ["quantity"], "cost")

    def _heading(self) -> list[str]:
        lines = [f"Entry cost, fixed cost and scrap value{self._intervals()}"]
        for rule, meanings in self.meanings.items():
            lead = "Identified" if rule == "none" else f"With {rule}"
            lines += [f"{lead}: '{name}' is really {meaning}" for name, meaning in meanings.items()]
        return [*lines, *self._remarks]


@dataclass(frozen=True, eq=False)
class _Costs:
    """Works out the quantities of ``_MEANINGS``, from payoffs in which ``out`` pays nothing."""

    history: History
    normalisation: Normalisation
    out: int
    time_to_build: bool

    def profits(self, profit: float | str | None) -> Floats:
        """The variable profit of being active: by state with time to build, and else by payoff."""
        history, active = self.history, 1 - self.out
        profit = history.profit_or_default(profit)
        if not self.time_to_build:
            return history.profit_in_payoffs(profit, active)
        incumbents = history.states[:, active]
        profits = np.zeros(history.model.space.size)
        profits[incumbents] = in_states(history.model, "profit", profit)[incumbents]
        return profits

    def __call__(self, reading: Reading, payoffs: Floats, profits: Floats) -> Floats:
        """Each quantity in turn, for each row of the history's ``states``."""
        history, normalisation, active = self.history, self.normalisation, 1 - self.out
        entering = history.pairs[:, self.out, active]
        staying = history.pairs[:, active, active]
        discounted = normalisation.system(reading).discounted[:, : history.model.space.size]
        if self.time_to_build:
            expectation = discounted
        else:
            expectation = normalisation.revealed.solver.expectation(normalisation.beliefs(reading))
        net = payoffs - expectation @ profits
        sunk = net[staying] - net[entering]
        trial = -net[entering]
        tomorrow = discounted[staying][:, history.states[:, active]]  # β E, for an incumbent
        fixed_if_free_entry = trial - tomorrow @ sunk
        for_ever = (scipy.sparse.eye_array(len(sunk)) - tomorrow).tocsc()
        entry_if_no_fixed = scipy.sparse.linalg.spsolve(for_ever, fixed_if_free_entry)
        quantities = {
            ("none", "sunk"): sunk,
            ("none", "trial"): trial,
            ("scrap = 0", "entry"): sunk,
            ("scrap = 0", "fixed"): trial - sunk,
            ("fixed = 0", "entry"): entry_if_no_fixed,
            ("fixed = 0", "scrap"): entry_if_no_fixed - sunk,
            ("entry = 0", "scrap"): -sunk,
            ("entry = 0", "fixed"): fixed_if_free_entry,
        }
        return np.concatenate([quantities[key] for key in _MEANINGS])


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
    """The costs of an entry problem. Of its two actions, ``out`` is leaving or staying out."""
    model, rows = revealed.model, len(history.states)
    if (history.pairs < 0).any():
        raise InputError("This assumes that both actions are always allowed. Use payoffs.")
    if model.ends[1 - out]:
        raise InputError(f"'{model.space.actions[1 - out]}' ends the problem, so it must be 'out'.")
    history.require_unmoved(by_action=True)
    pairs = normalising_pairs(model, model.space.actions[out])
    normalisation = Normalisation(revealed, pairs, np.zeros(len(pairs)))
    costs = _Costs(history, normalisation, out, time_to_build)
    profits = costs.profits(profit)

    notes = normalisation.notes()
    moved = [costs(revealed.estimate, row, 0 * profits) for row in normalisation.moved_by_unknowns]
    known = np.abs(moved).max(axis=0) < 1e-9
    if not known.any():
        raise InputError(f"No cost follows. The closed form assumes {normalisation.reason()}.")
    if not known.all():
        lost = counted(int((~known).sum()), "row")
        text = f"Left out: {lost}. The closed form assumes {normalisation.reason()}."
        notes.append(Note("not_recovered", text))
    readings = (revealed.estimate, *revealed.draws(draws, seed))
    numbers = np.array([costs(r, normalisation.payoffs(r), profits)[known] for r in readings])
    rules, names = (np.repeat(column, rows)[known] for column in zip(*_MEANINGS, strict=True))
    states = history.row_labels.iloc[np.tile(np.arange(rows), len(_MEANINGS))[known]]
    labels = labelled(states, normalization=rules, quantity=names)

    _, rejected = history.test(revealed.panel._rows, by_action=True)
    test = _same_sunk(history, np.flatnonzero(known[:rows]), numbers)
    notes += rejected
    notes += rejection(
        test, _SAME_SUNK, "Check 'profit', or use switching_costs, which needs none."
    )
    remarks = [f"'{model.space.actions[out]}' is taken as leaving, or staying out"]
    if model.horizon:
        remarks.append("In the last period no scrap follows, but only the model's terminal value")
    if profit is None:
        remarks.append("With no profit given, every fixed cost here is net of variable profit")
    if time_to_build:
        remarks.append("With time to build, a fixed cost is tomorrow's, discounted")
    if test:
        remarks.append(f"That {_SAME_SUNK}: p = {test['p_value']:.2g}")
    meanings: dict[str, dict[str, str]] = {}
    for (rule, name), meaning in _MEANINGS.items():
        meanings.setdefault(rule, {})[name] = meaning
    return EntryCosts(labels, numbers, prob, seed, tuple(notes), meanings, tuple(remarks), test)


def _same_sunk(history: History, rows: Indices, numbers: Floats) -> dict[str, Any] | None:
    """A test that the sunk cost is the same whatever the rivals did (their section 3.5).

    The first columns of ``numbers`` are the sunk costs in some ``rows`` of the history's states.
    There is no test with too few draws, or if no group has two rows, as with a single agent.
    """
    group = rows // history.grouped.shape[1]
    later = np.flatnonzero(np.diff(group) == 0) + 1
    draws = len(numbers) - 1
    if not len(later) or draws < 4 * len(later):
        return None
    gaps = numbers[:, later] - numbers[:, later - 1]
    return hotelling(gaps[0], gaps[1:])
