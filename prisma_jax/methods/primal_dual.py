"""The default method when g is smoothed: the centre follows the dual estimate at every step.

    x⁺ = prox_h(x − (∇f(y) + Kᵀu) / L, 1/L),   y = m + θ·(x − m),   L = θ·L_f + ‖K‖²/β
    u⁺ = d(2x⁺ − x), smoothed around u
    m⁺ = m + θ·(x⁺ − m)

With θ = 1 this is linearised ADMM, in the form of Condat (2013) and Vũ (2013). A smaller θ is
momentum for f (Chen, Lan and Ouyang, 2014), and is used as far as f dominates the step size.
Anderson acceleration runs on top, and each epoch ends with a review of β, θ and L_f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods import anderson, curvature, exact_step, kernel, review
from prisma_jax.methods.anderson import Anderson
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.exact_step import Eigenbasis
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State

# A smaller change of β, θ or L is not worth the loss of Anderson's memory.
_LEAST_CHANGE = 1.4


class Point(NamedTuple):
    """An input of the step. ``mean`` is the running mean m, and is absent if f is."""

    x: Tree
    u: tuple[Tree, ...]
    mean: Tree


class Epoch(NamedTuple):
    """Where the current epoch began, when it ends, and how it runs."""

    x: Tree
    u: tuple[Tree, ...]
    end: Array
    theta: Array
    cautious: Array  # whether it takes plain steps: no momentum, no extrapolation


class PrimalDualMemory(NamedTuple):
    """The next input, which is extrapolated and so need not be feasible, and the parameters."""

    point: Point
    epoch: Epoch
    coupling: Array  # ‖Σ KᵢᵀKᵢ/‖Kᵢ‖²‖
    metric: Eigenbasis | None
    sample: GradientAt | None
    steepest: Array  # the largest curvature measured in this epoch
    opening: Array  # the squared residual when the epoch began, or the map last changed
    changed: Array  # whether the map has changed since the last step
    anderson: Anderson | None


def start(problem: Problem, state: State, sample: GradientAt, memory_size: int) -> State:
    """Give a first state its memory."""
    one, has_f, exact = jnp.ones_like(state.beta), problem.f is not None, None
    if problem.h is None and exact_step.affordable(state.x, state.u):
        exact = exact_step.decompose(kernel.gram(problem, state), state.x)
    point = Point(state.x, state.u, state.x if has_f else None)
    memory = PrimalDualMemory(
        point=point,
        epoch=Epoch(state.x, state.u, review.epoch_end(state.steps), one, jnp.asarray(False)),
        coupling=jnp.maximum(exact.spectrum[-1], 1) if exact else kernel.coupling(problem, state),
        metric=exact,
        sample=sample if has_f else None,
        steepest=-one,
        opening=one,
        changed=jnp.asarray(True),
        anderson=anderson.empty(memory_size, tree.to_vector(point)) if memory_size else None,
    )
    return state._replace(memory=memory)


def step(problem: Problem, state: State) -> State:
    """One recentred step, then an extrapolation, then a review if the epoch is over."""
    state, gradient = _take_gradient(problem, state)
    memory: PrimalDualMemory = state.memory
    (x, u, mean), theta = memory.point, memory.epoch.theta
    of_envelope = (memory.metric.spectrum if memory.metric else memory.coupling) / state.beta
    state = kernel.primal_dual(problem, state, x, u, gradient, of_envelope, theta, memory.metric)
    if mean is not None:
        mean = tree.add(mean, tree.sub(state.x, mean), theta)

    def weigh(change: Point) -> Point:
        """A change in the norm in which the step contracts, less that norm's cross term."""
        change, now, metric, extra = lax.stop_gradient((change, state, memory.metric, of_envelope))
        of_f = theta * now.smoothness
        return Point(
            tree.scale(
                jnp.sqrt(of_f + extra), metric.coordinates(change.x) if metric else change.x
            ),
            tree.scale(jnp.sqrt(now.beta), kernel.weighted(now, change.u)),
            tree.scale(jnp.sqrt(of_f), change.mean),
        )

    point, ring = Point(state.x, state.u, mean), memory.anderson
    residual = weigh(tree.sub(point, memory.point))
    square = tree.dot(residual, residual)
    if ring is not None:
        reset = memory.changed | memory.epoch.cautious
        point, ring = anderson.extrapolate(ring, point, residual, weigh, reset)
        square = ring.square
    opening = jnp.where(memory.changed, square, memory.opening)
    memory = memory._replace(point=point, opening=opening, anderson=ring)
    return _end_step(state._replace(steps=state.steps + 1, memory=memory), square)


