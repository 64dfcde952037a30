"""What a panel identifies, in verdicts and in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.checks.replicas import PanelShape
from bayesddc.analysis.closed_form.payoffs import in_states
from bayesddc.analysis.counterfactuals.continuation import fold_notes
from bayesddc.analysis.counterfactuals.outcomes import applicable, outcome
from bayesddc.analysis.counterfactuals.scenarios import Change
from bayesddc.analysis.identification.combinations import written
from bayesddc.analysis.identification.geometry import Geometry
from bayesddc.analysis.identification.quantities import of_parameters
from bayesddc.analysis.identification.reduced_form import ReducedForm, form_of
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, counted, listing, suggestion
from bayesddc.kernels.jit import Floats, Mask
from bayesddc.likelihood.histories import histories
from bayesddc.model.language.expression import is_number
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.dependence import dependences
from bayesddc.solvers.long_run import LongRun
from bayesddc.solvers.solver import solver_for

_MOST_LINES, _MOST_TERMS = 12, 8
_UNITS, _PERIODS = 4000, 10  # of a planned panel with something unseen


def in_words(direction: Mapping[str, float]) -> str:
    """The words 'a +1, b -0.5'."""
    return listing((f"{name} {change:+.3g}" for name, change in direction.items()), 10)


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Displayed):
    """What a panel can tell apart, near the estimate. ``identify`` makes one.

    Attributes
    ----------
    rank, flat_directions
        How many directions in the free parameters move the reduced form, and how many do not.
        The second is how many further restrictions would close the gap.
    flat, weak
        The flat directions and the nearly flat ones, each as a change in some parameters.
    identified
        A verdict for each parameter, and for each expression that was asked about.
    combinations
        The weights of sparse sums of unidentified parameters that are identified.
    to_fix
        One choice of parameters whose values, if known, would identify all the others.
    counterfactuals, outcomes
        For each of the model's counterfactuals, a verdict on its choice probabilities, and one on
        each of its outcomes.
    final_actions, renewal_actions, finite_dependence
        The actions that end the problem; the others that erase the last choice at once; and all
        that erase it when repeated, each with the number of periods that takes.
    unseen
        The states that the data never show, as a frame.
    only_unseen
        The parameters that enter payoffs only there. What the data say of them comes through the
        agents' foresight, and so rests on the form of the other payoffs.
    """

    rank: int
    flat_directions: int
    flat: tuple[dict[str, float], ...]
    weak: tuple[dict[str, float], ...]
    identified: dict[str, bool]
    combinations: tuple[dict[str, float], ...]
    to_fix: tuple[str, ...]
    counterfactuals: dict[str, bool]
    outcomes: dict[str, dict[str, bool]]
    final_actions: tuple[str, ...]
    renewal_actions: tuple[str, ...]
    finite_dependence: dict[str, int]
    unseen: pd.DataFrame
    only_unseen: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def statements(self) -> list[str]:
        """What is identified of the parameters that are not, and what would close the gap."""
        lines = []
        for weights in self.combinations:
            alone = "neither is alone" if len(weights) == 2 else "none of its terms is alone"
            lines.append(f"{written(weights, _MOST_TERMS)} is identified; {alone}")
        loose = len({name for direction in self.flat for name in direction})
        if (curved := loose - self.flat_directions - len(self.combinations)) > 0:
            lines.append(f"{counted(curved, 'non-linear combination')} of the rest can be told too")
        if self.flat_directions:
            lines.append(
                f"{counted(self.flat_directions, 'further restriction')} would close the gap, such "
                f"as fixing {listing(self.to_fix)}"
            )
        return lines

    def to_frame(self) -> pd.DataFrame:
        """The verdicts."""
        verdicts = self.identified | {
            f"counterfactual {name}: {kind}": verdict
            for name, own in self.outcomes.items()
            for kind, verdict in own.items()
        }
        return pd.Series(verdicts, name="identified", dtype=bool).rename_axis("quantity").to_frame()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc identify --json`` prints."""
        return vars(self) | {
            "unseen": self.unseen.to_dict("records"),
            "statements": self.statements,
        }

    def _structure(self) -> list[str]:
        if 0 in self.finite_dependence.values():
            return ["No choice moves the future"]
        lines = [f"'{action}' is a final action" for action in self.final_actions]
        lines += [f"'{action}' is a renewal action" for action in self.renewal_actions]
        return lines + [
            f"Taking '{action}' for {counted(periods, 'period')} erases the choice before"
            for action, periods in self.finite_dependence.items()
            if periods > 1
        ]

    def _heading(self) -> list[str]:
        states = (
            ", ".join(f"{k} = {v}" for k, v in row.items())
            for row in self.unseen[:4].to_dict("records")
        )
        shown = (
            ": " + "; ".join(states) + "; ..." * (len(self.unseen) > 4) if len(self.unseen) else ""
        )
        said, hidden = self.statements, len(self.combinations) - _MOST_LINES
        if hidden > 1:
            said[_MOST_LINES : _MOST_LINES + hidden] = [f"... and {hidden} more combinations"]
        return [
            f"Rank {self.rank}, with {counted(self.flat_directions, 'flat direction')}",
            *said,
            *(f"Flat: {in_words(direction)}" for direction in self.flat[:5]),
            *(f"Weak: {in_words(direction)}" for direction in self.weak[:5]),
            *self._structure(),
            f"{counted(len(self.unseen), 'unseen state')}{shown}",
            *[self._foreseen] * bool(self.only_unseen),
        ]

    @property
    def _foreseen(self) -> str:
        return (
            f"No observed state's payoff has {listing(self.only_unseen)}. What is learnt there "
            "comes through the agents' foresight, and rests on the form of the other payoffs"
        )


