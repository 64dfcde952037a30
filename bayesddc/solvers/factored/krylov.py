"""Solves with I - βF for a factored law, by a preconditioned Krylov method.

Where the problem never ends, the matrix has the eigenvalue 1 - β on constants. Adding β times the
mean moves that to 1, and the constant is put back exactly afterwards. The preconditioner solves for
each axis's main effect, with that state's law averaged over the others. Those are the slow modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, splu

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.factored.axes import Period, distinct

EXACT = 1e-12  # a relative residual
_ROUNDING = 16 * 2.0**-52
_TRIES = ((bicgstab, 300), (bicgstab, 300), (gcrotmk, 200), (gcrotmk, 200))


class Margin(NamedTuple):
    """A state's distinct places with contexts of its law, and which one each moving pair has."""

    place: Indices
    context: Indices
    which: Indices


def margins_of(model: Primitives, period: Period) -> list[Margin]:
    """One for each stage of a model without a horizon."""
    states, names = model.pairs.states[model.moving], list(model.space.grids)
    laws = (model.laws[names[axis]] for axis in period.order)
    return [
        Margin(
            *distinct(model.space.places(law.name, states), law.context, len(law.representatives))
        )
        for law in laws
    ]


@dataclass(frozen=True, eq=False)
class System:
    """I - βF under a policy. If the problem is ``endless``, β times the mean is added."""

    period: Period
    margins: list[Margin]
    probabilities: Floats
    discount: float
    policy: Floats
    endless: bool

    @cached_property
    def _chooser(self) -> scipy.sparse.csr_array:
        return self.period.chooser(self.discount * self.policy)

    @cached_property
    def _coarse(self) -> list[Any]:
        period, factors = self.period, []
        weights = min(self.discount, 1 - 1e-7) * self.policy[period.moving] / np.prod(period.shape)
        stages = zip(period.order, period.stages, period.entries, self.margins, strict=True)
        for axis, stage, entries, margin in stages:
            size, contexts = period.shape[axis], len(stage.row) - 1
            shares = size * np.bincount(margin.which, weights)
            mixture = scipy.sparse.csr_array(
                (shares, (margin.place, margin.context)), shape=(size, contexts)
            )
            rows = (self.probabilities[entries], stage.target.astype(int), stage.row.astype(int))
            law = mixture @ scipy.sparse.csr_array(rows, shape=(contexts, size))
            factors.append(splu((scipy.sparse.eye_array(size) - law).tocsc()))
        return factors

    def _precondition(self, residual: Floats, transposed: bool) -> Floats:
        shape, result = self.period.shape, residual.copy()
        mean = residual.mean()
        for axis, factor in zip(self.period.order, self._coarse, strict=True):
            split = (int(np.prod(shape[:axis])), shape[axis], -1)
            effect = np.einsum("ijk->j", residual.reshape(split)) * (shape[axis] / len(result))
            effect -= mean
            solved = factor.solve(effect, "T" if transposed else "N")
            if self.endless:
                solved -= self.discount * solved.mean()
            result.reshape(split)[...] += (solved - effect)[:, None]
        return result

    def _product(self, transposed: bool) -> Callable[[Floats], Floats]:
        period, chooser = self.period, self._chooser.T if transposed else self._chooser

        def product(x: Floats) -> Floats:
            later = (
                period.spread(self.probabilities, chooser @ x)
                if transposed
                else chooser @ period.means(self.probabilities, x)
            )
            if self.endless:
                later -= self.discount * x.mean()
            return np.subtract(x, later, out=later)

        return product

    def solve(self, right: Floats, tolerance: float = EXACT, transposed: bool = False) -> Floats:
        """The solution, or NaN if its true residual does not come within the tolerance."""
        length = np.linalg.norm(right)
        if not 0 < length < np.inf:
            return right * (0.0 if length == 0 else np.nan)
        product, size = self._product(transposed), (len(right),) * 2
        matrix = LinearOperator(size, product, dtype=float)
        guide = LinearOperator(size, lambda r: self._precondition(r, transposed), dtype=float)
        x, residual = np.zeros(len(right)), right / length
        for method, most in _TRIES:
            left = np.linalg.norm(residual)
            with np.errstate(all="ignore"):
                step = method(
                    matrix, residual / left, rtol=0.7 * tolerance / left, maxiter=most, M=guide
                )[0]
                new = x + left * step
                trial = right / length - product(new)
            if np.linalg.norm(trial) < left:
                x, residual = new, trial
            if np.linalg.norm(residual) <= tolerance + _ROUNDING * np.linalg.norm(x):
                return length * x
        return right * np.nan
