"""The usual practice, for comparison: a logit fills in unseen states, and gives the payoffs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.analysis.identification.geometry import Geometry
from bayesddc.analysis.sets.estimated import successes
from bayesddc.data.panel import Rows
from bayesddc.display.result import Displayed
from bayesddc.errors import InputError, listing
from bayesddc.estimators.first_stages.logit import Logit
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.counts import bootstrap_weights
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.inversion import Inversion


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Displayed):
    """The point that a logit's extrapolation picks. ``extrapolate`` makes one.

    Its intervals count sampling error only. They take the logit to be right in unseen states.
    """

    _table_of: pd.DataFrame
    terms: tuple[str, ...]
    prob: float
    seed: int
    warnings: tuple[str, ...]

    @property
    def estimates(self) -> dict[str, float]:
        """The parameters by name."""
        return self._table_of["estimate"].to_dict()

    def to_frame(self) -> pd.DataFrame:
        """The estimates and, with draws, their intervals."""
        return self._table_of.copy()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc extrapolate --json`` prints."""
        keys = ("estimates", "terms", "seed", "warnings")
        rows = self._table_of.reset_index().to_dict("records")
        return {key: getattr(self, key) for key in keys} | {"rows": rows}

    def _heading(self) -> list[str]:
        return [f"Extrapolation by a logit in {listing(self.terms)}"]


def terms_by_state(model: Primitives, terms: Sequence[str]) -> Floats:
    """Each term in each state."""
    everywhere = replace(model.pairs, states=np.arange(model.space.size), actions=None)
    columns = []
    for text in terms:
        try:
            source = everywhere.read(text)
            everywhere.cells(source)
            columns.append(everywhere.term(source).offset)
            for state in np.flatnonzero(~np.isfinite(columns[-1]))[:1]:
                raise InputError(f"It is not finite {everywhere.describe(state)}.")
        except InputError as error:
            raise InputError(f"The term '{text}': {error}") from None
    return np.reshape(columns, (len(terms), model.space.size)).T


def extrapolation(
    geometry: Geometry,
    x: Floats,
    rows: Rows,
    terms: Sequence[str],
    by_state: Floats,
    measured: Floats,
    draws: int,
    prob: float,
    seed: int,
) -> Extrapolation:
    """Fit the logit on the terms as ``measured`` in each row, predict ``by_state``, and invert.

    Parameters that the inversion does not give stay at x, if the data identify them.
    """
    solver = geometry.form.solver
    model, inversion = solver.primitives, Inversion.at(solver, x, geometry.units)
    given = [model.parameters.names[k] for k in model.admissible.kept[inversion.given]]
    if loose := [name for name in given if name in geometry.unidentified]:
        raise InputError(
            f"Even probabilities for every state would not give {listing(loose)} in closed form. "
            "Fix a value for each, and try again."
        )
    centre, spread = measured.mean(axis=0), measured.std(axis=0)
    groups, group = np.unique(
        np.column_stack([rows.by_player().state, measured]), axis=0, return_inverse=True
    )
    fitted, wanted = (
        np.column_stack([np.ones(len(part)), (part - centre) / np.where(spread > 0, spread, 1)])
        for part in (groups[:, 1:], by_state)
    )
    if np.linalg.matrix_rank(fitted, tol=1e-8) < fitted.shape[1]:
        raise InputError(
            f"In these data, {listing(terms)} and a constant are collinear. Drop a term."
        )
    rows, whole = rows.by_player(), rows
    allowed, actions = model.pair_at >= 0, len(model.space.actions)

    def estimate(weights: Floats, start: Floats | None) -> tuple[Floats, Floats]:
        counts = np.bincount(group * actions + rows.action, weights, len(groups) * actions)
        logit = Logit(fitted, allowed[groups[:, 0].astype(int)], counts.reshape(-1, actions), 1e-8)
        coefficients = logit.maximum(start)
        probabilities = np.exp(
            replace(logit, features=wanted, allowed=allowed).log_probabilities(coefficients)
        )
        with np.errstate(all="ignore"):
            found = inversion.invert(
                inversion.contrasts_of(probabilities[allowed]), x[inversion.given]
            )
        return model.admissible.theta(found), coefficients

    theta, start = estimate(rows.weight, None)
    if not np.isfinite(theta).all() or np.abs(start).max() > 15:
        raise InputError("The logit predicts some choices with certainty. Use fewer terms.")
    table = pd.DataFrame({"estimate": theta}, pd.Index(model.parameters.names, name="parameter"))
    random, sizes = np.random.default_rng(seed), whole.unit_weights()
    notes: list = []
    if draws:

        def weights() -> Floats:
            drawn = bootstrap_weights(random, whole.weight, sizes)
            drawn = drawn if whole.unit is None else whole.weight * drawn[whole.unit]
            return np.repeat(drawn, len(rows.state) // len(drawn))

        drawn, notes = successes(
            np.array([estimate(weights(), start)[0] for _ in range(draws)])[..., None]
        )
        table[["lower", "upper"]] = np.quantile(
            drawn[..., 0], [(1 - prob) / 2, (1 + prob) / 2], axis=0
        ).T
    if broken := model.admissible.sources(
        model.admissible.linearised(theta[model.admissible.kept]).bounds < -1e-9
    ):
        notes.append(f"The extrapolated point breaks {listing(broken)}.")
    if given:
        notes.append(f"{listing(given)} is held at its maximum-likelihood estimate.")
    return Extrapolation(table, tuple(terms), prob, seed, tuple(notes))
