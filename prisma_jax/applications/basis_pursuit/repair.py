"""Least-squares corrections that make a rough primal or dual point exact on a set of columns.

An iteration finds the support long before it converges. These corrections then end the solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, times
from prisma_jax.core import tree
from prisma_jax.prox.arguments import direction

Map = Callable[[Array], Array]


class Effort(NamedTuple):
    """When a least-squares solve gives up."""

    steps: Array | int
    angle: Array | float  # the cosine between the residual and the columns at which the fit is done


class LeastSquares(NamedTuple):
    """The state of conjugate gradients on the normal equations (CGLS)."""

    solution: Array
    residual: Array
    search: Array
    slope: Array  # the squared norm of the gradient
    reached: Array
    taken: Array


def least_squares(
    forward: Map, adjoint: Map, target: Array, like: Array, radius: Array, effort: Effort
) -> LeastSquares:
    """Lower ‖target − forward(z)‖ from z = 0, and stop just where it comes down to ``radius``."""

    def improve(fit: LeastSquares) -> LeastSquares:
        gradient = adjoint(fit.residual)
        slope, square = tree.dot(gradient, gradient), tree.dot(fit.residual, fit.residual)
        search = gradient + times(tree.ratio(slope, fit.slope), fit.search)
        image = forward(search)
        best = tree.ratio(slope, tree.dot(image, image))
        # Along the search the squared residual falls by a·slope·(2 − a/best).
        share = tree.ratio(square - radius**2, best * slope, jnp.inf)
        # The search descends at ``slope`` until the gradient is only rounding; then it diverges.
        astray = abs(tree.dot(gradient, search) - slope) > slope / 2
        stuck = (slope <= effort.angle**2 * square) | astray
        reached = (share <= 1) & ~stuck
        share = jnp.clip(share, 0, 1)
        length = jnp.where(stuck, 0, best * share / (1 + jnp.sqrt(1 - share)))
        return LeastSquares(
            fit.solution + times(length, search),
            fit.residual - times(length, image),
            search,
            slope,
            reached,
            jnp.where(stuck, effort.steps, fit.taken + 1),
        )

    zeros, inside = jnp.zeros_like(like), tree.norm(target) <= radius
    start = LeastSquares(zeros, target, zeros, jnp.zeros_like(radius), inside, jnp.int32(0))
    return lax.while_loop(lambda fit: ~fit.reached & (fit.taken < effort.steps), improve, start)


def primal(
    problem: BasisPursuitProblem, x: Array, columns: Array, effort: Effort
) -> tuple[Array, Array]:
    """Zero x off ``columns``, and move it on them until it meets the constraint.

    Also returns the direction of what is left of the residual, as a dual point.
    """
    x, metric = jnp.where(columns, x, 0), problem.metric
    fit = least_squares(
        lambda z: times(metric, problem.A(z)),
        lambda r: jnp.where(columns, problem.A.adjoint(times(metric, r)), 0),
        times(metric, problem.b - problem.A(x)),
        x,
        jnp.maximum(problem.radius, problem.eps * tree.norm(times(metric, problem.b))),
        effort,
    )
    x = x + fit.solution
    return jnp.maximum(x, 0) if problem.nonnegative else x, times(metric, fit.residual)


def dual(problem: BasisPursuitProblem, y: Array, x: Array, columns: Array, effort: Effort) -> Array:
    """The nearest y at which Aᴴy is the objective's gradient at x, on ``columns``."""

    def forward(y: Array) -> Array:
        return jnp.where(columns, problem.A.adjoint(y), 0)

    wanted = jnp.where(columns, times(problem.weights, direction(x)), 0)
    radius = problem.eps * tree.norm(y)
    return y + least_squares(forward, problem.A, wanted - forward(y), y, radius, effort).solution