def planned_geometry(
    model: Primitives, observed: str | bool | None, periods: int | None, at: Mapping[str, float]
) -> Geometry:
    """The geometry of data yet to come."""
    seen = in_states(model, "observed", 1 if observed in (None, True) else observed) != 0
    if periods and model.horizon:
        seen &= model.space.places("t", np.arange(model.space.size)) < periods
    seen = np.resize(seen.reshape(-1, model.market.space.size).any(axis=0), len(seen))
    if not seen.any():
        raise InputError("'observed' holds in no state.")
    form, admissible = ReducedForm.planned(solver_for(model), seen, periods != 1), model.admissible
    # Round numbers, and zero above all, are where a rank drops by accident.
    x = admissible.probes[0]
    steps = np.minimum(form.units(x), admissible.spread) if len(x) else x
    theta = admissible.theta(
        admissible.inside(x + 0.5 * steps * np.random.default_rng(0).normal(size=len(x)))
    )
    for name, value in at.items():
        if name not in model.parameters.names:
            raise InputError(
                f"Unknown free parameter '{name}'. {suggestion(name, model.parameters.names)}"
            )
        if not (is_number(value) and np.isfinite(value)):
            raise InputError(f"'at' gives {name} the value {value!r}. Give a number.")
        theta[model.parameters.names.index(name)] = value
    x = admissible.inside(theta[admissible.kept], margin=1e-3)
    if model.latent:
        form = _planned_histories(model, admissible.theta(x), seen, periods)
    return Geometry.near(form, x)


def _planned_histories(
    model: Primitives, theta: Floats, seen: Mask, periods: int | None
) -> ReducedForm:
    """The histories of many simulated units, for as long as they stay in the states seen."""
    latent, random, space = model.latent, np.random.default_rng(0), model.market.space
    assert latent is not None
    shown = seen[latent.states].any(axis=(1, 2))
    first = shown & (space.places("t", latent.states[:, 0, 0]) == 0 if model.horizon else True)
    if latent.long_run:
        first &= LongRun.of(model).recurrent[latent.states].any(axis=(1, 2))
    state = latent.states[
        random.choice(np.flatnonzero(first if first.any() else shown), _UNITS), 0, 0
    ]
    traits = {name: random.normal(size=_UNITS) for name in latent.traits}
    rows = PanelShape.balanced(model, state, periods or model.horizon or _PERIODS, traits).draw(
        theta, random
    )
    assert rows.unit is not None
    assert rows.time is not None
    left = np.full(len(rows.units), np.inf)
    np.minimum.at(left, rows.unit[~shown[rows.state]], rows.time[~shown[rows.state]])
    counts = histories(rows.take(np.flatnonzero(rows.time < left[rows.unit])), model)
    return form_of(solver_for(counts.model), counts)


def _only_unseen(model: Primitives, seen: Mask) -> tuple[str, ...]:
    """The linear parameters that are in some payoff, but in none of an observed state."""
    states = model.market.pairs.states
    shown = np.repeat(seen[states], len(model.payoffs) // len(states))
    elsewhere = [model.terminal, *(part.mean for part in model.measurements.values())]
    known = (term.reads for term in (model.payoffs.take(np.flatnonzero(shown)), *elsewhere))
    places = (model.linear & model.payoffs.reads).difference(*known)
    return tuple(model.parameters.names[k] for k in sorted(places))


def identification(
    geometry: Geometry, expressions: Sequence[str], changes: Sequence[Change], notes: Sequence[str]
) -> Identification:
    """The verdicts."""
    model = geometry.form.solver.primitives
    verdicts = geometry.identified(of_parameters(model.parameters, expressions)).tolist()
    outcomes, notes, theta = {}, list(notes), model.admissible.theta(geometry.points[0])
    for change in changes:
        scenarios = [scenario.on(model) for scenario in change.scenarios]
        choices = (outcome(model, change, one, "choices") for one in scenarios if model.is_game)
        notes += (
            folds := [n for one in choices for n in fold_notes(one, theta, np.zeros(0, bool))]
        )
        outcomes[change.name] = {
            kind: not folds
            and all(
                geometry.identified(outcome(model, change, scenario, kind).quantities).all()
                for scenario in scenarios
            )
            for kind in applicable(model, change, theta)
        }
    theta, actions = model.admissible.theta(geometry.points[-1]), model.space.actions
    erasing = {actions[d.action]: d.periods for d in dependences(geometry.form.solver, theta)}
    market = model.market.space
    final = tuple(np.array(actions)[model.ends].tolist())
    return Identification(
        rank=geometry.rank,
        flat_directions=geometry.flat,
        flat=tuple(geometry.directions(geometry.parts[0][3])),
        weak=tuple(geometry.weak),
        identified=dict(zip([*model.parameters.names, *expressions], verdicts, strict=True)),
        combinations=tuple(geometry.combinations()),
        to_fix=geometry.to_fix(),
        counterfactuals={name: own["choices"] for name, own in outcomes.items()},
        outcomes=outcomes,
        final_actions=final,
        renewal_actions=tuple(
            a for a, periods in erasing.items() if periods == 1 and a not in final
        ),
        finite_dependence=erasing,
        unseen=market.frame(np.flatnonzero(~geometry.form.seen[: market.size])),
        only_unseen=_only_unseen(model, geometry.form.seen),
        warnings=(*notes, *geometry.weak_warnings()),
    )
