"""The matrix of a semidefinite operator, and its Cholesky factorisation as a preconditioner."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core import rounding, tree
from prisma_jax.core.lanes import in_turn

# Columns are formed together while the widest array that this takes stays within 160 MB.
_MOST_ENTRIES = 2 * 10**7

# The diagonal is raised by this many times √n roundings, so that the factor exists; and by the
# second factor more, each time that it does not.
_RAISE, _RAISE_AGAIN = 4.0, 100.0


def matrix_of(matvec: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a symmetric operator on vectors like this one."""
    size, equations = like.size, jax.make_jaxpr(matvec)(like).eqns
    widest = max((var.aval.size for eqn in equations for var in eqn.outvars), default=1)  # type: ignore[attr-defined]
    batches = min(size, math.ceil(size * widest / _MOST_ENTRIES))
    units = jnp.eye(batches * math.ceil(size / batches), size, dtype=like.dtype)
    if batches == 1:
        return jax.vmap(matvec)(units)
    return lax.map(jax.vmap(matvec), units.reshape(batches, -1, size)).reshape(-1, size)[:size]


def cholesky_solver(matrix: Array, shift: Array) -> Callable[[Array], Array]:
    """Solves with a definite matrix that is within rounding of matrix + diag(shift)."""
    return functools.partial(substitute, factorise(matrix, shift))


def factorise(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """Units that balance that matrix, and its factor in those units."""
    size = len(matrix)
    units = lax.rsqrt(tree.positive_or(abs(jnp.diagonal(matrix)) + shift, 1))
    balanced = units[:, None] * matrix * units[None, :]

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = balanced + jnp.diag(shift * units**2 + carry[1])
        factor = in_turn(lambda A: lax.linalg.cholesky(A, symmetrize_input=False), raised)
        return factor, _RAISE_AGAIN * carry[1]

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~(carry[0][-1, -1] > 0) & (carry[1] < _RAISE_AGAIN * size)

    first = tree.cast(_RAISE * size**0.5 * rounding.eps(matrix), matrix)
    factor, _ = lax.while_loop(failed, attempt, (jnp.zeros_like(matrix), first))
    return units, factor


def substitute(factors: tuple[Array, Array], b: Array) -> Array:
    """Solve with the result of ``factorise``."""
    units, factor = factors
    return units * cho_solve((factor, True), units * b, check_finite=False)
