"""The matrix, in units of its largest entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class MaxNormProblem(NamedTuple):
    """The user's matrix is ``unit`` times W, whose largest entry is ±1 or 0."""

    W: Array
    unit: Array


def rescale(W: Array, valid: Array) -> MaxNormProblem:
    """Bad input is replaced by zeros, so that LAPACK never meets it."""
    W = jnp.where(valid, W, 0)
    peak = lax.stop_gradient(jnp.max(jnp.abs(W)))
    unit = jnp.where(peak == 0, 1, peak)
    return MaxNormProblem(W / unit, unit)
