"""What the data lack: the type and any hidden states, and how they start.

Both are states like any other to a solver. The type is one that never moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesddc.errors import InputError, listing, suggestion
from bayesddc.kernels.bellman import LAW_TOLERANCE
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.expression import Source, names_in
from bayesddc.model.language.situations import Situations
from bayesddc.model.language.term import Term, assemble
from bayesddc.model.parameters.ranges import Ranges
from bayesddc.model.schema import AlreadyReported, Mistakes, StateTable, TypesTable
from bayesddc.model.states.laws import read_probabilities
from bayesddc.model.states.space import Space


class Population(NamedTuple):
    """Units, by their first state as the data show it and their traits."""

    states: Indices
    traits: Mapping[str, Floats]
    sizes: Floats


@dataclass(frozen=True, eq=False)
class Latent:
    """A unit's type has probabilities in proportion to ``weights`` × exp(``log_odds``)."""

    everywhere: Situations  # the market's states
    names: tuple[str, ...]  # of the hidden states, with each player's copy, and not of the type
    typed: bool
    initial: str
    weights: Term
    log_odds: Source | None
    traits: tuple[str, ...]
    start: Term | None  # by state, the chance of its hidden part at first, unless it is long-run
    ordered: bool
    reads: frozenset[int]  # the entries of θ in the weights, the odds and the start
    population: Population | None = None

    @property
    def count(self) -> int:
        """The number of types."""
        return len(self.weights)

    @property
    def unobserved(self) -> tuple[str, ...]:
        """The states that the data lack."""
        return ("type",) * self.typed + self.names

    @property
    def long_run(self) -> bool:
        """Whether a unit's first state comes from the long-run distribution."""
        return self.initial != "given"

    @cached_property
    def observed_space(self) -> Space:
        """The states that the data hold."""
        space = self.everywhere.space
        grids = {name: grid for name, grid in space.grids.items() if name not in self.unobserved}
        own = tuple(name for name in space.per_player if space.copies(name)[0] in grids)
        return replace(space, grids=grids, per_player=own)

    def _listed(self, names: tuple[str, ...]) -> Indices:
        space, states = self.everywhere.space, np.zeros(1, np.int64)
        for name in names:
            steps = np.arange(len(space.grids[name])) * space.strides[name]
            states = (states[:, None] + steps).ravel()
        return states

    @cached_property
    def states(self) -> Indices:
        """The market's state, by shown state, by type and by the hidden states' joint value."""
        unseen = self._listed(self.unobserved).reshape(self.count, -1)
        return self._listed(tuple(self.observed_space.grids))[:, None, None] + unseen

    @cached_property
    def parts(self) -> tuple[Indices, ...]:
        """The three places in ``states`` of each of the market's states."""
        return np.unravel_index(np.argsort(self.states, axis=None), self.states.shape)

    def odds(self, states: Indices, traits: Mapping[str, Floats]) -> Term:
        """``log_odds`` for some units, type by type within each, from their first shown states."""
        if self.log_odds is None:
            return Term.full(len(states) * self.count, 0.0)
        extra = {name: np.repeat(traits[name], self.count) for name in self.traits}
        units = replace(self.everywhere, states=self.states[states, :, 0].ravel(), extra=extra)
        return units.term(self.log_odds)

    @cached_property
    def _odds(self) -> dict[int, tuple[Population, Term]]:
        return {}

    def shares(self, theta: Floats, population: Population | None) -> Floats:
        """The types' shares, above their derivatives in θ. With ``log_odds`` they need units."""
        odds, sizes = Term.full(self.count, 0.0), None
        if population:
            if id(population) not in self._odds:
                self._odds[id(population)] = population, self.odds(*population[:2])
            odds, sizes = self._odds[id(population)][1], population.sizes
        weights = np.maximum(self.weights.value(theta), 1e-300)
        each = softmax(np.log(weights) + odds.value(theta).reshape(-1, self.count), axis=1)
        slopes = odds.jacobian(theta).reshape(len(theta), *each.shape)
        slopes = slopes + (self.weights.jacobian(theta) / weights)[:, None]
        slopes = each * (slopes - (each * slopes).sum(axis=2, keepdims=True))
        return np.average(np.concatenate([each[None], slopes]), axis=1, weights=sizes)


