"""The same constraints with orthonormal rows, so that A's conditioning no longer slows a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import eigh_tolerance, eps, slack, spectrum_error
from prisma_jax.core.tree import times
from prisma_jax.linalg.operators import DenseMap
from prisma_jax.linalg.spectral_routines import eigh, svd

# The Gram matrix squares the condition number, and leaves rows that are orthonormal to
# eps·cond². It is used while that keeps two thirds of the digits.
_GRAM_DIGITS = 1 / 3

# Rows that are exactly dependent leave a singular value within this many roundings of the first.
_ZERO = 2


class Whitened(NamedTuple):
    """With A = left · diag(values) · Q, the problem whose matrix is Q: zero past the rank of A."""

    problem: BasisPursuitProblem
    left: Array
    values: Array
    outside: Array  # the part of b that no Ax reaches
    shortfall: Array  # by how much that alone exceeds sigma
    inconsistent: Array  # whether rounding cannot explain the shortfall
    clear_rank: Array  # whether each singular value is either plainly zero or plainly not

    def project(self, x: Array) -> Array:
        """The nearest point that meets the constraint."""
        residual = self.problem.b - self.problem.A(x)
        return x + self.problem.A.adjoint(residual - self.problem.allowed(residual))

    def original_dual(self, y: Array) -> Array:
        """The dual point of the original problem that has the same Aᴴy and the same value."""
        y = times(tree.reciprocal(self.values), y)
        return self.left @ y + times(tree.ratio(tree.norm(y), self.problem.radius), self.outside)


def feasibility_tol(problem: BasisPursuitProblem, white: Whitened | None, x: Array) -> Array:
    """The violation at x that rounding explains."""
    norm, shortfall = (1, 0) if white is None else (jnp.max(white.values), white.shortfall)
    return shortfall + problem.constraint_tol * (tree.norm(problem.b) + norm * tree.norm(x))


def whiten(problem: BasisPursuitProblem) -> Whitened:
    """Factorise the problem's dense matrix."""
    assert isinstance(problem.A, DenseMap)
    left, values, Q, clear_rank = _decompose(problem.A.matrix)
    basis = DenseMap(left)
    inside = basis.adjoint(problem.b)
    outside = problem.b - basis(inside)
    outside -= basis(basis.adjoint(outside))  # twice, or its rounding would point anywhere
    b, lost = times(tree.reciprocal(values), inside), tree.norm(outside)

    white = problem._replace(A=DenseMap(Q), b=b)
    if problem.sigma is not None:
        sigma = jnp.sqrt(jnp.maximum((problem.sigma - lost) * (problem.sigma + lost), 0))
        white = white._replace(sigma=sigma, axes=jnp.where(values > 0, values, 1))
    shortfall = jnp.maximum(lost - problem.radius, 0)
    rounding = slack(b) + spectrum_error(values, problem.A.matrix.shape) * tree.norm(b)
    return Whitened(white, left, values, outside, shortfall, shortfall > rounding, clear_rank)


def _decompose(A: Array) -> tuple[Array, Array, Array, Array]:
    """A thin singular value decomposition, with zeros in place of what is only rounding.

    Also returns whether the rank is clear.
    """
    A = jnp.where(jnp.isfinite(A), A, 0)  # a lane of bad input is decomposed with the others

    def directly() -> tuple[Array, Array, Array, Array]:
        left, values, Q = svd(A)
        kept = values > spectrum_error(values, A.shape)
        return (
            jnp.where(kept[None], left, 0),
            jnp.where(kept, values, 0),
            jnp.where(kept[:, None], Q, 0),
            jnp.all((values <= _ZERO * eps(A) * values[0]) | (values > slack(A) * values[0])),
        )

    if A.shape[0] > A.shape[1]:
        return directly()
    left, squares = eigh(A @ A.conj().T)
    accurate = squares[0] > (eps(A) + eigh_tolerance(A)) ** _GRAM_DIGITS * squares[-1]
    values = jnp.sqrt(jnp.where(accurate, squares, 1))
    Q = times(1 / values[:, None], left.conj().T) @ A
    return lanes.when(~accurate, directly, (left, values, Q, jnp.asarray(True)))
