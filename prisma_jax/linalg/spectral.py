"""Eigenvalue and singular value decompositions that stay differentiable at ties and zeros."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.rounding import eigh_tolerance, eps, spectrum_error
from prisma_jax.core.tree import dot, precise
from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.spectral_rules import (
    Push,
    adjoint,
    diagonal,
    entries,
    hermitian,
    inverse_sqrt,
    positive_part,
    root,
    valued,
)

# Through the Gram matrix, a function of the singular values errs by eps·σmax/σ, relative to σmax,
# where σ is the least that matters. Allowing σmax/σ up to eps^(−1/4) keeps 3/4 of the digits.
GRAM_DIGITS_LOST = 0.25


class Eigen(NamedTuple):
    """A Hermitian matrix as basis·core·basisᴴ. The core is diagonal and ascending in value."""

    basis: Array
    core: Array

    def rebuild(self, core: Array) -> Array:
        """The matrix with the same eigenvectors and another core; exactly Hermitian."""
        scaled = self.basis * entries(core).astype(core.dtype)[None, :]
        back = adjoint(self.basis)
        return hermitian(valued(scaled @ back, self.basis @ core @ back))


def eigen(x: Array) -> Eigen:
    """Decompose the Hermitian part of ``x``."""
    x = hermitian(x)
    basis, values = routines.eigh(x)
    return Eigen(basis, valued(diagonal(values, x), adjoint(basis) @ x @ basis))


class Singular(NamedTuple):
    """A tall matrix x, its right singular vectors, and xᴴx in that basis, ascending."""

    x: Array
    basis: Array
    gram: Array

    @classmethod
    def of(cls, x: Array, values: Array, rows: Array) -> Self:
        """From the last two results of ``svd``."""
        return cls.in_basis(x, adjoint(rows)[:, ::-1], values[::-1] ** 2)

    @classmethod
    def in_basis(cls, x: Array, basis: Array, squares: Array) -> Self:
        """From the eigenpairs of xᴴx."""
        turned = x @ basis  # before the product, so that small singular values keep their digits
        return cls(x, basis, valued(diagonal(squares, basis), adjoint(turned) @ turned))

    @property
    def values(self) -> Array:
        """The singular values, as constants."""
        return jnp.sqrt(entries(self.gram))

    def sum_of(self, chosen: Array) -> Array:
        """The sum of the ``chosen`` singular values, which are positive and above the others."""
        level = level_below(entries(self.gram), chosen, lowest=0.0)
        floored = diagonal(level, self.gram) + positive_part(self.gram, level)
        total = jnp.real(jnp.trace(root(jnp.zeros_like(floored), floored)))
        return total - jnp.sum(~chosen, dtype=level.dtype) * jnp.sqrt(level)

    def shrink(self, level: Array) -> Array:
        """x with each singular value σ replaced by max(σ − level, 0)."""
        floored = diagonal(level**2, self.gram) + positive_part(self.gram, level**2)
        removed = level.astype(self.x.dtype) * inverse_sqrt(floored)
        kept = diagonal(jnp.ones(()), self.gram) - removed
        exact = jnp.where((self.values <= level) & (level > 0), 0, entries(kept))
        return self.x @ Eigen(self.basis, self.gram).rebuild(valued(diagonal(exact, kept), kept))


def gram_resolves(least: Array, top: Array) -> Array:
    """Whether a Gram matrix gives its eigenvalue ``least`` accurately, beside the ``top`` one."""
    return least >= (eps(least) + eigh_tolerance(least)) ** (2 * GRAM_DIGITS_LOST) * top


def singular(x: Array, floor: Array | None = None) -> Singular:
    """Decompose a tall ``x``; through its Gram matrix, if that resolves all above ``floor``."""
    fixed = lax.stop_gradient(x)
    if floor is None:
        return Singular.in_basis(x, *_by_svd(fixed))
    basis, squares = routines.eigh(adjoint(fixed) @ fixed)
    squares = jnp.maximum(squares, 0)
    accurate = gram_resolves(jnp.maximum(lax.stop_gradient(floor) ** 2, squares[0]), squares[-1])
    return Singular.in_basis(x, *lanes.when(~accurate, lambda: _by_svd(fixed), (basis, squares)))


def _by_svd(x: Array) -> tuple[Array, Array]:
    values, rows = routines.right_svd(x)
    return adjoint(rows)[:, ::-1], values[::-1] ** 2


def level_below(values: Array, chosen: Array, lowest: Array | float) -> Array:
    """Midway from the ``chosen`` values down to the others, or to ``lowest`` if none is left."""
    below = jnp.max(jnp.where(chosen, lowest, values))
    above = jnp.min(jnp.where(chosen, values, jnp.inf))
    return jnp.where(jnp.any(chosen), (above + below) / 2, below + 1)


def sum_above(core: Array, level: Array) -> Array:
    """The sum of the eigenvalues above a constant ``level``; smooth unless one lies on it."""
    count = jnp.sum(entries(core) > level, dtype=level.dtype)
    return jnp.real(jnp.trace(positive_part(core, level))) + count * level


@jax.jit
@precise
def nuclear_norm(x: Array) -> Array:
    """The sum of the singular values. Those lost in rounding have derivative zero."""
    x = x.T if x.shape[0] < x.shape[1] else x
    parts = singular(x)
    value = jnp.sum(routines.singular_values(x))
    return valued(value, parts.sum_of(parts.values > spectrum_error(parts.values, x.shape)))


def _near_top(values: Array, shape: tuple[int, ...]) -> Array:
    """A prox that made a tie decomposed the matrix too, and rebuilt it: thrice the noise."""
    return values >= values[-1] - 3 * spectrum_error(values, shape)


@jax.jit
@precise
def spectral_norm(x: Array) -> Array:
    """The largest singular value. Its derivative is the mean over those tied with it."""
    x = x.T if x.shape[0] < x.shape[1] else x
    parts = singular(x)
    tied = _near_top(parts.values, x.shape) & (parts.values > 0)
    mean = parts.sum_of(tied) / jnp.maximum(jnp.sum(tied, dtype=parts.values.dtype), 1)
    return valued(routines.singular_values(x)[0], mean)


@jax.jit
@precise
def largest_eigenvalue(x: Array) -> Array:
    """Of the Hermitian part of x. Its derivative is the mean over those tied with it."""
    core = eigen(x).core
    values = entries(core)
    tied = _near_top(values, x.shape)
    level = level_below(
        values, tied, lowest=values[0] - jnp.where(values[0] == 0, 1, jnp.abs(values[0]))
    )
    return valued(values[-1], sum_above(core, level) / jnp.sum(tied, dtype=values.dtype))


@precise
def _log_det_tangent(value: Array, x: Array, push: Push) -> Array:
    parts = eigen(x)
    half = inverse_sqrt(parts.core)
    inverse = parts.rebuild(half @ half)
    return push(lambda x: dot(inverse, x))


@jax.jit
def log_det(x: Array) -> tuple[Array, Array]:
    """log det of the Hermitian part of x, or zero unless that is definite; and whether it is."""
    values = routines.eigenvalues(x)
    definite = values[0] > 0
    safe = jnp.where(definite, x, jnp.eye(len(x), dtype=x.dtype))
    value = jnp.sum(jnp.log(jnp.where(definite, values, 1)))
    return with_derivative(_log_det_tangent, value, safe), definite
