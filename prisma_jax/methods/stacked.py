"""A problem on two real vectors: x, and the stacked arguments of all its non-smooth terms.

Here h is one more term of g, whose map is the identity: minimise f(x) + G(Mx), with
M = [K₁; K₂; …; I]. Second-order methods are shorter in this form, whatever the user's pytrees.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.jax_internals import turns
from prisma_jax.core.jax_internals.staging import has_jvp
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.terms.base import Term

Map = Callable[[Array], Array]


class Stacked:
    """``problem``, for variables shaped like ``like``. It lives within one trace."""

    def __init__(self, problem: Problem, like: Tree) -> None:
        self.problem, self.like = problem, tree.zeros_like(like)
        self.terms: tuple[Term, ...] = problem.outer + (problem.h,) * (problem.h is not None)
        self.arguments = tree.zeros_like(jax.eval_shape(self._images, like))
        self.unknowns = tree.to_vector(self.like).size
        self.rows = self.join(self.arguments).size
        self.smoothed = self.rows - self.unknowns * (problem.h is not None)  # the rows of g

    def _images(self, x: Tree) -> tuple[Tree, ...]:
        return self.problem.images(x) + (x,) * (self.problem.h is not None)

    def variable(self, x: Array) -> Tree:
        """The user's pytree."""
        return tree.from_vector(x, self.like)

    def split(self, w: Array) -> tuple[Tree, ...]:
        """A pytree for each term."""
        return tree.from_vector(w, self.arguments) if self.terms else ()

    def join(self, blocks: tuple[Tree, ...]) -> Array:
        """Undo ``split``."""
        return tree.to_vector(blocks) if blocks else jnp.zeros(0, tree.real_dtype(self.like))

    def image(self, x: Array) -> Array:
        """Mx."""
        return self.join(self._images(self.variable(x)))

    def adjoint(self, y: Array) -> Array:
        """Mᵀy."""
        return jax.vjp(self.image, tree.to_vector(self.like))[1](y)[0]

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """f and its gradient."""
        value, gradient = self.problem.value_and_gradient(self.variable(x))
        return value, tree.to_vector(gradient)

    def curvature(self, x: Array) -> Map:
        """The product with the Hessian of f."""
        return linearised(lambda x: self.smooth(x)[1], x)[1]

    def tied(self, steps: Array) -> Array:
        """``steps``, equal wherever a prox couples entries."""
        tied: list[Array] = []
        for term, part, like in zip(
            self.terms, self.steps_by_term(steps), self.arguments, strict=True
        ):
            both = jax.tree.map(_in_both_parts, term.tied(part), like)
            tied.extend(leaf.ravel() for leaf in jax.tree.leaves(both))
        return jnp.concatenate(tied) if tied else steps

    def prox(self, w: Array, steps: Array) -> Array:
        """The prox of G, for ``tied`` steps."""
        parts = zip(self.terms, self.split(w), self.steps_by_term(steps), strict=True)
        return self.join(tuple(term.metric_prox(block, step) for term, block, step in parts))

    def smoothing(self, w: Array, steps: Array) -> Map:
        """The product with the Hessian of G's Moreau envelope at w."""
        moves = linearised(lambda w: self.prox(w, steps), w)[1]
        return lambda change: (change - moves(change)) / steps

    def steps_by_term(self, steps: Array) -> tuple[Tree, ...]:
        """One real step for each entry, a complex one too."""
        return jax.tree.map(
            lambda leaf: (
                jnp.sqrt(leaf.real) * jnp.sqrt(leaf.imag) if jnp.iscomplexobj(leaf) else leaf
            ),
            self.split(steps),
        )


def _in_both_parts(steps: Array, like: Array) -> Array:
    return jnp.stack([steps, steps]) if jnp.iscomplexobj(like) else steps


def linearised(fun: Map, x: Array) -> tuple[Array, Map]:
    """``fun(x)`` and its Jacobian's product: by differences, if ``fun`` has no forward mode."""
    if has_jvp(fun, x):
        value, product = jax.linearize(fun, x)
    else:
        value = fun(x)
        lengths = abs(x) + tree.positive_or(jnp.mean(abs(x)), 1)

        def difference(change: Array) -> Array:
            step = tree.ratio(tree.cast(rounding.eps(x) ** 0.5, x), jnp.max(abs(change) / lengths))
            return tree.ratio(fun(x + step * change) - value, step)

        def product(change: Array) -> Array:  # one at a time, since a callback may have no vmap
            return turns.call(difference, change, everywhere=True)

    # A convex function can lack a second derivative, as |x|^1.5 does at zero.
    return value, lambda change: jnp.where(jnp.isfinite(moved := product(change)), moved, 0)
