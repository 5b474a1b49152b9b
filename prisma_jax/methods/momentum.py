"""The default method when nothing needs smoothing: FISTA, with restarts and a local step size.

Beck and Teboulle (2009), with the gradient restart of O'Donoghue and Candès (2015).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods import curvature, kernel, review
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State


class MomentumMemory(NamedTuple):
    """The extrapolated point, and what the step size is estimated from."""

    y: Tree
    theta: Array
    sample: GradientAt
    steepest: Array  # the largest curvature measured in this epoch
    epoch_end: Array


def start(state: State, sample: GradientAt) -> State:
    """Give a first state its memory. If f is flat, β stands in for the step size."""
    one = jnp.ones_like(state.beta)
    return state._replace(
        smoothness=jnp.where(state.smoothness > 0, state.smoothness, 1 / state.beta),
        memory=MomentumMemory(state.x, one, sample, -one, review.epoch_end(state.steps)),
    )


def restarted(before: Tree, y: Tree, x: Tree, theta: Array) -> tuple[Array, Array]:
    """The weight of x − ``before`` in the next y, and the next θ, after a step from y to x.

    θ begins at 1, and returns there when the momentum has led uphill.
    """
    theta = jnp.where(tree.dot(tree.sub(y, x), tree.sub(x, before)) > 0, 1, theta)
    next_theta = kernel.next_theta(theta)
    return next_theta * (1 / theta - 1), next_theta


def step(problem: Problem, state: State) -> State:
    """One accelerated proximal gradient step on f + h."""
    y, theta, sample, steepest, epoch_end = state.memory
    reading = curvature.read(problem, y, sample)
    failed, L = curvature.backtrack(reading, state.smoothness, state.smoothness)
    y, gradient = sample = tree.where(failed, sample, reading.sample)
    new = kernel.descend(problem, state, y, gradient, L)

    weight, theta = restarted(state.x, y, new.x, jnp.where(failed, 1, theta))
    y = tree.add(new.x, tree.sub(new.x, state.x), weight)

    steps, steepest = state.steps + 1, jnp.maximum(steepest, reading.curvature)
    due = steps >= epoch_end
    memory = MomentumMemory(
        y=y,
        theta=theta,
        sample=sample,
        steepest=jnp.where(due, -1, steepest),
        epoch_end=jnp.where(due, review.epoch_end(steps), epoch_end),
    )
    return new._replace(
        smoothness=jnp.where(due, curvature.relax(L, steepest), L),
        steps=steps,
        setbacks=review.setbacks(state, reading, due),
        memory=memory,
    )
