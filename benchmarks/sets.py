"""The speed of bounds and of slice sampling."""

import tempfile
import warnings

import numpy as np
import pymc as pm
import scipy.optimize
from scipy.special import logsumexp
from timing import COMMAND, process, race, verdict

import bayesddc as bd
from bayesddc.analysis.identification.quantities import of_parameters
from bayesddc.analysis.sets import slicing
from bayesddc.analysis.sets.estimated import EstimatedSet
from bayesddc.model.language.term import INTERPRETED
from bayesddc.solvers.single_agent import SingleAgentSolver

GROWTH = np.array([[11, 4, 0], [2, 11, 2], [0, 4, 11]]) / 15
OUTSIDE = np.kron(GROWTH, [[10 / 11, 1 / 11], [0, 1]])
LAWS = np.stack([np.kron([[1, 0], [1, 0]], OUTSIDE), np.kron([[0, 1], [0, 1]], OUTSIDE)], axis=1)
CAP = 50_000


def numpy_log_p(theta: np.ndarray) -> np.ndarray:
    """The FDI model with free profits, by Newton's method in plain NumPy."""
    profit, values = np.column_stack([theta[1:4], theta[4:]]).ravel(), np.zeros(12)
    payoffs = np.vstack([np.tile([0, -theta[0]], (6, 1)), np.column_stack([profit, profit])]) / 10
    while True:
        q = payoffs + 0.95 * LAWS @ values
        new = logsumexp(q, axis=1)
        if np.abs(new - values).max() < 1e-11:
            return q - new[:, None]
        following = np.einsum("sa,sat->st", np.exp(q - new[:, None]), LAWS)
        values += np.linalg.solve(np.eye(12) - 0.95 * following, new - values)


def slsqp_set(counts: np.ndarray, start: np.ndarray, loose: list[int]) -> np.ndarray:
    """One refit, and the bounds of the unidentified parameters under independent constraints."""
    order = {"type": "ineq", "fun": lambda x: [x[4] - x[1], x[5] - x[4]]}
    seen, options = counts.sum(axis=1) > 0, {"method": "SLSQP", "tol": 1e-9}
    best = scipy.optimize.minimize(
        lambda x: -(counts * numpy_log_p(x)).sum(), start, constraints=order, **options
    ).x

    def odds(x: np.ndarray) -> np.ndarray:
        return np.diff(numpy_log_p(x)[seen]).ravel()

    target, axes = odds(best), np.linalg.svd(scipy.optimize.approx_fprime(best, odds))[0][:, :6]
    same = {"type": "eq", "fun": lambda x: (odds(x) - target) @ axes}
    ends = np.column_stack([best, best])
    for k, side in ((k, side) for k in loose for side in (0, 1)):
        pull = (1 - 2 * side) * np.eye(7)[k]
        ends[k, side] = scipy.optimize.minimize(
            pull.dot, best, constraints=[order, same], **options
        ).x[k]
    return ends


def one_draw() -> None:
    """A bootstrap draw's refit and set."""
    model = bd.example("fdi_free_profits")
    found = EstimatedSet.of(model._primitives, bd.read_panel(None, model))
    quantities = of_parameters(model._primitives.parameters)
    base = found.extremes(quantities, model.free_parameters)
    cells = found.criterion.pooling.redraw(np.random.default_rng(0), None)

    def theirs() -> np.ndarray:
        return slsqp_set(cells.reshape(12, 2), found.theta, list(range(1, 7)))

    def ours(draws: int) -> np.ndarray:
        return found.follow(base, quantities, found.redraw(draws, 0))

    np.testing.assert_allclose(ours(1)[0], theirs(), atol=0.01)
    seconds = race({"SLSQP": theirs, "100 draws": lambda: ours(100)}, rounds=3)
    print({name: f"{value:.2f} s" for name, value in seconds.items()})
    verdict("SLSQP over one draw", 100 * seconds["SLSQP"] / seconds["100 draws"], least=100)


def against_fit() -> None:
    """The commands, from process start, and the functions in a warm process."""
    model, memory = bd.example("fdi_free_profits"), {}
    with tempfile.TemporaryDirectory() as folder:
        file = str(bd.copy_example("fdi_free_profits", folder))

        def command(name: str) -> None:
            memory[name] = process(COMMAND, name, file, "--seed", "1")[1]

        contenders = {
            "bounds command": lambda: command("bounds"),
            "fit command": lambda: command("fit"),
            "bounds": lambda: bd.bounds(model, seed=1),
            "fit": lambda: bd.fit(model, seed=1, progress=False),
        }
        seconds = race(contenders, rounds=2)
    print({name: f"{value:.1f} s" for name, value in seconds.items()}, memory)
    verdict(
        "bounds over fit, as commands", seconds["bounds command"] / seconds["fit command"], most=2
    )
    verdict("bounds over fit, warm", seconds["bounds"] / seconds["fit"], most=2)
    verdict("Their memory", memory["bounds"] / memory["fit"], most=1.5)


def evaluations_to_span(along_the_set: bool, seed: int) -> int:
    """The work until polished draws span 99% of every bound.

    Work is evaluations of Q. Each solve that steers a slice along the set counts as one too.
    """
    model = bd.example("growing_industry")
    found = EstimatedSet.of(model._primitives, bd.read_panel(None, model))
    ends = found.extremes(of_parameters(model._primitives.parameters), model.free_parameters).ends[
        1:
    ]
    criterion = slicing.SliceCriterion(found, slicing.KAPPA)
    graph, work, solve = criterion.pymc_model(), [0, 0], SingleAgentSolver.solve
    if along_the_set:
        step = slicing.SetSlice([graph["point"]], criterion, model=graph, rng=seed)
    else:
        step = pm.Slice(model=graph, rng=seed, blocked=True, compile_kwargs={"mode": INTERPRETED})
    invert = type(criterion.inversion).invert

    def counted_invert(*arguments: object) -> object:
        work[0], before = work[0] + 1, work[1]
        result, work[1] = invert(*arguments), before
        return result

    def counted_solve(*arguments: object, **keywords: object) -> object:
        work[1] += 1
        return solve(*arguments, **keywords)

    point, low, high, share = {"point": criterion.point(found.surface.centre)}, np.inf, -np.inf, 0.0
    while sum(work) < CAP and share < 0.99:
        type(criterion.inversion).invert, SingleAgentSolver.solve = counted_invert, counted_solve
        point, _ = step.step(point)
        type(criterion.inversion).invert, SingleAgentSolver.solve = invert, solve
        if place := found.surface.project(criterion.coordinates(point["point"])):
            low, high = np.minimum(low, place.x[1:]), np.maximum(high, place.x[1:])
            share = float(((high - low) / np.diff(ends).ravel()).min())
    return sum(work)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.BayesDDCWarning)
    one_draw()
    against_fit()
    ours, theirs = ([evaluations_to_span(way, seed) for seed in range(5)] for way in (True, False))
    print(f"Evaluations along the set {ours}; by pm.Slice {theirs}, with a cap of {CAP:,}")
    verdict("pm.Slice over slices along the set", np.median(theirs) / np.median(ours), least=20)
