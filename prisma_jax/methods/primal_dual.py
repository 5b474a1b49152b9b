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
from prisma_jax.linalg import maps
from prisma_jax.methods import anderson, curvature, epochs, exact_step, kernel
from prisma_jax.methods.anderson import Anderson
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.exact_step import Eigenbasis
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.review import Evidence, Tuning, review
from prisma_jax.methods.state import State
from prisma_jax.terms.composed import Composed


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
    cautious: Array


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

    def gram(x: Tree) -> Tree:
        weighted = map(tree.scale, (1 / norm for norm in state.norms), problem.images(x))
        return problem.pull_back(tuple(weighted), x)

    one, has_f = jnp.ones_like(state.beta), problem.f is not None
    coupling, exact = len(problem.g) * one, None
    if problem.h is None and exact_step.affordable(state.x, state.u):
        exact = exact_step.decompose(gram, state.x)
        coupling = jnp.maximum(exact.spectrum[-1], 1)
    elif len(problem.g) > 1 and any(isinstance(term, Composed) for term in problem.g):
        # Far less than the number of terms, when they touch different parts of x.
        coupling = jnp.clip(maps.gram_bound(gram, state.x), 1, coupling)

    point = Point(state.x, state.u, state.x if has_f else None)
    memory = PrimalDualMemory(
        point=point,
        epoch=Epoch(state.x, state.u, epochs.end(state.steps), one, jnp.asarray(False)),
        coupling=coupling,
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
    betas = [state.beta * norm for norm in state.norms]

    if memory.metric is None:
        L = theta * state.smoothness + memory.coupling / state.beta
        state = kernel.descend(problem, state._replace(u=u), x, gradient, L)
    else:
        L = theta * state.smoothness + memory.metric.spectrum / state.beta
        slope = tree.add(gradient, problem.pull_back(u, x))
        state = state._replace(x=tree.sub(x, memory.metric.solve(slope, L)))
    state = kernel.smooth(problem, state, tree.add(state.x, tree.sub(state.x, x)), u, betas)
    if mean is not None:
        mean = tree.add(mean, tree.sub(state.x, mean), theta)

    def weigh(change: Point) -> Point:
        return _weigh(
            *lax.stop_gradient((change, L, betas, memory.metric, theta * state.smoothness))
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
    # Part of the smoothing's stiffness is spare, and can absorb curvature of f.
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
    setbacks = epochs.setbacks(state, reading, state.steps + 1 >= memory.epoch.end)
    return state._replace(smoothness=smoothness, setbacks=setbacks, memory=memory), sample.gradient


def _weigh(
    change: Point, L: Array, betas: list[Array], exact: Eigenbasis | None, f: Array
) -> Point:
    """A change in the norm in which the step contracts, less that norm's cross term."""
    return Point(
        tree.scale(jnp.sqrt(L), change.x if exact is None else exact.coordinates(change.x)),
        tuple(map(tree.scale, map(jnp.sqrt, betas), change.u)),
        tree.scale(jnp.sqrt(f), change.mean),
    )


def _end_step(state: State, square: Array) -> State:
    """If the epoch is over, review it; new parameters start from the plain step's output."""
    memory: PrimalDualMemory = state.memory
    epoch, due = memory.epoch, state.steps >= memory.epoch.end
    tuning = Tuning(state.beta, state.smoothness, epoch.theta, epoch.cautious)

    def next_epoch() -> tuple[Tuning, Array, Tree, Tree]:
        moved = tree.sub(state.x, epoch.x)
        if memory.metric is not None:
            moved = jnp.sqrt(memory.metric.spectrum) * memory.metric.coordinates(moved)
        turned = tuple(map(tree.scale, map(jnp.sqrt, state.norms), tree.sub(state.u, epoch.u)))
        improved = memory.changed | (square < memory.opening)
        force = tree.norm(tuple(map(tree.scale, map(jnp.sqrt, state.norms), state.u)))
        balance = tree.ratio(tree.norm(state.x), force)
        seen = Evidence(tree.norm(moved), tree.norm(turned), balance, memory.steepest, improved)
        return *review(tuning, seen, memory.coupling, state.steps), state.x, state.u

    as_before = tuning, jnp.asarray(False), epoch.x, epoch.u
    tuning, changed, x, u = lanes.when(due, next_epoch, as_before)
    plain = Point(state.x, state.u, None if memory.sample is None else state.x)
    end = jnp.where(due, epochs.end(state.steps), epoch.end)
    memory = memory._replace(
        point=tree.where(changed, plain, memory.point),
        epoch=Epoch(x, u, end, tuning.theta, tuning.cautious),
        steepest=jnp.where(due, -1, memory.steepest),
        opening=jnp.where(due, square, memory.opening),
        changed=changed,
    )
    return state._replace(beta=tuning.beta, smoothness=tuning.smoothness, memory=memory)
