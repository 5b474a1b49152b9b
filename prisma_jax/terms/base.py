"""What every term offers the solver, and the classes that ``weight * term`` is made of."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.prox.arguments import scalar
from prisma_jax.terms import forms, glm
from prisma_jax.terms.parameters import parameter, read_step
from prisma_jax.terms.variables import as_parameter, as_variable, each, matched, vanishing


class UnknownConjugate(TypeError):
    """A value was asked of the conjugate of a term that has no formula for it."""


class Term(Pytree):
    """A closed convex function with a cheap proximal operator. Its numbers are its leaves."""

    is_indicator: ClassVar[Any] = False  # whether it is zero on a set and infinite off it
    # Whether term(c·x) = c·term(x) for c > 0, which makes its conjugate an indicator.
    is_homogeneous: ClassVar[Any] = False
    __array_ufunc__: ClassVar[None] = None  # so that a NumPy number times a term reaches __rmul__

    def __post_init__(self) -> None:
        self.check_numbers()

    def __call__(self, x: Tree) -> Array:
        """The value at ``x``: ``inf`` outside the domain, by more than rounding."""
        raise NotImplementedError

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        """The proximal operator.

        Args:
            x: A pytree of arrays.
            step: A non-negative number.

        Returns:
            The minimiser over p of term(p) + ‖p − x‖² / (2·step).
        """
        raise NotImplementedError

    def lipschitz(self, x: Tree) -> Array:
        """A Euclidean Lipschitz constant on arrays shaped like ``x``; ``inf`` if none is known."""
        return jnp.asarray(jnp.inf, tree.real_dtype(x))

    def factorised(self, x: Tree = None) -> Self:
        """A copy that holds the factors of its matrices, so that ``prox`` need not compute them.

        Solves and optimisers call this themselves. In a loop of your own, call it before the loop,
        and again whenever a matrix changes.

        Args:
            x: A variable like those to come. Only a complex matrix on real values needs it.

        Returns:
            The same function, with the factors among its leaves.
        """

        def visit(node: Any) -> Any:
            return node.factorised() if is_term(node) else node

        holders = {k: v for k, v in vars(self).items() if _terms_in(v)}
        return self._replace(**jax.tree.map(visit, holders, is_leaf=is_term))

    def __mul__(self, weight: ArrayLike) -> "Term":
        return Scaled(self, weight)

    __rmul__ = __mul__

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        """The conjugate's value if y is in its domain, a finite number if not, and which it is."""
        raise UnknownConjugate(f"the conjugate of this {type(self).__name__} has no known value")

    def check_numbers(self) -> ArrayLike:
        """``inputs.require`` what this term's own numbers must satisfy; return the flags' and."""
        return True

    def is_valid(self) -> ArrayLike:
        """Whether ``check_numbers`` holds for this term and for the terms inside it."""
        valid = self.check_numbers()
        for child in _terms_in(vars(self)):
            valid = valid & child.is_valid()  # type: ignore[operator]
        return valid

    def is_empty(self) -> ArrayLike:
        """Whether this term, or one inside it, is known to be infinite everywhere."""
        empty: Any = False
        for child in _terms_in(vars(self)):
            empty = empty | child.is_empty()
        return empty

    def value_at_prox(self, p: Tree) -> Array:
        """The value at an output of ``prox``, which needs no test of membership."""
        return jnp.zeros((), tree.real_dtype(p)) if self.is_indicator else self(p)

    def new_cache(self, x: Tree) -> Tree:
        """What one call of ``cached_prox`` hands the next, such as a subspace. Usually nothing."""
        return None

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        """``prox`` and the next cache. The solver's steps call this."""
        return self.prox(x, step), cache

    def tied(self, steps: Tree) -> Tree:
        """Positive ``steps``, one for each entry of x, made fit for ``metric_prox``.

        Entries that the prox couples get the geometric mean of theirs: by default, all of them.
        """
        logs = jnp.concatenate([jnp.log(leaf).ravel() for leaf in jax.tree.leaves(steps)])
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.exp(jnp.mean(logs))), steps)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        """The minimiser over p of term(p) + Σ |pᵢ − xᵢ|² / (2·stepsᵢ), for ``tied`` steps."""
        return self.prox(x, next(leaf for leaf in jax.tree.leaves(steps) if leaf.size).ravel()[0])


def is_term(node: Any) -> bool:
    return isinstance(node, Term)


def of_inner(name: str) -> Any:
    """A property of a term that is the attribute ``name`` of the ``term`` inside it."""
    return property(lambda self: getattr(self.term, name))


def _terms_in(nodes: Any) -> list[Term]:
    return list(filter(is_term, jax.tree.leaves(nodes, is_leaf=is_term)))


