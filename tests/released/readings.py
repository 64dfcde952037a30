"""What the installed version says of a fit, through public names alone and as plain JSON values."""

import json
import math

import numpy as np
import pytensor
import pytensor.tensor as pt

import bayesddc as bd


def plain(value):
    """A value as it comes back from JSON, with null for a missing or infinite number."""
    text = json.dumps(value, default=lambda array: np.asarray(array).tolist())
    return json.loads(text, parse_constant=lambda _: None)


def differences(released, now, *, tolerance=1e-6, words=True, at=""):
    """A line for each thing that was lost or changed. A new key is no difference.

    Without ``words``, sentences are not compared, since their wording is free to improve.
    """
    options = {"tolerance": tolerance, "words": words}
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            if key not in now:
                yield f"{at}/{key} is gone"
            elif words or key not in ("warnings", "reason", "verdict"):
                yield from differences(value, now[key], at=f"{at}/{key}", **options)
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for place, pair in enumerate(zip(released, now, strict=True)):
            yield from differences(*pair, at=f"{at}/{place}", **options)
    elif isinstance(released, float) and isinstance(now, int | float):
        if not math.isclose(released, now, rel_tol=tolerance, abs_tol=tolerance):
            yield f"{at} was {released!r} and is {now!r}"
    elif released != now:
        yield f"{at} was {released!r} and is {now!r}"


def _columns(frame):
    return {str(name): column.tolist() for name, column in frame.reset_index().items()}


def contents(fit):
    """The model, the data, the draws' summary, and all that ``--json`` prints."""
    groups = fit.idata.children
    found = {
        "class": type(fit).__name__,
        "json": fit.to_dict(),
        "warnings": fit.warnings,
        "partial": fit.partial,
        "summary": _columns(fit.summary(prob=0.8)),
        "model": fit.model.to_dict(),
        "panel": {"checksum": fit.panel.checksum, "rows": len(fit.panel.to_frame())},
        "idata": {
            group: {name: dict(array.sizes) for name, array in node.data_vars.items()}
            for group, node in groups.items()
        },
    }
    return plain(found)


def log_likelihood(fit):
    """Each draw's total, and the first draw's first terms. Opening a fit computes these anew."""
    terms = fit.idata["log_likelihood"]["choices"].to_numpy()
    return plain({"by_draw": terms.sum(axis=2), "first_draw": terms[0, 0, :40]})


def points(fit):
    """The first and the last draw, as values of the PyMC model's unconstrained variables."""
    model, posterior, found = fit.pymc_model, fit.idata["posterior"], []
    for place in ((0, 0), (-1, -1)):
        point = {}
        for variable in model.free_RVs:
            if variable.name in posterior:
                value = posterior[variable.name].to_numpy()[place]
            else:  # residuals and types, which `idata` leaves out
                shape = variable.shape.eval(mode="FAST_COMPILE")
                value = (np.arange(shape.prod()).reshape(shape) % 3 == 0).astype(variable.dtype)
            if transform := model.rvs_to_transforms[variable]:
                value = transform.forward(pt.as_tensor(value), *variable.owner.inputs)
                value = value.eval(mode="FAST_COMPILE")
            point[model.rvs_to_values[variable].name] = value
        found.append(point)
    return plain(found)


def log_posterior(fit, at):
    """The PyMC model's log-density at some points, and its gradient by variable."""
    model = fit.pymc_model
    density, continuous = model.logp(), model.continuous_value_vars
    outputs = [density, *pytensor.grad(density, continuous)]
    function = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    found = []
    for point in at:
        value, *gradient = function(*(np.array(point[v.name], v.dtype) for v in model.value_vars))
        names = [variable.name for variable in continuous]
        found.append({"value": value, "gradient": dict(zip(names, gradient, strict=True))})
    return plain(found)


def counterfactual(fit):
    """The model's own changes or, for demand, changes of price. The fit's seed fixes them."""
    if isinstance(fit.model, bd.demand.Storable):
        found = {"elasticities": fit.elasticities(draws=3), "sale": fit.sale(weeks=3, draws=3)}
    elif isinstance(fit.model, bd.demand.Durable):
        found = {
            "elasticities": fit.elasticities(draws=3),
            "adoption": fit.adoption(price=0.9, draws=3),
        }
    elif fit.method == "forward":  # which never solves the model
        return None
    else:
        found = {"changes": fit.counterfactual()}
    result = plain({name: one.to_dict() for name, one in found.items()})
    for change in result.get("changes", {}).values():
        change["rows"] = change["rows"][:: len(change["rows"]) // 48 + 1]
    return result
