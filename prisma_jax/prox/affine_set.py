"""Projection onto the solutions of Ax = b."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import inputs
from prisma_jax.core.rounding import is_cancelled, slack, spectrum_error
from prisma_jax.core.tree import Tree, precise, ratio, reciprocal
from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.spectral_rules import adjoint, valued
from prisma_jax.prox.arguments import as_array, cast


class Factors(NamedTuple):
    """Constants with ``mixer @ A = rows``, which are orthonormal, or zero past the rank of A."""

    mixer: Array
    rows: Array


@jax.jit
@precise
def factorise(A: Array) -> Factors:
    """Orthonormalise the rows of A. Each is scaled first, so that its units do not matter."""
    A = lax.stop_gradient(A)
    scale = jnp.max(jnp.abs(A), axis=1, keepdims=True)
    scale = reciprocal(scale).astype(A.dtype)
    left, values, rows = routines.svd(scale * A)
    kept = (values > spectrum_error(values, A.shape))[:, None]
    inverse = ratio(kept.astype(values.dtype), values[:, None]).astype(A.dtype)
    return Factors(inverse * adjoint(scale * left), jnp.where(kept, rows, 0))


@jax.jit
@precise
def satisfies(x: Array, A: Array, b: Array, tolerance: float) -> Array:
    """Whether each row of Ax = b holds, relative to the size of that row and of x."""
    rows = jnp.linalg.norm(A, axis=1).reshape((-1,) + (1,) * (b.ndim - 1))
    sizes = rows * jnp.linalg.norm(x, axis=0, keepdims=True)
    return jnp.all(jnp.abs(A @ x - b) <= tolerance * sizes)


@jax.jit
@precise
def is_consistent(A: Array, b: Array, factors: Factors) -> Array:
    """Whether Ax = b has a solution, but for rounding."""
    return satisfies(adjoint(factors.rows) @ (factors.mixer @ b), A, b, slack(A))


@jax.jit
@precise
def project(x: Array, A: Array, b: Array, factors: Factors) -> Array:
    """The nearest solution to x, by two products. Derivatives in A hold its rank fixed."""
    factors = lax.stop_gradient(factors)
    rows = valued(factors.rows, factors.mixer @ A)

    def solve(_: object, y: Array) -> Array:  # rows·rowsᴴ is the identity until A is perturbed
        return y

    excess = rows @ x - factors.mixer @ b
    weights = lax.custom_linear_solve(lambda y: rows @ (adjoint(rows) @ y), excess, solve, solve)
    return x - adjoint(adjoint(weights) @ rows)


@jax.jit
@precise
def project_from_afar(x: Array, A: Array, b: Array, factors: Factors) -> Array:
    """``project``, leaving a residual that is small beside the answer however large x is."""
    free = project(x, A, jnp.zeros_like(b), factors)
    lost = is_cancelled(free, x)
    return valued(project(jnp.where(lost, 0, free), A, b, factors), project(x, A, b, factors))


def read_system(A: Any, b: Any) -> tuple[Any, Any]:
    """A and b as arrays of one type, with matching shapes."""
    A = inputs.as_matrix(A, "A", complex_ok=True, no_rows_ok=True)
    b = inputs.as_inexact(b, "b", complex_ok=True)
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise ValueError(f"b has shape {b.shape}, but A has {A.shape[0]} rows")
    dtype = inputs.common_dtype(A, b)
    return A.astype(dtype), b.astype(dtype)


def is_real_for(x: Tree, A: Any) -> bool:
    """Whether A is complex and x is known to be real."""
    kinds = {jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)}
    if jnp.iscomplexobj(A) and len(kinds) > 1:
        raise TypeError("a complex matrix needs the leaves of x to be all real or all complex")
    return jnp.iscomplexobj(A) and kinds == {False}


def equivalent_system(x: Tree, A: Any, b: Any) -> tuple[Any, Any]:
    """Rows with the same residual: real ones for a real x, and 0 = 0 in place of none."""
    stack = inputs.namespace(A, b).concatenate
    if is_real_for(x, A):
        A, b = stack([A.real, A.imag]), stack([b.real, b.imag])
    if len(A) == 0:
        A, b = np.zeros((1, *A.shape[1:]), A.dtype), np.zeros((1, *b.shape[1:]), b.dtype)
    return A, b


def fit_system(x: Array, A: Any, b: Any, factors: Any) -> tuple[Array, Array, Array, Factors]:
    """x in the shape that A multiplies, and the system in the type of x."""
    shape = A.shape[1:] + b.shape[1:]
    if x.shape != shape and not (b.ndim == 1 and x.size == shape[0]):
        raise ValueError(f"x has shape {x.shape}, but A and b need {shape}")
    A, b, factors = jax.tree.map(lambda v: cast(v, x, "A or b").astype(x.dtype), (A, b, factors))
    return x.reshape(shape), A, b, factors


def affine(x: Any, A: Any, b: Any) -> Array:
    """Project onto {p : Ap = b}. Each call factorises A; ``terms.Affine.factorised`` does so once.

    Args:
        x: A vector, or a matrix whose columns are projected.
        A: A matrix, whose rows may be dependent.
        b: A vector, or a matrix with a column for each of x.

    Returns:
        The nearest solution; under tracing, ``inf`` if there is none.
    """
    x = as_array(x, "x")
    A, b = equivalent_system(x, *read_system(A, b))
    factors = factorise(A)
    solvable = inputs.require(is_consistent(A, b, factors), "Ap = b has no solution")
    p = project_from_afar(*fit_system(x, A, b, factors)).reshape(x.shape)
    return jnp.where(solvable, p, jnp.inf)
