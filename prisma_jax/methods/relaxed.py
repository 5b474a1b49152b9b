"""The primal-dual step, over-relaxed: for images, whose cheap steps no acceleration pays for.

Each input is 1.9 times as far on as the step went, which halves the number of steps. For a
quadratic f any factor below 2 converges (Condat, Kitahara, Contreras and Hirabayashi, 2023).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.probes import scattered
from prisma_jax.methods import curvature, kernel, review
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State

_RELAXATION, _SPARE = 1.9, 0.1

# The Fenchel–Young gap waits for u, so β aims at this share of the ratio of the two distances.
_DUAL_FIRST = 0.5

# u drifts on along directions that Kᵀ does not see, which would pull β down until x stands still.
# So β stays above this share of its natural size.
_LEAST_BETA = 0.01

# If f is strongly convex, β may go on falling, but the step in x at step k stays above this over
# k·L_f. Chambolle and Pock's (2011) schedule has 1, at which an ℓ1 term's kinks leave x ringing.
_LEAST_STEP = 2.0

# A sketch of this length gives a distance to within about a tenth.
_SKETCH = 64


class RelaxedMemory(NamedTuple):
    """The next input, and what the review of β and L_f needs. A result keeps only ``coupling``."""

    coupling: Array
    x: Tree = None
    u: Tree = None
    sample: GradientAt | None = None  # absent if L_f is known
    steepest: Array | None = None
    anchors: Array | None = None  # sketches of x and u when the epoch began
    epoch_end: Array | None = None


def start(problem: Problem, state: State, sample: GradientAt) -> State:
    """Give a first state its memory. A Lipschitz constant that comes with f is trusted."""
    is_known = problem.f is None or problem.f.lipschitz is not None
    memory = RelaxedMemory(
        coupling=kernel.coupling(problem, state),
        x=state.x,
        u=state.u,
        sample=None if is_known else sample,
        steepest=-jnp.ones_like(state.beta),
        anchors=_sketches(state),
        epoch_end=review.epoch_end(state.steps),
    )
    return state._replace(memory=memory)


def step(problem: Problem, state: State) -> State:
    """One step, and a review if the epoch is over."""
    coupling, x, u, sample, steepest, anchors, epoch_end = state.memory
    due = state.steps + 1 >= epoch_end
    if sample is None:
        gradient = problem.value_and_gradient(x)[1]
    else:
        reading = curvature.read(problem, x, sample)
        # Relaxation uses up momentum's margin of stability. The bound on ‖K‖² leaves a little.
        allowed = state.smoothness + _SPARE * coupling / state.beta
        allowed /= jnp.where(reading.finite, curvature.STABLE, 1)
        failed, L = curvature.backtrack(reading, state.smoothness, allowed)
        x, gradient = sample = tree.where(failed, sample, reading.sample)
        steepest = jnp.maximum(steepest, reading.curvature)
        state = state._replace(smoothness=L, setbacks=review.setbacks(state, reading, due))

    state = kernel.primal_dual(problem, state, x, u, gradient, coupling / state.beta)
    # A relaxed x can leave the domain of h, where f need not be finite.
    factor = jnp.where(state.setbacks > 0, 1, tree.cast(_RELAXATION, x))
    x, u = tree.add((x, u), tree.sub((state.x, state.u), (x, u)), factor)

    def reviewed() -> tuple[Array, Array, Array]:
        now = _sketches(state)
        travelled, turned = jnp.linalg.norm(now - anchors, axis=1)
        L = curvature.relax(state.smoothness, steepest)
        even = tree.ratio(coupling, L)
        if sample is None:
            floor = _LEAST_STEP * even / tree.cast(state.steps + 1, even)
        else:
            floor = _LEAST_BETA * jnp.minimum(even, review.natural_beta(state))
        return review.balanced(state, _DUAL_FIRST * travelled, turned, even, floor), L, now

    beta, L, anchors = lanes.when(due, reviewed, (state.beta, state.smoothness, anchors))
    epoch_end = jnp.where(due, review.epoch_end(state.steps + 1), epoch_end)
    memory = RelaxedMemory(coupling, x, u, sample, jnp.where(due, -1, steepest), anchors, epoch_end)
    return state._replace(beta=beta, smoothness=L, steps=state.steps + 1, memory=memory)


def _sketches(state: State) -> Array:
    """Count sketches of x and of Kᵀ's argument: signed sums that keep distances, and no copy."""

    def sketch(point: Tree) -> Array:
        point, total = tree.to_real(point), jnp.zeros(_SKETCH, state.beta.dtype)
        for leaf, noise in zip(*map(jax.tree.leaves, (point, scattered(point))), strict=True):
            signed = jnp.where(noise < 0, -leaf, leaf).ravel()
            total += jnp.pad(signed, (0, -leaf.size % _SKETCH)).reshape(-1, _SKETCH).sum(axis=0)
        return total

    return jnp.stack([sketch(state.x), sketch(kernel.weighted(state, state.u))])
