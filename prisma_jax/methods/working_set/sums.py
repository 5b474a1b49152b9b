"""Sums in the forms that XLA runs quickest on a CPU. A small solve takes thousands of them."""

import operator

import jax.numpy as jnp
from jax import Array, lax


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each of two or more arrays of one shape; a mask counts its true entries.

    XLA makes one kernel of all this, where each ``jnp.sum`` takes three to compile and to run. It
    adds in order, so it rounds more: use it to steer, and never for a value or a gap.
    """
    parts = tuple(array.astype(arrays[0].dtype).ravel() for array in arrays)
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(parts)
    return lax.reduce(parts, zeros, lambda a, b: tuple(map(operator.add, a, b)), (0,))


def sparse_sum(array: Array) -> Array:
    """The sum. The selection keeps XLA from fusing it into a library call ten times as slow."""
    return jnp.sum(jnp.where(array == 0, 0, array))
