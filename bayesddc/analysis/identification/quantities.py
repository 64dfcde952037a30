"""Things to identify or to bound: differentiable functions of θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesddc.analysis.solutions.behaviour import Behaviour
from bayesddc.errors import InputError
from bayesddc.kernels.jit import Floats, Indices
from bayesddc.model.language.term import Term, stack
from bayesddc.model.parameters.admissible import Admissible, quantity
from bayesddc.model.parameters.declared import Parameters
from bayesddc.model.primitives import Primitives
from bayesddc.solvers.solver import solver_for

type _Part = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Quantities:
    """Several functions. Each part gives values, and derivatives with a row an entry of θ."""

    parts: tuple[_Part, ...]
    sizes: tuple[int, ...]
    linear: tuple[bool, ...]  # one a quantity

    def __len__(self) -> int:
        return sum(self.sizes)

    def __add__(self, other: "Quantities") -> "Quantities":
        return Quantities(
            self.parts + other.parts, self.sizes + other.sizes, self.linear + other.linear
        )

    def at(self, admissible: Admissible, x: Floats) -> tuple[Floats, Floats]:
        """All values, and their gradients in x, one a row."""
        theta = admissible.theta(x)
        values, slopes = zip(*(part(theta) for part in self.parts), strict=True)
        with np.errstate(invalid="ignore"):
            return np.concatenate(values), np.concatenate(slopes, axis=1).T @ admissible.basis

    def one(self, admissible: Admissible, k: int, sign: float) -> _Part:
        """A single quantity times a sign, as a function of x."""
        starts = np.cumsum([0, *self.sizes])
        part = int(np.searchsorted(starts, k, side="right")) - 1

        def function(x: Floats) -> tuple[Floats, Floats]:
            values, slopes = self.parts[part](admissible.theta(x))
            return sign * values[k - starts[part]], sign * slopes[
                :, k - starts[part]
            ] @ admissible.basis

        return function


def of_term(term: Term) -> Quantities:
    """The rows of a term."""
    return Quantities(
        (lambda theta: (term.value(theta), term.jacobian(theta)),),
        (len(term),),
        tuple(~term.nonlinear_rows),
    )


def expression(text: str, parameters: Parameters) -> Term:
    """One number, from an expression in the parameters."""
    try:
        term = quantity(text, parameters)
    except InputError as error:
        raise InputError(f"'{text}': {error}") from None
    if len(term) != 1:
        raise InputError(f"'{text}' has {len(term)} values. Name one entry of each vector.")
    return term


def of_parameters(parameters: Parameters, expressions: Sequence[str] = ()) -> Quantities:
    """Each entry of θ, and then each expression."""
    entries = [parameters.entries[p.name].term.take(np.flatnonzero(p.free)) for p, _ in parameters]
    return of_term(stack([*entries, *(expression(text, parameters) for text in expressions)]))


def of_choices(model: Primitives, pairs: Indices) -> Quantities:
    """The probabilities of some pairs."""
    solver = solver_for(model)

    def part(theta: Floats) -> tuple[Floats, Floats]:
        probabilities = Behaviour.at(solver, theta, "The model", slopes=True).probabilities()[
            :, pairs
        ]
        return probabilities[0], probabilities[1:]

    return Quantities((part,), (len(pairs),), (False,) * len(pairs))
