"""A panel's counts in the states that it shows, with the others never listed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesddc.data.moves import common_moves, consecutive_rows, impossible, oddities
from bayesddc.data.panel import Rows
from bayesddc.kernels.jit import Indices
from bayesddc.likelihood.counts import Counts, Ledger, require_allowed, require_space, unmoved
from bayesddc.model.language.term import Term
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.primitives import Primitives
from bayesddc.model.schema import Mistakes
from bayesddc.model.states.grid import Grid
from bayesddc.model.states.space import Space


class Observed(NamedTuple):
    """The distinct ``player_states`` are the states of a ``static`` model."""

    player_states: Indices
    static: Primitives
    counts: Counts


def _static(model: Primitives, player_states: Indices) -> Primitives:
    with Mistakes.raised("allowed") as mistakes:
        states, actions = np.nonzero(
            model.rules.allowed(model.rules.player_states(player_states), mistakes)
        )
    space = Space({"observed state": Grid(tuple(range(len(player_states))))}, model.space.actions)
    return Primitives(
        pairs=replace(model.rules.everywhere, space=space, states=states, actions=actions),
        moving=np.empty(0, int),
        horizon=None,
        shocks=model.shocks,
        ends=model.ends,
        payoffs=Term.full(len(states), 0.0),
        discount=Term.full(1, 0.0),
        scale=Term.full(len(player_states), 1.0),
        terminal=Term(np.empty(0)),
        laws={},
        admissible=model.admissible,
        measurements={},
        rules=model.rules,
    )


def observed(rows: Rows, model: Primitives) -> Observed:
    """Count the choices and the moves, and refuse any that the model cannot have produced."""
    require_space(rows, model)
    each, rules = rows.by_player(), model.rules
    player_states, place = np.unique(each.state, return_inverse=True)
    static = _static(model, player_states)
    require_allowed(each, pair := static.pair_at[place, each.action])
    consecutive = consecutive_rows(rows)
    warnings = oddities(rows, model.market, *consecutive)
    goes_on = np.ones(len(rows.state), bool) if model.is_game else ~model.ends[rows.action]
    if model.horizon:
        goes_on &= rows.space.places("t", rows.state) < model.horizon - 1
    moving, contexts = rules.market(rows.state[goes_on], rows.action[goes_on]), goes_on - 1
    ledger, evidence = Ledger(rows, static, pair, each.weight), []
    for name in rules.copies if len(moving) else ():
        with Mistakes.raised(f"states.{name}") as mistakes:
            law = rules.law(name, moving, Ranges(None), mistakes)
        contexts[goes_on] = law.context
        free = not law.probabilities.constant
        origin, reached = common_moves(rows, law) if law.common and free else consecutive
        origin, reached = origin[goes_on[origin]], reached[goes_on[origin]]
        found = law.find(contexts[origin], rows.space.places(name, rows.state[reached]))
        warnings += impossible(rows, law, origin[found < 0], reached[found < 0], free)
        if free:
            evidence.append(law)
            ledger.add_moves(law, origin, reached, found)
            warnings += unmoved(law, found)
    return Observed(
        player_states, replace(static, evidence=tuple(evidence)), ledger.counts(warnings)
    )
