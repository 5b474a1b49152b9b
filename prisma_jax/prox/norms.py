"""Operators of the Euclidean norm."""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core.tree import norm, ratio
from prisma_jax.prox.arguments import operator


def shrinkage(size: Array, step: Array) -> Array:
    """What multiplies a block of norm ``size`` in the prox of step·‖·‖₂."""
    removed = (size <= step) & (step > 0)
    return jnp.where(removed, 0, 1 - ratio(jnp.where(removed, 0, step), size))


@operator(complex_ok=True)
def l2(x: Array, step: Array) -> Array:
    """The prox of ‖p‖₂."""
    return shrinkage(norm(x), step).astype(x.dtype) * x


@operator(complex_ok=True)
def l2_ball(x: Array, radius: Array) -> Array:
    """Project onto ‖p‖₂ ≤ radius."""
    inside = (norm(x) <= radius) & (radius > 0)
    factor = jnp.where(inside, 1, ratio(jnp.where(inside, 0, radius), norm(x)))
    return factor.astype(x.dtype) * x
