"""Sums of terms that act on separate parts of x, so that the prox is taken part by part."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.prox.arguments import as_array
from prisma_jax.terms.base import Term, require_term
from prisma_jax.terms.entrywise import Zero
from prisma_jax.terms.variables import as_variable, from_rows, to_rows


def _is_term(node: Any) -> bool:
    return node is None or isinstance(node, Term)


class _Separable(Term):
    """A subclass says in ``_gather`` how to run a function on every part and stack the results."""

    def _gather(self, fun: Callable[[Term, Tree], Any], x: Tree) -> Any:
        raise NotImplementedError

    def _inner(self) -> list[Term]:
        raise NotImplementedError

    def __call__(self, x: Tree) -> Array:
        return jnp.sum(self._gather(lambda term, part: term(part), x))

    def value_at_prox(self, p: Tree) -> Array:
        return jnp.sum(self._gather(lambda term, part: term.value_at_prox(part), p))

    def lipschitz(self, x: Tree) -> Array:
        return jnp.linalg.norm(self._gather(lambda term, part: term.lipschitz(part), x))

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        values, inside = self._gather(lambda term, part: term.conjugate(part), y)
        return jnp.sum(values), jnp.all(inside)

    @property
    def is_indicator(self) -> bool:
        return all(term.is_indicator for term in self._inner())

    @property
    def is_homogeneous(self) -> bool:  # type: ignore[override]
        return all(term.is_homogeneous for term in self._inner())


class PerLeaf(_Separable):
    """A term for each leaf or branch of a pytree x. ``None`` leaves its part unpenalised.

    Args:
        terms: A tree with the structure of x, or of its top, whose leaves are terms or ``None``.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.PerLeaf({"w": pj.terms.L1(), "b": None})({"w": -3.0, "b": 5.0}))
        3.0
    """

    terms: Tree

    def __post_init__(self) -> None:
        terms = inputs.unboxed(self.terms)
        terms = jax.tree.map(lambda t: Zero() if t is None else t, terms, is_leaf=_is_term)
        self.store(terms=terms)
        if not self._inner():
            raise ValueError("terms is empty")
        for term in self._inner():
            require_term(term, "each of terms")

    def _inner(self) -> list[Term]:
        return jax.tree.leaves(self.terms, is_leaf=_is_term)

    def factorised(self, x: Tree = None) -> Self:
        if x is None:
            return super().factorised()
        structure, parts = self._parts(x)
        terms = (term.factorised(part) for term, part in zip(self._inner(), parts, strict=True))
        return self._replace(terms=structure.unflatten(terms))

    def _parts(self, x: Tree) -> tuple[Any, list[Tree]]:
        structure: Any = jax.tree.structure(self.terms, is_leaf=_is_term)
        try:
            return structure, structure.flatten_up_to(x)
        except (TypeError, ValueError):
            found = jax.tree.structure(x)
            hint = "; optax.flatten hides the leaves, so leave it out" * isinstance(x, Array)
            raise ValueError(f"terms has structure {structure}, but x has {found}{hint}") from None

    def _split(self, x: Tree) -> tuple[list[tuple[Term, Tree]], Callable[[Any], Tree]]:
        structure, parts = self._parts(x)
        filled = [index for index, part in enumerate(parts) if jax.tree.leaves(part)]
        if not filled:
            raise ValueError("x has no arrays in it")

        def join(new: Any) -> Tree:
            changed = dict(zip(filled, new, strict=True))
            return structure.unflatten(changed.get(i, part) for i, part in enumerate(parts))

        terms = self._inner()
        return [(terms[index], as_variable(parts[index])) for index in filled], join

    def _gather(self, fun: Callable[[Term, Tree], Any], x: Tree) -> Any:
        results = [fun(term, part) for term, part in self._split(x)[0]]
        return jax.tree.map(lambda *values: jnp.stack(values), *results)

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        pairs, join = self._split(x)
        return join(term.prox(part, step) for term, part in pairs)

    def tied(self, steps: Tree) -> Tree:
        pairs, join = self._split(steps)
        return join(term.tied(part) for term, part in pairs)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        (pairs, join), parts = self._split(x), self._split(steps)[0]
        return join(t.metric_prox(v, s) for (t, v), (_, s) in zip(pairs, parts, strict=True))

    def new_cache(self, x: Tree) -> Tree:
        return [term.new_cache(part) for term, part in self._split(x)[0]]

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        pairs, join = self._split(x)
        results = [t.cached_prox(v, step, c) for (t, v), c in zip(pairs, cache, strict=True)]
        return join(p for p, _ in results), [new for _, new in results]


class AlongAxis(_Separable):
    """The sum of a term over the vectors that run along ``axis`` of an array: by default, rows.

    Args:
        term: Any term with a prox.
        axis: The axis that each vector runs along.
    """

    term: Term
    axis: int = static(default=-1)

    def __post_init__(self) -> None:
        require_term(self.term)

    def _inner(self) -> list[Term]:
        return [self.term]

    def factorised(self, x: Tree = None) -> Self:
        return self._replace(term=self.term.factorised(x))

    def _gather(self, fun: Callable[[Term, Tree], Any], x: Tree) -> Any:
        return jax.vmap(lambda row: fun(self.term, row))(to_rows(as_array(x, "x"), self.axis))

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        x = as_array(x, "x")
        return from_rows(self._gather(lambda term, row: term.prox(row, step), x), x, self.axis)

    def tied(self, steps: Tree) -> Tree:
        return from_rows(self._gather(lambda term, row: term.tied(row), steps), steps, self.axis)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        rows = jax.vmap(self.term.metric_prox)(to_rows(x, self.axis), to_rows(steps, self.axis))
        return from_rows(rows, x, self.axis)
