"""Conjugate gradients for least squares (CGLS), which never squares the condition number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import tree


class Budget(NamedTuple):
    """When a least-squares solve gives up."""

    steps: Array | int
    cosine: Array | float  # between the residual and the columns, at which the fit is done


class _Fit(NamedTuple):
    x: Array
    residual: Array
    search: Array
    slope: Array  # the squared norm of the gradient
    done: Array
    steps: Array


def least_squares(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    b: Array,
    radius: Array,
    budget: Budget,
) -> tuple[Array, Array]:
    """Lower ‖b − forward(x)‖ from x = 0, but not below ``radius``. Returns x and its residual."""

    def step(s: _Fit) -> _Fit:
        gradient = adjoint(s.residual)
        slope, square = tree.dot(gradient, gradient), tree.dot(s.residual, s.residual)
        search = tree.add(gradient, s.search, tree.ratio(slope, s.slope))
        image = forward(search)
        best = tree.ratio(slope, tree.dot(image, image))
        # Along the search the squared residual falls by a·slope·(2 − a/best).
        share = tree.ratio(square - radius**2, best * slope, jnp.inf)
        # The search descends at ``slope`` until the gradient is only rounding; then it diverges.
        astray = abs(tree.dot(gradient, search) - slope) > slope / 2
        stuck = (slope <= budget.cosine**2 * square) | astray
        done, share = (share <= 1) | stuck, jnp.clip(share, 0, 1)
        length = jnp.where(stuck, 0, best * share / (1 + jnp.sqrt(1 - share)))
        x, residual = tree.add(s.x, search, length), tree.add(s.residual, image, -length)
        return _Fit(x, residual, search, slope, done, s.steps + 1)

    zeros = tree.zeros_like(jax.eval_shape(adjoint, b))
    first = _Fit(zeros, b, zeros, jnp.zeros_like(radius), tree.norm(b) <= radius, jnp.int32(0))
    return lax.while_loop(lambda s: ~s.done & (s.steps < budget.steps), step, first)[:2]
