"""Sums and maxima in the forms that XLA compiles and runs quickest on a CPU.

It makes three kernels for one ``jnp.sum``, but only one for several reductions at once.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A joint reduction adds in order. From this length XLA's library is quicker, and more exact.
LONG = 4096


def row_sums(*arrays: Array, maxima: Sequence[Array] = ()) -> list[Array]:
    """``sums`` along the last axis, for arrays of one shape. A native loop can hold it."""
    parts = [*arrays, *maxima]
    if len(parts) == 1:  # XLA would split a lone one into three, or hand it to a library
        return [jnp.add(*row_sums(*arrays, jnp.zeros_like(parts[0]), maxima=maxima))]

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(a, b, strict=True))
        return [(lax.add if index < len(arrays) else lax.max)(*pair) for index, pair in pairs]

    zeros = [np.zeros((), parts[0].dtype)] * len(parts)
    return list(lax.reduce(parts, zeros, combine, (parts[0].ndim - 1,)))


def sums(*arrays: Array, maxima: Sequence[Array] = ()) -> list[Array]:
    """The sum of each array, then the largest entry, or 0, of each of the ``maxima``.

    All take the dtype of the first, so a mask counts its true entries. Short arrays are added in
    order, which rounds more than ``total`` does.
    """
    given = [*arrays, *maxima]
    parts, count = [part.astype(given[0].dtype).ravel() for part in given], len(arrays)
    length, zero = max(map(len, parts)), np.zeros((), parts[0].dtype)
    if length < LONG:
        parts = [
            lax.pad(v, zero, [(0, length - len(v), 0)]) if len(v) < length else v for v in parts
        ]
        return row_sums(*parts[:count], maxima=parts[count:])
    are_alike = count > 1 and len({len(part) for part in parts[:count]}) == 1
    totals = jnp.sum(jnp.stack(parts[:count]), 1) if are_alike else map(total, parts[:count])
    return [*totals, *(jnp.max(part, initial=0) for part in parts[count:])]


def largest(array: Array) -> Array:
    """The largest entry, or 0."""
    return sums(maxima=[array])[0]


def count(mask: Array) -> Array:
    """The number of rows that have a true entry."""
    return sums(jnp.any(mask, 1).astype(jnp.float32))[0].astype(jnp.int32)


def total(array: Array) -> Array:
    """``jnp.sum``. The selection keeps XLA from fusing it into a library call ten times as slow."""
    return jnp.sum(jnp.where(array == 0, 0, array))
