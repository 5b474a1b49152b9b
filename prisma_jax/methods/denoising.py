"""Minimise Σ weightᵢ·(xᵢ − centerᵢ)²/2 + Σ gₖ(Kₖx) + h(x), and measure the duality gap.

Chambolle and Pock (2011), Algorithm 2, in the metric of the weights. f is strongly convex, so the
primal step can shrink as 1/k while the dual one grows, and the gap falls as 1/k². A step takes one
product each way, and keeps two copies of x and one of u.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem, unwrap

# The first primal step, in units of 1/weight. Any large one serves, since it falls at once.
_FIRST_STEP = 10.0

# The share of f's strong convexity that the steps count on. All of it is slower on images.
_CONVEXITY = 0.5

# Kₖx errs by this many roundings of x, at most.
_ROUNDINGS = 4


class Denoising(Pytree):
    """``terms`` holds g and h. ``weight`` and ``center`` are shaped like x, or scalars."""

    terms: Problem
    weight: Tree
    center: Tree

    def over_weight(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.divide, x, self.weight)

    def square(self, x: Tree) -> Array:
        """‖x‖² in the metric of the weights."""
        return tree.dot(x, jax.tree.map(jnp.multiply, x, self.weight))

    def prox_of_h(self, x: Tree, step: Array | float) -> Tree:
        if self.terms.h is None:
            return x
        steps = self.over_weight(jax.tree.map(lambda leaf: jnp.full_like(leaf, step), x))
        return self.terms.h.metric_prox(x, steps)

    def value_of_h(self, x: Tree) -> Array:
        return tree.cast(0, x) if self.terms.h is None else self.terms.h.value_at_prox(x)

    def norms(self, like: Tree) -> tuple[Array, ...]:
        """For each term of g, a bound on ‖K‖² in that metric."""
        roots = jax.tree.map(jnp.sqrt, self.weight)

        def norm(K: maps.Operator) -> Array:
            square = maps.squared_norm(lambda x: K(jax.tree.map(jnp.divide, x, roots)), like)
            return jnp.where(square > 0, square, 1)

        return tuple(norm(unwrap(term)[1]) for term in self.terms.g)


class Iterate(NamedTuple):
    x: Tree
    u: tuple[Tree, ...]
    ahead: Tree  # x with momentum
    step: Array
    norms: tuple[Array, ...]


class Accelerated(Method):
    def start(self, problem: Denoising, x0: Tree, earlier: tuple[Tree, Tree, Array]) -> Iterate:
        """From the centre; or from an ``earlier`` x and u, if there are any with a smaller gap."""
        (x, u, is_warm), norms = earlier, problem.norms(x0)
        cold = problem.prox_of_h(problem.center, 1.0), tree.zeros_like(u)

        def better() -> tuple[Tree, Tree]:
            warm = problem.prox_of_h(x, 0.0), u
            gaps = [duality_gap(problem, *point, norms).gap for point in (warm, cold)]
            return tree.where(gaps[0] < gaps[1], warm, cold)

        x, u = lanes.when(is_warm, better, cold)
        return Iterate(x, u, x, jnp.full_like(norms[0], _FIRST_STEP), norms)

    def step(self, problem: Denoising, state: Iterate) -> Iterate:
        x, tau = state.x, state.step
        betas = [tau * len(state.norms) * norm for norm in state.norms]
        u = _subgradients(problem, problem.terms.images(state.ahead), state.u, betas)[0]
        force = tree.add(
            tree.sub(x, problem.center), problem.over_weight(problem.terms.pull_back(u, x))
        )
        new = problem.prox_of_h(tree.add(x, force, -tau / (1 + tau)), tau / (1 + tau))
        theta = jax.lax.rsqrt(1 + 2 * _CONVEXITY * tau)
        return Iterate(new, u, tree.add(new, tree.sub(new, x), theta), theta * tau, state.norms)


def _subgradients(
    problem: Denoising, images: Tree, u: Tree, betas: Sequence[Array]
) -> tuple[Tree, Tree, Array]:
    """A dual step from u: exact subgradients, the points at which they are so, and g there."""
    outer = problem.terms.outer
    shifted = [tree.add(z, part, beta) for z, part, beta in zip(images, u, betas, strict=True)]
    points = tuple(term.prox(z, beta) for term, z, beta in zip(outer, shifted, betas, strict=True))
    u = tuple(map(_over, tree.sub(tuple(shifted), points), betas))
    values = [term.value_at_prox(p) for term, p in zip(outer, points, strict=True)]
    return u, points, jnp.sum(jnp.stack(values))


def _over(x: Tree, beta: Array) -> Tree:
    """A true division, which XLA computes once, and not again for each of its uses in Kᵀu."""
    return jax.tree.map(lambda leaf: leaf / beta.astype(leaf.dtype), x)


class Gap(NamedTuple):
    value: Array
    gap: Array
    error: Array  # relative
    is_rounding: Array  # whether rounding x alone could leave such a gap


def duality_gap(problem: Denoising, x: Tree, u: tuple[Tree, ...], norms: tuple[Array, ...]) -> Gap:
    """At an x in the domain of h. A prox gives the conjugate of g, so no term needs a formula."""
    terms, eps, images = problem.terms, rounding.eps(x), problem.terms.images(x)
    u, points, at_points = _subgradients(problem, images, u, norms)
    force = terms.pull_back(u, x)
    best = problem.prox_of_h(tree.sub(problem.center, problem.over_weight(force)), 1.0)
    away, misses = tree.sub(x, problem.center), tree.sub(images, points)

    def lagrangian(x: Tree) -> Array:
        shifted = tree.add(tree.sub(x, problem.center), problem.over_weight(force))
        return problem.square(shifted) / 2

    f, h = problem.square(away) / 2, problem.value_of_h(x)
    g = jnp.sum(jnp.stack([term(z) for term, z in zip(terms.outer, images, strict=True)]))
    gap = g - at_points - tree.dot(u, misses)
    gap += lagrangian(x) - lagrangian(best) + h - problem.value_of_h(best)

    # Rounding x moves each Kₖx by about blur·‖Kₖ‖. Over many entries, its effects mostly cancel.
    blur = eps * jnp.sqrt(problem.square(x))
    pulls = [jnp.sqrt(norm) * tree.norm(part) for norm, part in zip(norms, u, strict=True)]
    worst = _ROUNDINGS * blur * jnp.sum(jnp.stack(pulls))
    entries, size = sum(leaf.size for leaf in jax.tree.leaves(x)), f + abs(g) + abs(h)
    room = rounding.cancellation(x) * (size + lagrangian(x)) + worst / entries**0.5 + blur**2
    gap = jnp.maximum(gap, 0) + room
    missed = sum(tree.dot(miss, miss) / norm for miss, norm in zip(misses, norms, strict=True))
    # The optimum is zero if x is the centre, and each Kₖx a zero of its term, but for rounding.
    vanished = (f + missed <= blur**2) & (at_points == 0) & (h == 0)
    return Gap(f + g + h, gap, jnp.where(vanished, 0, gap / size), gap <= worst + 2 * room)
