"""Which route a call of ``solve`` takes. Every rule of choice is here.

The rules read shapes and structure, never values, so they answer alike inside and outside ``jit``.
Only the chosen route is traced and compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.start import as_variable
from prisma_jax.solver.chosen import Chosen
from prisma_jax.solver.denoising import as_denoising
from prisma_jax.solver.driver import Task
from prisma_jax.solver.large import Large
from prisma_jax.solver.options import default_tol, residual_tol
from prisma_jax.solver.prepare import prepare
from prisma_jax.solver.regression import as_regression
from prisma_jax.terms.base import Term

# The error in x is about the square root of the gap, and Newton's method gains digits so cheaply
# that in float64 this is the default: for a regression, and for denoising so few unknowns.
_NEWTON_TOL, _FEW_TO_DENOISE = 1e-9, 500


class Route(NamedTuple):
    """A route's name, as in ``Solution.route``, and the reason for it. It prints as a sentence."""

    name: str
    reason: str

    def __repr__(self) -> str:
        return f"solve takes the {self.name!r} route, since {self.reason}."


class Plan(NamedTuple):
    """What ``solve`` is to do."""

    task: Task
    valid: Any  # false for traced bad input
    tol: Any  # the default
    reason: str


def route(
    x0: Tree,
    *,
    f: Callable[[Tree], Any] | None = None,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
) -> Route:
    """Which route ``solve`` would take by default, and why. Nothing is solved or compiled.

    Args:
        x0: The start, as for ``solve``.
        f: The smooth function.
        g: A term, or several.
        h: A term.

    Returns:
        The route's ``name`` and the ``reason`` for it.
    """
    found = plan(Problem(f=f, g=g, h=h), as_variable(x0), None)
    return Route(found.task.route, found.reason)


def plan(problem: Problem, x0: Tree, method: Method | None, has_tol: bool = False) -> Plan:
    """The first of the routes that suits ``problem``, or the one for a chosen ``method``."""
    dtype = tree.real_dtype(x0)
    if method is not None:
        method = as_method(method)
        arranged = method.arrange(problem)
        ready, valid = prepare(arranged, x0)
        task = Chosen(ready, method, x0, problem.places_in(arranged))
        return Plan(task, valid, residual_tol(dtype), "")

    tight = _NEWTON_TOL if dtype.itemsize == 8 else default_tol(dtype)
    if regression := as_regression(problem, x0):
        reason = "f is a known loss of a design matrix and the penalty is separable"
        return Plan(*regression, tight, reason)
    if denoising := as_denoising(problem, x0):
        reason = "f is a squared distance and g is a finite term of a linear map"
        few = denoising[0].unknowns <= _FEW_TO_DENOISE
        return Plan(*denoising, tight if few else default_tol(dtype), reason)

    arranged = Recentred().arrange(problem)
    ready, valid = prepare(arranged, x0)
    task = Large.of(ready, x0, problem.places_in(arranged), has_tol)
    return Plan(task, valid, default_tol(dtype), "the problem is large and has no special form")
