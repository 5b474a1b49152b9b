"""From what a user passed to arguments that ``jit`` can cache on, with every check made."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import placement
from prisma_jax.core.jax_internals.staging import Staged, stage
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.methods.problem import Problem
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed
from prisma_jax.terms.custom import Custom
from prisma_jax.terms.kinds import Whole


class _StagedTerm(Term):
    """A term that held Python functions, traced for one shape."""

    value: Staged
    inside: Staged
    operator: Staged
    slope: Staged
    empty: ArrayLike
    indicator: bool = static()

    def __call__(self, x: Tree) -> Array:
        return tree.cast(self.value(x), x)

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        return self.operator(x, tree.cast(step, x))

    def lipschitz(self, x: Tree) -> Array:
        return tree.cast(self.slope(x), x)

    def value_at_prox(self, p: Tree) -> Array:
        return tree.cast(self.inside(p), p)

    @property
    def is_indicator(self) -> bool:
        return self.indicator

    def is_empty(self) -> ArrayLike:
        return self.empty


def prepare(problem: Problem, x0: Tree) -> tuple[Problem, ArrayLike]:
    """Stage each function in ``problem``. Also returns whether its traced numbers are valid."""
    flags: list[Any] = [inputs.require_finite(leaf, "x0") for leaf in jax.tree.leaves(x0)]
    # A vmap along an explicit axis needs the mesh in every type that it meets, those in f too.
    x0 = placement.types_on(placement.mesh_of(problem, x0), x0, placement.varying(x0))

    def prepare_term(term: Term, x: Tree) -> Term:
        if isinstance(term, Composed):
            flags.append(term.check_numbers())
            if callable(term.K):
                K, linear = maps.staged_linear(term.K, x, "K")
                flags.append(linear)
                term = term._replace(K=K)
            return term._replace(
                term=prepare_term(term.term, _image_shape(term._replace(term=None), x))
            )
        term = term.factorised(x)
        flags.append(term.is_valid())
        term = jax.tree.map(lambda leaf: _in_precision(leaf, tree.real_dtype(x0)), term)
        nodes = jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Custom))
        return _stage_term(term, x) if any(isinstance(node, Custom) for node in nodes) else term

    f = problem.f
    if f is not None:
        flags.append(f.is_valid())
        if isinstance(f.fun, Term) and not isinstance(f.fun, Whole):  # its value may take a prox
            f = f._replace(fun=f.fun.factorised(x0))
        f = f._replace(fun=_stage_scalar(f.fun, x0, "f"))
    g = tuple(prepare_term(term, x0) for term in problem.g)
    h = None if problem.h is None else prepare_term(problem.h, x0)
    return problem._replace(f=f, g=g, h=h), functools.reduce(operator.and_, flags)


def _in_precision(leaf: Any, dtype: np.dtype) -> Any:
    """So that a weight shares one compilation, whichever kind of scalar it was given as."""
    is_scalar = isinstance(leaf, np.ndarray) and leaf.ndim == 0 and leaf.dtype.kind == "f"
    return leaf.astype(dtype) if is_scalar else leaf


def _image_shape(term: Composed, x: Tree) -> Tree:
    image = jax.eval_shape(Composed.image, *tree.shapes((term, x)))
    return placement.types_on(placement.mesh_of(x), tree.shapes(image), placement.varying(x))


def _stage_scalar(fun: Callable[[Tree], Any], x: Tree, name: str) -> Staged:
    def checked(x: Tree) -> Array:
        value = fun(x)
        if (
            not isinstance(value, Array | np.ndarray | np.number | float | int)
            or jnp.shape(value) != ()
            or jnp.iscomplexobj(value)
        ):
            found = jax.tree.map(lambda y: jax.typeof(y) if isinstance(y, Array) else y, value)
            is_pair = name == "f" and isinstance(value, tuple) and len(value) == 2
            advice = "; if the second is extra output, pass has_aux=True" if is_pair else ""
            raise TypeError(f"{name} must return a real scalar, but returned {found}{advice}")
        return jnp.asarray(value)

    return stage(checked, x)


def _stage_term(term: Term, x: Tree) -> Term:
    def prox(x: Tree, step: Array) -> Tree:
        p = term.prox(x, step)
        if not tree.same_shapes(p, x):
            raise ValueError("a Custom prox must return a tree with the shapes of its argument")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), p, x)

    name = "a Custom value"
    return _StagedTerm(
        _stage_scalar(term, x, name),
        _stage_scalar(term.value_at_prox, x, name),
        stage(prox, x, np.zeros((), tree.real_dtype(x))),
        stage(term.lipschitz, x),
        term.is_empty(),
        term.is_indicator,
    )
