"""The Bellman fixed point, Ψ and backward induction as Ops. See ``kernels.bellman``.

Each takes the pattern, payoffs, transitions, discount factor, scales and terminal values, and
returns log P, V and the work array. Its gradient is one transposed solve with the factors in that
array. After a failed solve log P is minus infinity, and the array's first entry says why.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from bayesddc._compat.numba import contiguous
from bayesddc.kernels import bellman, derivatives
from bayesddc.model.language.term import Tensor
from bayesddc.ops.base import as_arrays, as_inputs, compiled_form, or_absent, store

_PATTERN, _START, _POLICY = 0, 6, 7  # places among the inputs


class Solve(Op):
    """What the three solves share. The last two inputs are a start and a policy, or empty."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Check the inputs' ranks."""
        tensors = as_inputs(*inputs)
        if [x.ndim for x in tensors] != [1, 1, 1, 0, 1, 1, 1, 1]:
            raise TypeError("The discount factor is a scalar, and every other input a vector.")
        _, payoffs, _, _, scale, *_ = tensors
        shapes = (payoffs.type.shape, scale.type.shape, (None,))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        store(outputs, bellman.solve(*as_arrays(inputs)))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The pattern and the start do not change the answer."""
        matters = [k not in (_PATTERN, _START) for k in range(len(node.inputs))]
        return [[flag, flag, False] for flag in matters]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        """The implicit gradient."""
        pattern, _, transitions, discount, scale, _, _, policy = inputs
        log_p, _, work = outputs
        gradient = SolveGradient(with_transitions=not isinstance(transitions, Constant))
        by_payoffs, by_transitions, *by_rest = gradient(
            pattern, transitions, discount, scale, log_p, work, *or_absent(cotangents[:2])
        )
        if not gradient.with_transitions:
            by_transitions = transitions.zeros_like()
        unrelated = DisconnectedType()
        by_policy = grad_not_implemented(self, _POLICY, policy)
        return [unrelated(), by_payoffs, by_transitions, *by_rest, unrelated(), by_policy]


class BellmanFixedPoint(Solve):
    """Optimal choices over an infinite horizon, by Newton's method."""


class BackwardInduction(Solve):
    """Optimal choices over a finite horizon."""


class PolicyValuation(Solve):
    """Ψ(θ, P): the best response to following a given policy from tomorrow on."""


class SolveGradient(Op):
    """The gradients in the payoffs, transitions, discount factor, scales and terminal values."""

    __props__ = ("with_transitions",)

    def __init__(self, with_transitions: bool) -> None:
        self.with_transitions = with_transitions

    def make_node(self, *inputs: Any) -> Apply:
        """One output for each differentiable input of a solve."""
        outputs = [pt.dvector(), pt.dvector(), pt.dscalar(), pt.dvector(), pt.dvector()]
        return Apply(self, as_inputs(*inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Run the kernel."""
        store(outputs, derivatives.gradient(*as_arrays(inputs), self.with_transitions))  # type: ignore[call-arg]


@compiled_form(Solve, bellman.solve)
def _solve(op: Solve, call: Any) -> Any:
    def solve(pattern: Any, u: Any, f: Any, beta: Any, sigma: Any, end: Any, w: Any, p: Any) -> Any:
        return call(
            (
                contiguous(pattern),
                contiguous(u),
                contiguous(f),
                beta.item(),
                contiguous(sigma),
                contiguous(end),
                contiguous(w),
                contiguous(p),
            )
        )

    return solve


@compiled_form(SolveGradient, derivatives.gradient)
def _gradient(op: SolveGradient, call: Any) -> Any:
    with_transitions = op.with_transitions

    def gradient(
        pattern: Any, f: Any, beta: Any, sigma: Any, log_p: Any, work: Any, by_p: Any, by_v: Any
    ) -> Any:
        by_u, by_f, by_beta, by_sigma, by_end = call(
            (
                contiguous(pattern),
                contiguous(f),
                beta.item(),
                contiguous(sigma),
                contiguous(log_p),
                contiguous(work),
                contiguous(by_p),
                contiguous(by_v),
                with_transitions,
            )
        )
        return by_u, by_f, np.asarray(by_beta), by_sigma, by_end

    return gradient
