"""Sums in the forms that XLA runs quickest on a CPU. A small solve takes thousands of them."""

import operator

import jax.numpy as jnp
from jax import Array, lax


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each of some arrays of one shape; a mask counts its true entries.

    XLA makes one kernel of all this, where each ``jnp.sum`` takes three to compile and to run. It
    adds in order, so it rounds more: never use it for a value.
    """
    parts = tuple(array.astype(arrays[0].dtype).ravel() for array in arrays)
    parts += (jnp.zeros_like(parts[0]),) * (len(parts) == 1)  # a lone one would go to a library
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(parts)
    totals = lax.reduce(parts, zeros, lambda a, b: tuple(map(operator.add, a, b)), (0,))
    return totals if len(arrays) > 1 else (totals[0] + totals[1],)
