"""A true duality gap for a black-box f.

A convex f lies above its tangent at x. So for any y in the domain of g*, with r = ∇f(x) + Kᵀy,

    F(x) − F* ≤ [g(Kx) + g*(y) − ⟨y, Kx⟩] + [h(x) + h*(−r) + ⟨r, x⟩].

The two terms in brackets are Fenchel–Young gaps. A prox gives y and g*(y), so g needs no formula,
and f needs no conjugate. The bound is finite when h* is: for a bounded set, or a strongly convex h.
An f that is known to be strongly convex lends h its curvature, and then any h will do.
"""

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.probes import scattered
from prisma_jax.methods import kernel
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.termination.residuals import Conditions, subgradient
from prisma_jax.terms.base import Term, UnknownConjugate


def may_have_gap(problem: Problem, like: Tree) -> bool:
    """Whether h* can be finite everywhere. It goes by structure, so a traced h answers alike."""
    if problem.h is None or problem.h.is_homogeneous:
        return False
    try:
        jax.eval_shape(lambda h, y: h.conjugate(y), problem.h, like)
    except (UnknownConjugate, NotImplementedError):
        return False
    return True


def least_gap(
    problem: Problem, state: State, found: Conditions, weights: Tree
) -> tuple[Array, Array, Array]:
    """The least true gap; that relative to the objective; and whether it is only rounding.

    ``weights`` is the Hessian of f, if that is known to be diagonal.
    """
    x, count, bound = state.x, len(problem.g), jnp.full_like(found.value, jnp.inf)
    is_rounding, is_solved = jnp.asarray(False), jnp.asarray(problem.is_feasibility)
    if weights is not None:
        bound, is_rounding, is_solved = strongly_convex_gap(problem, state, found, weights)
    if may_have_gap(problem, x):
        exact = list(zip(found.y, found.z, strict=True))[:count]
        bound = jnp.minimum(bound, gap_at(problem, x, found.smooth, found.gradient, exact))
    # A constant in f must not make it look small. A squared distance has none.
    relative = bound / jnp.minimum(abs(found.value), found.work if weights is None else jnp.inf)
    relative = jnp.where(is_solved, 0, jnp.where(relative < jnp.inf, relative, jnp.inf))
    return bound, relative, is_rounding


def duality_gap(problem: Problem, x: Tree, u: tuple[Tree, ...]) -> Array:
    """A bound on F(x) − F* for an x in the domain of h, from any guess u at g's multipliers.

    It is inf where h* is not finite everywhere, or a term of g that is no constraint is infinite.
    """
    if not may_have_gap(problem, x):
        return tree.cast(jnp.inf, x)
    pairs = []
    for term, image, guess in zip(problem.outer, problem.images(x), u, strict=True):
        balanced = tree.positive_or(tree.ratio(tree.norm(image), tree.norm(guess)), 1)
        step = tree.cast(balanced / rounding.visible(x) ** 0.5, x)  # so long that u hardly moves
        pairs.append(subgradient(term, image, guess, step))
    return gap_at(problem, x, *problem.value_and_gradient(x), pairs)


def gap_at(problem: Problem, x: Tree, value: Array, gradient: Tree, pairs: list[Tree]) -> Array:
    """The same bound, with its rounding in it, if ``may_have_gap`` holds.

    f has this ``value`` and ``gradient``, and each term of g a pair: an exact subgradient y at z.
    """
    h, adjoint = problem.h, problem.pull_back(tuple(y for y, _ in pairs), x)
    r = tree.add(gradient, adjoint)
    conjugate, inside = h.conjugate(tree.scale(-1, r))
    parts = [h.value_at_prox(x), conjugate, tree.dot(r, x)]
    size = abs(value) + tree.absolute_dot(gradient, x) + tree.absolute_dot(adjoint, x)
    for term, image, (y, z) in zip(problem.outer, problem.images(x), pairs, strict=True):
        parts.append(-tree.dot(y, tree.sub(image, z)))
        if not term.is_indicator:
            parts += [term(image), -term.value_at_prox(z)]
        size += tree.absolute_dot(y, z)
    stacked = jnp.stack([tree.cast(part, x) for part in parts])
    error = rounding.accumulation(x) * (size + jnp.sum(abs(stacked)))
    bound = jnp.maximum(jnp.sum(stacked), 0) + error
    return jnp.where(inside & _is_cofinite(h, x) & (bound >= 0), bound, jnp.inf)


def strongly_convex_gap(
    problem: Problem, state: State, found: Conditions, weights: Tree
) -> tuple[Array, Array, Array]:
    """The bound for an f whose Hessian is diag(``weights``), and whether it is only rounding.

    It is summed from differences, so an offset in x costs it no digits. A weight of zero gives inf.
    Last comes whether x minimises every part: an optimum of zero has no relative error.
    """
    x, h, ys = state.x, problem.h, found.y[: len(problem.g)]
    steps = jax.tree.map(lambda w, leaf: jnp.full(leaf.shape, 1 / w), weights, x)
    r = found.r if h is None else tree.sub(found.r, found.y[-1])
    move, second = tree.times(steps, r), 0 * found.value
    if h is not None:
        best = h.metric_prox(tree.sub(x, move), steps)
        move, second = tree.sub(x, best), h.value_at_prox(x) - h.value_at_prox(best)
    second += tree.dot(move, tree.add(r, tree.times(weights, move), -0.5))

    # Rounding x moves each Kx by about eps·‖K‖·‖x‖. Over many entries, its effects mostly cancel.
    eps, terms = rounding.eps(x), found.value - found.smooth
    floor = rounding.accumulation(x) * tree.norm(x) * tree.norm(kernel.weighted(state, ys))
    least = eps**2 * tree.dot(x, tree.times(weights, x))
    error = rounding.cancellation(x) * (found.smooth + abs(terms)) + least
    error += floor / tree.size(x) ** 0.5
    bound = found.fenchel_young + jnp.maximum(second, 0) + error
    is_convex = jnp.stack([jnp.all(w > 0) for w in jax.tree.leaves(weights)]).all()

    bound = jnp.where(is_convex & (bound < jnp.inf), bound, jnp.inf)
    is_solved = (found.smooth <= least) & _at_minima(problem, state, found)
    return bound, bound <= floor + 2 * error, is_solved


def _at_minima(problem: Problem, state: State, found: Conditions) -> Array:
    """Whether x minimises each term by itself but for rounding, by a prox with a long step."""
    x, within = state.x, jnp.asarray(True)
    parts = list(zip(problem.outer, problem.images(x), state.norms, strict=True))
    for term, image, norm in parts + [(problem.h, x, 1.0)] * (problem.h is not None):
        square = norm * tree.dot(x, x)
        move = tree.sub(image, term.prox(image, tree.positive_or(square / abs(found.value), 1)))
        within &= tree.dot(move, move) <= rounding.eps(x) ** 2 * square
    return within


def _is_cofinite(h: Term, like: Tree) -> Array:
    """Whether h* is finite far out on both sides of every entry.

    At the edge of its domain a conjugate allows for rounding, relative to the largest entry. A
    slope within that can be followed without end, so it proves nothing.
    """
    far = rounding.limits(like).max ** 0.4
    probe = jax.tree.map(lambda noise: far * (2 + noise), scattered(like))
    return h.conjugate(probe)[1] & h.conjugate(tree.scale(-1, probe))[1]
