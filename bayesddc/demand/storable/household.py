"""The third step: the household's dynamic choice of size, as a graph on the Bellman Op.

Axes: r is a regime, i the stock, k the shock, x the choice of size, j the stock after buying, and c
the amount used. A week is three states in a row, of which only the last move is discounted:

    shop (r, i, k) --x--> home (r, j, k) --c--> rest (r, i') --law--> shop (r', i', k')

The regime stands for ω only in what is expected. Today's choice uses today's own ω, which tilts the
regime's probabilities by exp(ω - the regime's ω).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesddc.demand.storable.brands import Brands, adding
from bayesddc.demand.storable.policy import Policy
from bayesddc.demand.storable.regimes import Regimes
from bayesddc.errors import ConvergenceError, ModelError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import SPARSE, Pattern, pack
from bayesddc.model.language.term import Tensor, Term, interpreted, stack
from bayesddc.model.states.grid import Cells
from bayesddc.ops.bellman import BellmanFixedPoint
from bayesddc.ops.latent import LongRunShares, row_product
from bayesddc.solvers.solver import FAILURES, NONE

_NEARLY_ONE = 1 - 1e-13  # the kernel's own discount factor: the true one rides on the last move
# The long run's gradient counts the weeks until an empty stock, and loses its digits if that all
# but never comes. So any state leads there with this chance.
_EMPTIED = 1e-11
_MOST_STOCKS = 2500  # regimes times stocks, for one class


class Solution(NamedTuple):
    """Flat tensors. ``home`` has what can be used, and ``joint`` by r, i, k, x, c."""

    omega: Tensor  # by case and size
    centres: Tensor  # by regime and size
    shop: Tensor
    home: Tensor
    shocks: Tensor  # by k and class
    law: Tensor
    joint: Tensor
    long_run: Tensor  # by r and i
    values: Tensor
    work: Tensor


@dataclass(frozen=True, eq=False)
class Household:
    """Every class's problem, side by side. ``start`` is a guess at the values, or empty."""

    brands: Brands
    regimes: Regimes
    start: Floats

    @cached_property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The lengths of r, i, k, x and c."""
        model = self.brands.purchases.model
        keys, shocks = model._keys, sum(k.startswith("shock.values") for k in model._expressions)
        return (
            len(self.regimes.classes),
            keys.capacity + 1,
            shocks,
            len(keys.sizes) + 1,
            keys.most_used + 1,
        )

    @cached_property
    def usable(self) -> Any:
        """Whether c can be used, by r, j, k and c."""
        r, i, k, _, c = self.shape
        after = np.arange(i + self.brands.purchases.units.max())
        return np.broadcast_to(np.arange(c) <= after[:, None, None], (r, len(after), k, c))

    @cached_property
    def left(self) -> Indices:
        """The next stock by i, x and c. It is negative if c cannot be used; any excess is lost."""
        _, i, _, _, c = self.shape
        after = np.arange(i)[:, None] + self.brands.purchases.units
        return np.minimum(after[..., None] - np.arange(c), i - 1)

    @cached_property
    def _resting(self) -> Indices:
        """The number of each (r, i). Within a class the stock goes first, which keeps a band."""
        r, i = np.indices(self.shape[:2])
        return np.argsort(
            np.lexsort((r.ravel(), i.ravel(), self.regimes.classes[r].ravel()))
        ).reshape(r.shape)

    @cached_property
    def _onward(self) -> tuple[Indices, Indices, Indices]:
        """For each move from rest, in the pattern's order: its entry of the law, i and k'."""
        move, i, k = (a.ravel() for a in np.indices((len(self.regimes.origin), *self.shape[1:3])))
        order = np.argsort(self._resting[self.regimes.origin[move], i], kind="stable")
        return move[order], i[order], k[order]

    @cached_property
    def _packed(self) -> Indices:
        (nr, ni, nk, nx, _), regimes = self.shape, self.regimes
        if (stocks := np.bincount(regimes.classes).max() * ni) > _MOST_STOCKS:
            raise ModelError(
                f"capacity: With the regimes it makes {stocks:,} states, and the limit is "
                f"{_MOST_STOCKS:,}. Count in larger units, or lower 'regimes'."
            )
        shops, homes = nr * ni * nk, self.usable[..., 0].size
        r, i, k, x = np.indices((nr, ni, nk, nx)).reshape(4, -1)
        bought = np.ravel_multi_index(
            (r, i + self.brands.purchases.units[x], k), self.usable.shape[:3]
        )
        r, j, _, c = np.nonzero(self.usable)
        rested = self._resting[r, np.minimum(j - c, ni - 1)]
        move, i, k = self._onward
        onward = np.ravel_multi_index((regimes.target[move], i, k), (nr, ni, nk))
        choices: list[Any] = [
            [0],
            np.full(shops, nx),
            self.usable.sum(axis=3).ravel(),
            np.ones(nr * ni, int),
        ]
        moves: list[Any] = [
            [0],
            np.ones(len(bought) + len(rested), int),
            np.bincount(self._resting[regimes.origin[move], i]),
        ]
        first, row = np.concatenate(choices).cumsum(), np.concatenate(moves).cumsum()
        target, none = (
            np.concatenate([shops + bought, shops + homes + rested, onward]),
            np.zeros(0, int),
        )
        shape = Pattern(
            len(first) - 1,
            len(row) - 1,
            0,
            SPARSE,
            False,
            False,
            True,
            first,
            row,
            target,
            none,
            np.zeros(1, int),
            none,
            none,
        )
        if (planned := plan_factors(shape, 100_000_000, ordered=True)) is None:
            raise ModelError("capacity: The problem is too large. Lower it, or 'regimes'.")
        return pack(planned)

    def _term(self, key: str, classes: Indices, **known: Cells | Term) -> Term:
        purchases = self.brands.purchases
        types, group = np.divmod(classes, purchases.group.max() + 1)
        known |= {name: own[group] for name, own in purchases.groups.items()} | {
            "type": 1.0 * types
        }
        return purchases.model._term(
            key, purchases.admissible.parameters, len(classes), known.__getitem__
        )

    @cached_property
    def terms(self) -> dict[str, Term]:
        """What is known up to θ: the pairs' payoffs but for ω, and the rest by class."""
        (_, ni, nk, nx, _), classes = self.shape, self.regimes.classes
        each, units = np.arange(classes.max() + 1), self.brands.purchases.units
        listed = {
            name: stack([self._term(f"shock.{name}[{k}]", each) for k in range(nk)])
            for name in ("values", "probabilities")
        }
        size = self._term(
            "payoffs.size", np.repeat(each, nx - 1), size=np.tile(1.0 * units[1:], len(each))
        )
        own, j, k, c = np.nonzero(
            np.broadcast_to(self.usable[0], (len(each), *self.usable.shape[1:]))
        )
        known = {
            "used": 1.0 * c,
            "stock": 1.0 * np.minimum(j - c, ni - 1),
            "shock": listed["values"].take(k * len(each) + own),
        }
        home = self._term("payoffs.consumption", own, **known) + self._term(
            "payoffs.storage", own, **known
        )
        return {
            "size": size,
            "home": home,
            "shocks": listed["probabilities"],
            "scale": self._term("consumption_scale", each),
            "discount": self._term("discount", each),
        }

    def solution(self, theta: Tensor, latent: Tensor, u: Tensor) -> Solution:
        """Solve, given the payoffs of purchases."""
        (nr, ni, nk, nx, _), regimes = self.shape, self.regimes
        terms = {name: term.tensor(theta) for name, term in self.terms.items()}
        classes, sizes, omega = regimes.classes, np.arange(nx - 1), self.brands.inclusive(u)
        cases = np.arange(len(regimes.nodes))[:, None] * (nx - 1) + sizes
        means = adding(
            regimes.nodes[:, None] * (nx - 1) + sizes,
            cases,
            (nr * (nx - 1), cases.size),
            regimes.weeks[:, None],
        )
        centres = row_product(means, omega)
        odds = pt.exp(regimes.logs + row_product(regimes.root, latent))
        moves = np.arange(len(regimes.origin))
        law = (
            odds
            / row_product(adding(regimes.origin, moves, (nr, len(moves))), odds)[regimes.origin]
        )

        r, _, _, x = np.indices((nr, ni, nk, nx)).reshape(4, -1)
        packs = centres + terms["size"][(classes[:, None] * (nx - 1) + sizes).ravel()]
        shopping = packs[r * (nx - 1) + np.maximum(x - 1, 0)] * (1.0 * (x > 0))
        uses = int(self.usable[0].sum())
        at_home = terms["home"][(classes[:, None] * uses + np.arange(uses)).ravel()]
        payoffs = pt.concatenate([shopping, at_home, np.zeros(nr * ni)])
        move, _, k = self._onward
        own, count = classes[regimes.origin], classes.max() + 1
        onward = (law * terms["discount"][own])[move] * terms["shocks"][k * count + own[move]]
        probabilities = pt.concatenate([np.ones(len(r) + nr * uses), onward])
        at_home = terms["scale"][np.repeat(classes, self.usable[0, ..., 0].size)]
        scales = pt.concatenate([np.ones(nr * ni * nk), at_home, np.ones(nr * ni)])
        log_p, values, work = BellmanFixedPoint()(
            self._packed, payoffs, probabilities, _NEARLY_ONE, scales, NONE, self.start, NONE
        )
        shop, home = pt.exp(log_p[np.arange(len(r))]), pt.exp(log_p[len(r) + np.arange(nr * uses)])

        r, i, k, x, c = np.indices(self.shape).reshape(5, -1)
        pair = self.usable.cumsum().reshape(self.usable.shape) - 1
        joint = shop[np.ravel_multi_index((r, i, k, x), self.shape[:4])] * (
            1.0 * (self.left[i, x, c] >= 0)
        )
        joint = (
            joint
            * home[pair[r, i + self.brands.purchases.units[x], k, c]]
            * terms["shocks"][k * count + classes[r]]
        )
        return Solution(
            omega,
            centres,
            shop,
            home,
            terms["shocks"],
            law,
            joint,
            self._long_run(joint, law),
            values,
            work,
        )

    def _long_run(self, joint: Tensor, law: Tensor) -> Tensor:
        """The stock's distribution, given the regime."""
        (nr, ni, *_), regimes = self.shape, self.regimes
        r, i, _, x, c = np.indices(self.shape).reshape(5, -1)
        steps, step = np.unique(
            np.ravel_multi_index((r, i, np.maximum(self.left[i, x, c], 0)), (nr, ni, ni)),
            return_inverse=True,
        )
        flows = row_product(adding(step, np.arange(len(step)), (len(steps), len(step))), joint)
        r, i, after = np.unravel_index(steps, (nr, ni, ni))
        move, step = np.nonzero(regimes.origin[:, None] == r)
        sizes, classes = np.bincount(regimes.classes), regimes.classes
        # Each class has as many states as the largest; nothing leads to the spare ones.
        n, local = sizes.max() * ni, np.arange(nr) - (sizes.cumsum() - sizes)[classes]
        state = classes[:, None] * n + np.arange(ni) * sizes.max() + local[:, None]
        places = state[r[step], i[step]] * n + state[regimes.target[move], after[step]] % n
        places = np.append(places, np.arange(len(sizes) * n) * n)
        flows = pt.concatenate([flows[step] * law[move], np.full(len(sizes) * n, _EMPTIED)])
        shares = LongRunShares(len(sizes), int(n))(places, flows)[0][state.ravel()]
        owner = np.repeat(np.arange(nr), ni)
        return shares / row_product(adding(owner, np.arange(nr * ni), (nr, nr * ni)), shares)[owner]

    @cached_property
    def _function(self) -> Any:
        inputs = [pt.dvector() for _ in range(3)]
        return interpreted(inputs, list(self.solution(*inputs)))

    def solved(self, theta: Floats, latent: Floats, u: Floats) -> Solution:
        """The same in numbers."""
        with np.errstate(all="ignore"):
            found = Solution(*self._function(theta, latent, u))
        if found.work[0]:
            at = self.brands.purchases.admissible.parameters.at(theta)
            raise ConvergenceError(
                f"The model could not be solved at {at}: {FAILURES[int(found.work[0])]}."
            )
        return found

    def policy(self, theta: Floats, latent: Floats, payoffs: Term | None = None) -> Policy:
        """What households do, if they know these payoffs of purchases to last."""
        u = (payoffs or self.brands.purchases.payoffs).value(theta)
        found, (nr, ni, nk, nx, _), regimes = (
            self.solved(theta, latent, u),
            self.shape,
            self.regimes,
        )
        home, law = np.zeros(self.usable.shape), np.zeros((nr, nr))
        home[self.usable], law[regimes.origin, regimes.target] = found.home, found.law
        after = np.arange(ni)[:, None] + self.brands.purchases.units
        return Policy(
            self.brands,
            regimes,
            self.left,
            u,
            np.array([weight.value(theta)[0] for weight in self.brands.weights]),
            found.centres.reshape(nr, -1),
            found.shop.reshape(nr, ni, nk, nx),
            home[:, after].swapaxes(2, 3),
            found.shocks.reshape(nk, -1).T[regimes.classes],
            law,
            found.long_run.reshape(nr, ni),
        )