def ordering(types: TypesTable | None, everywhere: Situations) -> list[str]:
    """The restriction for which ``order_by`` stands."""
    if types is None or (name := types.order_by) is None:
        return []
    if name in everywhere.broken:
        raise AlreadyReported
    known = [k for k, one in everywhere.parameters.declared.items() if one.over == "type"]
    if name not in known:
        hint = suggestion(name, known) if known else "Give one the key over = 'type'."
        raise InputError(f"'{name}' is not a parameter over 'type' alone. {hint}")
    return [f"increasing({name})"] * (types.count > 1)


def read_latent(
    types: TypesTable | None,
    tables: Mapping[str, StateTable],
    everywhere: Situations,
    ranges: Ranges,
    mistakes: Mistakes,
) -> Latent | None:
    """What the data lack, if anything. ``everywhere`` lists the market's states."""
    space, typed = everywhere.space, types is not None and "type" in everywhere.space.grids
    hidden = [k for k, state in tables.items() if state.hidden and not (typed and k == "type")]
    for name, state in tables.items():
        if state.initial is not None and not state.hidden:
            mistakes.add(f"states.{name}.initial", "It is for a hidden state. Take it out.")
        if state.hidden and state.common:
            remedy = "Units must be independent, given what is seen. Take out 'common'."
            mistakes.add(f"states.{name}.hidden", f"A shared state cannot be hidden. {remedy}")
    if not (typed or hidden):
        return None
    types = types or TypesTable(count=1)
    names = tuple(copy for name in hidden for copy in space.copies(name))
    stated = [name for name in hidden if tables[name].initial is not None]
    initial = types.initial or ("conditional" if hidden and not stated else "given")
    if stated and initial != "given":
        remedy = f"Take out this key or the 'initial' of {listing(stated)}."
        mistakes.add("types.initial", f"'{initial}' starts hidden states too. {remedy}")
    start = None
    for name in hidden if initial == "given" else ():
        with mistakes.at(f"states.{name}.initial"):
            own = _start(name, tables[name], hidden, everywhere, ranges)
            start = own if start is None else start * own
    weights, odds, reads = Term.full(types.count, 1.0), None, frozenset[int]()
    with mistakes.at("types.weights"):
        weights = _weights(types, everywhere, ranges) if typed else weights
    with mistakes.at("types.log_odds"):
        odds, reads = _odds(types, initial, hidden, everywhere)
    reads |= weights.reads | (frozenset() if start is None else start.reads)
    ordered, traits = types.order_by is not None, tuple(types.traits)
    return Latent(everywhere, names, typed, initial, weights, odds, traits, start, ordered, reads)


def _require_probabilities(probabilities: Term, groups: Indices, ranges: Ranges) -> None:
    """Refuse numbers that are not, or need not be, probabilities that sum to one in each group."""
    for value in probabilities.offset[~probabilities.varies & ~(probabilities.offset >= 0)][:1]:
        raise InputError(f"A probability is {value:g}. It must be between 0 and 1.")
    remedy = "Use a Dirichlet or Beta prior, or add a restriction."
    ranges.not_negative(probabilities, "a probability fall below 0", remedy)
    for theta in [np.empty(0)] if probabilities.constant else ranges.probes(4):
        totals = np.bincount(groups, probabilities.value(theta))[groups]
        for total in totals[~(np.abs(totals - 1) <= LAW_TOLERANCE)][:1]:
            raise InputError(
                f"The probabilities sum to {total:.10g}, not 1. Correct them, as they are never "
                "rescaled, or name a parameter with a Dirichlet prior."
            )


