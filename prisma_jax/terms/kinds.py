"""Three kinds of term, which read arguments so that a subclass is only its formulas.

A subclass defines ``_value(x)``, ``_prox(x, step)``, ``_dual(y)`` and perhaps ``_lipschitz(x)``.
They run on a copy of the term whose parameters have been fitted to the array ``x``.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree, precise
from prisma_jax.prox.arguments import as_shaped
from prisma_jax.terms.base import Parametrised, Term
from prisma_jax.terms.parameters import parameter, read_step
from prisma_jax.terms.variables import as_variable, flatten

Dual = tuple[ArrayLike, ArrayLike]  # as from ``Term.conjugate``, but each may be entry by entry


class _Formulas(Parametrised):
    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, x: Array, step: Array) -> Array:
        raise NotImplementedError

    def _dual(self, y: Array) -> Dual:
        raise NotImplementedError


class Whole(_Formulas):
    """A function of all the entries of x, taken as one vector."""

    @precise
    def __call__(self, x: Tree) -> Array:
        term, array, _ = self._read(x)
        return term._value(array)

    @precise
    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        term, array, restore = self._read(x)
        return restore(term._prox(array, read_step(step, array)))

    def lipschitz(self, x: Tree) -> Array:
        term, array, _ = self._read(x)
        return tree.cast(term._lipschitz(array), array)

    @precise
    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        term, array, _ = self._read(y)
        value, inside = term._dual(array)
        return tree.cast(value, array), jnp.all(jnp.asarray(inside))

    def _read(self, x: Tree) -> tuple[Self, Array, Callable[[Array], Tree]]:
        x = as_variable(x, complex_ok=self._complex_ok)
        vector, restore = flatten(x)
        fitted = self._fitted(x)
        for name, rules in self._parameters().items():
            if rules["entrywise"]:
                fitted[name] = flatten(fitted[name])[0]
        return self._replace(**fitted), vector, restore

    def _lipschitz(self, x: Array) -> ArrayLike:
        return jnp.inf


class Weighted(Whole):
    """weight times a function that is 1-Lipschitz and grows in proportion to x, as a norm does."""

    weight: Any = parameter(1.0)
    is_homogeneous = True

    def _lipschitz(self, x: Array) -> ArrayLike:
        return self.weight


class OfMatrix(Whole):
    """A function of one matrix."""

    _square: ClassVar[bool] = False

    def _read(self, x: Tree) -> tuple[Self, Array, Callable[[Array], Tree]]:
        x = as_shaped(x, "square matrix" if self._square else "matrix")
        return self._replace(**self._fitted(x)), x, lambda p: p


class Entrywise(_Formulas):
    """A sum over the leaves of x. The formulas may give a number for each entry, to be summed."""

    def __call__(self, x: Tree) -> Array:
        parts = self._map(lambda term, leaf: tree.short_total(term._value(leaf)), x)
        return sum(jax.tree.leaves(parts), start=jnp.asarray(0.0))

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        return self._map(lambda term, leaf: term._prox(leaf, read_step(step, leaf)), x)

    def tied(self, steps: Tree) -> Tree:
        return steps

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        each_step = iter(jax.tree.leaves(steps))
        return self._map(lambda term, leaf: term._prox(leaf, next(each_step)), x)

    def lipschitz(self, x: Tree) -> Array:
        return tree.norm(self._map(lambda term, leaf: term._lipschitz(leaf), x))

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        def on_leaf(term: Self, leaf: Array) -> Array:
            value, inside = term._dual(leaf)
            parts = value, jnp.logical_not(inside)
            return jnp.stack([tree.short_total(tree.cast(part, leaf)) for part in parts])

        value, outside = jnp.sum(jnp.stack(jax.tree.leaves(self._map(on_leaf, y))), axis=0)
        return value, outside == 0

    def _map(self, fun: Callable[[Self, Array], Array], x: Tree) -> Tree:
        x = as_variable(x, complex_ok=self._complex_ok)
        fitted = self._fitted(x)

        def on_leaf(leaf: Array, *values: Array) -> Array:
            return fun(self._replace(**dict(zip(fitted, values, strict=True))), leaf)

        return jax.tree.map(on_leaf, x, *(jax.tree.broadcast(v, x) for v in fitted.values()))

    def _lipschitz(self, x: Array) -> Array:
        return jnp.full(x.shape, jnp.inf, tree.real_dtype(x))


class Set(Term):
    """Marks a term as the indicator of a set."""

    is_indicator = True
