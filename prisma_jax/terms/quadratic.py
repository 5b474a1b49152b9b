"""Convex quadratics, factorised once so that their prox is exact at any step.

In ``f`` a quadratic costs less to set up. As a term, its conditioning does not slow the solve.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.core.rounding import noise_level, slack
from prisma_jax.core.tree import Tree, dot, norm, ratio
from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.spectral_rules import adjoint, hermitian
from prisma_jax.prox.affine_set import read_system
from prisma_jax.prox.arguments import cast
from prisma_jax.terms.kinds import Dual, Whole
from prisma_jax.terms.parameters import parameter


@jax.jit
def _by_eigh(Q: Array) -> tuple[Array, Array]:
    basis, values = routines.eigh(hermitian(Q))
    return basis, jnp.where(jnp.abs(values) > noise_level(values, Q.shape), values, 0)


@jax.jit
def _by_svd(A: Array) -> tuple[Array, Array]:
    _, values, rows = routines.svd(A)
    return adjoint(rows), jnp.where(values > noise_level(values, A.shape), values**2, 0)


class _Factorised(Whole):
    """⟨x, Hx⟩/2 − ⟨r, x⟩ + a constant, times a weight. ``_spectrum`` holds H's eigenpairs."""

    _spectrum: tuple[Array, Array] = dataclasses.field(init=False, repr=False)

    def _hessian(self, x: Array) -> Array:
        raise NotImplementedError

    def _pull(self, like: Array) -> Array:
        """The vector r."""
        raise NotImplementedError

    def _weight(self, like: Array) -> Array:
        return jnp.ones((), like.real.dtype)

    def _fit(self, value: Any, x: Array) -> Array:
        size = len(self._spectrum[0])
        if len(x) != size:
            raise ValueError(f"x has {len(x)} entries, but {type(self).__name__} needs {size}")
        return cast(value, x, "the matrix").astype(x.dtype)

    def _solve(self, right: Array, identity: float, scale: Array) -> Array:
        """(identity·I + scale·H)⁺·right, differentiable in H although its eigenpairs are not."""
        basis, values = (self._fit(part, right) for part in lax.stop_gradient(self._spectrum))
        scale = scale.astype(right.dtype)
        gains = ratio(jnp.ones_like(values), identity + lax.stop_gradient(scale) * values)

        def solve(_: object, v: Array) -> Array:
            along = (v.conj() @ basis).conj()
            if basis.shape[0] == basis.shape[1]:
                return basis @ (gains * along)
            return identity * v + basis @ ((gains - identity) * along)

        def matvec(v: Array) -> Array:
            return identity * v + scale * self._hessian(v)

        return lax.custom_linear_solve(matvec, right, solve, lambda _, v: solve(_, v.conj()).conj())

    def _prox(self, x: Array, step: Array) -> Array:
        step = step * self._weight(x)
        return self._solve(x + step.astype(x.dtype) * self._pull(x), 1.0, step)

    def _dual(self, y: Array) -> Dual:
        weight = self._weight(y).astype(y.dtype)
        pull = weight * self._pull(y)
        best = self._solve(y + pull, 0.0, weight)
        rest = weight * self._hessian(best) - y - pull
        size = (
            norm(y)
            + norm(pull)
            + weight.real * cast(jnp.max(self._spectrum[1]), y, "") * norm(best)
        )
        return dot(y, best) - self._value(best), norm(rest) <= slack(y) * size


class Quadratic(_Factorised):
    """⟨x, Qx⟩/2 + ⟨linear, x⟩, where the Hermitian part of Q is positive semidefinite."""

    Q: Any
    linear: Tree = parameter(0.0, inputs.require_finite, entrywise=True, complex_ok=True)

    def __post_init__(self) -> None:
        Q = inputs.as_matrix(self.Q, "Q", complex_ok=True)
        if Q.shape[0] != Q.shape[1]:
            raise ValueError(f"Q must be square, but has shape {Q.shape}")
        inputs.require_finite(Q, "Q")
        self.store(Q=Q, _spectrum=_by_eigh(Q))
        super().__post_init__()

    def check_numbers(self) -> ArrayLike:
        values = self._spectrum[1]
        convex = values[0] >= -slack(values) * values[-1]
        return super().check_numbers() & inputs.require(convex, "Q must be positive semidefinite")

    def _hessian(self, x: Array) -> Array:
        return hermitian(self._fit(self.Q, x)) @ x

    def _pull(self, like: Array) -> Array:
        return -self.linear

    def _value(self, x: Array) -> Array:
        return dot(x, self._fit(self.Q, x) @ x) / 2 + dot(self.linear, x)


class LeastSquares(_Factorised):
    """weight·‖Ax − b‖² / 2."""

    A: Any
    b: Any
    weight: Any = parameter(1.0)

    def __post_init__(self) -> None:
        A, b = read_system(self.A, self.b)
        if b.ndim != 1:
            raise ValueError(f"b must be a vector, but has shape {b.shape}")
        self.store(A=A, b=b)
        super().__post_init__()
        self.store(_spectrum=_by_svd(A))

    def check_numbers(self) -> ArrayLike:
        finite = inputs.require_finite(self.A, "A") & inputs.require_finite(self.b, "b")
        return super().check_numbers() & finite

    def _back(self, residual: Array, like: Array) -> Array:
        return (residual.conj() @ self._fit(self.A, like)).conj()

    def _hessian(self, x: Array) -> Array:
        return self._back(self._fit(self.A, x) @ x, x)

    def _pull(self, like: Array) -> Array:
        return self._back(self._fit(self.b, like), like)

    def _weight(self, like: Array) -> Array:
        return self.weight

    def _value(self, x: Array) -> Array:
        residual = self._fit(self.A, x) @ x - self._fit(self.b, x)
        return self.weight * dot(residual, residual) / 2
