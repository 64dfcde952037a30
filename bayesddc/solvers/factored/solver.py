"""The solver for a single agent whose joint law is too large to factorise, or even to form.

It has the notation and the answers of ``kernels.bellman`` and ``kernels.derivatives``. In a
``Solved``, the ``moves`` are the laws' own chances, end to end. What needs the joint matrix itself,
as the closed forms do, still forms it on demand.
"""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bayesddc.kernels import axes, bellman
from bayesddc.kernels.bellman import LAW_TOLERANCE, Work
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.model.language.term import Tensor, Term, stack
from bayesddc.model.primitives import Primitives
from bayesddc.model.shocks import PairLayout
from bayesddc.ops.factored import FactoredSolve
from bayesddc.solvers.base import NONE, SolutionGraph, Solved, Solver
from bayesddc.solvers.factored.axes import Period
from bayesddc.solvers.factored.krylov import EXACT, Margin, System, margins_of

_MOST_STEPS = 100
_TOLERANCE, _ROUNDING = 1e-11, 64 * 2.0**-52
_PLANS: weakref.WeakKeyDictionary[Primitives, tuple[list[Period], list[Margin]]]
_PLANS = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class FactoredSolver(Solver):
    """Applies each law along its own axis."""

    @cached_property
    def _plan(self) -> tuple[list[Period], list[Margin]]:
        if (model := self.primitives) not in _PLANS:
            periods = Period.all_of(model)
            _PLANS[model] = periods, [] if model.horizon else margins_of(model, periods[0])
        return _PLANS[model]

    @property
    def periods(self) -> list[Period]:
        """Those from which something moves."""
        return [period for period in self._plan[0] if len(period.moving)]

    @cached_property
    def probabilities(self) -> Term:
        """Every law's entries, end to end."""
        return stack([law.probabilities for law in self.primitives.laws.values()])

    @cached_property
    def _first(self) -> Indices:
        model = self.primitives
        return model.starts

    def _totals(self, by_pair: Floats) -> Floats:
        return np.bincount(self.primitives.pairs.states, by_pair)

    def _split(self, array: Floats) -> Work:
        n, pairs = self.primitives.space.size, len(self.primitives.pairs)
        sizes = [3, pairs, n, pairs, pairs, pairs, n + len(self.primitives.terminal)]
        return Work(*np.split(array, np.cumsum(sizes)))

    def expect(self, probabilities: Floats, values: Floats) -> Floats:
        """F times values by state and terminal state."""
        means = np.zeros(len(self.primitives.pairs))
        for period in self.periods:
            means[period.moving] = period.means(probabilities, values[period.following])[
                period.final
            ]
        return means

    def spread(self, probabilities: Floats, by_pair: Floats) -> Floats:
        """The same with F's transpose."""
        totals = np.zeros(self.primitives.space.size + len(self.primitives.terminal))
        for period in self.periods:
            totals[period.following] = period.spread(probabilities, period.gathered(by_pair))
        return totals

    def variations(self, probabilities: Floats, change: Floats) -> Iterator[Floats]:
        """F is linear in each law, so its change is the sum of the F's that these chances give."""
        for entries in self.periods[0].entries:
            if change[entries].any():
                varied = probabilities.copy()
                varied[entries] = change[entries]
                yield varied

    def system(self, probabilities: Floats, discount: float, policy: Floats) -> System:
        """I - βF, for a model without a horizon."""
        (period,), margins = self._plan
        return System(period, margins, probabilities, discount, policy, self.primitives.endless)

    def solve(self, theta: Floats, start: Floats = NONE, policy: Floats = NONE) -> Solved:
        """The fixed point at θ or, given a ``policy``, the best response to it."""
        model = self.primitives
        terms = model.payoffs, self.probabilities, model.discount, model.scale, model.terminal
        payoffs, probabilities, discount, scale, terminal = (term.value(theta) for term in terms)
        return self.at(payoffs, probabilities, float(discount[0]), scale, terminal, start, policy)

    def graph(self, theta: Tensor, start: Tensor = NONE, policy: Floats = NONE) -> SolutionGraph:
        """log P and V as graphs in θ: at the fixed point or, given a policy, under Ψ."""
        model = self.primitives
        terms = model.payoffs, self.probabilities, model.discount, model.scale, model.terminal
        payoffs, probabilities, discount, scale, terminal = (term.tensor(theta) for term in terms)
        numbers = payoffs, probabilities, discount[0], scale, terminal
        log_p, values, _ = FactoredSolve(self)(*numbers, start, policy)
        return SolutionGraph(log_p, values)

    def forward(self, *inputs: Any) -> tuple[Floats, Floats, Floats]:
        """log P, V and the work array, from the inputs of ``FactoredSolve``."""
        solved = self.at(*inputs)
        return solved.log_p, solved.values, solved.work

    def backward(self, *inputs: Any) -> tuple[Any, ...]:
        """The ``pullback``, from the inputs of ``FactoredGradient``."""
        transitions, discount, scale, log_p, work, by_log_p, by_values = inputs
        solved = Solved(transitions, discount, scale, log_p, work, NONE)
        return self.pullback(solved, by_log_p, by_values)

    def at(
        self,
        payoffs: Floats,
        probabilities: Floats,
        discount: float,
        scale: Floats,
        terminal: Floats,
        start: Floats,
        policy: Floats,
    ) -> Solved:
        """The same, from the primitives' values."""
        n, log_p = len(scale), np.empty(len(payoffs))
        work = self._split(array := np.zeros(3 + 4 * len(payoffs) + 2 * n + len(terminal)))
        work.relative[: len(start)] = np.nan_to_num(start, posinf=0, neginf=0)
        work.relative[n:], array[3 : 3 + len(policy)] = terminal, policy
        solved = Solved(probabilities, discount, scale, log_p, array, np.full(n, np.nan))
        status = self._check(payoffs, solved, terminal)
        with np.errstate(all="ignore"):
            if not status:
                method = self._induct if self.primitives.horizon else self._newton
                status = 0 if method(payoffs, solved, len(policy) > 0) else bellman.NOT_CONVERGED
        work.header[0] = status
        if status:
            log_p[:] = -np.inf
            return solved
        return solved._replace(values=work.relative[:n] + work.header[2])

    @cached_property
    def _rows(self) -> Indices:
        """For each of the ``probabilities``, a number for its law and context."""
        laws = self.primitives.laws.values()
        offsets = np.cumsum([0, *(len(law.representatives) for law in laws)])
        return np.concatenate([k + law.origin for k, law in zip(offsets, laws, strict=False)])

    def _check(self, payoffs: Floats, solved: Solved, terminal: Floats) -> int:
        probabilities, discount, scale = solved[:3]
        if not 0 <= discount < (np.inf if self.primitives.horizon else 1):
            return bellman.BAD_DISCOUNT
        if not ((scale > 0) & (scale < np.inf)).all():
            return bellman.BAD_SCALE
        if not (np.isfinite(payoffs).all() and np.isfinite(terminal).all()):
            return bellman.BAD_PAYOFF
        off = np.abs(np.bincount(self._rows, probabilities) - 1).max() - min(probabilities.min(), 0)
        return bellman.SOLVED if off < 16 * LAW_TOLERANCE else bellman.BAD_LAW

    def _update(self, period: Period, payoffs: Floats, solved: Solved, given: bool) -> Floats:
        """A period's best response to W, and its values: under the policy, if that is given."""
        work, pairs, states = self._split(solved.work), period.pairs, period.states
        if len(period.moving):
            means = period.means(solved.transitions, work.relative[period.following])
            work.future[period.moving] = means[period.final]
        work.gaps[pairs] = payoffs[pairs] + solved.discount * work.future[pairs]
        first, scale = self._first[states.start : states.stop + 1], solved.scale[states]
        if given:
            followed = np.add.reduceat(work.policy[pairs] * work.gaps[pairs], first[:-1] - first[0])
        values, surplus = self._choose(period, solved)
        if given:
            return followed + scale * work.surplus[states]
        work.surplus[states], work.policy[pairs] = surplus, work.probability[pairs]
        return values

    def _choose(self, period: Period, solved: Solved) -> tuple[Floats, Floats]:
        """``kernels.shocks.choose`` in each of a period's states, compiled if the family is."""
        work, shocks = self._split(solved.work), self.primitives.shocks
        first = self._first[period.states.start : period.states.stop + 1]
        scale = solved.scale[period.states]
        if shocks.kernel_code is not None:
            probit = shocks.kernel_code == 1
            return axes.choose(first, probit, scale, work.gaps, solved.log_p, work.probability)
        layout, pairs = PairLayout(first - first[0]), period.pairs
        best = layout.maxima(work.gaps[pairs])
        indices = (work.gaps[pairs] - best[layout.states]) / scale[layout.states]
        log_p = shocks.log_probabilities(layout, indices)
        probabilities = np.exp(log_p)
        surplus = shocks.expected_shock(layout, probabilities)
        work.gaps[pairs] = indices
        solved.log_p[pairs] = log_p
        work.probability[pairs] = probabilities
        return best + scale * (layout.totals(probabilities * indices) + surplus), surplus

    def _induct(self, payoffs: Floats, solved: Solved, given: bool) -> bool:
        relative = self._split(solved.work).relative
        for period in reversed(self._plan[0]):
            relative[period.states] = self._update(period, payoffs, solved, given)
        return bool(np.isfinite(relative).all())

    def _newton(self, payoffs: Floats, solved: Solved, given: bool) -> bool:
        work, endless = self._split(solved.work), self.primitives.endless
        relative = work.relative
        for steps in range(_MOST_STEPS):
            values = self._update(self.periods[0], payoffs, solved, given)
            residual = values - relative
            residual -= (gain := residual[0] * endless)
            size = np.abs(values).max() + np.abs(relative).max()
            excess = (np.abs(residual) / (_TOLERANCE * solved.scale + _ROUNDING * size)).max()
            if excess <= 1:
                work.header[1:] = steps, gain / (1 - solved.discount)
                return True
            if not excess < np.inf:
                break
            # A step is solved for only as closely as Newton's method could use.
            useful = 0.0 if given else min(0.03, excess * _TOLERANCE)
            system = self.system(solved.transitions, solved.discount, work.policy)
            relative += system.solve(residual, max(useful, 0.03 / excess, EXACT))
            relative -= relative[0] * endless
        return False

    def _accumulate(self, solved: Solved, flows: Floats, transposed: bool) -> Floats:
        """(I - βF)⁻¹ times flows, up to a constant if the problem is endless; or its transpose."""
        probabilities, discount, policy = *solved[:2], self._split(solved.work).policy
        if not self.primitives.horizon:
            if transposed and self.primitives.endless:
                flows = flows + flows.mean() * discount / (1 - discount)
            return self.system(probabilities, discount, policy).solve(flows, transposed=transposed)
        for period in self.periods[:: 1 if transposed else -1]:
            chooser, now, later = period.chooser(policy), period.states, period.following
            if transposed:
                flows[later] += discount * period.spread(probabilities, flows[now] @ chooser)
            else:
                flows[now] += discount * (chooser @ period.means(probabilities, flows[later]))
        return flows

    def _through_shocks(self, solved: Solved, x: Floats, back: bool) -> None:
        work, shocks = self._split(solved.work), self.primitives.shocks
        if shocks.kernel_code is not None:
            at = work.gaps, solved.log_p, work.probability
            axes.through_shocks(self._first, shocks.kernel_code == 1, *at, x, back)
        elif back:
            x[:] = shocks.index_gradient(self.primitives.layout, work.gaps, x)
        else:
            x[:] = shocks.log_p_changes(self.primitives.layout, work.gaps, x)

    def relative(self, solved: Solved) -> Floats:
        """The values in the form that a later solve can start from."""
        return self._split(solved.work).relative[: len(solved.values)]

    def indices(self, solved: Solved) -> Floats:
        """The contrasts of the best response, by pair: see ``shocks``."""
        gaps = self._split(solved.work).gaps
        return gaps - gaps[self.primitives.first_pair]

    def jacobian(self, theta: Floats, solved: Solved) -> tuple[Floats, Floats]:
        """The derivatives of log P and of the relative values, a row for each entry of θ."""
        model, work, (probabilities, discount, scale) = (
            self.primitives,
            self._split(solved.work),
            solved[:3],
        )
        terms = model.payoffs, self.probabilities, model.discount, model.scale, model.terminal
        d_log_p = np.empty((len(theta), len(solved.log_p)))
        d_values, states = np.empty((len(theta), len(scale))), model.pairs.states
        for k, changes in enumerate(zip(*(term.jacobian(theta) for term in terms), strict=True)):
            d_payoffs, d_probabilities, d_discount, d_scale, d_terminal = changes
            dq = d_payoffs + d_discount * work.future
            for varied in self.variations(probabilities, d_probabilities):
                dq += discount * self.expect(varied, work.relative)
            flows = self._totals(work.policy * dq) + work.surplus * d_scale
            dw = self._accumulate(solved, np.concatenate([flows, d_terminal]), False)
            dw -= dw[0] * model.endless
            dq += discount * self.expect(probabilities, dw) - work.gaps * d_scale[states]
            d_log_p[k], d_values[k] = dq / scale[states], dw[: len(scale)]
            self._through_shocks(solved, d_log_p[k], False)
        return d_log_p, d_values

    def pullback(
        self, solved: Solved, by_log_p: Floats, by_values: Floats = NONE
    ) -> tuple[Floats, Floats, float, Floats, Floats]:
        """A gradient in the payoffs, chances, discount factor, scales and terminal values."""
        model, work, (probabilities, discount, scale) = (
            self.primitives,
            self._split(solved.work),
            solved[:3],
        )
        n, states = len(scale), model.pairs.states
        by_q, by_probabilities = np.zeros(len(states)), np.zeros(len(probabilities))
        if solved.failure:
            return by_q, by_probabilities, 0.0, np.zeros(n), np.zeros(len(model.terminal))
        by_q[: len(by_log_p)] = by_log_p
        self._through_shocks(solved, by_q, True)
        by_q /= scale[states]
        by_scale, adjoint = (
            -self._totals(by_q * work.gaps),
            discount * self.spread(probabilities, by_q),
        )
        adjoint[: len(by_values)] += by_values
        adjoint = self._accumulate(solved, adjoint, True)
        by_q += adjoint[states] * work.policy
        by_discount = float(by_q @ work.future)
        if model.endless:
            by_discount += by_values.sum() * work.header[2] / (1 - discount)
        for period in self.periods if model.free_laws else ():
            later = work.relative[period.following]
            by_probabilities += discount * period.to_probabilities(
                probabilities, later, period.gathered(by_q)
            )
        return (
            by_q,
            by_probabilities,
            by_discount,
            by_scale + adjoint[:n] * work.surplus,
            adjoint[n:],
        )

    def through_moves(self, theta: Floats, by_moves: Floats) -> Floats:
        """Carry a gradient in a solve's ``moves`` back to θ."""
        return self.probabilities.jacobian(theta) @ by_moves

    def law(self, theta: Floats | None = None) -> LinearOperator:
        """F, for products alone. Without θ, every possible move has the weight 1."""
        model = self.primitives
        probabilities = (
            np.ones(len(self.probabilities)) if theta is None else self.probabilities.value(theta)
        )
        return LinearOperator(
            (len(model.pairs), model.space.size + len(model.terminal)),
            lambda values: self.expect(probabilities, values.ravel().astype(float)),
            lambda by_pair: self.spread(probabilities, by_pair.ravel().astype(float)),
            dtype=float,
        )

    def _closure(self, states: Mask, forward: bool) -> Mask:
        law, owner, n = self.law(), self.primitives.pairs.states, len(states)
        while True:
            if forward:
                more = law.rmatvec(states[owner])[:n] > 0
            else:
                more = self._totals(law.matvec(np.pad(states, (0, law.shape[1] - n)))) > 0
            if not (more & ~states).any():
                return states
            states = states | more

    def reached(self, states: Mask) -> Mask:
        """The given states, and all that can follow them."""
        return self._closure(states, True)

    def recurrent(self) -> list[Indices]:
        """Closed classes, but no more than show that a type has several."""
        closed, places = list[Indices](), np.arange(self.primitives.space.size)
        candidates = unexplained = places >= 0
        while unexplained.any() and len(closed) <= self.primitives.types:
            one = places == np.random.default_rng(0).choice(places[candidates])
            after, before = self._closure(one, True), self._closure(one, False)
            if not (candidates := after & ~before).any():
                closed.append(places[after])
                candidates = unexplained = unexplained & ~before
        return closed
