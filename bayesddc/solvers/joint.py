"""The joint transition matrix as the kernels take it, and whether a model should do without it."""

import weakref
from typing import NamedTuple

import numpy as np

from bayesddc.errors import ModelError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import BACKWARD, SPARSE, Pattern, pack, unpack
from bayesddc.limits import Limit, gigabytes
from bayesddc.model.language.term import Term
from bayesddc.model.primitives import Primitives
from bayesddc.model.states.joint_moves import count_moves, joint_moves, way_out

# LU is kept for few states, or few moves whose factors stay sparse. Otherwise laws are factored.
FEW_STATES = 1000
FEW_MOVES = 5_000_000
_FEW_ENTRIES_A_STATE = 100


class Joint(NamedTuple):
    """A packed pattern. A move's probability is ``known`` times one entry of each factor."""

    packed: Indices
    known: Floats
    factors: list[tuple[Term, Indices]]


_JOINTS: weakref.WeakKeyDictionary[Primitives, Joint] = weakref.WeakKeyDictionary()
_FACTORED: weakref.WeakKeyDictionary[Primitives, bool] = weakref.WeakKeyDictionary()


def better_factored(market: Primitives) -> bool:
    """Whether the laws should be applied one by one. If not, the joint matrix's LU is planned."""
    if market not in _FACTORED:
        _FACTORED[market] = _too_large_for_lu(market)
    return _FACTORED[market]


def joint_of(market: Primitives) -> Joint:
    """The joint moves of a single agent or a game's market. They are worked out once."""
    better_factored(market)
    if market not in _JOINTS:
        _JOINTS[market] = _formed(market, None)
    return _JOINTS[market]


def _too_large_for_lu(model: Primitives) -> bool:
    n, most = model.space.size, 4 * Limit.MOVES.most
    if model.shocks.kernel_code is None:  # only the factored solver calls the family's own methods
        return True
    factorable = len(model.laws) > 1 and model.patience is None and not model.space.players
    if factorable and n > FEW_STATES and len(model.moving):
        if count_moves(model) > min(FEW_MOVES, Limit.MOVES.most):
            return True
        _JOINTS[model] = _formed(model, min(most, _FEW_ENTRIES_A_STATE * n))
        return _unplanned(_JOINTS[model])
    _JOINTS[model] = _formed(model, most)
    if _unplanned(_JOINTS[model]):
        raise ModelError(
            f"states: Solving for these {n:,} states needs more than {most:,} numbers, or "
            f"{gigabytes(12 * most)}. {way_out(model)}, or raise {Limit.MOVES.variable}."
        )
    return False


def _unplanned(joint: Joint) -> bool:
    shape = unpack(joint.packed)
    return shape.method == SPARSE and not len(shape.order)


def _formed(model: Primitives, most_entries: int | None) -> Joint:
    """The joint moves, with their LU factors planned if those have at most some entries."""
    moves = joint_moves(model)
    known, factors = moves.known, moves.factors
    if model.patience is not None:
        types = model.space.places("type", model.pairs.states[moves.origins])
        if model.patience.constant:
            known = known * model.patience.offset[types]
        else:
            factors.append((model.patience, types))
    empty = np.empty(0, np.int64)
    shape = Pattern(
        states=model.space.size,
        pairs=len(model.pairs),
        terminals=len(model.terminal),
        method=BACKWARD if model.horizon or not len(model.moving) else SPARSE,
        probit=model.shocks.kernel_code == 1,
        relative=model.endless and model.patience is None,
        discounted=model.patience is not None,
        first=model.starts,
        row=np.searchsorted(moves.origins, np.arange(len(model.pairs) + 1)),
        target=moves.targets,
        order=empty,
        start=np.zeros(1, np.int64),
        diagonal=empty,
        column=empty,
    )
    if most_entries and shape.method != BACKWARD:
        shape = plan_factors(shape, most_entries) or shape
    return Joint(pack(shape), known, factors)
