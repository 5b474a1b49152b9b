"""The problems that ``solve`` knows by their form, and for which it has a duality gap."""

from typing import Any, NamedTuple

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.solver.driver import Task
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.regression import as_regression

# The error in x is about the square root of the gap, and Newton's method gains digits so cheaply
# that in float64 a regression asks for this by default.
_REGRESSION_TOL = 1e-9


class Structured(NamedTuple):
    task: Task
    valid: Any  # false for traced bad input
    tol: float  # the default


def structured_task(problem: Problem, x0: Tree) -> Structured | None:
    """The task that suits ``problem``, if it has one of these forms."""
    dtype = tree.real_dtype(x0)
    if found := as_regression(problem, x0):
        return Structured(*found, _REGRESSION_TOL if dtype.itemsize == 8 else default_tol(dtype))
    return None
