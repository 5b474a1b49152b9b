"""Sums in the forms that XLA compiles and runs quickest on a CPU. A solve takes thousands."""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core.jax_internals.native import row_sums
from prisma_jax.terms.glm import total

# From this length XLA has a library for a sum. Below it, each ``jnp.sum`` takes three kernels.
_LONG = 4096


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each of some arrays of one shape; a mask counts its true entries.

    Short ones are added in order, which rounds more: never use this for a value.
    """
    parts = [array.astype(arrays[0].dtype).ravel() for array in arrays]
    if len(parts[0]) < _LONG:
        return row_sums(*parts)
    return (total(*parts),) if len(parts) == 1 else tuple(jnp.sum(jnp.stack(parts), 1))


def count(mask: Array) -> Array:
    """The rows that have a true entry."""
    return sums(jnp.any(mask, 1).astype(jnp.float32))[0].astype(jnp.int32)
