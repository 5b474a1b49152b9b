"""Terms of a matrix. Those of its eigenvalues are infinite off the Hermitian matrices."""

import operator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core.pytree import static
from prisma_jax.core.rounding import slack
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.low_rank import new_subspace
from prisma_jax.linalg.spectral import largest_eigenvalue, log_det, nuclear_norm, spectral_norm
from prisma_jax.linalg.spectral_routines import eigenvalues
from prisma_jax.linalg.spectral_rules import adjoint
from prisma_jax.prox import levels, partial, spectral
from prisma_jax.terms.kinds import Dual, OfMatrix, Set, Weighted
from prisma_jax.terms.parameters import parameter, read_step
from prisma_jax.terms.variables import at_most, in_simplex, indicator


def _is_hermitian(x: Array) -> Array:
    return jnp.max(jnp.abs(x - adjoint(x))) <= slack(x) * jnp.max(jnp.abs(x))


def _is_semidefinite(x: Array) -> Array:
    """Whether the Hermitian part of x is."""
    values = eigenvalues(x)
    return values[0] >= -slack(x) * values[-1]


def _in_spectraplex(x: Array, radius: Array) -> Array:
    return _is_semidefinite(x) & (jnp.abs(jnp.trace(x).real - radius) <= slack(x) * radius)


def _read_rank(rank: Any) -> int | None:
    try:
        if rank is None or operator.index(rank) >= 1:
            return rank and int(rank)
    except TypeError:
        pass
    raise ValueError(f"rank must be None or a positive integer that is not traced, not {rank!r}")


class Nuclear(OfMatrix, Weighted):
    """weight·(the sum of the singular values).

    Args:
        weight: A non-negative number.
        rank: The rank that the answer is expected to stay within. A solve then tracks only that
            many singular vectors from step to step. It changes the time, never the answer.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> print(pj.terms.Nuclear()(jnp.diag(jnp.array([3.0, -1.0]))))
        4.0
    """

    rank: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.store(rank=_read_rank(self.rank))
        super().__post_init__()

    def _value(self, x: Array) -> Array:
        return self.weight * nuclear_norm(x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.nuclear(x, step * self.weight)

    def _lipschitz(self, x: Array) -> ArrayLike:
        return self.weight * min(x.shape) ** 0.5

    def _dual(self, y: Array) -> Dual:
        return 0.0, at_most(spectral_norm(y), self.weight)

    def new_cache(self, x: Tree) -> Tree:
        _, x, _ = self._read(x)
        return self.rank and new_subspace(min(x.shape), self.rank, x)

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        if cache is None:
            return self.prox(x, step), None
        term, x, _ = self._read(x)
        return partial.nuclear(x, read_step(step, x) * term.weight, cache)


class SpectralNorm(OfMatrix, Weighted):
    """weight·(the largest singular value).

    Args:
        weight: A non-negative number.
    """

    def _value(self, x: Array) -> Array:
        return self.weight * spectral_norm(x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.spectral_norm(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        return 0.0, at_most(nuclear_norm(y), self.weight)


class NuclearBall(OfMatrix, Set):
    """The singular values sum to at most ``radius``.

    Args:
        radius: A non-negative number.
    """

    radius: Any = parameter(1.0)

    def _value(self, x: Array) -> Array:
        return indicator(at_most(nuclear_norm(x), self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.nuclear_ball(x, self.radius)

    def _dual(self, y: Array) -> Dual:
        return self.radius * spectral_norm(y), True


class SpectralBall(OfMatrix, Set):
    """No singular value is above ``radius``.

    Args:
        radius: A non-negative number.
    """

    radius: Any = parameter(1.0)

    def _value(self, x: Array) -> Array:
        return indicator(at_most(spectral_norm(x), self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.spectral_ball(x, self.radius)

    def _dual(self, y: Array) -> Dual:
        return self.radius * nuclear_norm(y), True


class MaxDiag(OfMatrix, Weighted):
    """weight·maxᵢ Xᵢᵢ, for any square matrix.

    Args:
        weight: A non-negative number.
    """

    _square: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return self.weight * levels.largest(jnp.real(jnp.diagonal(x)))

    def _prox(self, x: Array, step: Array) -> Array:
        return levels.max_diag(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        shares = jnp.real(jnp.diagonal(y))
        rest = jnp.abs(y - jnp.diag(shares).astype(y.dtype))
        return 0.0, in_simplex(shares, self.weight) & (rest <= slack(y) * self.weight)


class PSD(OfMatrix, Set):
    """The positive semidefinite matrices.

    Args:
        rank: The rank that the answer is expected to stay within. A solve then tracks only that
            many eigenvectors from step to step. It changes the time, never the answer.
    """

    rank: int | None = static(default=None, kw_only=True)
    _square: ClassVar[bool] = True
    is_homogeneous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.store(rank=_read_rank(self.rank))

    def _value(self, x: Array) -> Array:
        return indicator(_is_hermitian(x) & _is_semidefinite(x), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.psd(x)

    def _dual(self, y: Array) -> Dual:
        return 0.0, eigenvalues(y)[-1] <= slack(y) * jnp.linalg.norm(lax.stop_gradient(y))

    def new_cache(self, x: Tree) -> Tree:
        _, x, _ = self._read(x)
        return self.rank and new_subspace(len(x), self.rank, x)

    def cached_prox(self, x: Tree, step: ArrayLike, cache: Tree) -> tuple[Tree, Tree]:
        return (self.prox(x, step), None) if cache is None else partial.psd(x, cache)


class Spectraplex(OfMatrix, Set):
    """The positive semidefinite matrices whose trace is ``radius``.

    Args:
        radius: A non-negative number.
    """

    radius: Any = parameter(1.0)
    _square: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return indicator(_is_hermitian(x) & _in_spectraplex(x, self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.spectraplex(x, self.radius)

    def _dual(self, y: Array) -> Dual:
        return self.radius * largest_eigenvalue(y), True


class MaxEigenvalue(OfMatrix, Weighted):
    """weight·(the largest eigenvalue). Its Lipschitz constant holds among Hermitian matrices.

    Args:
        weight: A non-negative number.
    """

    _square: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return self.weight * largest_eigenvalue(x) + indicator(_is_hermitian(x), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.max_eigenvalue(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        return 0.0, _in_spectraplex(y, self.weight)


class NegLogDet(OfMatrix):
    """−weight·log det X, on the positive definite matrices.

    Args:
        weight: A non-negative number.
    """

    weight: Any = parameter(1.0)
    _square: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        value, definite = log_det(x)
        inside = _is_hermitian(x) & jnp.where(self.weight > 0, definite, _is_semidefinite(x))
        return indicator(inside, x) - self.weight * value

    def _prox(self, x: Array, step: Array) -> Array:
        return spectral.neg_log_det(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        value, definite = log_det(-y)
        log_weight = jnp.log(jnp.where(self.weight > 0, self.weight, 1))
        inside = jnp.where(self.weight > 0, definite, _is_semidefinite(-y))
        return self.weight * (len(y) * (log_weight - 1) - value), inside
