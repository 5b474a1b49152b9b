"""Functions of a matrix that is diagonal in value, with derivatives in every direction.

Eigenvectors have no derivative at a tie, but a function of the whole matrix does. So the basis
is held constant, which makes the matrix diagonal while its perturbations stay dense. Each rule
here is written with the functions themselves and linear solves, so it holds to any order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.tree import Tree, precise, ratio, reciprocal

Push = Callable[[Callable[[Tree], Tree]], Tree]


def _follow(value: Array, expression: Array, push: Push) -> Array:
    return push(lambda expression: expression)


@jax.jit
def valued(value: Array, expression: Array) -> Array:
    """``value``, with the derivatives of ``expression``, which equals it but for rounding.

    Under ``jit`` the expression is computed only as far as a derivative needs it.
    """
    return with_derivative(_follow, lax.stop_gradient(value), expression)


def adjoint(x: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(x.T)


def hermitian(x: Array) -> Array:
    """The nearest Hermitian matrix."""
    return (x + adjoint(x)) / 2


def diagonal(values: Array, like: Array) -> Array:
    """A diagonal matrix with the size and type of ``like``, from a vector or a scalar."""
    return jnp.diag(jnp.broadcast_to(values, like.shape[:1]).astype(like.dtype))


def entries(x: Array) -> Array:
    """The diagonal of a Hermitian matrix, as constants."""
    return lax.stop_gradient(jnp.real(jnp.diagonal(x)))


def _sylvester(s: Array, right: Array) -> Array:
    """The solution d of (s d + d s) / 2 = right, for s ⪰ 0; zero where it is not determined."""
    mean = (entries(s)[:, None] + entries(s)[None, :]) / 2
    factor = reciprocal(mean).astype(right.dtype)

    def solve(_: object, b: Array) -> Array:
        return factor * b

    return lax.custom_linear_solve(lambda d: (s @ d + d @ s) / 2, right, solve, solve)


@precise
def _root_tangent(p: Array, arguments: tuple[Array, Array], push: Push) -> Array:
    return _sylvester(2 * p - arguments[0], push(lambda xt: hermitian(p @ xt[0]) + xt[1]))


def root(x: Array, t: Array) -> Array:
    """The solution p ⪰ 0 of p² − (px + xp)/2 = t, for t ⪰ 0: that is (x + √(x² + 4t)) / 2.

    With t = 0 it is the positive part of x, and with x = 0 the square root of t.
    """
    a, c = entries(x), entries(t)
    larger = (jnp.abs(a) + jnp.hypot(a, 2 * jnp.sqrt(c))) / 2
    values = jnp.where(a < 0, ratio(c, larger), larger)  # no cancellation for a < 0
    return with_derivative(_root_tangent, diagonal(values, x), (x, t))


def positive_part(x: Array, level: Array) -> Array:
    """max(x − level, 0) for a scalar ``level``."""
    return root(x - diagonal(level, x), jnp.zeros_like(x))


@precise
def _inverse_sqrt_tangent(q: Array, x: Array, push: Push) -> Array:
    return _sylvester(root(jnp.zeros_like(x), x), push(lambda x: q @ x @ q)) / -2


def inverse_sqrt(x: Array) -> Array:
    """x^(−1/2) for x ⪰ 0, and zero on the null space."""
    size = jnp.sqrt(entries(x))
    return with_derivative(_inverse_sqrt_tangent, diagonal(reciprocal(size), x), x)
