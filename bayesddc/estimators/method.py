"""The choice of likelihood, and the criterion that it leads to."""

from dataclasses import dataclass

from bayesddc.data.panel import Panel
from bayesddc.errors import InputError, ModelError, check_count, counted, listing, suggestion
from bayesddc.estimators import lookahead
from bayesddc.estimators.distance import WEIGHTINGS, distance
from bayesddc.estimators.first_stages.frequencies import (
    NO_FIRST_STAGE,
    Maximiser,
    first_stage,
    iterate,
)
from bayesddc.estimators.forward.estimator import BATCHES, simulated
from bayesddc.estimators.latent_maxima import located
from bayesddc.estimators.latent_pseudo import STEPPED, stepped
from bayesddc.estimators.nested import UPDATES, nested
from bayesddc.inference.branches import anchor_of, best_branch
from bayesddc.inference.search.multistart import search, starts
from bayesddc.inference.search.newton import Optimum
from bayesddc.kernels.jit import Floats
from bayesddc.likelihood.counts import require_frequencies
from bayesddc.likelihood.criterion import Criterion, objective_of
from bayesddc.likelihood.latent_criterion import LatentCriterion, criterion_for
from bayesddc.likelihood.tally import tally
from bayesddc.model.model import Model, model_from
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.factored.solver import FactoredSolver

SIMULATED = ("forward", "bbl")
PSEUDO = ("ccp", "npl", "finite-dependence", "minimum-distance", *SIMULATED)
METHODS = ("full", *PSEUDO, "constrained", "least-squares")
FIRST_STAGES = ("auto", "frequency", "logit")


@dataclass(frozen=True)
class Method:
    """A likelihood and its options. An option that it would ignore is refused."""

    name: str = "full"
    first_stage: str = "auto"
    degree: int | None = None
    steps: int | None = None
    tolerance: float | str | None = None
    update: str | None = None
    weighting: str | None = None
    types: str | None = None
    paths: int | None = None

    def __post_init__(self) -> None:
        for noun, given, known in (
            ("method", self.name, METHODS),
            ("first stage", self.first_stage, FIRST_STAGES),
            ("update", self.update or "auto", UPDATES),
            ("weighting", self.weighting or "optimal", WEIGHTINGS),
            ("sampler of types", self.types or "marginal", ("marginal", "gibbs")),
        ):
            if given not in known:
                raise InputError(f"Unknown {noun} '{given}'. {suggestion(str(given), known)}")
        options = [
            ("first_stage", self.first_stage != "auto", (*PSEUDO, "least-squares")),
            ("degree", self.degree is not None, (*PSEUDO, "least-squares")),
            ("steps", self.steps is not None, ("npl",)),
            ("tolerance", self.tolerance is not None, ("constrained",)),
            ("update", self.update is not None, ("npl",)),
            ("weighting", self.weighting is not None, ("minimum-distance",)),
            ("types", self.types == "gibbs", ("full",)),
            ("paths", self.paths is not None, SIMULATED),
        ]
        for option, used, methods in options:
            if used and self.name not in methods:
                wanted = " or ".join(f"'{method}'" for method in methods)
                raise InputError(f"'{option}' is for the method {wanted}, not '{self.name}'.")
        if self.degree is not None:
            check_count("degree", self.degree, 0)
        if self.paths is not None:
            check_count("paths", self.paths, BATCHES)
            if self.paths % BATCHES:
                raise InputError(f"'paths' is {self.paths}. Give a multiple of {BATCHES}.")
        if self.name in SIMULATED and self.first_stage == "frequency":
            raise InputError(
                "Simulated paths reach states that have no frequencies. Use the first stage 'auto' "
                "or 'logit'."
            )
        if self.steps is not None:
            check_count("steps", self.steps)
        if not isinstance(self.tolerance, str | None) and not 0 < self.tolerance < 1e6:
            raise InputError(
                f"'tolerance' is {self.tolerance}. Give a positive number, or a prior."
            )

    @property
    def order(self) -> int:
        """The degree of the first stage's logit."""
        return 1 if self.degree is None else self.degree

    @property
    def pseudo(self) -> bool:
        """Whether it is a pseudo-likelihood."""
        return self.name in PSEUDO


def default_method(model: Primitives, name: str | None) -> str:
    """The one that is named, or else the best that the model can take."""
    return ("full" if model.listed else "forward") if name is None else name


def in_words(name: str, ahead: int | None) -> str:
    """A method's name, with how far it looks ahead if it uses finite dependence."""
    return name if ahead is None else f"{name}, looking {counted(ahead, 'period')} ahead"


def with_tolerance(model: Model, method: Method) -> Model:
    """The model, with the parameter ``tolerance`` added if the method gives that a prior."""
    if not isinstance(method.tolerance, str):
        return model
    if "tolerance" in (parameters := model._description.get("parameters", {})):
        raise InputError("The model has a parameter named 'tolerance' already. Rename it.")
    description = model._description | {"parameters": parameters | {"tolerance": method.tolerance}}
    extended = model_from(description, model._folder)
    if extended._primitives.parameters.lower[-1] < 0:
        raise InputError('A tolerance is positive. Give it a prior such as "HalfNormal(0.5)".')
    return extended


