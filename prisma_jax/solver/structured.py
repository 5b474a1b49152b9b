"""The problems that ``solve`` knows by their form, and for which it has a duality gap."""

from typing import Any, NamedTuple

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.solver.denoising import as_denoising
from prisma_jax.solver.driver import Task
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.regression import as_regression

# The error in x is about the square root of the gap, and Newton's method gains digits so cheaply
# that in float64 this is the default: for a regression, and for denoising so few unknowns.
_NEWTON_TOL, _SMALL = 1e-9, 500


class Structured(NamedTuple):
    task: Task
    valid: Any  # false for traced bad input
    tol: float  # the default


def structured_task(problem: Problem, x0: Tree) -> Structured | None:
    """The task that suits ``problem``, if it has one of these forms."""
    dtype = tree.real_dtype(x0)
    tight = _NEWTON_TOL if dtype.itemsize == 8 else default_tol(dtype)
    if regression := as_regression(problem, x0):
        return Structured(*regression, tight)
    if denoising := as_denoising(problem, x0):
        return Structured(
            *denoising, tight if denoising[0].unknowns <= _SMALL else default_tol(dtype)
        )
    return None
