"""The prox of total variation for complex values, which no finite algorithm gives.

Its dual has a point of the unit disc for each difference. Projected gradient steps with restarted
momentum find that to rounding, in a number of steps proportional to the longest run of the answer.
An ℓ1 part makes the dual flat along zeros, and then a point on a kink gets only about six digits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.tree import times
from prisma_jax.linalg.krylov import minres
from prisma_jax.prox.arguments import direction

# A run of n entries loses a factor e of its error in under n steps, and float64 has 36 of those.
_STEPS_PER_ENTRY = 200


def _jumps(p: Array) -> Array:
    """Each pᵢ₊₁ − pᵢ, then a zero."""
    return jnp.diff(p, append=p[-1:])


def _divergence(u: Array) -> Array:
    """Minus the adjoint of ``_jumps``, for u that ends in a zero."""
    return u - jnp.roll(u, 1)


def _into_disc(z: Array, radius: Array) -> Array:
    return jnp.where(abs(z) > radius, times(radius, direction(z)), z)


def _dual_point(x: Array, width: Array, l1: Array, u: Array) -> tuple[Array, Array]:
    """The dual solution from a guess, and the size below which a jump is rounding."""

    def error(u: Array) -> Array:
        return rounding.eps(x) * (jnp.max(abs(x)) + jnp.max(abs(u)))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, ahead, count, _, left = carry
        z = x + _divergence(ahead)
        new = _into_disc(ahead + _jumps(z - _into_disc(z, l1)) / 4, width)
        count = jnp.where(tree.dot(ahead - new, new - u) > 0, 0, count + 1)
        moving = (jnp.max(abs(new - ahead)) > 2 * error(new)) & (left > 0)
        return new, new + times(count / (count + 3), new - u), count, moving, left - 1

    start: Any = u, u, jnp.zeros_like(width), jnp.asarray(True), _STEPS_PER_ENTRY * len(x)
    u = lax.while_loop(lambda carry: lanes.any_lane(carry[3]), step, start)[0]
    return u, 32 * error(u)


@jax.jit
def complex_variation(x: Array, width: Array, l1: Array, guess: Array) -> tuple[Array, Array]:
    """The prox of width·Σ |pᵢ₊₁ − pᵢ| + l1·‖p‖₁ for a vector, and the next ``guess``."""
    y, w, lam, guess = lax.stop_gradient((x, width, l1, guess))
    u, error = _dual_point(y, w, lam, times(w, guess))
    z = y + _divergence(u)
    apart = (abs(_jumps(z - _into_disc(z, lam))) > error) & (abs(u) >= w / 2) | (w == 0)
    runs = jnp.cumsum(apart, dtype=jnp.int32) - apart.astype(jnp.int32)

    def levelled(v: Array) -> Array:
        sums, counts = (jax.ops.segment_sum(a, runs, len(v)) for a in (v, jnp.ones_like(z)))
        return sums[runs] / counts[runs]

    z = levelled(z)
    free = (abs(z) > lam) | (lam == 0)

    def optimality(parts: Array) -> Array:
        """Zero at the answer. Given its runs and zeros, the Jacobian is positive definite."""
        given = tree.from_real(parts, z)
        p = jnp.where(free, levelled(given), 0)
        pulls = times(width, direction(jnp.where(apart, _jumps(p), 0)))
        gradient = p - x - _divergence(pulls) + times(l1, direction(p))
        return tree.to_real(jnp.where(free, levelled(gradient), 0) + given - p)

    def linear_solve(matvec: Any, b: Array) -> Array:
        solve = functools.partial(minres, tol=rounding.accumulation(b), max_steps=10 * b.size)
        return lax.custom_linear_solve(matvec, b, solve, symmetric=True)

    found = tree.to_real(z - _into_disc(z, lam))
    p = lax.custom_root(optimality, found, lambda _, found: found, linear_solve)
    return tree.from_real(p, z), times(tree.reciprocal(w), u)
