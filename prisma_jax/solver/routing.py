"""Which route a call of ``solve`` takes. Every rule of choice is here.

The rules read shapes and structure, never values, so they answer alike inside and outside ``jit``.
Only the chosen route is traced and compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.newton.method import Newton
from prisma_jax.methods.newton.model import has_diagonal_jacobian
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.rescaled import is_entrywise
from prisma_jax.methods.start import as_variable
from prisma_jax.solver.chosen import Chosen
from prisma_jax.solver.driver import Task
from prisma_jax.solver.large import Large
from prisma_jax.solver.options import default_tol, residual_tol
from prisma_jax.solver.prepare import prepare
from prisma_jax.solver.regression import as_regression
from prisma_jax.solver.small import Small
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed
from prisma_jax.terms.entrywise import SquaredL2

# The error in x is about the square root of the gap, and Newton's method gains digits so cheaply
# that in float64 this is the default: for a regression, and for denoising so few unknowns.
_NEWTON_TOL, _FEW_TO_DENOISE = 1e-9, 500

# Up to this many unknowns, Newton's shorter compilation outweighs the cost of its factorisations.
MOST_SMALL = 256

# And up to this many entries in the maps of g, which it forms.
_MOST_ENTRIES = 10**6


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
    if method is not None and type(method) is not Newton:
        method = as_method(method)
        arranged = method.arrange(problem)
        ready, valid = prepare(arranged, x0)
        task = Chosen(ready, method, x0, problem.places_in(arranged))
        return Plan(task, valid, residual_tol(dtype), "")

    tight = _NEWTON_TOL if dtype.itemsize == 8 else default_tol(dtype)
    if method is None and (regression := as_regression(problem, x0, has_tol)):
        reason = "f is a known loss of a design matrix and the penalty is separable"
        return Plan(*regression, tight, reason)

    arranged = Recentred().arrange(problem)
    (ready, valid), places = prepare(arranged, x0), problem.places_in(arranged)
    if method is None and (squares := _as_denoising(arranged, x0)):
        reason = "f is a squared distance and g is a penalty on a linear map"
        tol = tight if tree.size(x0) <= _FEW_TO_DENOISE else default_tol(dtype)
        task = Large.of(ready, x0, places, has_tol, squares)
        sound: Any = squares.is_valid()
        return Plan(task, sound & valid, tol, reason)
    if method is not None or _is_small(ready, x0):
        reason = f"its {tree.size(x0)} unknowns are few enough to form its matrices"
        return Plan(Small(ready, x0, places), valid, residual_tol(dtype), reason)
    task = Large.of(ready, x0, places, has_tol, None)
    return Plan(task, valid, default_tol(dtype), "the problem is large and has no special form")


def _as_denoising(problem: Problem, x0: Tree) -> SquaredL2 | None:
    """f, if its curvature gives a gap. That takes one step for all entries, or an entrywise h."""
    f, h = problem.f and problem.f.fun, problem.h
    if type(f) is not SquaredL2 or any(term.is_indicator for term in problem.g):
        return None
    is_uniform = [leaf.ndim for leaf in jax.tree.leaves(f.weight)] == [0]
    fits = is_uniform or h is None or is_entrywise(h, x0)
    return f if fits and any(isinstance(term, Composed) for term in problem.g) else None


def _is_small(problem: Problem, x0: Tree) -> bool:
    """A term that is not entrywise has a dense Jacobian, which is factorised too."""
    unknowns, images = tree.size(x0), jax.eval_shape(problem.images, x0)
    pairs = zip(problem.outer, images, strict=True)
    return (
        unknowns <= MOST_SMALL
        and unknowns * tree.size(images) <= _MOST_ENTRIES
        and all(tree.size(y) <= MOST_SMALL or has_diagonal_jacobian(term, y) for term, y in pairs)
    )
