"""The parameters of the recentred step, and their review at the end of each epoch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.methods import curvature

# One review moves β by at most this factor, since a still x or u makes the ratio meaningless.
_MOST_CHANGE = 10.0

# A smaller change of β, θ or L is not worth the loss of Anderson's memory.
_LEAST_CHANGE = 1.4

# The smoothing keeps at least this share of f's part in L. A larger β would not lengthen the step
# in x, and would leave u too slow to stop x where f is flat.
_LEAST_SHARE = 0.2


class Tuning(NamedTuple):
    """What stays fixed for an epoch, unless backtracking raises ``smoothness``."""

    beta: Array
    smoothness: Array
    theta: Array
    cautious: Array  # whether the epoch takes plain steps: no momentum, no extrapolation


class Evidence(NamedTuple):
    """What an epoch showed."""

    travelled: Array  # how far x moved
    turned: Array  # how far u moved
    balance: Array  # ‖x‖ / ‖u‖
    steepest: Array  # the largest curvature of f
    improved: Array  # whether the fixed-point residual fell


def review(old: Tuning, seen: Evidence, coupling: Array, steps: Array) -> tuple[Tuning, Array]:
    """The next epoch's tuning, and whether it differs.

    β moves halfway, in its logarithm, to the ratio at which x and u moved. θ falls until f and
    the smoothed g weigh the same in the step size; a constant θ below 1/√k proved unstable. An
    accelerated epoch that gained nothing is followed by a cautious one, whose steps contract.
    """
    old, seen = lax.stop_gradient((old, seen))
    factor = jnp.sqrt(tree.ratio(seen.travelled, old.beta * seen.turned, jnp.inf))
    factor = jnp.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE)
    beta = old.beta * jnp.where(seen.travelled + seen.turned > 0, factor, 1)
    # While x sits on a vertex β would fall for ever. Past this, u is only the rounding of x over β.
    beta = jnp.maximum(beta, jnp.minimum(old.beta, rounding.slack(beta) * seen.balance))
    smoothness = curvature.relax(old.smoothness, seen.steepest)
    least_theta = lax.rsqrt(tree.cast(steps, beta))
    beta = jnp.minimum(beta, tree.ratio(coupling, _LEAST_SHARE * least_theta * smoothness, jnp.inf))
    cautious = ~seen.improved & ~old.cautious
    theta = tree.ratio(coupling / beta, smoothness, 1.0)
    theta = jnp.where(cautious, 1, jnp.clip(theta, least_theta, 1))

    def apart(a: Array, b: Array) -> Array:
        return (a > _LEAST_CHANGE * b) | (b > _LEAST_CHANGE * a)

    stiffness = coupling / old.beta
    changed = (
        (cautious != old.cautious)
        | apart(beta, old.beta)
        | apart(theta, old.theta)
        | apart(old.theta * smoothness + stiffness, old.theta * old.smoothness + stiffness)
    )
    return tree.where(changed, Tuning(beta, smoothness, theta, cautious), old), changed
