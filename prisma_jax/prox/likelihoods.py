"""Operators of the logistic, Poisson and softmax losses: roots found by Newton's method."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.linalg.spectral_rules import Push
from prisma_jax.prox.entrywise import omega

# Newton starts below the root, by at most log 2, so this many steps reach double precision.
_LOGISTIC_STEPS = 5

# Far from its root, the search for softmax's normaliser gains at least 1 a step.
_MOST_SOFTMAX_STEPS = 100


def _log(step: Array) -> Array:
    return jnp.log(jnp.where(step > 0, step, 1))


def _exponential(x: Array, step: Array) -> Array:
    """The root p of p + step·exp(p) = x, in whichever form does not cancel."""
    w = omega(x + _log(step))
    return jnp.where(step > 0, jnp.where(w > 1, _log(w) - _log(step), x - w), x)


@jax.jit
def exponential(x: Array, step: Array) -> Array:
    """The prox of Σ exp(pᵢ)."""

    def tangent(p: Array, given: tuple[Array, Array], push: Push) -> Array:
        rate = jnp.exp(jnp.minimum(p, math.log(rounding.limits(p).max) - 1))  # if step is zero
        return push(lambda moved: moved[0] - moved[1] * rate) / (1 + given[1] * rate)

    return with_derivative(tangent, _exponential(*lax.stop_gradient((x, step))), (x, step))


@jax.jit
def logistic(x: Array, step: Array) -> Array:
    """The prox of Σ log(1 + exp(−pᵢ))."""

    def slope(p: Array, step: Array) -> Array:
        return 1 + step * jax.nn.sigmoid(p) * jax.nn.sigmoid(-p)

    def tangent(p: Array, given: tuple[Array, Array], push: Push) -> Array:
        return push(lambda moved: moved[0] + moved[1] * jax.nn.sigmoid(-p)) / slope(p, given[1])

    # Reflected so that its root is positive, the equation is concave and Newton is monotone.
    y, t = lax.stop_gradient((x, step))
    negative = y + t / 2 < 0
    y = jnp.where(negative, -y - t, y)
    p = lax.fori_loop(
        0,
        _LOGISTIC_STEPS,
        lambda _, p: p - (p - y - t * jax.nn.sigmoid(-p)) / slope(p, t),
        jnp.maximum(-_exponential(-y, t / 2), 0),
    )
    return with_derivative(tangent, jnp.where(negative, -p, p), (x, step))


@jax.jit
def log_sum_exp(x: Array, step: Array) -> Array:
    """The prox of log Σ exp(pᵢ) along the last axis. ``step`` has length 1 along it."""

    def total(v: Array) -> Array:
        return jnp.sum(v, -1, keepdims=True)

    def tangent(p: Array, given: tuple[Array, Array], push: Push) -> Array:
        shares = jax.nn.softmax(p)
        diagonal = 1 + given[1] * shares
        move = push(lambda moved: moved[0] - moved[1] * shares) / diagonal
        return move + given[1] * shares / diagonal * total(shares * move) / total(shares / diagonal)

    # Entry i falls by ω(yᵢ + log t − level), and the falls add up to t.
    y, t = lax.stop_gradient((x, step))
    y, t = y - jnp.max(y, -1, keepdims=True), jnp.where(t > 0, t, 1)

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        level, _, _, count = carry
        falls = omega(y + jnp.log(t) - level)
        rise = (total(falls) - t) / total(falls / (1 + falls))
        return level + jnp.maximum(rise, 0), level, falls, count + 1

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        level, before, _, count = carry
        moving = level - before > rounding.eps(x) * (1 + abs(level))
        return jnp.any(moving) & (count < _MOST_SOFTMAX_STEPS)

    falls = lax.while_loop(unfinished, improve, (-t, -2 * t - 1, y, jnp.int32(0)))[2]
    p = lax.stop_gradient(x - jnp.where(step > 0, falls, 0))
    return with_derivative(tangent, p, (x, step))
