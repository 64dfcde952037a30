"""The point estimate: the maximum of a likelihood over the admissible set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesddc.data.panel import Panel
from bayesddc.display.result import Displayed
from bayesddc.errors import counted, listing
from bayesddc.estimators.fragility import fragility
from bayesddc.estimators.least_squares.profile import DiscountProfile
from bayesddc.estimators.method import PSEUDO, Method, in_words, optima, prepare
from bayesddc.inference.branches import rival_notes, solver_of
from bayesddc.inference.search.information import contact, information, standard_errors
from bayesddc.inference.type_warnings import type_warnings
from bayesddc.likelihood.criterion import Criterion, SimulationError
from bayesddc.likelihood.latent_criterion import LatentCriterion
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.equilibria import spectral_radius


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Displayed):
    """A point estimate. ``maximize`` makes one.

    Attributes
    ----------
    log_likelihood
        The maximum; for a pseudo-likelihood, of that. Under ``least-squares``, the full
        likelihood at the estimate.
    binding
        The restrictions, and ends of the priors' supports, that hold with equality.
    warnings
        What to know before relying on it.
    periods_ahead
        How far the pseudo-likelihood looks ahead, if it uses finite dependence.
    profile
        Under ``least-squares`` with a free discount factor, the criterion along it.
    spectral_radius, npl_spectral_radius
        In a game, that of Ψ's derivative in P at the estimate; and under ``ccp`` and ``npl``, that
        of the NPL mapping after the first step. Above 1, iteration leads away.
    """

    _table_of: pd.DataFrame
    log_likelihood: float
    method: str
    observations: float
    binding: tuple[str, ...]
    warnings: tuple[str, ...]
    periods_ahead: int | None = None
    profile: DiscountProfile | None = None
    spectral_radius: float | None = None
    npl_spectral_radius: float | None = None
    _simulation: SimulationError | None = None

    @property
    def _unidentified(self) -> pd.Index:
        errors = self._table_of["standard_error"]
        return errors.index[
            errors.isna() & (errors.notna().any() or self.method != "least-squares")
        ]

    def _table(self) -> pd.DataFrame:
        errors = self._table_of["standard_error"]
        if errors.isna().all() and self.method == "least-squares":
            return self._table_of[["estimate"]]
        return self._table_of.assign(standard_error=errors.astype(object).fillna("not identified"))

    @property
    def estimates(self) -> dict[str, float]:
        """The estimates by name, as ``solve`` and ``simulate`` take them."""
        return self._table_of["estimate"].to_dict()

    @property
    def standard_errors(self) -> dict[str, float]:
        """From the observed information, or a bootstrap. NaN for what is not identified."""
        return self._table_of["standard_error"].to_dict()

    def to_frame(self) -> pd.DataFrame:
        """The estimates and their standard errors; and any simulation's error and bias."""
        return self._table_of.copy()

    def to_dict(self) -> dict[str, Any]:
        """What ``bayesddc maximize --json`` prints."""
        keys = ("estimates", "standard_errors", "log_likelihood", "method", "binding", "warnings")
        extras = {
            "periods_ahead": self.periods_ahead,
            "spectral_radius": self.spectral_radius,
            "npl_spectral_radius": self.npl_spectral_radius,
            "profile": self.profile and self.profile.to_dict(),
            "simulation": self._simulation and self._simulation.to_dict(list(self._table_of.index)),
        }
        return {key: getattr(self, key) for key in keys} | {
            k: v for k, v in extras.items() if v is not None
        }

    def plot(self) -> Any:
        """Each estimate with 1.96 standard errors on either side, as a matplotlib figure."""
        from bayesddc.display.plots import intervals

        middle, errors = self._table_of["estimate"], self._table_of["standard_error"]
        middle = middle.rename(
            lambda name: name + " (no standard error)" * bool(np.isnan(errors[name]))
        )
        errors = errors.set_axis(middle.index)
        return intervals(middle, middle - 1.96 * errors, middle + 1.96 * errors)

    def _heading(self) -> list[str]:
        stability = []
        if (radius := self.spectral_radius) is not None:
            verdict = "stable" if radius < 1 else "unstable"
            stability = [f"The equilibrium is {verdict}, with a spectral radius of {radius:.3f}"]
        choices = counted(self.observations, "choice")
        if self.method == "least-squares":
            title = f"Least squares on value differences, from {choices}"
            return [title, *stability, *(self.profile._heading() if self.profile else [])]
        kind = "pseudo-likelihood" if self.method in PSEUDO else "likelihood"
        title = f"Maximum {kind} ({in_words(self.method, self.periods_ahead)})"
        title = "Minimum distance" if self.method == "minimum-distance" else title
        title = "Inequalities of Bajari, Benkard and Levin" if self.method == "bbl" else title
        there = " at that estimate" * (self.method in ("bbl", "minimum-distance"))
        return [
            f"{title}, from {choices}",
            f"Log {kind}{there}: {self.log_likelihood:.4f}",
            *stability,
        ]


