"""From an estimated set to its bounds, with all that their reader must be told."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesddc.analysis.identification import quantities as q
from bayesddc.analysis.sets.adequacy import adequacy
from bayesddc.analysis.sets.bounds import Bounds
from bayesddc.analysis.sets.estimated import EstimatedSet, successes
from bayesddc.errors import listing
from bayesddc.kernels.jit import Floats


def bounds_of(
    found: EstimatedSet,
    expressions: Sequence[str],
    estimates: Floats,
    prob: float,
    seed: int,
    slices: Any = None,
) -> Bounds:
    """Bound every parameter and expression. ``slices`` are draws that cross-check the optimiser."""
    names = (*found.model.parameters.names, *expressions)
    quantities = q.of_parameters(found.model.parameters, expressions)
    extremes, test = found.extremes(quantities, names), adequacy(found)
    notes = [*found.notes, *test.warnings()]
    gradients = quantities.at(found.model.admissible, found.surface.centre)[1]
    small = 1e-4 * np.linalg.norm(gradients * found.surface.units, axis=1)
    if slices is not None:
        found = replace(found, points=[*found.points, *slices.polished])
        alone, extremes = extremes, found.extremes(quantities, names)
        with np.errstate(invalid="ignore"):
            missed = (np.abs(alone.ends - extremes.ends) > small[:, None]).any(axis=1)
        if missed.any():
            notes.append(
                "Slice sampling reached further than the optimiser for "
                f"{listing(np.array(names)[missed])}. The wider bounds are reported."
            )
    wide = extremes.ends[:, 1] - extremes.ends[:, 0] > small
    if (squeezed := ~extremes.identified & ~wide).any():
        culprits = listing(found.model.admissible.sources(found.points[0].binding))
        notes.append(
            f"The set of {listing(np.array(names)[squeezed])} is squeezed to a point by "
            f"{culprits or 'the limit of what the model can fit'}. That is not point "
            "identification: other data would give it a width."
        )
    if (split := extremes.identified & wide).any():
        notes.append(
            f"The set has separate pieces, which differ in {listing(np.array(names)[split])}. The "
            "bounds span them all, and values between the pieces may not fit."
        )
    notes += found.geometry.weak_warnings()
    draws, failures = successes(found.follow(extremes, quantities, estimates))
    rough = None if slices is None else slices.rough
    return Bounds(
        found, names, extremes, estimates, draws, test, rough, prob, seed, (*notes, *failures)
    )
