"""Random small models, each written twice: in the model language, and as dense arrays."""

from dataclasses import dataclass

import numpy as np

import bayesddc as bd
from tests import slow


@dataclass
class RandomModel:
    """Two states: ``k`` moves by the action and a random step, and ``z`` by Tauchen's rule."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.probit = random.random() < 0.3
        self.n_actions = 2 if self.probit else int(random.integers(2, 5))
        self.k = np.arange(random.integers(2, 7))
        self.z = np.linspace(-1, 1, random.integers(2, 5))
        self.horizon = int(random.integers(1, 5)) if random.random() < 0.4 else None
        self.final, self.forbidden = random.random(2) < 0.4
        self.shifts = random.integers(-2, 3, self.n_actions)
        self.weights = random.normal(size=(self.n_actions, 3)).round(2)
        # In the order of the parameters below.
        self.theta = random.uniform(
            [-1, -1, 0.1, 0.1, -0.8, 0.3, 0.5], [1, 1, 0.97, 0.9, 0.8, 1, 2]
        )

    def model(self):
        actions = [f"a{j}" for j in range(self.n_actions)]
        shift = " + ".join(
            f"{s} * {action}" for s, action in zip(self.shifts, actions, strict=True)
        )
        trend, slowing = (" + 0.2 * a * t", " / (1 + t)") if self.horizon else ("", "")
        return bd.Model(
            actions=actions,
            discount="beta",
            scale="sigma * exp(0.2 * z)",
            shocks="probit" if self.probit else "logit",
            horizon=self.horizon,
            terminal="b * k * z" if self.horizon else None,
            ends=actions[-1:] if self.final else [],
            allowed={"a0": "k > 0"} if self.forbidden else {},
            parameters={
                "a": "Normal(0, 1)",
                "b": "Normal(0, 1)",
                "beta": "Beta(2, 2)",
                "p": "Beta(2, 2)",
                "rho": "Uniform(-1, 1)",
                "sd": "Gamma(4, 6)",
                "sigma": "LogNormal(0, 0.5)",
            },
            states={
                "k": bd.State(
                    self.k,
                    next=f"max(min(k + {shift} + step, {self.k[-1]}), 0)",
                    step={0: f"1 - p{slowing}", 1: f"p{slowing}"},
                ),
                "z": bd.State(self.z, normal={"mean": "rho * z + 0.3 * a1", "sd": "sd"}),
            },
            payoffs={
                action: f"{w[0]} * a * k + {w[1]} * exp(b * z) + {w[2]} * (sigma * k) ** 0.5"
                + trend * j
                for j, (action, w) in enumerate(zip(actions, self.weights, strict=True))
            },
        )

    def _arrays(self, theta, t):
        a, b, _, p, rho, sd, sigma = theta
        k, z = (grid.ravel() for grid in np.meshgrid(self.k, self.z, indexing="ij"))
        payoffs = np.column_stack([a * k, np.exp(b * z), np.sqrt(sigma * k)]) @ self.weights.T
        payoffs += 0.2 * a * t * np.arange(self.n_actions)
        laws = np.zeros((len(k), self.n_actions, len(k)))
        for j in range(self.n_actions - self.final):
            of_k = np.zeros((len(self.k), len(self.k)))
            for step, probability in enumerate([1 - p / (1 + t), p / (1 + t)]):
                of_k[self.k, np.clip(self.k + self.shifts[j] + step, 0, self.k[-1])] += probability
            laws[:, j] = np.kron(of_k, slow.tauchen(self.z, rho * self.z + 0.3 * (j == 1), sd))
        if self.forbidden:
            payoffs[k == 0, 0] = -np.inf
        return payoffs, laws, sigma * np.exp(0.2 * z), b * k * z

    def truth(self, theta):
        """Choice probabilities and values, by the slow solver."""
        payoffs, laws, scale, terminal = self._arrays(theta, 0)
        if not self.horizon:
            return slow.solve(payoffs, laws, theta[2], scale, self.probit)
        payoffs, laws, *_ = zip(*(self._arrays(theta, t) for t in range(self.horizon)), strict=True)
        return slow.induct(payoffs, laws, theta[2], terminal, scale, self.probit)
