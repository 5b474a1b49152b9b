"""When the first-order methods review their parameters, and how they choose β.

Epochs grow with the step count, so k steps hold O(log k) reviews, and the stretches with fixed
parameters, on which the classical convergence results rest, become as long as they need to be.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import rounding, tree
from prisma_jax.methods import kernel
from prisma_jax.methods.curvature import Reading
from prisma_jax.methods.state import State

# An epoch lasts this share of the steps before it, and long enough for a move to show a trend.
EPOCH_SHARE, _SHORTEST = 0.4, 10

# The share of the count of NaNs that a review keeps:
# an f with a barrier causes a few for as long as the solve runs.
_FADE = 0.9

# One review moves β by at most this factor, since a still x or u makes the ratio meaningless.
_MOST_CHANGE = 10.0

# The smoothing keeps at least this share of f's part in L. A larger β would not lengthen the step
# in x, and would leave u too slow to stop x where f is flat.
_LEAST_SHARE = 0.2


def epoch_end(steps: Array) -> Array:
    """The last step of the epoch that begins after ``steps``."""
    return steps + jnp.maximum(
        _SHORTEST, (EPOCH_SHARE * steps.astype(jnp.float32)).astype(steps.dtype)
    )


def setbacks(state: State, reading: Reading, review: Array) -> Array:
    """The next value of ``State.setbacks``."""
    count = state.setbacks + reading.setback
    return jnp.where(review, _FADE * count, count)


def primal_weight(beta: Array, primal: Array, dual: Array) -> Array:
    """β, moved halfway in its logarithm to the ratio of the distances that x and u covered.

    This is the update of PDLP (Applegate et al., 2021).
    """
    factor = jnp.sqrt(tree.ratio(primal, beta * dual, jnp.inf))
    return beta * jnp.where(primal + dual > 0, jnp.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)


def natural_beta(state: State) -> Array:
    """‖x‖/‖u‖."""
    return tree.ratio(tree.norm(state.x), tree.norm(kernel.weighted(state, state.u)))


def balanced(state: State, primal: Array, dual: Array, even: Array, floor: ArrayLike = 0) -> Array:
    """``primal_weight``, kept from falling past a ``floor``, and from rising far past ``even``.

    At that β, f and the smoothing would weigh the same in the step size. It is zero with no f.
    """
    # While x sits on a vertex β would fall for ever. Past this, u is only the rounding of x over β.
    least = jnp.maximum(rounding.slack(even) * natural_beta(state), floor)
    beta = jnp.maximum(primal_weight(state.beta, primal, dual), jnp.minimum(state.beta, least))
    return jnp.minimum(beta, tree.positive_or(even / _LEAST_SHARE, jnp.inf))
