"""Convex quadratics, whose prox is exact at any step from one factorisation.

In ``f`` a quadratic costs less to set up. As a term, its conditioning does not slow the solve.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.core.pytree import derived
from prisma_jax.core.rounding import slack, spectrum_error
from prisma_jax.core.tree import Tree, dot, norm, ratio
from prisma_jax.linalg import spectral_routines as routines
from prisma_jax.linalg.spectral_rules import adjoint, hermitian
from prisma_jax.prox.affine_set import equivalent_system, is_real_for, read_system
from prisma_jax.prox.arguments import cast
from prisma_jax.terms.kinds import Dual, Whole
from prisma_jax.terms.parameters import parameter


@jax.jit
def _by_eigh(Q: Array) -> tuple[Array, Array]:
    basis, values = routines.eigh(hermitian(Q))
    return basis, jnp.where(jnp.abs(values) > spectrum_error(values, Q.shape), values, 0)


@jax.jit
def _by_svd(A: Array) -> tuple[Array, Array]:
    _, values, rows = routines.svd(A)
    return adjoint(rows), jnp.where(values > spectrum_error(values, A.shape), values**2, 0)


def _like(value: Any, x: Array) -> Array:
    return cast(value, x, "the matrix").astype(x.dtype)


class _Factorised(Whole):
    """⟨x, Hx⟩/2 − ⟨r, x⟩ + a constant, times a weight. ``_spectrum`` holds H's eigenpairs."""

    _spectrum: Any = derived()

    def factorised(self, x: Tree = None) -> Self:
        me = self._equivalent(x)
        return me._replace(_spectrum=me._decompose())

    def _read(self, x: Tree) -> tuple[Self, Array, Callable[[Array], Tree]]:
        return Whole._read(self._equivalent(x), x)  # type: ignore[return-value]

    def _eigenpairs(self) -> tuple[Array, Array]:
        return self._decompose() if self._spectrum is None else self._spectrum

    def _equivalent(self, x: Tree) -> Self:
        """The same function of ``x``, with a matrix that is real if x is."""
        raise NotImplementedError

    def _decompose(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _hessian(self, x: Array) -> Array:
        raise NotImplementedError

    def _linear_part(self, like: Array) -> Array:
        """The vector r."""
        raise NotImplementedError

    def _weight(self, like: Array) -> Array:
        return jnp.ones((), like.real.dtype)

    def _matrix(self, matrix: Any, x: Array) -> Array:
        size = matrix.shape[1]
        if len(x) != size:
            raise ValueError(f"x has {len(x)} entries, but {type(self).__name__} needs {size}")
        return _like(matrix, x)

    def _solve(self, right: Array, identity: float, scale: Array) -> Array:
        """(identity·I + scale·H)⁺·right, differentiable in H although its eigenpairs are not."""
        basis, values = (_like(part, right) for part in lax.stop_gradient(self._eigenpairs()))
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
        return self._solve(x + step.astype(x.dtype) * self._linear_part(x), 1.0, step)

    def _dual(self, y: Array) -> Dual:
        self = self._replace(_spectrum=self._eigenpairs())
        weight = self._weight(y).astype(y.dtype)
        r = weight * self._linear_part(y)
        best = self._solve(y + r, 0.0, weight)
        rest = weight * self._hessian(best) - y - r
        size = (
            norm(y) + norm(r) + weight.real * cast(jnp.max(self._spectrum[1]), y, "") * norm(best)
        )
        return dot(y, best) - self._value(best), norm(rest) <= slack(y) * size


class Quadratic(_Factorised):
    """⟨x, Qx⟩/2 + ⟨linear, x⟩.

    Args:
        Q: A square matrix, whose Hermitian part is positive semidefinite.
        linear: A number, or one for each entry of x.
    """

    Q: Any
    linear: Tree = parameter(0.0, inputs.require_finite, entrywise=True, complex_ok=True)

    def __post_init__(self) -> None:
        Q = inputs.as_matrix(self.Q, "Q", complex_ok=True)
        if Q.shape[0] != Q.shape[1]:
            raise ValueError(f"Q must be square, but has shape {Q.shape}")
        inputs.require_finite(Q, "Q")
        self.store(Q=Q)
        super().__post_init__()

    def _equivalent(self, x: Tree) -> Self:
        return self._replace(Q=self.Q.real, _spectrum=None) if is_real_for(x, self.Q) else self

    def _decompose(self) -> tuple[Array, Array]:
        return _by_eigh(self.Q)

    def check_numbers(self) -> ArrayLike:
        values = self._eigenpairs()[1]
        convex = values[0] >= -slack(values) * values[-1]
        return super().check_numbers() & inputs.require(convex, "Q must be positive semidefinite")

    def _hessian(self, x: Array) -> Array:
        return hermitian(self._matrix(self.Q, x)) @ x

    def _linear_part(self, like: Array) -> Array:
        return -self.linear

    def _value(self, x: Array) -> Array:
        return dot(x, self._matrix(self.Q, x) @ x) / 2 + dot(self.linear, x)


class LeastSquares(_Factorised):
    """weight·‖Ax − b‖² / 2.

    Args:
        A: A matrix, which acts on all the entries of x as one vector. It may be complex for real x.
        b: A vector.
        weight: A non-negative number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.LeastSquares([[1.0, 0.0]], [4.0]).prox([0.0, 1.0], 1.0).round(3))
        [2. 1.]
    """

    A: Any
    b: Any
    weight: Any = parameter(1.0)

    def __post_init__(self) -> None:
        A, b = read_system(self.A, self.b)
        if b.ndim != 1:
            raise ValueError(f"b must be a vector, but has shape {b.shape}")
        self.store(A=A, b=b)
        super().__post_init__()

    def _equivalent(self, x: Tree) -> Self:
        A, b = equivalent_system(x, self.A, self.b)
        return self if A is self.A else self._replace(A=A, b=b, _spectrum=None)

    def _decompose(self) -> tuple[Array, Array]:
        return _by_svd(self.A)

    def check_numbers(self) -> ArrayLike:
        finite = inputs.require_finite(self.A, "A") & inputs.require_finite(self.b, "b")
        return super().check_numbers() & finite

    def _back(self, residual: Array, like: Array) -> Array:
        return (residual.conj() @ self._matrix(self.A, like)).conj()

    def _hessian(self, x: Array) -> Array:
        return self._back(self._matrix(self.A, x) @ x, x)

    def _linear_part(self, like: Array) -> Array:
        return self._back(_like(self.b, like), like)

    def _weight(self, like: Array) -> Array:
        return self.weight

    def _value(self, x: Array) -> Array:
        residual = self._matrix(self.A, x) @ x - _like(self.b, x)
        return self.weight * dot(residual, residual) / 2
