"""The step kernel: a proximal gradient step on f + (g smoothed) + h, in two halves.

Orabona, Argyriou and Srebro, "PRISMA: PRoximal Iterative SMoothing Algorithm", Algorithm 1:

    d  = (w − prox_g(w, β)) / β,   w = K·y + β·centre
    x⁺ = prox_h(y − (∇f(y) + Kᵀd) / L, 1/L)

The paper has K = I and centre = 0. The methods differ in how they choose y, β and the centre.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.methods.exact_step import Eigenbasis
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.terms.composed import Composed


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


def primal_dual(
    problem: Problem,
    state: State,
    x: Tree,
    u: tuple[Tree, ...],
    gradient: Tree,
    of_envelope: Array,
    theta: Array | float = 1.0,
    metric: Eigenbasis | None = None,
) -> State:
    """The step of Condat (2013) and Vũ (2013) from x and u, with L = θ·L_f + ``of_envelope``.

    That is ‖K‖²/β; or with a ``metric``, the eigenvalues of KᵀK/β, which makes the step ADMM's.
    """
    L = theta * state.smoothness + of_envelope
    if metric is None:
        state = descend(problem, state._replace(u=u), x, gradient, L)
    else:
        slope = tree.add(gradient, problem.pull_back(u, x))
        state = state._replace(x=tree.sub(x, metric.solve(slope, L)))
    betas = [state.beta * norm for norm in state.norms]
    return smooth(problem, state, tree.add(state.x, tree.sub(state.x, x)), u, betas)


def weighted(state: State, u: tuple[Tree, ...]) -> tuple[Tree, ...]:
    """Each term's part of a dual point times ‖Kᵢ‖, so that all have the units of ∇f."""
    return tuple(map(tree.scale, map(jnp.sqrt, state.norms), u))


def gram(problem: Problem, state: State) -> Callable[[Tree], Tree]:
    """The product with Σ KᵢᵀKᵢ/‖Kᵢ‖²."""
    shares = [1 / norm for norm in state.norms]
    return lambda x: problem.pull_back(tuple(map(tree.scale, shares, problem.images(x))), x)


def coupling(problem: Problem, state: State) -> Array:
    """A bound on its norm: far below the number of terms, if they touch different parts of x."""
    count = len(problem.g) * jnp.ones_like(state.beta)
    if len(problem.g) > 1 and any(isinstance(term, Composed) for term in problem.g):
        return jnp.clip(maps.gram_bound(gram(problem, state), state.x), 1, count)
    return count


def next_theta(theta: Array, growth: Array | float = 1.0) -> Array:
    """θ_{k+1}, given θ_k and L_{k+1}/L_k. The momentum is θ_{k+1}·(1/θ_k − 1)."""
    return 2 / (1 + jnp.sqrt(1 + 4 * growth / theta**2))
