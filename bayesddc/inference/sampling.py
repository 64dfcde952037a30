"""From a likelihood to draws that can be trusted, or to a warning that says why they cannot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc.data.panel import Panel
from bayesddc.errors import InputError, ModelError, listing
from bayesddc.estimators.fragility import fragility
from bayesddc.estimators.latent_maxima import natural_units
from bayesddc.estimators.method import Method, optima, prepare
from bayesddc.inference.branches import alone, crowded
from bayesddc.inference.diagnostics import RETRIES, diagnostics, mixed, persist, sampler_notes
from bayesddc.inference.relabel import Labels
from bayesddc.inference.samplers import gibbs, nuts
from bayesddc.inference.samplers.coordinates import (
    Coordinates,
    normal_approximation,
    root_covariance,
)
from bayesddc.inference.samplers.density import Compiler, compile_density
from bayesddc.inference.samplers.over_branches import over_branches
from bayesddc.inference.samplers.tails import Tail, long_tails
from bayesddc.inference.search.information import information
from bayesddc.inference.search.newton import Optimum
from bayesddc.inference.type_warnings import type_warnings
from bayesddc.kernels.bellman import FOLDED
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.criterion import Criterion, Penalised
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.likelihood.posterior_model import Likelihood
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.solver import NONE

OTHER_MODE = "The posterior has another mode"


@dataclass(frozen=True, eq=False)
class Draws:
    """θ and any latent variables, by chain and draw, with the sampler's statistics."""

    theta: Floats
    latent: Floats
    statistics: xr.Dataset
    indices: Floats | None = None  # of each draw's equilibrium, where a game has several
    types: Indices | None = None  # of each unit, if the sampler drew them

    def at(self, place: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
        """One draw's θ, latent variables and equilibrium. Either of the last may be empty."""
        index = NONE if self.indices is None else self.indices[place]
        return self.theta[place], self.latent[place], index


def sample(
    model: Primitives,
    panel: Panel,
    method: Method,
    settings: nuts.Settings,
    extend: bool,
    compiler: Compiler | None = None,
) -> tuple[Likelihood, Draws, list[str]]:
    """Draw from the posterior. A poor run is repeated with more care, and longer if ``extend``.

    A ``compiler`` is for one of many fits to models of the same form.
    """
    admissible, n = model.admissible, len(model.admissible.kept)
    with threadpool_limits(1):  # on a busy machine, BLAS's threads make small solves far slower
        criterion, notes = prepare(model, panel, method, penalised=True)
        best, *others = optima(criterion, penalised=True)
    _refuse_improper(criterion, best.x)
    likelihood = Likelihood.of(criterion, method, best.x, panel._rows.units)
    if criterion.solver.primitives.branch:
        likelihood, run, indices, more = _draw_game(likelihood, settings, extend, compiler)
        notes += more
    else:
        run, indices = _draw(likelihood, settings, extend, compiler), None
    x = run.points[..., :n]
    theta = admissible.origin + x @ admissible.basis.T
    if isinstance(criterion, LatentCriterion):
        notes += type_warnings(criterion, best.x) + _chains_apart(run, theta)
    notes += sampler_notes(admissible, run, diagnostics(theta, model.parameters.names))
    notes += _bent(model, theta) if likelihood.adjustment else []
    notes += fragility(criterion, best.x) if method.pseudo else []
    notes += _missed_modes(criterion, best, others, x.reshape(-1, n))
    return likelihood, Draws(theta, run.points[..., n:], run.statistics, indices, run.types), notes


def _draw_game(
    likelihood: Likelihood, settings: nuts.Settings, extend: bool, compiler: Compiler | None
) -> tuple[Likelihood, nuts.Run, Floats | None, list[str]]:
    """By NUTS if one branch holds the posterior, well away from any fold."""
    (criterion, single), n = alone(likelihood.criterion), len(likelihood.model.admissible.kept)
    likelihood = replace(likelihood, criterion=criterion)
    if single:
        run = _draw(likelihood, settings, extend, compiler)
        if run.partial:
            return likelihood, run, None, []
        x, random = run.points[..., :n].reshape(-1, n), np.random.default_rng(settings.seed)
        with np.errstate(all="ignore"), threadpool_limits(1):
            if run.failures.get(FOLDED, 0) < 0.01 * len(x) and not crowded(criterion, x, random):
                return likelihood, run, None, []
    if likelihood.method.types == "gibbs":
        raise InputError(
            "'gibbs' follows one equilibrium, but several fit these data, or it folds nearby. Use "
            "types = 'marginal', which weighs them and draws each unit's type too."
        )
    for _ in range(1 + RETRIES * extend):
        with np.errstate(all="ignore"), threadpool_limits(1):
            criterion, run, indices, notes = over_branches(likelihood, settings)
        if run.partial or mixed(diagnostics(run.points[..., :n], tuple(map(str, range(n))))):
            break
        settings = replace(settings, draws=2 * settings.draws)
    return replace(likelihood.on(criterion), criterion=criterion), run, indices, notes


def _draw(
    likelihood: Likelihood, settings: nuts.Settings, extend: bool, compiler: Compiler | None
) -> nuts.Run:
    admissible = likelihood.model.admissible
    start = likelihood.anchor[admissible.kept]
    density = (compiler or compile_density)(likelihood.pymc_model(bool(compiler)), admissible)
    curvature = Penalised(likelihood.criterion).derivatives(start, False).curvature
    sampler: Callable[..., nuts.Run] = nuts.run
    tails: list[Tail] = []
    if likelihood.method.types == "gibbs":
        sampler, moments = (
            partial(gibbs.run, likelihood),
            gibbs.moments(likelihood, density, curvature),
        )
    else:
        moments = normal_approximation(density, admissible.polytope, start, curvature)
        linear = np.isin(admissible.kept, list(likelihood.model.linear))
        tails = long_tails(density, admissible.polytope, moments, np.flatnonzero(~linear))

    def once(coordinates: Coordinates, settings: nuts.Settings) -> nuts.Run:
        return relabelled(likelihood, sampler(density, coordinates, settings))

    return persist(
        once, admissible, admissible.polytope, admissible.theta_of, moments, settings, extend, tails
    )


def relabelled(likelihood: Likelihood, run: nuts.Run) -> nuts.Run:
    """The draws under one labelling, if the types could have traded labels."""
    model, criterion, anchor = likelihood.model, likelihood.criterion, likelihood.anchor
    labels, admissible = Labels.of(model), model.admissible
    if likelihood.method.pseudo or not labels.interchangeable(criterion, anchor):
        return run
    x, z = np.hsplit(run.points.reshape(-1, run.points.shape[-1]), [len(admissible.kept)])
    theta = admissible.origin + x @ admissible.basis.T
    orders = labels.aligning(theta, anchor, natural_units(criterion, anchor[admissible.kept]))
    x = np.array([labels.moved(*one) for one in zip(theta, orders, strict=True)])[
        :, admissible.kept
    ]
    for k in (
        np.flatnonzero((np.diff(orders) < 0).any(axis=1))[:: len(x) // 50 + 1]
        if model.is_game
        else ()
    ):
        if not np.isclose(criterion.value(x[k]), criterion.value(theta[k, admissible.kept])):
            return run  # the types play different equilibria, which tells them apart
    types = run.types
    if types is not None:
        new = np.argsort(orders).astype(types.dtype).reshape(*types.shape[:2], -1)
        types = np.take_along_axis(new, types, axis=2)
    if z.size:  # the residuals of `constrained`, by state
        by_state = z.reshape(len(z), model.space.size, -1)
        z = np.array([one[labels.moved_states(k)] for one, k in zip(by_state, orders, strict=True)])
    points = np.hstack([x, z.reshape(len(x), z[0].size)])
    return replace(run, points=points.reshape(run.points.shape), types=types)


def _chains_apart(run: nuts.Run, theta: Floats) -> list[str]:
    """A warning if some chains never meet the others, under whatever labels."""
    means, spread = theta.mean(axis=1), np.sqrt(theta.var(axis=1).mean(axis=0))
    levels = run.statistics["logp"].mean("draw").to_numpy()
    apart = np.flatnonzero((np.abs(means - means[levels.argmax()]) > 3 * spread).any(axis=1))
    note = (
        f"{OTHER_MODE}, and the chains settled in different ones: in chain {listing(apart)} "
        f"the log-density is {(levels.max() - levels[apart]).max(initial=0):.1f} lower than in the "
        "best. The draws do not weigh the modes. Compare the chains in idata, and add a "
        "restriction that chooses between them, or give 'order_by' if only the labels differ."
    )
    return [note] if len(apart) else []


def _refuse_improper(criterion: Criterion, x: Floats) -> None:
    """Refuse a posterior that is flat, for ever, along parameters whose priors are improper."""
    admissible, parameters = criterion.admissible, criterion.admissible.parameters
    improper = [k for p, places in parameters if p.prior and not p.prior.proper for k in places]
    if not improper:
        return
    shape = information(criterion, x)
    held = np.flatnonzero(~np.isin(admissible.kept, improper))
    loose = np.hstack([shape.flat, shape.runaway])
    _, sizes, mixtures = np.linalg.svd(np.vstack([loose[held], np.zeros(loose.shape[1])]))
    for direction in (loose @ mixtures[(sizes > 1e-6).sum() :].T).T:
        rise = admissible.polytope.mapped(x, np.diag(shape.scale)).normalised().rows @ direction
        if not admissible.nonlinear and ((rise < 1e-6).all() or (rise > -1e-6).all()):
            moved = np.flatnonzero(shape.involved(direction[:, None], admissible.basis))
            raise ModelError(
                f"parameters: The data do not pin down {parameters.named(moved)}, and the prior is "
                "flat, so there is no posterior. Give a proper prior, or fix a value."
            )


def _bent(model: Primitives, theta: Floats) -> list[str]:
    """A warning if a linear adjustment has been asked to follow a long, curved ridge."""
    wide = theta.std(axis=(0, 1)) > 0.25 * model.parameters.spread
    if not (loose := set(np.flatnonzero(wide).tolist()) - model.linear):
        return []
    return [
        f"The data say little of {model.parameters.named(loose)}, on which the choices depend "
        "non-linearly. The first stage's error is carried by a linear adjustment, which fails over "
        "so wide a range and can shift every parameter. Use the method 'full'."
    ]


def _missed_modes(
    criterion: Criterion, best: Optimum, others: list[Optimum], x: Floats
) -> list[str]:
    """A warning for a mode that holds real mass, and near which no draw fell."""
    objective, admissible = Penalised(criterion), criterion.admissible

    def laplace(optimum: Optimum) -> tuple[float, Floats]:
        curvature = objective.derivatives(optimum.x, False).curvature
        return optimum.value + np.linalg.slogdet(root_covariance(curvature))[1], curvature

    most = laplace(best)[0]
    for other in others:
        mass, curvature = laplace(other)
        gaps = np.vstack([x, best.x]) - other.x
        if mass > most - 5 and np.sum(gaps @ curvature * gaps, axis=1).min() > 10 + 3 * x.shape[1]:
            return [
                f"{OTHER_MODE}, which the chains did not visit, near "
                f"{admissible.parameters.at(admissible.theta(other.x))}. These draws describe one "
                "mode only. Add a restriction that chooses between them."
            ]
    return []
