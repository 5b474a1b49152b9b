"""Penalties that are sums over the entries of x. Each parameter may differ from entry to entry."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import inputs
from prisma_jax.core.rounding import stray
from prisma_jax.core.tree import Tree, ratio
from prisma_jax.prox import entrywise
from prisma_jax.prox.arguments import modulus
from prisma_jax.terms import glm
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.kinds import Dual, Entrywise
from prisma_jax.terms.parameters import exclusive, location, parameter, threshold, weighed
from prisma_jax.terms.variables import at_most, difference


def _product(x: Array, y: Array) -> Array:
    return jnp.real(jnp.conj(x) * y)


def _require_fraction(value: Any, name: str) -> Any:
    return inputs.require((value >= 0) & (value <= 1), f"{name} must be between 0 and 1")


def _require_sign(value: Any, name: str) -> Any:
    return inputs.require(abs(value) == 1, f"{name} must be -1 or 1")


def _slope_limit(curvature: Array, otherwise: Array | float = 0.0) -> Array:
    return jnp.where(curvature > 0, jnp.full_like(curvature, jnp.inf), otherwise)


class Zero(Entrywise):
    """The zero function, whose prox is the identity."""

    is_homogeneous: ClassVar[bool] = True
    is_indicator = True

    def _value(self, x: Array) -> Array:
        return jnp.zeros_like(x.real)

    def _prox(self, x: Array, step: Array) -> Array:
        return x

    def _lipschitz(self, x: Array) -> Array:
        return jnp.zeros_like(x.real)

    def _dual(self, y: Array) -> Dual:
        return jnp.zeros_like(y.real), y == 0

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm()


class L1(Entrywise):
    """Σ weightᵢ·|xᵢ − centerᵢ|.

    Args:
        weight: Non-negative: one, or one for each entry. ``inf`` pins an entry to its center.
        center: A point like x, or a number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.L1(2.0).prox([3.0, 0.5, -1.5], 0.5))
        [ 2.   0.  -0.5]
    """

    weight: Tree = exclusive()
    center: Tree = location()

    def _value(self, x: Array) -> Array:
        return weighed(self.weight, modulus(difference(x, self.center)))

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + entrywise.l1(x - self.center, threshold(self.weight, step))

    def _lipschitz(self, x: Array) -> Array:
        return self.weight

    def _dual(self, y: Array) -> Dual:
        return _product(self.center, y), at_most(jnp.abs(y), self.weight)

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm(l1=self.weight, center=self.center)


class SquaredL2(Entrywise):
    """Σ weightᵢ·|xᵢ − centerᵢ|² / 2.

    Args:
        weight: Non-negative: one, or one for each entry. ``inf`` pins an entry to its center.
        center: A point like x, or a number.
    """

    weight: Tree = exclusive()
    center: Tree = location()

    def _value(self, x: Array) -> Array:
        return weighed(self.weight, _product(x - self.center, x - self.center)) / 2

    def _prox(self, x: Array, step: Array) -> Array:
        pinned = jnp.isinf(self.weight)
        scaled = (step * jnp.where(pinned, 0, self.weight)).astype(x.dtype)
        return jnp.where(pinned, self.center, (x + scaled * self.center) / (1 + scaled))

    def _lipschitz(self, x: Array) -> Array:
        return _slope_limit(self.weight)

    def _dual(self, y: Array) -> Dual:
        value = _product(self.center, y) + ratio(_product(y, y), 2 * self.weight)
        return value, (self.weight > 0) | (y == 0)

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm(l2=self.weight, center=self.center)

    def as_loss(self, z: Array) -> glm.Loss:
        return glm.SquaredLoss(*glm.matrices(self, z, "weight", "center"))


class ElasticNet(Entrywise):
    """Σ l1ᵢ·|xᵢ| + l2ᵢ·|xᵢ|² / 2.

    Args:
        l1, l2: Non-negative: one, or one for each entry. ``inf`` pins an entry to zero.
    """

    l1: Tree = exclusive()
    l2: Tree = exclusive()

    def _value(self, x: Array) -> Array:
        return weighed(self.l1, modulus(x)) + weighed(self.l2, _product(x, x)) / 2

    def _prox(self, x: Array, step: Array) -> Array:
        return entrywise.l1(x, threshold(self.l1, step)) * (
            1 / (1 + threshold(self.l2, step))
        ).astype(x.dtype)

    def _lipschitz(self, x: Array) -> Array:
        return _slope_limit(self.l2, self.l1)

    def _dual(self, y: Array) -> Dual:
        excess = entrywise.l1(y, self.l1)
        inside = (self.l2 > 0) | at_most(jnp.abs(y), self.l1)
        return ratio(_product(excess, excess), 2 * self.l2), inside

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm(l1=self.l1, l2=self.l2)


class Huber(Entrywise):
    """Σ weightᵢ·h(xᵢ − centerᵢ): h(r) = |r|²/2 up to |r| = delta, then delta·(|r| − delta/2).

    Args:
        delta, weight, center: Numbers: one, or one for each entry.
    """

    delta: Tree = parameter(1.0, entrywise=True)
    weight: Tree = parameter(1.0, entrywise=True, kw_only=True)
    center: Tree = location(kw_only=True)

    def _value(self, x: Array) -> Array:
        r = x - self.center
        outer = self.delta * (modulus(r) - self.delta / 2)
        return self.weight * jnp.where(modulus(r) < self.delta, _product(r, r) / 2, outer)

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + entrywise.huber(x - self.center, step * self.weight, self.delta)

    def _lipschitz(self, x: Array) -> Array:
        return self.weight * self.delta

    def _dual(self, y: Array) -> Dual:
        value = _product(self.center, y) + ratio(_product(y, y), 2 * self.weight)
        return value, at_most(jnp.abs(y), self.weight * self.delta)

    def as_loss(self, z: Array) -> glm.Loss:
        return glm.HuberLoss(*glm.matrices(self, z, "weight", "center", "delta"))


class _Kinked(Entrywise):
    """Two linear pieces in each entry, which meet at height zero."""

    _complex_ok: ClassVar[bool] = False

    def _pieces(self) -> tuple[Array, Array, Array]:
        """Where they meet, and the slopes to the left and to the right."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        kink, left, right = self._pieces()
        r = difference(x, kink)
        return r * jnp.where(r == 0, 0, jnp.where(r < 0, left, right))

    def _prox(self, x: Array, step: Array) -> Array:
        kink, left, right = self._pieces()
        below, above = x - step * left, x - step * right
        moved = jnp.where(below < kink, below, above)
        return jnp.where(
            (above <= kink) & (kink <= below) & (step * left < step * right), kink, moved
        )

    def _lipschitz(self, x: Array) -> Array:
        _, left, right = self._pieces()
        return jnp.maximum(-left, right)

    def _dual(self, y: Array) -> Dual:
        kink, left, right = self._pieces()
        return kink * y, at_most(y - stray(y), right) & at_most(-y - stray(y), -left)


