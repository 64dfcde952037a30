"""Switching and sunk costs (Komarova, Sanches, Silva and Srisuma, theorem 2 and its corollaries).

Let v(a, w) be the value of action a after action w, at given other states, and C(w, a) the cost of
switching, with C(a, a) = 0. If w moves no other state, v(a, w) + C(w, a) does not depend on w. So

    C(w, a) + C(a, w) = v(a, a) + v(w, w) - v(a, w) - v(w, a),                  the sunk cost, and
    C(w, a) = v(a, a) - v(b, a) - v(a, w) + v(b, w) + C(w, b) - C(a, b),        for any action b.

Neither needs the discount factor or any other payoff. In a game the same holds once the rivals'
part of v is taken out, if switching costs do not depend on the rivals.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesddc.analysis.closed_form.drawn import Drawn, labelled
from bayesddc.analysis.closed_form.history import History
from bayesddc.analysis.closed_form.payoffs import in_states, unknown_reason
from bayesddc.analysis.closed_form.two_methods import TwoMethods, two_methods
from bayesddc.errors import InputError, check_count, counted, suggestion, warn
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.kernels.jit import Floats

_SIGNS = np.array([1.0, 1.0, -1.0, -1.0])


@dataclass(frozen=True, eq=False, repr=False)
class SwitchingCosts(Drawn):
    """Sunk costs, and under a further assumption each switch's. ``switching_costs`` makes one.

    Attributes
    ----------
    test
        Of the assumption that the last action moves no other state; None if no move is observed.
    """

    test: dict[str, Any] | None
    _revealed: Revealed
    _history: History

    def compare_methods(self, draws: int = 200) -> TwoMethods:
        """Least squares on everything at once (A), against least squares given these costs (B)."""
        check_count("draws", draws, 20)
        result = two_methods(self._revealed, self._history, draws, self.seed)
        warn(note for note in result.warnings if note not in self.warnings)
        return result

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc switching-costs --json`` prints."""
        return super().to_dict() | {"test": self.test}

    def plot(self) -> Any:
        """Each cost along the state with most values, as a matplotlib figure."""
        from bayesddc.display.payoff_plots import curves

        table = self.to_frame()
        pair = table.pop("from") + " to " + table.pop("to")
        table["cost"] = (
            table["cost"] + ": " + pair + np.where(table["cost"] == "sunk", " and back", "")
        )
        return curves(table, ["cost"], "cost")

    def _heading(self) -> list[str]:
        tested = (
            "no move is there to test that"
            if self.test is None
            else f"p = {self.test['p_value']:.2g}"
        )
        return [
            f"Switching costs in closed form{self._intervals()}",
            "A sunk cost is that of switching there and back",
            f"Assumed: '{self._history.name}' moves no other state ({tested})",
        ]


def _known(history: History, known: Mapping[str, Any]) -> tuple[int, Floats]:
    """The action into which switching has a known cost, and that cost by state."""
    actions = history.model.space.actions
    if not isinstance(known, Mapping) or len(known) != 1:
        raise InputError("Give 'known' one action, with the cost of switching to it: {'out': 0}.")
    [(action, cost)] = known.items()
    if action not in actions:
        raise InputError(f"Unknown action '{action}'. {suggestion(action, actions)}")
    costs = in_states(history.model, "known", cost)[history.grouped[:, 0]]
    costs[:, actions.index(action)] = 0.0
    return actions.index(action), costs


def switching(
    revealed: Revealed,
    history: History,
    symmetric: bool,
    known: Mapping[str, Any] | None,
    draws: int,
    prob: float,
    seed: int,
) -> SwitchingCosts:
    """Each cost is a signed sum of four values, times a factor, plus a known part."""
    model, zero, width = revealed.model, np.zeros(len(history.grouped)), history.grouped.shape[2]
    at = np.arange(len(zero) * width**2).reshape(-1, width, width)  # the places in a table
    actions, terms = range(len(model.space.actions)), []
    for w, a in itertools.combinations(actions, 2):
        loop = at[:, [a, w, w, a], [a, w, a, w]]
        terms.append(("sunk", w, a, loop, 1.0, zero))
        terms += [("switch", *ends, loop, 0.5, zero) for ends in ((w, a), (a, w)) if symmetric]
    if known is not None:
        b, costs = _known(history, known)
        for w, a in itertools.permutations(actions, 2):
            loop = at[:, [a, w, a, w], [a, b, b, a]]
            terms += [("switch", w, a, loop, 1.0, costs[:, w] - costs[:, a])] * (a != b)
    kinds, sources, targets, loops, factors, offsets = zip(*terms, strict=True)
    places, each = np.concatenate(loops), len(zero)

    def values(reading: Reading) -> Floats:
        gaps = history.revealed(reading.probabilities).ravel()
        return gaps[places] @ _SIGNS * np.repeat(factors, each) + np.concatenate(offsets)

    with np.errstate(all="ignore"):
        numbers = np.array([values(r) for r in (revealed.estimate, *revealed.draws(draws, seed))])
    pairs = model.pair_at[history.grouped].transpose(0, 2, 3, 1).reshape(at.size, -1)[places]
    possible = (pairs >= 0).any(axis=2).all(axis=1)
    shown, probabilities = possible & np.isfinite(numbers[0]), revealed.estimate.probabilities
    if not possible.any():
        raise InputError(
            "This assumes that a switch can be undone, which [allowed] forbids. Use payoffs."
        )
    notes = revealed.notes + revealed.extrapolation(np.ones(model.space.size, bool))
    if (lost := possible & ~shown).any():
        needed = np.setdiff1d(pairs[lost], [-1])
        reason = "that the rivals' probabilities vary enough with the last actions. Use fit"
        if len(needed := needed[~(probabilities[needed] > 0)]):
            reason = unknown_reason(model, probabilities, needed)
        if not shown.any():
            raise InputError(f"No cost follows. The closed form assumes {reason}.")
        notes.append(f"Left out: {counted(lost.sum(), 'cost')}. The closed form assumes {reason}.")
    names = np.array(model.space.actions)
    test, rejected = history.test(revealed.panel._rows, by_action=False)
    columns = {"cost": np.array(kinds), "from": names[list(sources)], "to": names[list(targets)]}
    labels = labelled(
        history.groups.iloc[np.tile(np.arange(each), len(terms))[shown]],
        **{key: np.repeat(column, each)[shown] for key, column in columns.items()},
    )
    notes += rejected
    return SwitchingCosts(
        labels, numbers[:, shown], prob, seed, tuple(notes), test, revealed, history
    )
