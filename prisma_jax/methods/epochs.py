"""When the default method reviews its parameters.

Epochs grow with the step count, so k steps hold O(log k) reviews, and the stretches with fixed
parameters, on which the classical convergence results rest, become as long as they need to be.
"""

import jax.numpy as jnp
from jax import Array

from prisma_jax.methods.curvature import Reading
from prisma_jax.methods.state import State

# Enough steps for a move to show a trend.
_SHORTEST = 10

# An epoch lasts this share of the steps before it.
_SHARE = 0.4

# NaNs that a review forgives: an f with a barrier causes a few for as long as the solve runs.
_FADE = 0.9


def end(steps: Array) -> Array:
    """The last step of the epoch that begins after ``steps``."""
    return steps + jnp.maximum(_SHORTEST, (_SHARE * steps.astype(jnp.float32)).astype(steps.dtype))


def setbacks(state: State, reading: Reading, review: Array) -> Array:
    """The next value of ``State.setbacks``."""
    count = state.setbacks + reading.setback
    return jnp.where(review, _FADE * count, count)