def _by_place(name: str, sources: list[Source], where: Situations) -> Term:
    """In each state, the chance of the value that one of its variables has there."""
    places = where.space.places(name, where.states)
    rows = [np.flatnonzero(places == k) for k in range(len(sources))]
    pieces = zip(rows, sources, strict=True)
    return assemble([(own, where.take(own).term(one)) for own, one in pieces], len(where))


def _weights(types: TypesTable, everywhere: Situations, ranges: Ranges) -> Term:
    if types.weights is None:
        if types.count > 1 and types.log_odds is None:
            raise InputError(
                "Give the types' shares: the name of a Dirichlet parameter over 'type', or a list."
            )
        return Term.full(types.count, 1 / types.count)
    space = everywhere.space
    sources = read_probabilities(types.weights, space.grids["type"], everywhere, "The type")
    if read := {*space.grids, *space.per_player} & {n for one in sources for n in names_in(one)} - {
        "type"
    }:
        raise InputError(f"They cannot depend on '{min(read)}'. Put that in 'log_odds'.")
    each = everywhere.take(np.arange(types.count) * space.strides["type"])
    _require_probabilities(weights := _by_place("type", sources, each), 0 * each.states, ranges)
    return weights


def _start(
    name: str, state: StateTable, hidden: list[str], everywhere: Situations, ranges: Ranges
) -> Term:
    if state.initial is None:
        raise InputError(
            "Give the probability of each value in a unit's first period. To take all from the "
            "long-run distribution, give no state an 'initial', and do not set it to 'given'."
        )
    if state.initial in ("given", "ergodic", "conditional"):
        raise InputError(
            f"'{state.initial}' belongs under [types]. Here give the probability of each value in "
            "a unit's first period, as [0.5, 0.5]."
        )
    space, total = everywhere.space, Term.full(len(everywhere), 1.0)
    for who, copy in enumerate(space.copies(name)):
        own = replace(
            everywhere, player=np.full(len(everywhere), who) if state.per_player else None
        )
        sources = read_probabilities(state.initial, space.grids[copy], own, "The state")
        if read := set(hidden) & {n for source in sources for n in names_in(source)}:
            raise InputError(f"They cannot depend on the hidden state '{min(read)}'.")
        others = own.states - space.places(copy, own.states) * space.strides[copy]
        _require_probabilities(probabilities := _by_place(copy, sources, own), others, ranges)
        total = total * probabilities
    return total


def _odds(
    types: TypesTable, initial: str, hidden: list[str], everywhere: Situations
) -> tuple[Source | None, frozenset[int]]:
    space, parameters = everywhere.space, everywhere.parameters
    for name in types.traits:
        taken = {
            *space.grids,
            *space.per_player,
            *space.actions,
            *space.players,
            *parameters.declared,
        }
        if name in taken or not name.isidentifier():
            raise InputError(
                f"The trait '{name}' needs a name of its own, of letters, digits and underscores. "
                "Name its column under [data] as columns = { name = ... }."
            )
    odds = None if types.log_odds is None else everywhere.read(types.log_odds, *types.traits)
    read = set(() if odds is None else names_in(odds))
    if unused := [name for name in types.traits if name not in read]:
        raise InputError(f"It does not use the trait {listing(unused)}. Use it, or take it out.")
    if odds is None:
        return None, frozenset()
    if "type" not in read:
        raise InputError("It is the same for all types. Write it as 'slope[type] * trait'.")
    if read & set(hidden):
        raise InputError(f"It cannot depend on the hidden state '{min(read & set(hidden))}'.")
    if (seen := read & {*space.grids, *space.per_player} - {"type"}) and initial != "given":
        raise InputError(
            f"It reads the first value of '{min(seen)}', but under '{initial}' the long-run "
            "distribution already says how that goes with the type. Use initial = 'given'."
        )
    extra = dict.fromkeys(types.traits, np.full(len(everywhere), 0.7))
    return odds, replace(everywhere, extra=extra).term(odds).reads
