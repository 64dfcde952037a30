"""A small model with types and a hidden state, and its likelihood by enumerating every path."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow

TRUTH = {"base[0]": -0.8, "base[1]": 0.9, "share[0]": 0.6, "share[1]": 0.4, "cost": 1.2}


def habits(**changes):
    """A buyer of one of two types, who pays to start."""
    description = {
        "actions": ["wait", "buy"],
        "discount": 0.9,
        "parameters": {
            "base": {"prior": "Normal(0, 3)", "over": "type"},
            "share": {"prior": "Dirichlet([2, 2])", "over": "type"},
            "cost": "Normal(0, 3)",
        },
        "types": {"count": 2, "weights": "share", "order_by": "base", "initial": "ergodic"},
        "states": {"was": bd.State([0, 1], next="buy")},
        "payoffs": {"wait": 0, "buy": "base[type] - cost * (1 - was)"},
    }
    return bd.Model(**description | changes)


@dataclass
class Tiny:
    """The states are a hidden h and an observed x. Each flag turns on one dependence."""

    types: int
    hidden: bool
    initial: str
    stock: bool  # the action moves h
    telling: bool  # h and the type move x
    patient: bool  # the discount factor differs by type
    trait: bool

    @property
    def values(self):
        values = {"taste": 0.7, "drift": 0.35, "tilt": 0.4}
        return {k: v for k, v in values.items() if k != "tilt" or self.trait}

    def model(self):
        h, given = "h" if self.hidden else "0", self.initial == "given"
        rise = (
            f"0.3 + 0.4 * buy + {0.1 * self.telling} * ({h} + type)"
            if self.telling
            else "0.3 + 0.4 * buy"
        )
        states = {"x": bd.State([0, 1], matrix=[[f"1 - ({rise})", rise], [0.6, 0.4]])}
        if self.hidden:
            up = "drift + 0.3 * buy" if self.stock else "drift"
            first = ["0.2 + 0.3 * x", "0.8 - 0.3 * x"] if given else None
            matrix = [[f"1 - ({up})", up], ["0.2 + 0.1 * type", "0.8 - 0.1 * type"]]
            states["h"] = bd.State([0, 1], matrix=matrix, hidden=True, initial=first)
        types = {
            "count": self.types,
            "weights": [0.7, 0.3][: self.types] if self.types > 1 else [1],
        }
        types |= {"traits": ["age"], "log_odds": "tilt * type * age"} if self.trait else {}
        priors = {"taste": "Normal(0, 2)", "drift": "Uniform(0.1, 0.6)", "tilt": "Normal(0, 1)"}
        return bd.Model(
            actions=["wait", "buy"],
            discount="0.9 - drift * type" if self.patient else 0.9,
            parameters={name: priors[name] for name in self.values},
            types=types | {"initial": self.initial},
            states=states,
            payoffs={"wait": 0, "buy": f"taste * (1 - 2 * type) + {h} - x * drift"},
        )

    def solved(self, k, taste, drift, **_):
        """By x and h: P, x's law, h's law, and the long-run distribution."""
        x, h, a = np.meshgrid([0, 1], np.arange(1 + self.hidden), [0, 1], indexing="ij")
        rise = np.where(x == 0, 0.3 + 0.4 * a + 0.1 * self.telling * (h + k), 0.4)
        up = np.where(h == 0, drift + 0.3 * a * self.stock, 0.8 - 0.1 * k)
        of_x = np.stack([1 - rise, rise], axis=-1)
        of_h = np.stack([1 - up, up], axis=-1) if self.hidden else np.ones((*up.shape, 1))
        laws = (of_x[..., :, None] * of_h[..., None, :]).reshape(x.size // 2, 2, -1)
        payoffs = (a * (taste * (1 - 2 * k) + h - x * drift)).reshape(-1, 2)
        p = slow.solve(payoffs, laws, 0.9 - drift * k * self.patient)[0]
        mu = np.linalg.matrix_power(np.einsum("sa,sat->st", p, laws), 500)[0]
        return p.reshape(x.shape), of_x, of_h, mu.reshape(x.shape[:2])

    def paths(self, rows, values):
        """Each type and path of h with its probability, and the normalising total."""
        seen = {row.period: (row.x, row.action) for row in rows.itertuples()}
        periods, x1, bridged = (
            range(min(seen), max(seen) + 1),
            rows["x"].iloc[0],
            self.hidden and self.stock,
        )
        weights = np.array([0.7, 0.3][: self.types]) * np.exp(
            values.get("tilt", 0) * np.arange(self.types) * rows["age"].iloc[0]
        )
        found, total = [], 0.0
        for k, weight in enumerate(weights):
            p, of_x, of_h, mu = self.solved(k, **values)
            first = [0.2 + 0.3 * x1, 0.8 - 0.3 * x1] if self.hidden else [1.0]
            first = first if self.initial == "given" else mu[x1]
            total += weight * (mu[x1].sum() if self.initial == "conditional" else 1.0)
            unseen = list(itertools.product([0, 1], repeat=2)) if bridged else [(0, 0)]
            for hs in itertools.product(range(1 + self.hidden), repeat=len(periods)):
                for xas in itertools.product(
                    *([seen[t]] if t in seen else unseen for t in periods)
                ):
                    probability = weight * first[hs[0]]
                    for j, (t, h, (x, a)) in enumerate(zip(periods, hs, xas, strict=True)):
                        probability *= p[x, h, a] if t in seen or bridged else 1.0
                        if t < periods[-1]:
                            both = t in seen and t + 1 in seen
                            probability *= of_h[x, h, a, hs[j + 1]]
                            probability *= (
                                of_x[x, h, a, xas[j + 1][0]]
                                if (self.telling if both else bridged)
                                else 1.0
                            )
                    found.append(
                        (k, [h for t, h in zip(periods, hs, strict=True) if t in seen], probability)
                    )
        return found, total

    def log_likelihood(self, frame, values):
        each = (self.paths(rows, values) for _, rows in frame.groupby("unit"))
        return sum(np.log(sum(one[2] for one in found) / total) for found, total in each)


def tiny_panel(seed):
    """Unbalanced, with gaps and with repeated histories."""
    random, rows = np.random.default_rng(seed), []
    for unit in range(5):
        periods = np.sort(random.choice(4, random.integers(1, 5), replace=False))
        own = [(t + 3, random.integers(2), random.integers(2), unit % 3 - 0.5) for t in periods]
        rows += [(unit + copy, *row) for copy in (0, 10)[: 1 + unit % 2] for row in own]
    return pd.DataFrame(rows, columns=["unit", "period", "x", "action", "age"])
