"""A block of evidence and a sampler, each defined here and added by one line.

The tests of the shocks do the same for a new family.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse
from scipy.special import expit, log_expit, logsumexp

import bayesddc as bd
from bayesddc.inference.samplers.chains import ChainSampler, run_chains
from bayesddc.inference.samplers.retries import with_retries
from bayesddc.inference.samplers.table import SAMPLERS
from bayesddc.likelihood.evidence import rows as row_evidence
from bayesddc.likelihood.evidence.blocks import RowEvidence, Shown
from bayesddc.model.language.term import Term
from tests import slow
from tests.likelihood.test_log_densities import assert_matches, log_density
from tests.machines import counts_of, posterior_on_a_grid


@dataclass(frozen=True, eq=False)
class Answers(RowEvidence):
    """A yes or a no in each play. ``log_odds`` has those of each no, and then of each yes."""

    log_odds: Term

    @property
    def distributions(self):
        return np.tile(np.arange(len(self.log_odds) // 2), 2)

    def logs(self, prediction):
        return log_expit(self.log_odds.value(prediction.theta))

    def jacobian(self, prediction, changes):
        theta = prediction.theta
        return self.log_odds.jacobian(theta) * expit(-self.log_odds.value(theta))

    def graph(self, prediction, entries):
        return -pt.softplus(-self.log_odds.take(entries).tensor(prediction.theta))

    def reduced_form(self, prediction, changes):
        return self.logs(prediction), self.jacobian(prediction, changes)


def read_answers(model, rows):
    """The measurement 'happy' as an answer, whose log-odds are its mean."""
    happy = model.measurements["happy"]
    size = len(happy.plays)
    log_odds = happy.mean.take(np.tile(np.arange(size), 2)).scaled(np.repeat([-1.0, 1.0], size))
    states, answers = model.possible_states(rows.state), rows.measured["happy"].astype(int)
    plays = model.plays_of(states.ravel(), np.repeat(rows.action, states.shape[1]))[:, 0]
    entries = happy.rows_of(plays) + size * np.repeat(answers, states.shape[1])
    counts = scipy.sparse.eye_array(2 * size, format="csr")[entries]
    return [Shown(Answers(log_odds), counts, answers)], []


@pytest.mark.parametrize("shifts", [[0.0], [0.0, 1.0]], ids=["counts", "histories"])
def test_a_new_block_of_evidence_joins_either_pooling(shifts, monkeypatch):
    typed = {"types": {"count": 2, "weights": [0.5, 0.5]}} if len(shifts) > 1 else {}
    shift = "type" if typed else "0"
    model = bd.Model(
        actions=["wait", "buy"],
        discount=0.9,
        parameters={"taste": "Normal(0, 2)", "joy": "Normal(0, 2)"},
        states={"was": bd.State([0, 1], next="buy")},
        payoffs={"wait": 0, "buy": f"taste + {shift} - (1 - was)"},
        measurements={"happy": {"mean": f"joy * buy - 2 * {shift}", "sd": 1}},
        **typed,
    )
    frame = bd.simulate(model, {"taste": 0.1, "joy": 1.0}, units=50, periods=3, seed=1)
    frame["happy"] = 1.0 * (frame["happy"] > 0)
    monkeypatch.setattr(row_evidence, "READERS", [read_answers])

    def truth(x):
        bought, by_type = 1 * (frame["action"] == "buy"), []
        for shift in shifts:
            payoffs = np.array([[0, x[0] + shift - 1], [0, x[0] + shift]])
            p = slow.solve(payoffs, np.tile(np.eye(2), (2, 1, 1)), 0.9)[0]
            yes = expit(x[1] * bought - 2 * shift)
            logs = np.log(p[frame["was"], bought] * np.where(frame["happy"], yes, 1 - yes))
            by_type.append(logs.reshape(-1, 3).sum(axis=1))
        return (logsumexp(by_type, axis=0) - np.log(len(shifts))).sum()

    x = np.array([0.3, 0.8])
    assert_matches(log_density(model, frame, {"taste": (), "joy": ()})(x), truth, x)
    best = bd.maximize(model, frame).to_frame()["estimate"].to_numpy()
    np.testing.assert_allclose(slow.differences(truth, best), 0, atol=1e-4)
    assert all(bd.identify(model, frame).identified.values())


class RandomWalk(ChainSampler):
    def iterate(self, log_density, seed, on_draw, stop):
        rng, z = np.random.default_rng(seed), self.first_point(log_density, seed)
        levels = [log_density(z)[0]]
        for _ in range(self.settings.tune + self.settings.draws):
            proposal = z + 1.5 * rng.normal(size=len(z))
            level = log_density(proposal)[0]
            accepted = np.log(rng.random()) < level - levels[-1]
            z = proposal if accepted else z
            levels.append(level if accepted else levels[-1])
            on_draw(z)
        return {"logp": np.array(levels[1:]), "diverging": np.zeros(len(levels) - 1, bool)}


def walk(target, settings, extend):
    def run(density, coordinates, settings):
        return run_chains(RandomWalk(density, coordinates, settings), threads=1)

    return with_retries(run, target, settings, extend)


def test_a_new_sampler_gives_the_posterior(machines, monkeypatch):
    flags = {"fast_density": True, "allows_gibbs": False, "allows_several_equilibria": False}
    monkeypatch.setitem(SAMPLERS, "walk", SimpleNamespace(sample=walk, **flags))
    fit = bd.fit(*machines, sampler="walk", draws=4000, tune=200, seed=1, progress=False)
    means, sds = posterior_on_a_grid(
        counts_of(machines[1]),
        np.linspace(1.5, 4.5, 31),
        np.linspace(0.25, 0.95, 29),
        lambda price, upkeep: -((price - 3) ** 2) / 50 - upkeep**2 / 8,
    )
    summary = fit.summary()
    np.testing.assert_allclose((summary["mean"] - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(summary["sd"], sds, rtol=0.1)
