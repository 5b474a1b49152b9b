"""Operators that act on each entry alone. Their parameters broadcast to the shape of ``x``."""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.rounding import tiny
from prisma_jax.core.tree import ratio, sqrt
from prisma_jax.prox.arguments import direction, modulus, operator

# Newton starts above the root, by at most 1, so this many steps reach double precision.
OMEGA_STEPS = 6


@operator(complex_ok=True, entrywise=True)
def l1(x: Array, step: Array) -> Array:
    """The prox of ‖p‖₁: soft thresholding."""
    removed = (modulus(x) <= step) & (step > 0)  # a zero step is the identity, at x = 0 too
    return jnp.where(removed, 0, x - jnp.where(removed, 0, step).astype(x.dtype) * direction(x))


@operator(entrywise=True)
def box(x: Array, lower: Array, upper: Array) -> Array:
    """Project onto lower ≤ p ≤ upper."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


@operator(complex_ok=True, entrywise=True)
def huber(x: Array, step: Array, delta: Array) -> Array:
    """The prox of Σ h(pᵢ), where h(p) = |p|²/2 up to |p| = delta and is linear beyond."""
    inner = x / (1 + step).astype(x.dtype)
    outer = x - (step * delta).astype(x.dtype) * direction(x)
    return jnp.where((modulus(x) <= delta * (1 + step)) & (delta > 0), inner, outer)


@operator(entrywise=True)
def log_barrier(x: Array, step: Array) -> Array:
    """The prox of −Σ log pᵢ: the positive root of p² − xp = step."""
    larger = (jnp.where(x < 0, -x, x) + sqrt(x**2 + 4 * step)) / 2
    return jnp.where(x < 0, ratio(step, larger), larger)


def omega(argument: Array) -> Array:
    """Wright's omega function: the w > 0 with w + log w = argument."""
    z = lax.stop_gradient(argument)
    log = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
    log = lax.fori_loop(
        0, OMEGA_STEPS, lambda _, y: y - (jnp.exp(y) + y - z) / (jnp.exp(y) + 1), log
    )
    w = jnp.where(z > 1, z - log, jnp.exp(log))
    return with_derivative(lambda w, _, push: push(lambda z: z * (w / (1 + w))), w, argument)


@operator(entrywise=True)
def entropy(x: Array, step: Array) -> Array:
    """The prox of Σ pᵢ·log pᵢ."""
    negligible = step <= jnp.abs(x) * tiny(x) ** 0.5
    safe = jnp.where(negligible, 1, step)
    p = safe * omega(x / safe - 1 - jnp.log(safe))
    return jnp.where(negligible, jnp.where(x <= 0, 0, x), p)
