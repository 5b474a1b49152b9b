"""Sums in the forms that XLA compiles and runs quickest on a CPU. A solve takes thousands."""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core.jax_internals.native import row_sums


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each of some arrays of one shape; a mask counts its true entries.

    They are added in order, which rounds more than a tree: never use this for a value.
    """
    return row_sums(*(array.astype(arrays[0].dtype).ravel() for array in arrays))


def count(mask: Array) -> Array:
    """The rows that have a true entry."""
    return sums(jnp.any(mask, 1).astype(jnp.float32))[0].astype(jnp.int32)
