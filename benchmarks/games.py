"""Games: the log-posterior against plain NumPy, and whole fits against the bus model's."""

import itertools
import sys
import warnings
from functools import partial

import numpy as np
from scipy.special import entr, expit, log_expit
from timing import COMMAND, over, process, race, verdict

import bayesddc as bd
from bayesddc.api.examples import example_file
from bayesddc.inference.samplers.density import compile_density


class PlainClubs:
    """Newton's method on log-odds, with a dense Jacobian and an adjoint gradient, in NumPy.

    Axes: i and j are players, s and t states, k profiles, and p parameters.
    """

    def __init__(self, model: bd.Model, panel: bd.Panel) -> None:
        self.acts = acts = np.array(list(itertools.product([0, 1], repeat=3))).T
        rows = model.to_dict()["states"]["pop"]["matrix"]
        pop = [[np.divide(*map(float, c.split("/"))) if c else 0 for c in row] for row in rows]
        self.law = np.kron(np.repeat(pop, 8, axis=0)[:, None], np.eye(8)[None])
        self.design = design = np.zeros((3, 40, 8, 6))
        for i in range(3):
            design[i, ..., i], design[i, ..., 3] = 1, np.repeat(np.arange(1, 6), 8)[:, None]
            design[i, ..., 4] = -np.log(1 + acts.sum(axis=0) - acts[i])
            design[i, ..., 5] = np.tile(acts[i] - 1, 5)[:, None]
            design[i] *= acts[i][:, None]
        frame, self.counts = panel.to_frame(), np.zeros((2, 3, 40))
        was = frame[[f"was[{who}]" for who in model.players]].to_numpy()
        state = 8 * (frame["pop"].to_numpy() - 1) + was @ [4, 2, 1]
        for i, who in enumerate(model.players):
            np.add.at(self.counts, (1 * (frame[f"action[{who}]"] == "active"), i, state), 1)
        self.start = np.tile(9.0 * acts - 5, 5)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-posterior, up to a constant, and its gradient."""
        z, payoffs, sign = self.start.copy(), self.design @ theta, 2.0 * self.acts[:, None] - 1
        for _ in range(50):
            p = expit(z)
            each = np.where(sign > 0, p[..., None], 1 - p[..., None])
            joint = each.prod(axis=0)
            contrast = sign * joint / each
            inverse = np.linalg.inv(np.eye(40) - 0.95 * np.einsum("sk,skt->st", joint, self.law))
            values = ((joint * payoffs).sum(axis=2) + entr(p) + entr(1 - p)) @ inverse.T
            worth = payoffs + 0.95 * np.moveaxis(self.law @ values.T, 2, 0)
            gap = (contrast * worth).sum(axis=2) - z
            reach = 0.95 * np.einsum("isk,skt->ist", contrast, self.law) @ inverse
            flow = np.einsum("jsk,isk->ijs", contrast, worth) - np.eye(3)[..., None] * z
            today = np.einsum("isk,jsk->ijs", contrast * worth, sign / each)
            jacobian = reach[:, :, None] * flow[:, None]
            jacobian[:, range(40), :, range(40)] += np.moveaxis(today, 2, 0) * (1 - np.eye(3))
            system = np.eye(120) - (jacobian * p * (1 - p)).reshape(120, 120)
            if np.abs(gap).max() < 1e-10:
                break
            z += np.linalg.solve(system, gap.ravel()).reshape(3, 40)
        self.last = z
        adjoint = np.linalg.solve(system.T, (self.counts[1] - self.counts.sum(axis=0) * p).ravel())
        adjoint = adjoint.reshape(3, 40, 1)
        by_payoffs = adjoint * contrast + (adjoint * reach).sum(axis=1)[..., None] * joint
        pull = (theta - [0, 0, 0, 0, 0, 5]) / np.array([5, 5, 5, 5, 5, 10]) ** 2
        value = (self.counts * log_expit([-z, z])).sum() - pull @ (theta - [0, 0, 0, 0, 0, 5]) / 2
        return value, by_payoffs.ravel() @ self.design.reshape(-1, 6) - pull


def log_posterior() -> None:
    """At posterior draws. The NumPy solver starts from the equilibrium at their mean."""
    fit = bd.fit(bd.example("clubs"), seed=1, progress=False)
    draws, plain = fit.draws().to_numpy()[::20].copy(), PlainClubs(fit.model, fit.panel)
    ours = compile_density(fit.pymc_model, fit.model._primitives.admissible)
    plain(draws.mean(axis=0))
    plain.start = plain.last
    np.testing.assert_allclose(ours(draws[0])[1], plain(draws[0])[1], rtol=1e-5)
    times = race({"ours": over(ours, draws), "plain": over(plain, draws)}, rounds=15)
    print({name: f"{1e6 * seconds / len(draws):.0f} µs" for name, seconds in times.items()})
    verdict("NumPy over bayesddc", times["plain"] / times["ours"], least=10)


def fits() -> None:
    """As commands, from process start, and in a warm process."""
    names, memory, r_hat = ("bus", "clubs", "five_firms"), {}, {}

    def command(name: str) -> None:
        memory[name] = process(COMMAND, "fit", str(example_file(name)), "--seed", "1")[1]

    def warm(name: str) -> None:
        r_hat[name] = bd.fit(bd.example(name), seed=1, progress=False).summary()["r_hat"].max()

    for kind in (command, warm):
        times = race({name: partial(kind, name) for name in names}, rounds=1)
        print(kind.__name__, times)
        verdict("Clubs over bus", times["clubs"] / times["bus"], most=5)
        verdict("Five firms over bus", times["five_firms"] / times["bus"], most=50)
    verdict("Clubs' memory over bus", memory["clubs"] / memory["bus"], most=2)
    verdict("Five firms' R-hat, less 1", r_hat["five_firms"] - 1, most=0.01)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    for part in sys.argv[1:] or ["log_posterior", "fits"]:
        globals()[part]()
