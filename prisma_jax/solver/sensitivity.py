"""How the solution of a ``Problem`` moves with the problem's numbers.

A fixed point of the recentred step is a saddle point of the augmented Lagrangian

    f(x) + Σ [envelope of gᵢ at Kᵢx + βᵢuᵢ] − βᵢ‖uᵢ‖²/2 + [envelope of h at x + t·v] − t‖v‖²/2,

for any step sizes. That function is differentiable even where the terms are indicators, and its
Hessian is symmetric, which lets MINRES solve for the derivative.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.linalg.krylov import Operator
from prisma_jax.methods.problem import Problem, unwrap
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import LinearSolver, optimal_value, stationary_point
from prisma_jax.terms.base import Term


class Saddle(NamedTuple):
    """A solution whose fields carry derivatives."""

    x: Tree
    u: tuple[Tree, ...]
    v: Tree
    value: Array


class _Scaled(NamedTuple):
    """A problem, with the scales that put x and every multiplier in the same units."""

    problem: Problem
    step: Array  # t; and βᵢ = t·‖Kᵢ‖²
    roots: tuple[Array, ...]  # ‖Kᵢ‖, and 1 for h


def differentiate(problem: Problem, state: State, value: Array, trusted: Array) -> Saddle:
    """Attach the derivatives of the exact solution to ``state`` and its objective ``value``.

    ``problem`` carries the tangents, and is split as the method's ``arrange`` splits it.
    """
    state, value = lax.stop_gradient((state, value))
    has_h = problem.h is not None
    duals = state.u + (state.v,) * has_h
    roots = tuple(map(jnp.sqrt, state.norms)) + (jnp.ones_like(value),) * has_h
    # A method may end with a tiny β, at which a prox cannot tell its active set from the error.
    force = tree.norm(tuple(map(tree.scale, roots, duals)))
    stiffness = jnp.minimum(1 / state.beta, tree.ratio(force, tree.norm(state.x), jnp.inf))
    L = state.smoothness + (stiffness if problem.g else 0)
    step = tree.ratio(jnp.ones_like(L), L, state.beta)

    scaled = _Scaled(problem, step, roots)
    point = state.x, tuple(tree.scale(step * root, u) for root, u in zip(roots, duals, strict=True))
    reduce = _on_active_set if has_h and not problem.g else None
    x, shifts = point = stationary_point(_gradient, scaled, point, trusted, reduce=reduce)
    duals = tuple(tree.scale(1 / (step * root), s) for root, s in zip(roots, shifts, strict=True))
    return Saddle(
        x=x,
        u=duals[: len(state.u)],
        v=duals[-1] if has_h else state.v,
        value=optimal_value(_lagrangian, scaled, point, value, trusted),
    )


def _envelopes(
    scaled: _Scaled, point: Tree
) -> Iterator[tuple[Term, Callable[[Tree], Tree], Array, Tree, Tree]]:
    """For each non-smooth term: the term, its map, ‖K‖, the envelope's argument and its prox."""
    (problem, step, roots), (x, shifts) = scaled, point
    terms = problem.g + (() if problem.h is None else (problem.h,))
    for (term, K), root, shift in zip(map(unwrap, terms), roots, shifts, strict=True):
        w = tree.add(K(x), shift, root)
        yield term, K, root, w, term.prox(w, step * root**2)


def _lagrangian(scaled: _Scaled, point: Tree) -> Array:
    """Without −β‖u‖²/2 and −t‖v‖²/2, which hold none of the problem's numbers."""
    total = scaled.problem.smooth_value(point[0])
    for term, _, root, w, z in _envelopes(scaled, point):
        away = tree.sub(w, z)
        total += term.value_at_prox(z) + tree.dot(away, away) / (2 * scaled.step * root**2)
    return total


def _gradient(scaled: _Scaled, point: Tree) -> Tree:
    """t times the Lagrangian's gradient, written out so that no prox is differentiated for it."""
    x, shifts = point
    along_x = tree.scale(scaled.step, scaled.problem.value_and_gradient(x)[1])
    along_shifts = []
    for (_, K, root, w, z), shift in zip(_envelopes(scaled, point), shifts, strict=True):
        away = tree.scale(1 / root, tree.sub(w, z))
        along_x = tree.add(along_x, maps.adjoint(K, x)(away), 1 / root)
        along_shifts.append(tree.sub(away, shift))
    return along_x, tuple(along_shifts)


def _on_active_set(minres: LinearSolver, hessian: Operator, b: Tree) -> Tree:
    """Solve the system of f + h through a semidefinite one, in a fraction of the steps.

    Let P be the Jacobian of the prox, H be t times that of ∇f, and a move the prox's argument.
    Then x moves by P·a + b₂, where (H·P + I − P)·a = b₁ − H·b₂. Times P, that matrix is symmetric;
    and on the directions that P then loses, it is the identity.
    """
    first, (second,) = b

    def P(a: Tree) -> Tree:
        return tree.scale(-1, hessian((tree.zeros_like(a), (a,)))[1][0])

    def H(x: Tree) -> Tree:
        return hessian((x, (tree.scale(-1, x),)))[0]

    def system(a: Tree) -> Tree:
        kept = P(a)
        return tree.add(H(kept), tree.sub(a, kept))

    target = tree.sub(first, H(second))
    a = minres(lambda a: P(system(a)), P(target))
    a = tree.add(a, tree.sub(target, system(a)))
    x = tree.add(P(a), second)
    return x, (tree.sub(a, x),)
