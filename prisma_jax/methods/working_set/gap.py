"""The duality gap of loss(A·x) + penalty(x).

For any θ, and v = −Aᵀθ, the gap is the sum of two Fenchel-Young mismatches, the loss's at (Ax, θ)
and the penalty's at (x, v). θ is first scaled down until the second is finite.

No computed v is exactly zero on a column with no penalty, nor within a tiny λ on a huge one. So
the part of v's error that is within the product's own rounding is forgiven: it is what a change
in the last digits of A would undo. Its effect on the optimum, of second order, is added.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import ratio
from prisma_jax.methods.working_set.losses import Loss
from prisma_jax.methods.working_set.penalty import Penalty, soft
from prisma_jax.methods.working_set.sums import sparse_sum

# The effect of what is forgiven is estimated column by column. This factor is for collinearity.
_COLLINEARITY = 16.0


class Dual(NamedTuple):
    """A dual point and its image."""

    theta: Array
    gradient: Array  # Aᵀθ
    rounding: Array  # eps·‖column‖·‖θ‖, for each entry of that
    stiffness: Array  # the loss's curvature along each entry of x, roughly


def _roundings(n: int) -> float:
    """The error of a sum of n products, even sorted ones, in eps times the factors' norms."""
    return 2 + n**0.5 / 8


def duality_gap(loss: Loss, penalty: Penalty, x: Array, z: Array, dual: Dual) -> Array:
    """The gap at a feasible x with the prediction z, but for the rounding of the value."""
    groups, v = penalty.groups, -dual.gradient
    low, high = _subgradients(penalty, x)
    # What the group's norm supplies of v; a group that is zero may supply whatever is left.
    size = abs(x) if groups is None else groups.norm(x)
    along = 0 if groups is None else groups.weight * ratio(x, size)
    own = jnp.clip(v - along, low, high)
    limit = _roundings(len(z)) * dual.rounding
    error = v - along - own
    left = soft(error, limit)
    if groups is None:
        own, shared, scale = own + left, None, jnp.ones_like(x)
    else:
        grouped = groups.weight > 0
        own, shared = jnp.where(grouped, own, own + left), jnp.where(grouped, along + left, 0)
        scale = jnp.where(grouped, ratio(groups.weight, groups.norm(shared), 1), 1)
    scale = jnp.where(_is_unbounded(penalty, own), penalty.l1 / abs(own), scale)
    s = jnp.min(scale, initial=1)

    gap = loss.mismatch(z, s * dual.theta) + _entrywise_mismatch(penalty, x, s * own)
    if shared is not None:
        gap += sparse_sum((along - s * shared) * x)
    near = (low == high) | (error != 0) | (jnp.minimum(v - low, high - v) < limit)
    if groups is not None:
        near &= (size > 0) | (scale < 1 + rounding.slack(x))
    forgiven = jnp.where(near, abs(error - left) + dual.rounding, 0)
    stiffness = dual.stiffness if penalty.l2 is None else dual.stiffness + penalty.l2
    doubt = _COLLINEARITY * sparse_sum(ratio(forgiven, stiffness) * forgiven)
    return (tree.sqrt(jnp.maximum(gap, 0)) + jnp.sqrt(doubt)) ** 2


def _subgradients(penalty: Penalty, x: Array) -> tuple[Array, Array]:
    """The interval of the subgradients of each entry's own penalty."""
    low = jnp.where(x > 0, penalty.l1, -penalty.l1)
    high = jnp.where(x < 0, -penalty.l1, penalty.l1)
    if penalty.l2 is not None:
        low, high = low + penalty.l2 * x, high + penalty.l2 * x
    if penalty.bounds is not None:
        low = jnp.where(x <= penalty.bounds[0], -jnp.inf, low)
        high = jnp.where(x >= penalty.bounds[1], jnp.inf, high)
    return low, high


def _is_unbounded(penalty: Penalty, v: Array) -> Array:
    """Where the conjugate of an entry's own penalty is infinite at v."""
    unbounded = abs(v) > penalty.l1
    if penalty.l2 is not None:
        unbounded &= penalty.l2 == 0
    if penalty.bounds is not None:
        unbounded &= jnp.isinf(jnp.where(v > 0, penalty.bounds[1], penalty.bounds[0]))
    return unbounded


def _entrywise_mismatch(penalty: Penalty, x: Array, v: Array) -> Array:
    """For a v that has been scaled into the conjugate's domain, to within rounding."""
    if penalty.l2 is None and penalty.bounds is None:
        return sparse_sum((penalty.secant(x) - v) * x)
    excess = soft(v, penalty.l1)
    best = jnp.where(excess == 0, 0, excess / (0 if penalty.l2 is None else penalty.l2))
    best = penalty.clip(best)
    best = jnp.where(jnp.isinf(best), x, best)
    parts = (penalty.secant(x) - v) * x - (penalty.secant(best) - v) * best
    return sparse_sum(parts)
