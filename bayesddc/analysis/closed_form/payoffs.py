"""Payoffs from choice probabilities, under any normalisation (Arcidiacono and Miller, section 3).

A normalisation picks an action l in each state, and gives it the payoff c. With shortfalls ψ,

    V = c + σ ψ_l + β F_l V,        u_j = V - σ ψ_j - β F_j V.

Any two normalisations give the same behaviour, and differ by W - β F_j W for some W.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bayesddc.analysis.closed_form.drawn import Drawn, labelled
from bayesddc.analysis.closed_form.rivals import RivalPayoffs, by_rivals
from bayesddc.errors import InputError, counted, suggestion, warn
from bayesddc.estimators.first_stages.revealed import Reading, Revealed
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.language.situations import Situations
from bayesddc.model.model import Model, model_from
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.grid import label


def in_states(
    model: Primitives, key: str, given: Any, text: bool = False, where: Situations | None = None
) -> Any:
    """An argument that is a number or an expression, in every state or else in some situations."""
    everywhere = where or replace(model.pairs, states=np.arange(model.space.size), actions=None)
    try:
        cells = everywhere.cells(source := everywhere.read(given))
        if text:
            return cells
        for state in np.flatnonzero(~np.isfinite(numbers := everywhere.term(source).offset))[:1]:
            raise InputError(f"It is not finite {everywhere.describe(state)}.")
    except InputError as error:
        raise InputError(f"'{key}': {error}") from None
    return numbers


def require_known(model: Primitives, discount: bool = True) -> None:
    """Refuse a model whose scale, or discount factor, is free."""
    if discount and not model.discount.constant:
        raise InputError(
            "This assumes that the discount factor is known. Fix "
            f"{model.parameters.named(model.discount.reads)}, estimate it with the method "
            "'least-squares', or use switching_costs, which does not need it."
        )
    if not model.scale.constant:
        raise InputError(
            "This assumes that the shocks' scale is known. Fix "
            f"{model.parameters.named(model.scale.reads)}, or use fit."
        )


def normalising_pairs(model: Primitives, action: str | None) -> Indices:
    """Each state's pair for an action, or an expression that gives one; or else its first."""
    actions, states = model.space.actions, np.arange(model.space.size)
    if action is None:
        return np.searchsorted(model.pairs.states, states)
    if str(action).isidentifier() and action not in (*actions, *model.space.grids):
        raise InputError(f"Unknown action '{action}'. {suggestion(action, actions)}")
    names = (
        [action] * len(states) if action in actions else in_states(model, "action", action, True)
    )
    for name in set(map(label, names)) - set(actions):
        raise InputError(f"'action' gives '{name}', which is none. {suggestion(name, actions)}")
    pairs = model.pair_at[states, [actions.index(label(name)) for name in names]]
    for state in np.flatnonzero(pairs < 0)[:1]:
        raise InputError(
            f"'{names[state]}' is not allowed where {model.space.describe(state)}. Pick another "
            "there, as in \"where(x < 4, 'one', 'other')\"."
        )
    return pairs


