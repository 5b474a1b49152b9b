"""The objective, and a lower bound on its minimum.

The dual problem is to maximise ⟨Y, M⟩ over ‖Y‖₂ ≤ 1 and |Yᵢⱼ| ≤ λ, with Y zero where M is missing.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.robust_pca.problem import RobustPCAProblem
from prisma_jax.core import tree
from prisma_jax.core.rounding import eigh_tolerance, eps
from prisma_jax.linalg.spectral_routines import eigenvalues
from prisma_jax.solver.loop import Check
from prisma_jax.solver.status import RUNNING, Status


def allowance(shape: tuple[int, ...], dtype: Any, undone: Any = 0.0) -> Any:
    """The relative error allowed for in the two bounds.

    A Gram matrix sums along the long side, and errs most when the terms are equal; matrix products
    sum in blocks, so that error levels off. Rounding W adds a little to every singular value.
    What ``eigh`` leaves ``undone`` enters each bound through a Gram matrix of the short side.
    """
    along, across = min(2 * max(shape) ** 0.5, 256 + max(shape) / 10_000), 6 * min(shape) ** 0.5
    return eps(dtype) * (16 + along + across) + 2 * min(shape) ** 0.5 * undone


def certify(
    problem: RobustPCAProblem, x: Array, v: Array, nuclear: tuple[Array, Array], tol: Array
) -> Check:
    """The gap at ``x``, from a guess ``v`` at the dual point, and ‖x‖tr with its error."""
    norm, norm_error = nuclear
    value = norm + problem.lam * jnp.sum(jnp.abs(problem.sparse(x)))

    # v is a subgradient of the nuclear norm, so it fails only the entrywise constraints. Scaling
    # it to meet them would charge every entry for the worst one. Clipping charges only those at
    # fault, and hardly raises the spectral norm.
    Y = problem.clip(v)
    squares = Y @ Y.T
    spectral = jnp.sqrt(jnp.maximum(eigenvalues(squares)[-1], 1))
    lower = jnp.maximum(tree.dot(Y, problem.M) / spectral, 0)

    excess = jnp.maximum(1 - tree.ratio(lower, value, 1.0), 0) + tree.ratio(norm_error, value)
    floor = allowance(x.shape, x.dtype, eigh_tolerance(x))
    error = excess + jnp.where(value > 0, floor, 0)
    status = jnp.where((tol <= floor) & (excess <= floor), jnp.int32(int(Status.STALLED)), RUNNING)
    residual = tree.ratio(tree.norm(v - Y), jnp.maximum(jnp.sqrt(jnp.trace(squares)), 1))
    return Check(None, value, error * value, residual, error, status)