class Pinball(_Kinked):
    """Σ weightᵢ·max(quantile·rᵢ, (quantile − 1)·rᵢ), where r = x − center.

    Args:
        quantile: Between 0 and 1: one, or one for each entry.
        weight, center: Numbers: one, or one for each entry.
    """

    quantile: Tree = parameter(0.5, _require_fraction, entrywise=True)
    weight: Tree = parameter(1.0, entrywise=True, kw_only=True)
    center: Tree = location(kw_only=True)

    def _pieces(self) -> tuple[Array, Array, Array]:
        return self.center, self.weight * (self.quantile - 1), self.weight * self.quantile


class Hinge(_Kinked):
    """Σ weightᵢ·max(0, 1 − labelsᵢ·xᵢ).

    Args:
        weight: Non-negative: one, or one for each entry.
        labels: −1 or 1, for each entry.
    """

    weight: Tree = parameter(1.0, entrywise=True)
    labels: Tree = parameter(1.0, _require_sign, entrywise=True, kw_only=True)

    def _pieces(self) -> tuple[Array, Array, Array]:
        up = self.labels > 0
        return self.labels, jnp.where(up, -self.weight, 0), jnp.where(up, 0, self.weight)


def _log(x: Array) -> Array:
    """log x, and zero where that is not finite; no NaN in the derivative."""
    return jnp.log(jnp.where(x <= 0, 1, x))


class LogBarrier(Entrywise):
    """−Σ weightᵢ·log xᵢ. A zero weight leaves the constraint xᵢ ≥ 0.

    Args:
        weight: Non-negative: one, or one for each entry.
    """

    weight: Tree = parameter(1.0, entrywise=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        outside = jnp.where(self.weight > 0, x <= 0, x < -stray(x))
        return jnp.where(outside, jnp.inf, -self.weight * _log(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return entrywise.log_barrier(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        value = self.weight * (_log(self.weight) - _log(-y) - 1)
        return value, jnp.where(self.weight > 0, y < 0, y <= stray(y))


class Entropy(Entrywise):
    """Σ weightᵢ·xᵢ·log xᵢ on x ≥ 0: the negative of Shannon's entropy, which is convex.

    Args:
        weight: Non-negative: one, or one for each entry.
    """

    weight: Tree = parameter(1.0, entrywise=True)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        return jnp.where(x < -stray(x), jnp.inf, self.weight * x * _log(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return entrywise.entropy(x, step * self.weight)

    def _dual(self, y: Array) -> Dual:
        value = self.weight * jnp.exp(ratio(y, self.weight) - 1)
        return value, (self.weight > 0) | (y <= stray(y))
