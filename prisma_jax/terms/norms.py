"""Norms, and other penalties that grow in proportion to x, of all its entries together."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs
from prisma_jax.core.tree import Tree, dot, norm
from prisma_jax.prox import levels, norms, ordered
from prisma_jax.prox.arguments import modulus
from prisma_jax.terms.kinds import Dual, Weighted, Whole
from prisma_jax.terms.parameters import location, parameter
from prisma_jax.terms.variables import at_most, difference, flatten, in_simplex


def _descending(x: Array) -> Array:
    return x[jnp.argsort(-lax.stop_gradient(x))]


class L2(Weighted):
    """weight·‖x − center‖₂, not squared.

    Args:
        weight: A non-negative number.
        center: A point like x, or a number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.L2(2.5).prox([6.0, 8.0], 2.0))
        [3. 4.]
    """

    center: Tree = location()
    is_homogeneous = False  # for a center other than zero

    def _value(self, x: Array) -> Array:
        return self.weight * norm(difference(x, self.center))

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + norms.l2(x - self.center, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        return dot(self.center, y), at_most(norm(y), self.weight)


class LInf(Weighted):
    """weight·maxᵢ |xᵢ − centerᵢ|.

    Args:
        weight: A non-negative number.
        center: A point like x, or a number.
    """

    center: Tree = location()
    is_homogeneous = False  # for a center other than zero

    def _value(self, x: Array) -> Array:
        return self.weight * levels.largest(modulus(difference(x, self.center)))

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + levels.linf(x - self.center, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        return dot(self.center, y), at_most(jnp.sum(jnp.abs(y)), self.weight)


class Max(Weighted):
    """weight·maxᵢ xᵢ.

    Args:
        weight: A non-negative number.
    """

    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        return self.weight * levels.largest(x)

    def _prox(self, x: Array, step: Array) -> Array:
        return levels.max_entry(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        return 0.0, in_simplex(y, self.weight)


class SumLargest(Whole):
    """weight·(the sum of the k largest entries). A fractional k takes that part of the next.

    Args:
        k: A positive number.
        weight: A non-negative number.
    """

    k: Any = parameter(check=inputs.require_positive)
    weight: Any = parameter(1.0)
    _complex_ok: ClassVar[bool] = False
    is_homogeneous: ClassVar[bool] = True

    def _shares(self, x: Array) -> Array:
        left = self.k - jnp.arange(len(x), dtype=x.dtype)
        return self.weight * jnp.where(left > 1, 1, jnp.where(left > 0, left, 0))

    def _value(self, x: Array) -> Array:
        return dot(self._shares(x), _descending(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return ordered.lower_in_order(x, step * self._shares(x))

    def _lipschitz(self, x: Array) -> ArrayLike:
        return norm(self._shares(x))

    def _dual(self, y: Array) -> Dual:
        return 0.0, in_simplex(y, jnp.sum(self._shares(y))) & at_most(jnp.max(y), self.weight)


class SortedL1(Whole):
    """Σ weightsᵢ·|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … and the weights do not increase (SLOPE, OWL).

    Args:
        weights: One for each entry of x, from the largest down.
    """

    weights: Any = parameter(entrywise=True)
    is_homogeneous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.store(weights=inputs.as_inexact(self.weights, "weights"))
        super().__post_init__()

    def check_numbers(self) -> ArrayLike:
        weights = self.weights.ravel()
        ordered = inputs.require(weights[1:] <= weights[:-1], "weights must not increase")
        return super().check_numbers() & ordered

    def _fitted(self, x: Tree) -> dict[str, Tree]:
        return super()._fitted(flatten(x)[0])  # the weights go by rank, whatever the shape of x

    def _value(self, x: Array) -> Array:
        return dot(self.weights, _descending(modulus(x)))

    def _prox(self, x: Array, step: Array) -> Array:
        return ordered.sorted_l1(x, step * self.weights)

    def _lipschitz(self, x: Array) -> ArrayLike:
        return norm(self.weights)

    def _dual(self, y: Array) -> Dual:
        return 0.0, at_most(jnp.cumsum(_descending(jnp.abs(y))), jnp.cumsum(self.weights))
