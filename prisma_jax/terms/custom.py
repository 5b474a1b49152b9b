"""A term made of the user's own functions."""

import math
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.terms.base import Term
from prisma_jax.terms.variables import as_variable


class Custom(Term):
    """Any closed convex function, from its value and its prox.

    Args:
        value: ``value(x)`` is a real number.
        prox: ``prox(x, step)`` is the minimiser over p of value(p) + ‖p − x‖² / (2·step).
        is_set: Whether it is the indicator of a set, whose projections always count as inside.
        lipschitz: A Lipschitz constant of the value, if one is known.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> print(pj.terms.Custom(jnp.sum, lambda x, step: x - step).prox([1.0, 2.0], 0.5))
        [0.5 1.5]
    """

    value_fn: Callable[[Tree], ArrayLike] = static()
    prox_fn: Callable[[Tree, Array], Tree] = static()
    is_set: bool = static()
    slope: float = static()
    is_indicator = property(lambda self: self.is_set)

    def __init__(
        self,
        value: Callable[[Tree], ArrayLike],
        prox: Callable[[Tree, Array], Tree],
        *,
        is_set: bool = False,
        lipschitz: float = math.inf,
    ) -> None:
        for name, fun in (("value", value), ("prox", prox)):
            if not callable(fun):
                raise TypeError(f"{name} must be a function, not {type(fun).__name__}")
        if not lipschitz >= 0:
            raise ValueError(f"lipschitz must be non-negative, not {lipschitz}")
        self.store(value_fn=value, prox_fn=prox, is_set=bool(is_set), slope=float(lipschitz))

    def __call__(self, x: Tree) -> Array:
        x = as_variable(x)
        return tree.cast(self.value_fn(x), x)

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        x = as_variable(x)
        return self.prox_fn(x, tree.cast(step, x))

    def lipschitz(self, x: Tree) -> Array:
        return tree.cast(self.slope, as_variable(x))
