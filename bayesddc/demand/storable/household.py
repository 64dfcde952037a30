"""The third step: the household's dynamic choice of size, as a graph on the Bellman Op.

Axes: r is a regime, i the stock, k the shock, x the choice of size, j the stock after buying, and c
the amount used. A week is three states in a row, of which only the last move is discounted:

    shop (r, i, k) --x--> home (r, j, k) --c--> rest (r, i') --law--> shop (r', i', k')

The regime stands for ω only in what is expected. Today's choice uses today's own ω, which tilts the
regime's probabilities by exp(ω - the regime's ω).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesddc.demand.storable.brands import Brands, summing_matrix
from bayesddc.demand.storable.policy import Policy
from bayesddc.demand.storable.regimes import Regimes
from bayesddc.errors import ConvergenceError, ModelError
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.kernels.ordering import plan_factors
from bayesddc.kernels.pattern import SPARSE, Pattern, pack
from bayesddc.kernels.shocks import LOGIT
from bayesddc.model.language.term import Tensor, Term, interpreted, stack
from bayesddc.model.states.grid import Cells
from bayesddc.ops.bellman import BellmanFixedPoint
from bayesddc.ops.latent import LongRunShares, row_product
from bayesddc.solvers.solver import FAILURES, NONE

# The long run's gradient counts the weeks until an empty stock, and loses its digits if that all
# but never comes. So any state leads there with this probability.
_EMPTIED = 1e-11
_MOST_STOCKS = 2500  # regimes times stocks, for one class


class Shape(NamedTuple):
    """The lengths of the axes r, i, k, x and c."""

    regimes: int
    stocks: int
    shocks: int
    sizes: int  # with no purchase as the first
    amounts: int


class Terms(NamedTuple):
    """What is known of each class's problem up to θ."""

    size: Term  # by class and size of pack: its payoff, beside ω
    home: Term  # by class and usable (j, k, c): the payoffs of consumption and storage
    shock_probabilities: Term  # by k and class
    consumption_scale: Term  # by class
    discount: Term  # by class


class Solution(NamedTuple):
    """The solved problems, as flat tensors or as flat arrays."""

    omega: Tensor  # by case and size
    centres: Tensor  # by regime and size: the mean of ω
    shop: Tensor  # by r, i, k and x: the probability of a size
    home: Tensor  # by usable (r, j, k, c): the probability of an amount used
    shocks: Tensor  # by k and class
    transitions: Tensor  # by move between regimes
    joint: Tensor  # by r, i, k, x and c: the probability of k, x and c
    long_run: Tensor  # by r and i: the stock's distribution, given the regime
    values: Tensor
    work: Tensor


