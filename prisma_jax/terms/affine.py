"""The indicator of the solutions of a linear system."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree
from prisma_jax.prox import affine_set
from prisma_jax.terms.kinds import Set
from prisma_jax.terms.variables import as_variable, flatten, indicator


class Affine(Set):
    """Ax = b. A is factorised once, here, and its rows may be dependent.

    With a vector b, A acts on all the entries of x as one vector; with a matrix b, on each column.
    """

    A: Any
    b: Any
    _factors: affine_set.Factors = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        A, b = affine_set.read_system(self.A, self.b)
        self.store(A=A, b=b)
        self.check_numbers()
        self.store(_factors=affine_set.factorise(A))

    def __call__(self, x: Tree) -> Array:
        (array, A, b, _), _ = self._read(x)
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
        return ~affine_set.is_consistent(self.A, self.b, self._factors)

    def _read(self, x: Tree) -> tuple[tuple[Any, ...], Callable[[Array], Tree]]:
        x = as_variable(x)
        vector, restore = flatten(x)
        array = x if isinstance(x, Array) else vector
        system = affine_set.fit_system(array, self.A, self.b, self._factors)
        return system, lambda p: restore(p.ravel())
