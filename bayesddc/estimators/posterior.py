"""A model's posterior, from its data and a method."""

import numpy as np
from threadpoolctl import threadpool_limits

from bayesddc.data.panel import Panel
from bayesddc.errors import ModelError
from bayesddc.estimators.fragility import fragility
from bayesddc.estimators.method import Method, optima, prepare
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.runs import Draws, Settings
from bayesddc.inference.sampling import draw
from bayesddc.inference.search.information import information
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion
from bayesddc.likelihood.posterior_model import Likelihood
from bayesddc.model.primitives import Primitives


def sample(
    model: Primitives,
    panel: Panel,
    method: Method,
    settings: Settings,
    extend: bool,
    compiler: Compiler | None = None,
) -> tuple[Likelihood, Draws, list[str]]:
    """Draw from the posterior. A poor run is repeated with more care, and longer if ``extend``.

    A ``compiler`` is for one of many fits to models of the same form.
    """
    with threadpool_limits(1):  # on a busy machine, BLAS's threads make small solves far slower
        criterion, notes = prepare(model, panel, method, penalised=True)
        found = optima(criterion, penalised=True)
    best = found[0]
    _refuse_improper(criterion, best.x)
    likelihood = Likelihood.of(criterion, method, best.x, panel._rows.units)
    likelihood, draws, sampler_notes = draw(likelihood, found, settings, extend, compiler)
    notes += sampler_notes
    if likelihood.adjustment:
        notes += _bent(model, draws.theta)
    if method.pseudo:
        notes += fragility(criterion, best.x)
    return likelihood, draws, notes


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