def unknown_reason(model: Primitives, probabilities: Floats, pairs: Indices) -> str:
    """The assumption that fails in some pairs, with the tool that does without it."""
    unseen = pairs[np.isnan(probabilities[pairs])]
    if not len(pairs):
        return "that the terminal values are known, but they are free. See short_panel"
    if not len(unseen):
        return (
            "that no probability is zero, but the frequency is zero "
            f"{model.pairs.describe(pairs[0])}. Use the first stage 'auto' to smooth it, or fit a "
            "model of the payoffs"
        )
    state = model.pairs.states[unseen[0]]
    later = model.horizon and model.space.places("t", state) > np.max(
        model.space.places("t", model.pairs.states[probabilities < 1]), initial=-1
    )
    return (
        f"that the states needed are seen, but the data never show {model.space.describe(state)}. "
        + ("See short_panel" if later else "Use bounds, or the first stage 'logit' to extrapolate")
    )


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The pair and the payoff that it fixes in each state."""

    revealed: Revealed
    pairs: Indices
    values: Floats

    def beliefs(self, reading: Reading) -> Floats:
        """P̂, with even chances where it is unknown. Those pairs are ``missing`` in any case."""
        even = 1 / self.revealed.model.state_totals(np.ones(len(reading.probabilities)))
        return np.where(np.isnan(reading.probabilities), even, reading.probabilities)

    def _system(self, reading: Reading) -> tuple[scipy.sparse.csr_array, Any]:
        model, n = self.revealed.model, self.revealed.model.space.size
        law = self.revealed.solver.discounted(
            model.admissible.theta(reading.x), self.beliefs(reading)
        )
        return law, scipy.sparse.linalg.splu(
            (scipy.sparse.eye_array(n) - law[self.pairs][:, :n]).tocsc()
        )

    @cached_property
    def _estimated(self) -> tuple[scipy.sparse.csr_array, Any]:
        return self._system(self.revealed.estimate)

    def system(self, reading: Reading) -> tuple[scipy.sparse.csr_array, Any]:
        """βF, and the factors of I - βF_l."""
        varies = self.revealed.model.free_laws or self.revealed.model.is_game
        return self._system(reading) if varies else self._estimated

    def _invert(self, reading: Reading, values: Floats, losses: Floats, terminal: Floats) -> Floats:
        (law, factors), states = self.system(reading), self.revealed.model.pairs.states
        last = law[:, len(values) :] @ terminal if len(terminal) else np.zeros(len(losses))
        worth = factors.solve(values + (losses + last)[self.pairs])
        return worth[states] - losses - law @ np.concatenate([worth, terminal])

    def _losses(self, reading: Reading) -> Floats:
        model = self.revealed.model
        shortfalls = model.shocks.shortfalls(model.layout, reading.probabilities)
        return shortfalls * model.scale.offset[model.pairs.states]

    def payoffs(self, reading: Reading) -> Floats:
        """By pair. They mean nothing outside ``known``."""
        losses = np.nan_to_num(self._losses(reading), posinf=0)
        return self._invert(reading, self.values, losses, self.revealed.model.terminal.offset)

    def moved_by(self, pairs: Mask, terminal: Mask) -> Floats:
        """How the payoffs move with random changes in some ψ and terminal values, one a row."""
        random, reading = np.random.default_rng(0), self.revealed.estimate
        changes = ((random.normal(size=len(m)) * m for m in (pairs, terminal)) for _ in range(2))
        return np.array([self._invert(reading, 0 * self.values, *change) for change in changes])

    @cached_property
    def missing(self) -> Mask:
        """The pairs whose probability is unknown or zero."""
        return ~np.isfinite(self._losses(self.revealed.estimate))

    @cached_property
    def known(self) -> Mask:
        """The payoffs that depend on nothing missing. Under finite dependence, more of them do."""
        moved = self.moved_by(self.missing, self.revealed.model.terminal.varies)
        return np.abs(moved).max(axis=0) < 1e-9

    def reason(self) -> str:
        """Why some payoffs are not known."""
        revealed, model = self.revealed, self.revealed.model
        near = revealed.solver.reached(revealed.seen)[model.pairs.states]
        pairs = np.flatnonzero(self.missing & near)
        if not len(pairs) and model.terminal.constant:
            pairs = np.flatnonzero(self.missing)
        return unknown_reason(model, revealed.estimate.probabilities, pairs)

    def notes(self) -> list[str]:
        """The data's warnings, and one if the first stage has filled in a state."""
        return self.revealed.notes + self.revealed.extrapolation(np.ones(len(self.pairs), bool))


