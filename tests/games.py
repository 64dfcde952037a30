"""Small games, and the same as plain arrays for the slow solver, which shares no code with them."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesddc as bd
from tests import slow

DUOPOLY = {"monopoly": 1.2, "competition": -2.4, "entry": -0.2}
ENTRY = {"base": -0.3, "size": 0.8, "competition": 1.0, "entry_cost": 1.5}
BOOMS = np.array([[0.8, 0.2], [0.3, 0.7]])
WAS = bd.State([0, 1], next="active", per_player=True)
PROFIT = "base + size * boom - competition * rivals(active)"


def entry_game(players=("a", "b"), **changes):
    description = {
        "players": list(players),
        "actions": ["out", "active"],
        "discount": 0.9,
        "parameters": dict.fromkeys(ENTRY, "Normal(0, 5)"),
        "states": {"boom": bd.State([0, 1], matrix=BOOMS), "was": WAS},
        "payoffs": {"out": "0", "active": f"{PROFIT} - (1 - was) * entry_cost"},
    }
    return bd.Model(**description | changes)


class Arrays(NamedTuple):
    """Payoffs by player, state and profile, and laws by state, profile and next state."""

    payoffs: np.ndarray
    laws: np.ndarray
    actions: int = 2

    def against(self, player, probabilities, ends=()):
        """One player's own payoffs and laws, if all choose by player, state and action."""
        n = len(self.payoffs)
        payoffs = np.zeros((len(self.laws), self.actions))
        laws = np.zeros((*payoffs.shape, len(self.laws)))
        for k, profile in enumerate(itertools.product(range(self.actions), repeat=n)):
            others = [probabilities[j, :, profile[j]] for j in range(n) if j != player]
            weight = np.prod([np.ones(len(laws)), *others], axis=0)
            payoffs[:, profile[player]] += weight * self.payoffs[player, :, k]
            if profile[player] not in ends:
                laws[:, profile[player]] += weight[:, None] * self.laws[:, k]
        return payoffs, laws

    def responses(self, probabilities, beta=0.9, probit=False, ends=()):
        """Each player's optimal choices against the others', and its values."""
        betas = np.broadcast_to(beta, len(probabilities))
        each = [
            slow.solve(*self.against(i, probabilities, ends), b, 1.0, probit)
            for i, b in enumerate(betas)
        ]
        return np.array([p for p, _ in each]), np.array([v for _, v in each])

    def equilibrium(self, **options):
        probabilities = np.full((*self.payoffs.shape[:2], self.actions), 1 / self.actions)
        for _ in range(2000):
            step = self.responses(probabilities, **options)[0] - probabilities
            probabilities += 0.7 * step
            if np.abs(step).max() < 1e-12:
                return probabilities
        raise AssertionError("Best responses did not settle")


def entry_arrays(base, size, competition, entry_cost, players=2, booms=BOOMS):
    profiles = np.array(list(itertools.product([0, 1], repeat=players)))
    payoffs = [
        [
            [
                a[i]
                * (base + size * boom - competition * (a.sum() - 1) - (1 - was[i]) * entry_cost)
                for a in profiles
            ]
            for boom in (0, 1)
            for was in profiles
        ]
        for i in range(players)
    ]
    laws = np.kron(np.repeat(booms, len(profiles), axis=0)[:, None], np.eye(len(profiles))[None])
    return Arrays(np.array(payoffs), laws)


def duopoly_arrays(monopoly, competition, entry):
    both = list(itertools.product([0, 1], repeat=2))
    payoffs = [
        [
            [
                monopoly + competition * a[1 - i] + (1 - w[i]) * entry if a[i] else 0.1 * w[i]
                for a in both
            ]
            for w in both
        ]
        for i in (0, 1)
    ]
    return Arrays(np.array(payoffs), np.tile(np.eye(4), (4, 1, 1)))


def probabilities_of(solution, players=2, equilibrium=0):
    table = solution.probabilities.loc[equilibrium].to_numpy()
    return table.reshape(players, -1, table.shape[1])


def population(model, probabilities, markets=1e5, random=None):
    """A panel of as many markets in each state: their expected counts, or a draw."""
    rows = []
    for s, state in enumerate(itertools.product(*model.states.values())):
        profiles = list(itertools.product(range(len(model.actions)), repeat=len(probabilities)))
        shares = np.array(
            [np.prod([probabilities[i, s, a] for i, a in enumerate(p)]) for p in profiles]
        )
        counts = markets * shares if random is None else random.multinomial(markets, shares)
        rows += [(*state, *profile, count) for profile, count in zip(profiles, counts, strict=True)]
    actions = [f"action[{player}]" for player in model.players]
    frame = pd.DataFrame(rows, columns=[*model.states, *actions, "markets"])
    return bd.read_panel(frame, model, weight="markets")
