"""The factored objective as a smooth function with no constraints.

A *point* has a row for each node. Scaled to unit length, the row is the node's factor preceded by
one private coordinate, which takes up whatever length the factor does not need. So W = t·UVᵀ has
max norm at most t, and the best t has a closed form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from prisma_jax.applications.completion.certificate import DualGuess
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.core import tree
from prisma_jax.linalg.spectral_routines import eigh
from prisma_jax.methods.lbfgs import Evaluation

# The least curvature assumed at a node, as a fraction of an average multiplier's.
DAMPING = 0.01
# And as a fraction of that along a neighbour, so that taking out the latter leaves some digits.
LEAST_CURVATURE = 1e-4


class GradientParts(NamedTuple):
    """What the gradient at a point was made of."""

    factors: Array
    entries: Array
    size: Array
    adjoint: Array  # times(residual, factors)
    rate: Array  # the derivative of the objective in the merit, over 2t


class NodePreconditioner(NamedTuple):
    """An approximate inverse Hessian that is diagonal in the principal axes of the factors.

    A *light* node has so few neighbours that its curvature is large along them and small in every
    other direction. Its block is exact: a multiple of I, less qqᵀ for each downdate q.
    """

    diagonal: Array
    axes: Array
    downdates: Array | None = None  # nodes × neighbours × coordinates

    def apply(self, gradient: Array) -> Array:
        """The Newton step that this approximation gives, with its sign reversed."""
        step = ((gradient @ self.axes) * self.diagonal) @ self.axes.T
        if self.downdates is None:
            return step
        return step - jnp.einsum("ndk,nd->nk", self.downdates, _along(self.downdates, gradient))

    def square(self, gradient: Array) -> Array:
        """⟨gradient, apply(gradient)⟩, in one product."""
        turned = gradient @ self.axes
        square = jnp.vdot(turned, turned * self.diagonal)
        if self.downdates is None:
            return square
        return square - jnp.sum(_along(self.downdates, gradient) ** 2)

    def downdated(self, here: Evaluation, neighbours: Array, count: Array) -> "NodePreconditioner":
        """With the first ``count`` downdates made afresh, by Sherman and Morrison's formula."""
        assert self.downdates is not None
        X, _, t, _, rate = here.extra
        slots = jnp.arange(neighbours.shape[1], dtype=jnp.int32)

        def downdate(slot: Array, downdates: Array) -> Array:
            far = X.at[neighbours[:, slot]].get(mode="fill", fill_value=0)
            v = pull_back(here.point, far)
            earlier = jnp.where(slots[None] < slot, _along(downdates, v), 0)
            image = self.diagonal * v - jnp.einsum("ndk,nd->nk", downdates, earlier)
            weight = tree.ratio(t, rate + t * jnp.sum(image * v, axis=1, keepdims=True))
            return downdates.at[:, slot].set(image * jnp.sqrt(jnp.maximum(weight, 0)))

        return self._replace(downdates=lax.fori_loop(jnp.int32(0), count, downdate, self.downdates))


def _along(downdates: Array, gradient: Array) -> Array:
    return jnp.einsum("ndk,nk->nd", downdates, gradient)


def point_of(X: Array) -> Array:
    """The point whose factors are ``X``."""
    slack = jnp.sqrt(jnp.maximum(1 - jnp.sum(X * X, axis=1, keepdims=True), 0))
    return jnp.concatenate([slack, X], axis=1)


def factors_of(point: Array) -> Array:
    """The factors at ``point``."""
    return point[:, 1:] / jnp.linalg.norm(point, axis=1, keepdims=True)


def pull_back(point: Array, adjoint: Array) -> Array:
    """The gradient in the point, from the gradient ``adjoint`` in its factors."""
    squares = jnp.sum(point * point, axis=1, keepdims=True)
    along = jnp.sum(adjoint * point[:, 1:], axis=1, keepdims=True) / squares
    return (jnp.pad(adjoint, ((0, 0), (1, 0))) - along * point) / jnp.sqrt(squares)


def merit(observations: Observations, lam: Array, target: Array, point: Array) -> Evaluation:
    """‖M‖ − √(‖M‖² − objective), where M is ``target``.

    The objective itself is flat wherever the best t is zero. The merit goes on there as a multiple
    of −⟨UVᵀ, M⟩, whose minimum either makes t positive or proves that W = 0 is optimal.
    """
    X = factors_of(point)
    P = observations.entries(X)
    gain, square = jnp.sum(P * target) - lam / 2, jnp.sum(P * P)
    t = tree.ratio(jnp.maximum(gain, 0), square)
    R = t * P - target
    adjoint = observations.times(R, X)
    whole = jnp.linalg.norm(target)
    rate = jnp.where(gain > 0, jnp.sqrt(square), whole)
    objective = lam * t + jnp.sum(R * R)
    value = jnp.where(
        gain > 0, tree.ratio(objective, whole + t * rate), whole - tree.ratio(gain, whole)
    )
    gradient = tree.ratio(pull_back(point, adjoint), rate)
    return Evaluation(point, value, gradient, GradientParts(X, P, t, adjoint, rate))


def preconditioner(
    counts: Array, X: Array, size: Array, dual: DualGuess, light: Array | None = None
) -> tuple[NodePreconditioner, Array]:
    """Invert d·I + t·Σvvᵀ at each node, taking its neighbours v for a sample of all the factors.

    Also returns the factors' mean square along each principal axis, ascending.
    """
    counts = counts[:, None] + 1
    weights = counts / jnp.sum(counts)
    axes, shares = eigh(X.T @ (weights * X))
    shares = jnp.maximum(shares, 0)
    damping = weights * jnp.sum(dual.metric) * (DAMPING + jnp.minimum(dual.kkt_error, 1))
    radial = point_of(X)[:, :1] ** 2 * jnp.sum(shares**2)
    loss = jnp.concatenate([radial, jnp.broadcast_to(shares, X.shape)], axis=1)
    curvature = dual.multipliers[:, None] + damping + size * counts * loss
    if light is not None:
        least = dual.multipliers[:, None] + damping + LEAST_CURVATURE * size
        curvature = jnp.where(light, least, curvature)
    return NodePreconditioner(1 / curvature, block_diag(jnp.ones((1, 1), X.dtype), axes)), shares