class Parametrised(Term):
    """A term whose ``parameter`` fields are converted and checked when it is built."""

    _complex_ok: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, rules in self._parameters().items():
            if rules["entrywise"]:
                value = as_parameter(getattr(self, name), name, complex_ok=rules["complex_ok"])
            else:
                value = inputs.as_scalar(getattr(self, name), name)
            self.store(**{name: value})
        self.check_numbers()

    def _parameters(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: field.metadata for field in fields if "check" in field.metadata}

    def check_numbers(self) -> Any:
        valid = True
        for name, rules in self._parameters().items():
            valid = valid & each(rules["check"], getattr(self, name), name)
        return valid

    def _fitted(self, x: Tree) -> dict[str, Tree]:
        """The parameters in the precision of ``x``; the entrywise ones in its shape too."""
        fitted = {}
        for name, rules in self._parameters().items():
            value = (matched if rules["entrywise"] else scalar)(getattr(self, name), x, name)
            if rules["complex_ok"]:
                value = jax.tree.map(lambda part, leaf: part.astype(leaf.dtype), value, x)
            fitted[name] = value
        return fitted


Prox = Callable[[Tree, Array], Tree]


def require_term(term: Any, name: str = "term") -> None:
    """Raise unless ``term`` can go inside another."""
    if not isinstance(term, Term):
        raise TypeError(f"{name} must be a term from pj.terms, not {type(term).__name__}")


def _require_nonzero(value: Any, name: str) -> Any:
    return inputs.require_positive(abs(value), f"|{name}|")


class Wrapper(Parametrised):
    """A term around another. A subclass says in ``_around`` how it uses the inner prox."""

    term: Term

    def __post_init__(self) -> None:
        require_term(self.term)
        super().__post_init__()

    def factorised(self, x: Tree = None) -> Self:
        return self._replace(term=self.term.factorised(x))

    def _read(self, x: Tree) -> tuple[Any, Tree]:
        """This term with its parameters fitted to x, and x as arrays."""
        x = as_variable(x)
        return self._replace(**self._fitted(x)), x

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        raise NotImplementedError

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        me, x = self._read(x)
        return me._around(x, read_step(step, x), self.term.prox)

    def tied(self, steps: Tree) -> Tree:
        return self.term.tied(steps) if isinstance(steps, Array) else super().tied(steps)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        if not isinstance(steps, Array):  # the formulas in ``_around`` broadcast over one array
            return super().metric_prox(x, steps)
        me, x = self._read(x)
        return me._around(x, steps, self.term.metric_prox)

    def new_cache(self, x: Tree) -> Tree:
        return self.term.new_cache(x)

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        def inner(y: Tree, step: Array) -> Tree:
            nonlocal cache
            p, cache = self.term.cached_prox(y, step, cache)
            return p

        me, x = self._read(x)
        p = me._around(x, read_step(step, x), inner)
        return p, cache


class Scaled(Wrapper):
    """weight·term(factor·x). ``weight * term`` makes one. A zero weight keeps the domain.

    Args:
        term: Any term with a prox.
        weight: A non-negative number.
        factor: A number other than zero.
    """

    weight: Any = parameter(1.0)
    factor: Any = parameter(1.0, _require_nonzero, kw_only=True)
    is_indicator, is_homogeneous = of_inner("is_indicator"), of_inner("is_homogeneous")

    def _times(self, value: Array) -> Array:
        infinite = jnp.isinf(value)
        return jnp.where(infinite, value, self.weight * jnp.where(infinite, 0, value))

    def __call__(self, x: Tree) -> Array:
        me, x = self._read(x)
        return me._times(self.term(tree.scale(me.factor, x)))

    def value_at_prox(self, p: Tree) -> Array:
        me, p = self._read(p)
        return me._times(self.term.value_at_prox(tree.scale(me.factor, p)))

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        p = inner(tree.scale(self.factor, x), tree.scale(self.weight * self.factor**2, step))
        return tree.scale(1 / self.factor, p)

    def tied(self, steps: Tree) -> Tree:
        return self.term.tied(steps)

    def metric_prox(self, x: Tree, steps: Tree) -> Tree:
        me, x = self._read(x)
        return me._around(x, steps, self.term.metric_prox)

    def lipschitz(self, x: Tree) -> Array:
        me, x = self._read(x)
        return me._times(self.term.lipschitz(x)) * jnp.abs(me.factor)

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        # The conjugate is continuous as the weight falls to zero.
        weight = jnp.where(me.weight == 0, vanishing(y), me.weight)
        value, inside = self.term.conjugate(tree.scale(1 / (weight * me.factor), y))
        return weight * value, inside

    def as_penalty(self, shape: tuple[int, ...]) -> forms.PenaltyForm:
        inner: Any = self.term
        return forms.scaled(inner.as_penalty(shape), self.weight, self.factor)

    def as_loss(self, z: Array) -> glm.Loss:
        me, z = self._read(z)
        return glm.OfAffine(me.weight, jnp.zeros_like(me.weight), me.factor, me.term.as_loss(z))
