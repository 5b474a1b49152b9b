"""The indicator of the solutions of a linear system."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.pytree import derived
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree
from prisma_jax.prox import affine_set
from prisma_jax.terms.kinds import Set
from prisma_jax.terms.variables import as_variable, flatten, indicator


class Affine(Set):
    """The set {x : Ax = b}.

    Args:
        A: A matrix, whose rows may be dependent. With no rows it constrains nothing.
        b: A vector, for which A acts on all the entries of x as one vector; or a matrix, for which
            it acts on each column.

    Example:
        >>> import prisma_jax as pj
        >>> plane = pj.terms.Affine([[1.0, 1.0]], [1.0]).factorised()  # for many calls of prox
        >>> print(plane.prox([3.0, 0.0], 1.0).round(0))
        [ 2. -1.]
    """

    A: Any
    b: Any
    _factors: Any = derived()

    def __post_init__(self) -> None:
        A, b = affine_set.read_system(self.A, self.b)
        self.store(A=A, b=b)
        self.check_numbers()

    def factorised(self, x: Tree = None) -> Self:
        A, b = affine_set.equivalent_system(x, self.A, self.b)
        return self._replace(A=A, b=b, _factors=affine_set.factorise(A))

    def _ready(self, x: Tree = None) -> Self:
        suits = self._factors is not None and not affine_set.is_real_for(x, self.A)
        return self if suits else self.factorised(x)

    def __call__(self, x: Tree) -> Array:
        system = affine_set.equivalent_system(x, self.A, self.b)
        array, A, b, _ = affine_set.fit_system(_as_one_array(x)[0], *system, None)
        return indicator(affine_set.satisfies(array, A, b, max(slack(A), slack(self.A))), array)

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        system, restore = self._read(x)
        return restore(affine_set.project_from_afar(*system))

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        system, restore = self._read(x)
        return restore(affine_set.project(*system)), cache

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        (y, A, b, factors), _ = self._read(y)
        nearest = affine_set.project(jnp.zeros_like(y), A, b, factors)
        free = affine_set.project(y, A, jnp.zeros_like(b), factors)
        return tree.dot(nearest, y), tree.norm(free) <= slack(y) * tree.norm(y)

    def check_numbers(self) -> ArrayLike:
        return inputs.require_finite(self.A, "A") & inputs.require_finite(self.b, "b")

    def is_empty(self) -> ArrayLike:
        me = self._ready()
        return ~affine_set.is_consistent(me.A, me.b, me._factors)

    def _read(self, x: Tree) -> tuple[tuple[Any, ...], Callable[[Array], Tree]]:
        me, (array, restore) = self._ready(x), _as_one_array(x)
        return affine_set.fit_system(array, me.A, me.b, me._factors), restore


def _as_one_array(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    x = as_variable(x)
    vector, restore = flatten(x)
    return x if isinstance(x, Array) else vector, lambda p: restore(p.ravel())