def _take_gradient(problem: Problem, state: State) -> tuple[State, Tree]:
    """∇f(y), or the gradient at the last good point, with the state moved back there."""
    memory: PrimalDualMemory = state.memory
    (x, _, mean), theta = memory.point, memory.epoch.theta
    if memory.sample is None:
        return state, tree.zeros_like(x)
    reading = curvature.read(problem, tree.add(mean, tree.sub(x, mean), theta), memory.sample)
    # Part of the envelope's Lipschitz constant is spare, and can absorb curvature of f.
    softest = memory.coupling if memory.metric is None else memory.metric.spectrum[0]
    allowed = state.smoothness + softest / (4 * state.beta * theta)
    failed, smoothness = curvature.backtrack(reading, state.smoothness, allowed)
    sample = tree.where(failed, memory.sample, reading.sample)
    memory = memory._replace(
        point=tree.where(failed, Point(sample.point, state.u, sample.point), memory.point),
        sample=sample,
        steepest=jnp.maximum(memory.steepest, reading.curvature),
        changed=memory.changed | failed,
    )
    setbacks = review.setbacks(state, reading, state.steps + 1 >= memory.epoch.end)
    return state._replace(smoothness=smoothness, setbacks=setbacks, memory=memory), sample.gradient


def _end_step(state: State, square: Array) -> State:
    """If the epoch is over, review it; new parameters start from the plain step's output."""
    memory: PrimalDualMemory = state.memory
    due = state.steps >= memory.epoch.end
    as_before = state.beta, state.smoothness, memory.epoch, jnp.asarray(False)
    beta, smoothness, epoch, changed = lanes.when(due, lambda: _review(state, square), as_before)
    plain = Point(state.x, state.u, None if memory.sample is None else state.x)
    memory = memory._replace(
        point=tree.where(changed, plain, memory.point),
        epoch=epoch,
        steepest=jnp.where(due, -1, memory.steepest),
        opening=jnp.where(due, square, memory.opening),
        changed=changed,
    )
    return state._replace(beta=beta, smoothness=smoothness, memory=memory)


def _review(state: State, square: Array) -> tuple[Array, Array, Epoch, Array]:
    """The next β, L_f and epoch, and whether they differ.

    θ falls until f and the smoothed g weigh the same in the step size; a constant θ below 1/√k
    proved unstable. An accelerated epoch that gained nothing is followed by a cautious one, whose
    steps contract.
    """
    state, square = lax.stop_gradient((state, square))
    memory: PrimalDualMemory = state.memory
    old, coupling, moved = memory.epoch, memory.coupling, tree.sub(state.x, memory.epoch.x)
    if memory.metric is not None:
        moved = jnp.sqrt(memory.metric.spectrum) * memory.metric.coordinates(moved)
    turned = kernel.weighted(state, tree.sub(state.u, old.u))
    smoothness = curvature.relax(state.smoothness, memory.steepest)
    least_theta = lax.rsqrt(tree.cast(state.steps, square))
    even = tree.ratio(coupling, least_theta * smoothness)
    beta = review.balanced(state, tree.norm(moved), tree.norm(turned), even)
    cautious = ~(memory.changed | (square < memory.opening) | old.cautious)
    theta = jnp.clip(tree.ratio(coupling / beta, smoothness, 1.0), least_theta, 1)
    theta = jnp.where(cautious, 1, theta)

    L = old.theta * jnp.stack([smoothness, state.smoothness]) + coupling / state.beta
    ratios = jnp.stack([beta / state.beta, theta / old.theta, L[0] / L[1]])
    changed = (cautious != old.cautious) | (jnp.maximum(ratios, 1 / ratios).max() > _LEAST_CHANGE)
    before = state.beta, state.smoothness, old.theta
    beta, smoothness, theta = tree.where(changed, (beta, smoothness, theta), before)
    epoch = Epoch(state.x, state.u, review.epoch_end(state.steps), theta, cautious)
    return beta, smoothness, epoch, changed