def estimate(model: Primitives, panel: Panel, method: Method) -> Estimate:
    """Maximise, and say what is wrong with the maximum."""
    criterion, notes = prepare(model, panel, method, penalised=False)
    parameters, admissible = model.parameters, model.admissible
    x, errors, binding = np.empty(0), np.empty(0), tuple[str, ...]()
    if parameters.names:
        best, *others = optima(criterion, penalised=False)
        x, shape = best.x, information(criterion, best.x)
        errors, (touched, pressed) = standard_errors(criterion, x, shape), contact(criterion, x)
        # Along a flat direction the search may stop at a face by chance.
        binding = admissible.sources(pressed if shape.flat.size else touched)
        flat, runaway = (
            np.flatnonzero(shape.involved(directions, admissible.basis))
            for directions in (shape.flat, shape.runaway)
        )
        if len(flat):
            notes.append(
                f"These data do not identify {parameters.named(flat)}: other values fit exactly as "
                "well, so those shown are one choice among many, with no standard error."
            )
        if len(runaway := np.setdiff1d(runaway, flat) if len(flat) else runaway):
            notes.append(
                f"The likelihood has no maximum in {parameters.named(runaway)}: it keeps rising as "
                "some choices become certain. The values shown are only where the search stopped. "
                "Fix or bound them, or use fit with proper priors."
            )
        notes += type_warnings(criterion, x) if isinstance(criterion, LatentCriterion) else []
        if binding:
            notes.append(
                f"The point estimate is on the edge of what is allowed: {listing(binding)}. Its "
                "standard errors ignore that; the posterior's intervals, from fit, do not."
            )
        weights = criterion.derivatives(x, False).curvature
        rivals = [
            other
            for other in others
            if best.value - other.value < 3 and (other.x - x) @ weights @ (other.x - x) > 25
        ]
        if rivals and not len(flat) and not len(runaway):
            notes.append(
                "Another local maximum fits nearly as well (log-likelihood "
                f"{rivals[0].value:.4f}), at {parameters.at(admissible.theta(rivals[0].x))}."
            )
    else:
        criterion.solver.require(x, criterion.policy)
    radius = None
    if criterion.solver.primitives.is_game:
        radius = spectral_radius(solver_of(criterion), criterion.solve(admissible.theta(x)))
        notes += rival_notes(criterion) + fragility(criterion, x)
    table = pd.DataFrame(
        {"estimate": admissible.theta(x), "standard_error": errors},
        index=pd.Index(parameters.names, name="parameter"),
    )
    if criterion.simulation:
        table = table.join(criterion.simulation.to_frame(parameters.names))
    return Estimate(
        table,
        Criterion.value(criterion, x),
        method.name,
        panel.observations,
        tuple(binding),
        tuple(notes),
        criterion.ahead,
        spectral_radius=radius,
        npl_spectral_radius=criterion.radius,
        _simulation=criterion.simulation,
    )
