"""The choice of a solver, and the names that its callers need."""

from bayesddc.model.primitives import Primitives
from bayesddc.solvers.base import FAILURES, NONE, SolutionGraph, Solved, Solver
from bayesddc.solvers.factored.solver import FactoredSolver
from bayesddc.solvers.game import GameSolver
from bayesddc.solvers.joint import better_factored
from bayesddc.solvers.single_agent import SingleAgentSolver

__all__ = ["FAILURES", "NONE", "SolutionGraph", "Solved", "Solver", "solver_for"]


def solver_for(primitives: Primitives) -> Solver:
    """The solver that suits a model. The choice, and the pattern of moves, are worked out once."""
    primitives.require_listed()
    if better_factored(primitives.market):
        return FactoredSolver(primitives)
    return GameSolver(primitives) if primitives.is_game else SingleAgentSolver(primitives)
