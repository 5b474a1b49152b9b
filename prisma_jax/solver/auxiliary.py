"""``has_aux``: an f that returns something beside its value."""

from collections.abc import Callable
from typing import Any

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Smooth
from prisma_jax.solver.solution import AuxSolution, Solution


def split_aux(f: Any, has_aux: bool) -> tuple[Any, Callable[[Solution], Solution]]:
    """f with its value alone, and a function that gives a result its ``aux``."""
    if not has_aux:
        return f, lambda solution: solution
    if not callable(f):
        raise TypeError(f"has_aux=True needs f to be a function of x, not {type(f).__name__}")

    @tree.precise
    def both(x: Tree) -> tuple[Any, Tree]:
        pair = f(x)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError("with has_aux=True, f must return a pair: (value, aux)")
        return pair[0], pair[1]

    def attach(solution: Solution) -> Solution:
        return AuxSolution(**vars(solution), aux=both(solution.x)[1])

    return Smooth(lambda x: both(x)[0], f.lipschitz if isinstance(f, Smooth) else None), attach