def optima(criterion: Criterion, penalised: bool, start: Floats | None = None) -> list[Optimum]:
    """A criterion's maxima, from one given start or from the usual ones."""
    objective, admissible = objective_of(criterion, penalised), criterion.admissible
    known = [anchor_of(criterion)] if criterion.solver.primitives.branch else []
    if start is None and (known or criterion.starts):  # they were found by many starts
        return search(objective, admissible, [*known, *criterion.starts], mirrors=True)
    return search(objective, admissible, starts(admissible) if start is None else [start])


def full_likelihood(criterion: Criterion, penalised: bool) -> Criterion:
    """A likelihood that knows where its maxima are, if finding them takes a search of its own."""
    if isinstance(criterion, LatentCriterion):
        return located(criterion, penalised)
    return best_branch(criterion, penalised) if criterion.solver.primitives.is_game else criterion


def require_admissible(model: Primitives) -> None:
    """Refuse fixed values that break a restriction."""
    if model.admissible.violated:
        broken = listing(f"'{text}'" for text in model.admissible.violated)
        raise ModelError(f"restrictions: The fixed values break {broken}. Change one or the other.")


def prepare(
    model: Primitives, panel: Panel, method: Method, penalised: bool
) -> tuple[Criterion, list[str]]:
    """The method's criterion, and warnings. A first stage for a posterior is ``penalised``."""
    require_admissible(model)
    if method.name == "least-squares" or (method.name == "bbl" and penalised):
        other = "forward" if method.name == "bbl" else "ccp"
        raise InputError(
            f"'{method.name}' is no likelihood, so it is for maximize alone. Try '{other}'."
        )

    def maximise(given: Criterion, start: Floats | None) -> Floats:
        if not model.parameters.names:
            return model.admissible.probes[0]
        return optima(given, penalised, start)[0].x

    if method.name in SIMULATED:
        degree = method.degree if method.first_stage == "auto" else method.order
        given, more = simulated(
            model, panel._rows, method.name == "bbl", degree, method.paths, maximise
        )
        return given, list(dict.fromkeys([*panel.warnings, *more]))
    model.require_listed()
    if method.pseudo and method.name not in STEPPED:
        require_frequencies(model, f"The method '{method.name}'")
    if method.types == "gibbs" and not (model.latent and model.latent.typed):
        raise InputError("'gibbs' draws each unit's type, and the model has no [types].")
    criterion = criterion_for(model, tally(panel._rows, model))
    notes = list(dict.fromkeys(panel.warnings + criterion.counts.warnings))
    if model.pairs.jumps:
        notes.append(
            f"{model.parameters.named(model.pairs.jumps)} enters a comparison or a rounding, so "
            "the likelihood may jump, and gradients cannot see that. Prefer min, max or logistic."
        )
    if method.update is not None and not model.is_game:
        raise InputError("'update' is for games. With a single agent, plain iteration is Newton's.")
    if not method.pseudo:
        return full_likelihood(criterion, penalised), notes
    given, more = _pseudo_likelihood(criterion, method, penalised, maximise)
    return given, notes + more


def _pseudo_likelihood(
    criterion: Criterion, method: Method, penalised: bool, maximise: Maximiser
) -> tuple[Criterion, list[str]]:
    """The method's last step, with any earlier ones taken, and the warnings that they give."""
    model, notes = criterion.solver.primitives, list[str]()
    steps, update = method.steps if method.name == "npl" else 1, method.update or "auto"
    if isinstance(criterion, LatentCriterion):
        return stepped(
            criterion, penalised, method.name, method.first_stage, method.order, steps, update
        )
    stage = first_stage(method.first_stage, method.order, criterion, maximise)
    forced = method.name == "finite-dependence"
    joint = not isinstance(criterion.solver, FactoredSolver)  # the shortcut needs that matrix
    if forced or (method.name == "ccp" and method.first_stage != "logit" and joint):
        try:
            short, needed = lookahead.looking_ahead(criterion, stage, lambda c: maximise(c, None))
        except InputError:
            if forced:
                raise
        else:
            if forced or lookahead.as_precise(short, criterion.given(stage.probabilities)):
                return short.criterion, stage.extrapolation(needed, NO_FIRST_STAGE)
    # At the fixed point nothing of the first stage is left.
    if method.name != "npl" or method.steps is not None or method.update == "modified":
        notes += stage.unseen_in_reach(criterion.solver) + stage.zeros()
    if method.name == "minimum-distance":
        given = criterion.given(stage.probabilities)
        return distance(given, stage, maximise(given, None), method.weighting or "optimal"), notes
    if model.is_game:
        given, more = nested(criterion, stage, maximise, penalised, steps, update)
        return given, notes + more
    return criterion.given(iterate(criterion, stage.probabilities, maximise, steps)), notes
