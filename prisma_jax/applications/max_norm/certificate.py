"""Bounds on the max norm from both sides."""

import jax.numpy as jnp

from prisma_jax.applications.max_norm.problem import MaxNormProblem
from prisma_jax.core import rounding, tree
from prisma_jax.linalg.spectral_routines import singular_values
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check


def certify(problem: MaxNormProblem, state: State) -> Check:
    """The figures at a state whose x is positive semidefinite."""
    W, unit = problem
    m, diagonal = len(W), jnp.maximum(jnp.diagonal(state.x), 0)
    # The iterate is positive semidefinite, which bounds the norm of its own corner. The rest of W
    # has a factorisation with the identity on either side.
    rest = W - state.x[:m, m:]
    lengths = [jnp.sqrt(jnp.max(jnp.sum(rest**2, axis=axis))) for axis in (0, 1)]
    upper = jnp.sqrt(jnp.max(diagonal[:m]) * jnp.max(diagonal[m:])) + jnp.minimum(*lengths)

    # ‖W‖max is the largest ‖Diag(p)·W·Diag(q)‖tr over the unit vectors p and q.
    weights = jnp.maximum(jnp.diagonal(state.u[0]), 0)
    p, q = (jnp.sqrt(tree.ratio(part, jnp.sum(part))) for part in (weights[:m], weights[m:]))
    lower = jnp.sum(singular_values(p[:, None] * W * q[None, :]))
    lower = jnp.maximum(lower, jnp.max(jnp.abs(W)))

    # An inexact eigh leaves x semidefinite, as a product of factors; only the trace norm suffers.
    share = (4 + len(diagonal) ** 0.5) * rounding.accumulation(W)
    share += min(W.shape) ** 0.5 * rounding.eigh_tolerance(W)
    gap = jnp.maximum(upper - lower, 0) + share * upper
    upper, gap = tree.where(lower == 0, (0, 0), (upper, gap))  # W = 0, whatever the warm start
    residual = tree.ratio(tree.norm(rest), tree.norm(W))
    return Check(None, unit * upper, unit * gap, residual, tree.ratio(gap, lower))
