"""The step kernel: a proximal gradient step on f + (g smoothed) + h, in two halves.

Orabona, Argyriou and Srebro, "PRISMA: PRoximal Iterative SMoothing Algorithm", Algorithm 1:

    d  = (w − prox_g(w, β)) / β,   w = K·y + β·centre
    x⁺ = prox_h(y − (∇f(y) + Kᵀd) / L, 1/L)

The paper has K = I and centre = 0. The methods differ in how they choose y, β and the centre.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State


def smooth(
    problem: Problem, state: State, y: Tree, centres: Sequence[Tree], betas: Sequence[Array]
) -> State:
    """Set ``u`` to d: the gradient at K·y of each Moreau envelope, taken around its centre."""
    slopes, caches = [], []
    for term, image, centre, beta, cache in zip(
        problem.outer, problem.images(y), centres, betas, state.caches[0], strict=True
    ):
        w = tree.add(image, centre, beta)
        z, cache = term.cached_prox(w, beta, cache)
        slopes.append(tree.scale(1 / beta, tree.sub(w, z)))
        caches.append(cache)
    return state._replace(u=tuple(slopes), caches=(tuple(caches), state.caches[1]))


def descend(problem: Problem, state: State, y: Tree, gradient: Tree, L: Array) -> State:
    """Set ``x`` to x⁺, given ∇f and with ``state.u`` for d; and ``v`` to h's subgradient there."""
    w = tree.add(y, tree.add(gradient, problem.pull_back(state.u, y)), -1 / L)
    if problem.h is None:
        return state._replace(x=w)
    x, cache = problem.h.cached_prox(w, 1 / L, state.caches[1])
    return state._replace(x=x, v=tree.scale(L, tree.sub(w, x)), caches=(state.caches[0], cache))


def next_theta(theta: Array, growth: Array | float = 1.0) -> Array:
    """θ_{k+1}, given θ_k and L_{k+1}/L_k. The momentum is θ_{k+1}·(1/θ_k − 1)."""
    return 2 / (1 + jnp.sqrt(1 + 4 * growth / theta**2))