@dataclass(frozen=True, eq=False, repr=False)
class Payoffs(Drawn):
    """Payoffs that give the observed choices under one normalisation. ``payoffs`` makes one.

    In a game each is a mean over the rivals' choices.
    """

    _model: Model
    _normalisation: Normalisation
    _readings: Sequence[Reading]
    _words: str

    def renormalize(self, action: str | None = None, value: float | str = 0) -> "Payoffs":
        """The payoffs under another normalisation, draw by draw. Behaviour stays as it is."""
        revealed = self._normalisation.revealed
        result = recover(self._model, revealed, self._readings, action, value, self.prob, self.seed)
        warn(note for note in result.warnings if note not in self.warnings)
        return result

    def by_rivals(self) -> RivalPayoffs:
        """A game's payoffs for each profile of the rivals' actions, where those follow."""
        normalisation, model = self._normalisation, self._normalisation.revealed.model
        if not model.is_game:
            raise InputError("A single agent has no rivals.")
        model.require_named("A payoff for each profile")
        pairs = np.setdiff1d(np.flatnonzero(normalisation.known), normalisation.pairs)
        draws = [(r.probabilities, normalisation.payoffs(r)[pairs]) for r in self._readings]
        labels, numbers, notes = by_rivals(model, pairs, draws)
        warn(notes)
        return RivalPayoffs(labels, numbers, self.prob, self.seed, (*self.warnings, *notes))

    def to_model(self) -> Model:
        """The model with the estimates as its payoffs, and no free parameter, for ``solve``."""
        normalisation, model = self._normalisation, self._normalisation.revealed.model
        if model.is_game:
            raise InputError(
                "These are means over the rivals' choices, which make no game. See by_rivals."
            )
        if not normalisation.known.all():
            raise InputError(f"A model needs every payoff, which assumes {normalisation.reason()}.")
        table = model.by_state(self._numbers[0])
        theta = model.admissible.theta(self._readings[0].x)
        fixed = self._model.with_parameters(dict(zip(model.parameters.names, theta, strict=True)))
        dropped = ("restrictions", "counterfactuals", "measurements")
        description = {k: v for k, v in fixed._description.items() if k not in dropped}
        payoffs = dict(zip(model.space.actions, table.T.tolist(), strict=True))
        return model_from(description | {"payoffs": payoffs}, fixed._folder)

    def plot(self) -> Any:
        """Each action's payoff along the state with most values, as a matplotlib figure."""
        from bayesddc.display.payoff_plots import curves

        return curves(self.to_frame(), ["action"], "payoff")

    def _heading(self) -> list[str]:
        return [
            f"Payoffs from choice probabilities{self._intervals()}",
            self._words,
            *["Each is a mean over the rivals' choices"] * bool(self._model.players),
        ]


def recover(
    source: Model,
    revealed: Revealed,
    readings: Sequence[Reading],
    action: str | None,
    value: float | str,
    prob: float,
    seed: int,
) -> Payoffs:
    """The payoffs in the first reading, which is the estimate, and in each draw."""
    model = revealed.model
    pairs, values = normalising_pairs(model, action), in_states(model, "value", value)
    normalisation = Normalisation(revealed, pairs, values)
    known, notes = normalisation.known, normalisation.notes()
    if known.sum() <= len(pairs):
        raise InputError(f"No payoff follows. The inversion assumes {normalisation.reason()}.")
    if not known.all():
        notes.append(
            f"Left out: {counted(int((~known).sum()), 'payoff')}, of {len(known) - len(pairs):,}. "
            f"The inversion assumes {normalisation.reason()}."
        )
    shown = known & (model.state_totals(known.astype(float)) > 1) | known.all()
    names = np.array(model.space.actions)[model.actions[shown]]
    labels = labelled(model.space.frame(model.pairs.states[shown]), action=names)
    numbers = np.array([normalisation.payoffs(reading)[shown] for reading in readings])
    words = f"Normalised so that {action or 'the first action'} has the payoff {value}"
    return Payoffs(
        labels, numbers, prob, seed, tuple(notes), source, normalisation, readings, words
    )
