"""Terms defined by the distance from x to its prox."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.jax_internals.staging import Staged, stage
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.spectral_rules import Push, valued
from prisma_jax.prox.norms import shrinkage
from prisma_jax.terms.base import Prox, Term, Wrapper, of_inner
from prisma_jax.terms.parameters import parameter
from prisma_jax.terms.variables import at_most


def _envelope_tangent(value: Array, arguments: tuple[Staged, Tree], push: Push) -> Array:
    """In x, the gradient that came with the value. Only parameters go through the prox."""
    evaluate, x = arguments
    gradient = evaluate(x)[1]
    return push(lambda moved: moved[0](x)[0] + tree.dot(gradient, moved[1]))


@jax.jit
def _envelope(evaluate: Staged, x: Tree) -> Array:
    value = lax.stop_gradient(evaluate)(lax.stop_gradient(x))[0]
    return with_derivative(_envelope_tangent, value, (evaluate, x))


class MoreauEnvelope(Wrapper):
    """The least over p of term(p) + ‖p − x‖² / (2·beta). Its gradient is (1/beta)-Lipschitz.

    The gradient in x comes with the value, from one prox, so an envelope is a cheap ``f``.

    Args:
        term: Any term with a prox.
        beta: A positive number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.MoreauEnvelope(pj.terms.L1(), 1.0).grad([0.5, 3.0]))
        [0.5 1. ]
    """

    beta: Any = parameter(1.0, inputs.require_positive)

    def value_and_gradient(self, x: Tree) -> tuple[Array, Tree]:
        p = self.term.prox(x, self.beta)
        move = tree.sub(x, p)
        value = self.term.value_at_prox(p) + tree.dot(move, move) / (2 * self.beta)
        return value, tree.scale(1 / self.beta, move)

    def __call__(self, x: Tree) -> Array:
        me, x = self._read(x)
        return _envelope(stage(me.value_and_gradient, x), x)

    def grad(self, x: Tree) -> Tree:
        """The gradient (x − prox(x, beta)) / beta."""
        me, x = self._read(x)
        return tree.scale(1 / me.beta, tree.sub(x, self.term.prox(x, me.beta)))

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        total = step + self.beta
        return tree.add(tree.scale(self.beta / total, x), inner(x, total), step / total)

    def lipschitz(self, x: Tree) -> Array:
        return self.term.lipschitz(x)

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        value, inside = self.term.conjugate(y)
        return value + me.beta * tree.dot(y, y) / 2, inside


class Distance(Wrapper):
    """weight·(the Euclidean distance from x to the set that ``term`` is the indicator of).

    Args:
        term: A set.
        weight: A non-negative number.
    """

    weight: Any = parameter(1.0)
    is_homogeneous = of_inner("is_homogeneous")
    tied, metric_prox = Term.tied, Term.metric_prox  # the distance couples all entries

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.term.is_indicator:
            raise TypeError(f"term must be a set, which {type(self.term).__name__} is not")

    def __call__(self, x: Tree) -> Array:
        me, x = self._read(x)
        distance = tree.norm(tree.sub(x, self.term.prox(x, 1.0)))
        on_set = distance <= slack(x) * tree.norm(x)  # there, the direction is only rounding
        return me.weight * valued(distance, jnp.where(on_set, 0, distance))

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        nearest = inner(x, step)
        move = tree.sub(x, nearest)
        return tree.add(nearest, move, shrinkage(tree.norm(move), step * self.weight))

    def lipschitz(self, x: Tree) -> Array:
        return self._read(x)[0].weight

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        value, inside = self.term.conjugate(y)
        return value, inside & at_most(tree.norm(y), me.weight)
