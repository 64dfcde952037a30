"""A criterion's maximum over the admissible set, its standard errors, and what is wrong with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesddc.errors import Note, listing
from bayesddc.inference.search.information import contact, information, standard_errors
from bayesddc.inference.search.multistart import optima
from bayesddc.inference.search.newton import Optimum
from bayesddc.inference.type_warnings import type_warnings
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.criterion import Criterion


class Maximum(NamedTuple):
    """The coordinates x, a standard error for each entry of θ, and the inequalities that bind."""

    x: Floats
    standard_errors: Floats
    binding: tuple[str, ...]
    notes: list[Note]


def maximum_of(criterion: Criterion) -> Maximum:
    """Maximise a criterion. With no free parameter, only check that the model can be solved."""
    admissible = criterion.admissible
    parameters = admissible.parameters
    if not parameters.names:
        criterion.choice_model.require(np.empty(0))
        return Maximum(np.empty(0), np.empty(0), (), [])
    best, *others = optima(criterion, penalised=False)
    shape = information(criterion, best.x)
    touched, pressed = contact(criterion, best.x)
    # Along a flat direction the search may stop at a face by chance.
    binding = admissible.sources(pressed if shape.flat.size else touched)
    flat = np.flatnonzero(shape.involved(shape.flat, admissible.basis))
    runaway = np.setdiff1d(np.flatnonzero(shape.involved(shape.runaway, admissible.basis)), flat)
    notes = []
    if len(flat):
        text = (
            f"These data do not identify {parameters.named(flat)}: other values fit exactly as "
            "well, so those shown are one choice among many, with no standard error."
        )
        notes.append(Note("not_identified", text))
    if len(runaway):
        text = (
            f"The likelihood has no maximum in {parameters.named(runaway)}: it keeps rising as "
            "some choices become certain. The values shown are only where the search stopped. "
            "Fix or bound them, or use fit with proper priors."
        )
        notes.append(Note("no_maximum", text))
    notes += type_warnings(criterion, best.x)
    if binding:
        text = (
            f"The point estimate is on the edge of what is allowed: {listing(binding)}. Its "
            "standard errors ignore that; the posterior's intervals, from fit, do not."
        )
        notes.append(Note("on_boundary", text))
    if not len(flat) and not len(runaway):
        notes += _other_maximum(criterion, best, others)
    return Maximum(best.x, standard_errors(criterion, best.x, shape), tuple(binding), notes)


def _other_maximum(criterion: Criterion, best: Optimum, others: Sequence[Optimum]) -> list[Note]:
    """A warning if a maximum that is over five standard errors away fits nearly as well."""
    admissible, curvature = criterion.admissible, criterion.derivatives(best.x, False).curvature
    for other in others:
        gap = other.x - best.x
        if best.value - other.value < 3 and gap @ curvature @ gap > 25:
            text = (
                f"Another local maximum fits nearly as well (log-likelihood {other.value:.4f}), at "
                f"{admissible.parameters.at(admissible.theta(other.x))}."
            )
            return [Note("other_maximum", text)]
    return []
