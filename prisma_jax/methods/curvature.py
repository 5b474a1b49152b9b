"""Backtracking for one gradient a step.

Consecutive gradients measure the curvature of f between their points. A step that finds more
than it allowed for, or a NaN, starts again from the last good point with a larger constant.
Unlike a test on values of f, this stays accurate near the optimum, and it needs no inner loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem

# Points, or gradients, closer than this many units of rounding say nothing about curvature.
_ROUNDINGS = 16.0

# Momentum on a quadratic is stable up to 4/3 of the curvature that its step assumes.
STABLE = 1.3

# The bounds on one backtrack. The lower one makes their number finite. The upper one keeps a
# wild trial point, where f may be far steeper, from freezing the steps that follow.
_LEAST_RAISE, _MOST_RAISE = 1.3, 8.0

# The most that one review lowers the constant: the steps since may have missed a stiff direction.
_MOST_CUT = 10.0

# A step that meets a NaN is halved. After this many, the NaN is not a matter of overshooting.
MOST_SETBACKS = 80


class GradientAt(NamedTuple):
    """A point, and the gradient of f there."""

    point: Tree
    gradient: Tree


class Reading(NamedTuple):
    """A new sample and what it shows."""

    sample: GradientAt
    finite: Array
    curvature: Array  # −1 where it could not be measured
    setback: Array  # what this adds to ``State.setbacks``


def read(problem: Problem, y: Tree, before: GradientAt) -> Reading:
    """Evaluate ∇f at ``y``, and compare it with the sample before."""
    value, gradient = problem.value_and_gradient(y)
    now, before = lax.stop_gradient((GradientAt(y, gradient), before))
    error_bound = _ROUNDINGS * rounding.eps(value)
    moved, size = tree.norm(tree.sub(now.point, before.point)), tree.norm(now.gradient)
    change = tree.norm(tree.sub(now.gradient, before.gradient)) - error_bound * size
    finite = jnp.isfinite(value) & jnp.isfinite(size)
    adjacent = moved <= error_bound * tree.norm(now.point)
    curvature = jnp.where(finite & ~adjacent, tree.ratio(jnp.maximum(change, 0), moved), -1)
    # No shorter step can avoid a NaN that lies within rounding of a good point.
    setback = jnp.where(finite, 0, jnp.where(adjacent, 2 * MOST_SETBACKS, 1)).astype(size.dtype)
    return Reading(GradientAt(y, gradient), finite, curvature, setback)


def backtrack(reading: Reading, smoothness: Array, allowed: Array) -> tuple[Array, Array]:
    """Whether a step that was safe up to the curvature ``allowed`` failed, and the next L_f."""
    failed = ~reading.finite | (reading.curvature > STABLE * allowed)
    raised = jnp.clip(reading.curvature, _LEAST_RAISE * smoothness, _MOST_RAISE * allowed)
    raised = jnp.where(reading.finite, raised, 2 * allowed)
    return failed, jnp.where(failed, lax.stop_gradient(raised), smoothness)


def relax(smoothness: Array, steepest: Array) -> Array:
    """Lower L_f towards the largest curvature that a stretch of steps has measured."""
    lowered = jnp.clip(steepest, smoothness / _MOST_CUT, smoothness)
    return jnp.where(steepest < 0, smoothness, lowered)
