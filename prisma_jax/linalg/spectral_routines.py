"""The dense decompositions, as constants, and safe to call under ``vmap``."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core.lanes import in_turn
from prisma_jax.core.tree import ratio
from prisma_jax.linalg.dense import cholesky
from prisma_jax.linalg.spectral_rules import adjoint, hermitian


@jax.jit
def eigh(x: Array) -> tuple[Array, Array]:
    """The eigenvectors and ascending eigenvalues of x, which must be Hermitian but for rounding."""
    # LAPACK reads by columns, so the adjoint, which is the same matrix, needs no copy.
    by_columns = adjoint(lax.stop_gradient(x))
    return in_turn(lambda x: tuple(lax.linalg.eigh(x, symmetrize_input=False)), by_columns)


@jax.jit
def eigenvalues(x: Array) -> Array:
    """The ascending eigenvalues of the Hermitian part of x."""
    return eigh(hermitian(x))[1]


@jax.jit
def svd(x: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, descending."""
    return in_turn(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), lax.stop_gradient(x))


@jax.jit
def singular_values(x: Array) -> Array:
    """The descending singular values."""
    return in_turn(lambda x: jnp.linalg.svd(x, compute_uv=False), lax.stop_gradient(x))


@jax.jit
def right_svd(x: Array) -> tuple[Array, Array]:
    """The last two results of ``svd`` for a tall x, without the cost of the first."""
    if x.shape[0] > x.shape[1]:
        x = in_turn(lambda x: jnp.linalg.qr(x, mode="r"), lax.stop_gradient(x))
    return svd(x)[1:]


@jax.jit
def orthonormal(x: Array) -> Array:
    """Orthonormal columns, the first k of which span the first k of x."""
    return in_turn(lambda x: jnp.linalg.qr(x)[0], lax.stop_gradient(x))


@jax.jit
def is_definite(x: Array) -> Array:
    """Whether the Hermitian matrix with the lower triangle of x has a Cholesky factor."""
    return jnp.all(jnp.real(jnp.diagonal(cholesky(lax.stop_gradient(x)))) > 0)


def gram_root(x: Array, basis: Array) -> Array:
    """A square R with RᵀR = YYᵀ for Y = basisᵀ·x, where ``basis`` has the eigenvectors of x·xᵀ.

    One Gram matrix resolves singular values down to √eps. The rows of Y are nearly orthogonal and
    differ only in length, so their cosines factorise safely, and R has all of x's to eps. The
    long side of x is only summed over, so it may be sharded.
    """
    turned = basis.T @ x
    gram = turned @ turned.T
    lengths = jnp.sqrt(jnp.diagonal(gram))
    vectors, squares = eigh(ratio(ratio(gram, lengths[:, None]), lengths[None, :]))
    return jnp.sqrt(jnp.maximum(squares, 0))[:, None] * vectors.T * lengths[None, :]
