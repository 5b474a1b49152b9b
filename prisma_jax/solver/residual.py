"""A cheap sign that a first-order solve is over. It only says when to ask for a verdict.

At a solution ∇f(x) + Kᵀu + v = 0 and Kx = z, where v ∈ ∂h(x) and u ∈ ∂g(z). Proxes give exact
subgradients. Each equation's residual is measured against the size of its own terms, over whole
vectors, so a large entry can hide a small one: ``verdict.py`` has the test that counts.
"""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.methods import kernel
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State


def _floor_share(like: Array) -> float:
    """The terms of an equation can all vanish at the solution, as ∇f does when nothing is active.

    Its residual is then measured against this share of their natural size. Times the default
    tolerance, it stays above rounding.
    """
    return 1e-3 if jnp.finfo(like.dtype).bits == 64 else 5e-2


def relative_residual(problem: Problem, state: State, keeps_v: bool) -> Array:
    """The larger of the relative primal and dual residuals, after a step."""
    x, roots = state.x, [jnp.sqrt(norm) for norm in state.norms]
    value, gradient = problem.value_and_gradient(x)
    length, force = tree.norm(x), tree.norm(tuple(map(tree.scale, roots, state.u)))
    # Any β gives a valid test. ‖x‖/‖u‖ weighs its two halves alike, as a vanishing β_k does not.
    most = state.beta * tree.cast(state.steps + 1, value)
    test_beta = jnp.clip(tree.ratio(length, force), state.beta, most)
    betas = [test_beta * norm for norm in state.norms]
    u = kernel.smooth(problem, state, x, state.u, betas).u
    pull = problem.pull_back(u, x)
    share, reference = _floor_share(value), jnp.maximum(state.reference, abs(value))

    def floor(stiffness: Array, partner: Array) -> Array:
        """The natural size of a slope, given a length, or of a length, given a slope.

        The step size suggests one. It may be far off, so the objective's size caps it.
        """
        cap = jnp.where(reference > 0, tree.ratio(reference, partner, jnp.inf), jnp.inf)
        rounding = jnp.finfo(value.dtype).eps * jnp.sqrt(reference) * jnp.sqrt(stiffness)
        return share * jnp.minimum(stiffness * partner, cap) + rounding

    L = state.smoothness + (1 / state.beta if problem.g else 0)
    if not keeps_v:
        step = tree.positive_or(L, 1 / state.beta)
        state = kernel.descend(problem, state._replace(u=u), x, gradient, step)._replace(u=state.u)
    sizes = [*map(tree.norm, (gradient, pull, state.v)), share * force, floor(L, length)]
    worst = tree.ratio(tree.norm(tree.add(tree.add(gradient, pull), state.v)), _largest(sizes))

    least = jnp.maximum(share * length, floor(state.beta, force))
    for image, new, old, beta, root in zip(
        problem.images(x), u, state.u, betas, roots, strict=True
    ):
        miss = beta * tree.norm(tree.sub(new, old))  # ‖Kx − z‖
        size = _largest([tree.norm(image), miss, root * least])
        worst = jnp.maximum(worst, tree.ratio(miss, size))
    return worst


def _largest(sizes: list[Array]) -> Array:
    """NaN if a size has overflowed, so that no residual looks small beside it."""
    size = jnp.stack(sizes).max()
    return jnp.where(jnp.isinf(size), jnp.nan, size)