@dataclass(frozen=True, eq=False)
class Household:
    """Every class's problem, side by side. ``start`` is a guess at the values, or empty."""

    brands: Brands
    regimes: Regimes
    start: Floats

    @cached_property
    def shape(self) -> Shape:
        """The lengths of the axes."""
        specification = self.brands.purchases.specification
        return Shape(
            regimes=len(self.regimes.classes),
            stocks=specification.keys.capacity + 1,
            shocks=specification.shock_count,
            sizes=len(specification.keys.sizes) + 1,
            amounts=specification.keys.most_used + 1,
        )

    @property
    def state_count(self) -> int:
        """The number of states at the shop, at home and at rest, which is that of the values."""
        nr, ni, nk, _, _ = self.shape
        return nr * ni * nk + self.usable[..., 0].size + nr * ni

    @cached_property
    def usable(self) -> Mask:
        """Whether c can be used, by r, j, k and c."""
        nr, ni, nk, _, nc = self.shape
        j = np.arange(ni + self.brands.purchases.units.max())
        return np.broadcast_to(np.arange(nc) <= j[:, None, None], (nr, len(j), nk, nc))

    @cached_property
    def next_stock(self) -> Indices:
        """The next stock by i, x and c. It is negative if c cannot be used; any excess is lost."""
        _, ni, _, _, nc = self.shape
        j = np.arange(ni)[:, None] + self.brands.purchases.units
        return np.minimum(j[..., None] - np.arange(nc), ni - 1)

    @cached_property
    def _resting(self) -> Indices:
        """The number of each (r, i). Within a class the stock goes first, which keeps a band."""
        r, i = np.indices((self.shape.regimes, self.shape.stocks))
        order = np.lexsort((r.ravel(), i.ravel(), self.regimes.classes[r].ravel()))
        return np.argsort(order).reshape(r.shape)

    @cached_property
    def _onward(self) -> tuple[Indices, Indices, Indices]:
        """For each move from rest, in the pattern's order: its move between regimes, i and k'."""
        lengths = (len(self.regimes.origin), self.shape.stocks, self.shape.shocks)
        move, i, k = np.indices(lengths).reshape(3, -1)
        order = np.argsort(self._resting[self.regimes.origin[move], i], kind="stable")
        return move[order], i[order], k[order]

    @cached_property
    def _packed(self) -> Indices:
        """The pattern of the week's three kinds of state, as the Bellman kernel takes it."""
        nr, ni, nk, nx, _ = self.shape
        regimes, units = self.regimes, self.brands.purchases.units
        if (stocks := np.bincount(regimes.classes).max() * ni) > _MOST_STOCKS:
            raise ModelError(
                f"capacity: With the regimes it makes {stocks:,} states, and the limit is "
                f"{_MOST_STOCKS:,}. Count in larger units, or lower 'regimes'."
            )
        shops = nr * ni * nk
        homes = self.usable[..., 0].size
        r, i, k, x = np.indices((nr, ni, nk, nx)).reshape(4, -1)
        to_home = np.ravel_multi_index((r, i + units[x], k), self.usable.shape[:3])
        r, j, _, c = np.nonzero(self.usable)
        to_rest = self._resting[r, np.minimum(j - c, ni - 1)]
        move, i, k = self._onward
        to_shop = np.ravel_multi_index((regimes.target[move], i, k), (nr, ni, nk))

        pairs_by_state = np.concatenate(
            [np.full(shops, nx), self.usable.sum(axis=3).ravel(), np.ones(nr * ni, int)]
        )
        moves_from_rest = np.bincount(self._resting[regimes.origin[move], i])
        moves_by_pair = np.append(np.ones(len(to_home) + len(to_rest), int), moves_from_rest)
        first = np.append(0, pairs_by_state.cumsum())
        row = np.append(0, moves_by_pair.cumsum())
        target = np.concatenate([shops + to_home, shops + homes + to_rest, to_shop])
        none = np.zeros(0, int)
        shape = Pattern(
            states=len(first) - 1,
            pairs=len(row) - 1,
            terminals=0,
            method=SPARSE,
            shocks=LOGIT,
            relative=False,
            discounted=True,  # the week's last move carries the discount factor
            first=first,
            row=row,
            target=target,
            order=none,
            start=np.zeros(1, int),
            diagonal=none,
            column=none,
        )
        if (planned := plan_factors(shape, 100_000_000, ordered=True)) is None:
            raise ModelError("capacity: The problem is too large. Lower it, or 'regimes'.")
        return pack(planned)

    def _term(self, key: str, classes: Indices, **variables: Cells | Term) -> Term:
        """An expression in rows that belong to some classes, whose types and traits it may read."""
        purchases = self.brands.purchases
        types, groups = np.divmod(classes, purchases.group.max() + 1)
        traits = {name: values[groups] for name, values in purchases.groups.items()}
        return purchases.term(key, len(classes), variables | traits | {"type": 1.0 * types})

    @cached_property
    def terms(self) -> Terms:
        """The payoffs but for ω, the shocks' probabilities, the scale and the discount factor."""
        _, ni, nk, nx, _ = self.shape
        classes = np.arange(self.regimes.classes.max() + 1)
        shock_values = stack([self._term(f"shock.values[{k}]", classes) for k in range(nk)])
        probabilities = stack([self._term(f"shock.probabilities[{k}]", classes) for k in range(nk)])
        packs = np.tile(1.0 * self.brands.purchases.units[1:], len(classes))
        size = self._term("payoffs.size", np.repeat(classes, nx - 1), size=packs)
        usable = np.broadcast_to(self.usable[0], (len(classes), *self.usable.shape[1:]))
        row_classes, j, k, c = np.nonzero(usable)
        variables: dict[str, Cells | Term] = {
            "used": 1.0 * c,
            "stock": 1.0 * np.minimum(j - c, ni - 1),
            "shock": shock_values.take(k * len(classes) + row_classes),
        }
        consumption = self._term("payoffs.consumption", row_classes, **variables)
        storage = self._term("payoffs.storage", row_classes, **variables)
        return Terms(
            size=size,
            home=consumption + storage,
            shock_probabilities=probabilities,
            consumption_scale=self._term("consumption_scale", classes),
            discount=self._term("discount", classes),
        )

    def solution(self, theta: Tensor, latent: Tensor, u: Tensor) -> Solution:
        """The graph of the solution, given the law's latent vector and the purchases' payoffs u."""
        nr, ni, nk, nx, _ = self.shape
        omega = self.brands.inclusive_values(u)
        centres = self._centres(omega)
        transitions = self._transitions(latent)
        shocks = self.terms.shock_probabilities.tensor(theta)
        log_probabilities, values, work = self._bellman(theta, centres, transitions, shocks)
        shop_pairs = nr * ni * nk * nx
        shop = pt.exp(log_probabilities[np.arange(shop_pairs)])
        home = pt.exp(log_probabilities[shop_pairs + np.arange(self.usable.sum())])
        joint = self._joint(shop, home, shocks)
        long_run = self._long_run(joint, transitions)
        return Solution(
            omega, centres, shop, home, shocks, transitions, joint, long_run, values, work
        )

    def _centres(self, omega: Tensor) -> Tensor:
        """Each regime's mean ω, by size."""
        regimes, packs = self.regimes, self.shape.sizes - 1
        rows = regimes.of_case[:, None] * packs + np.arange(packs)
        places = np.arange(rows.size).reshape(rows.shape)
        shape = (self.shape.regimes * packs, places.size)
        return row_product(summing_matrix(rows, places, shape, regimes.case_shares[:, None]), omega)

    def _transitions(self, latent: Tensor) -> Tensor:
        """The probability of each move between regimes."""
        regimes, moves = self.regimes, len(self.regimes.origin)
        odds = pt.exp(regimes.log_transitions + row_product(regimes.root, latent))
        by_origin = summing_matrix(regimes.origin, np.arange(moves), (self.shape.regimes, moves))
        return odds / row_product(by_origin, odds)[regimes.origin]

    def _bellman(
        self, theta: Tensor, centres: Tensor, transitions: Tensor, shocks: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's log-probability, each state's value, and the solver's work array."""
        nr, ni, nk, nx, _ = self.shape
        terms, classes = self.terms, self.regimes.classes
        r, _, _, x = np.indices((nr, ni, nk, nx)).reshape(4, -1)
        size_places = (classes[:, None] * (nx - 1) + np.arange(nx - 1)).ravel()
        packs = centres + terms.size.tensor(theta)[size_places]
        at_shop = packs[r * (nx - 1) + np.maximum(x - 1, 0)] * np.where(x > 0, 1.0, 0.0)
        uses = int(self.usable[0].sum())
        at_home = terms.home.tensor(theta)[(classes[:, None] * uses + np.arange(uses)).ravel()]
        payoffs = pt.concatenate([at_shop, at_home, np.zeros(nr * ni)])

        move, _, k = self._onward
        move_classes = classes[self.regimes.origin]
        discounted = transitions * terms.discount.tensor(theta)[move_classes]
        onward = discounted[move] * shocks[k * (classes.max() + 1) + move_classes[move]]
        probabilities = pt.concatenate([np.ones(len(r) + nr * uses), onward])

        home_classes = np.repeat(classes, self.usable[0, ..., 0].size)
        home_scales = terms.consumption_scale.tensor(theta)[home_classes]
        scales = pt.concatenate([np.ones(nr * ni * nk), home_scales, np.ones(nr * ni)])
        return BellmanFixedPoint()(
            self._packed, payoffs, probabilities, 1.0, scales, NONE, self.start, NONE
        )

    def _joint(self, shop: Tensor, home: Tensor, shocks: Tensor) -> Tensor:
        """The probability of a shock, a size and an amount used, by r, i, k, x and c."""
        classes, units = self.regimes.classes, self.brands.purchases.units
        r, i, k, x, c = np.indices(self.shape).reshape(5, -1)
        home_pairs = self.usable.cumsum().reshape(self.usable.shape) - 1
        possible = np.where(self.next_stock[i, x, c] >= 0, 1.0, 0.0)
        return (
            shop[np.ravel_multi_index((r, i, k, x), self.shape[:4])]
            * possible
            * home[home_pairs[r, i + units[x], k, c]]
            * shocks[k * (classes.max() + 1) + classes[r]]
        )

    def _long_run(self, joint: Tensor, transitions: Tensor) -> Tensor:
        """The stock's long-run distribution, given the regime, by r and i."""
        nr, ni = self.shape.regimes, self.shape.stocks
        regimes, classes = self.regimes, self.regimes.classes
        # A step is a change from one stock to another within a regime, however it comes about.
        r, i, _, x, c = np.indices(self.shape).reshape(5, -1)
        after = np.maximum(self.next_stock[i, x, c], 0)
        changes = np.ravel_multi_index((r, i, after), (nr, ni, ni))
        steps, step_of = np.unique(changes, return_inverse=True)
        by_step = summing_matrix(step_of, np.arange(len(step_of)), (len(steps), len(step_of)))
        step_probabilities = row_product(by_step, joint)
        r, i, after = np.unravel_index(steps, (nr, ni, ni))
        move, step = np.nonzero(regimes.origin[:, None] == r)

        # Each class has as many states as the largest; nothing leads to the spare ones.
        class_sizes = np.bincount(classes)
        n = class_sizes.max() * ni
        within_class = np.arange(nr) - (class_sizes.cumsum() - class_sizes)[classes]
        state = classes[:, None] * n + np.arange(ni) * class_sizes.max() + within_class[:, None]
        places = state[r[step], i[step]] * n + state[regimes.target[move], after[step]] % n
        emptied = np.arange(len(class_sizes) * n) * n
        flows = pt.concatenate(
            [step_probabilities[step] * transitions[move], np.full(len(emptied), _EMPTIED)]
        )
        long_run = LongRunShares(len(class_sizes), int(n))(np.append(places, emptied), flows)[0]
        shares = long_run[state.ravel()]
        regime = np.repeat(np.arange(nr), ni)
        by_regime = summing_matrix(regime, np.arange(nr * ni), (nr, nr * ni))
        return shares / row_product(by_regime, shares)[regime]

    @cached_property
    def _function(self) -> Callable[..., list[Floats]]:
        inputs = [pt.dvector() for _ in range(3)]
        return interpreted(inputs, list(self.solution(*inputs)))

    def solved(self, theta: Floats, latent: Floats, u: Floats) -> Solution:
        """The solution as arrays, or a ``ConvergenceError``."""
        with np.errstate(all="ignore"):
            solution = Solution(*self._function(theta, latent, u))
        if status := int(solution.work[0]):
            at = self.brands.purchases.admissible.parameters.at(theta)
            raise ConvergenceError(f"The model could not be solved at {at}: {FAILURES[status]}.")
        return solution

    def policy(self, theta: Floats, latent: Floats, payoffs: Term | None = None) -> Policy:
        """What households do at the data's prices, or with other payoffs that they know to last."""
        nr, ni, nk, nx, _ = self.shape
        regimes = self.regimes
        u = (payoffs or self.brands.purchases.payoffs).value(theta)
        solution = self.solved(theta, latent, u)
        home = np.zeros(self.usable.shape)
        home[self.usable] = solution.home
        transitions = np.zeros((nr, nr))
        transitions[regimes.origin, regimes.target] = solution.transitions
        j = np.arange(ni)[:, None] + self.brands.purchases.units
        return Policy(
            brands=self.brands,
            regimes=regimes,
            next_stock=self.next_stock,
            u=u,
            weights=self.brands.weights_at(theta),
            centres=solution.centres.reshape(nr, -1),
            shop=solution.shop.reshape(nr, ni, nk, nx),
            home=home[:, j].swapaxes(2, 3),
            shocks=solution.shocks.reshape(nk, -1).T[regimes.classes],
            transitions=transitions,
            first_stock=solution.long_run.reshape(nr, ni),
        )
