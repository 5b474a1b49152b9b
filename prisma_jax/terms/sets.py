"""Indicators of sets of vectors: zero on the set, but for rounding, and infinite off it."""

import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, lanes
from prisma_jax.core.rounding import slack, stray
from prisma_jax.core.tree import Tree, dot, norm, ratio
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.prox import entrywise, levels, norms, ordered, sets
from prisma_jax.prox.arguments import direction, modulus
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.kinds import Dual, Entrywise, Set, Whole
from prisma_jax.terms.parameters import location, parameter
from prisma_jax.terms.variables import at_most, each, in_simplex, indicator


def _require_lower(value: Any, name: str) -> Any:
    return inputs.require(value < np.inf, f"{name} must not be NaN or +inf")


def _require_upper(value: Any, name: str) -> Any:
    return inputs.require(value > -np.inf, f"{name} must not be NaN or -inf")


def _require_ordered(lower: Tree, upper: Tree) -> Any:
    structures: list[Any] = [jax.tree.structure(lower), jax.tree.structure(upper)]
    try:
        if structures[0].num_nodes < structures[1].num_nodes:
            lower = jax.tree.broadcast(lower, upper)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            ordered = jax.tree.map(operator.le, lower, jax.tree.broadcast(upper, lower))
    except (TypeError, ValueError):
        raise ValueError("lower and upper have shapes that do not fit each other") from None
    return each(lambda holds, _: inputs.require(holds, "lower must not exceed upper"), ordered, "")


def _require_nonzero(normal: Tree) -> Any:
    count = sum((leaf != 0).sum() for leaf in jax.tree.leaves(normal))
    return inputs.require(count > 0, "normal must not be zero")


def _in_box(x: Array, lower: Array, upper: Array) -> Array:
    return at_most(x - stray(x), upper) & at_most(-x - stray(x), -lower)


def _on_plane(x: Array, normal: Array, offset: Array) -> Array:
    return jnp.abs(dot(normal, x) - offset) <= slack(x) * norm(normal) * norm(x)


class Box(Entrywise, Set):
    """lower ≤ x ≤ upper, entry by entry. Either bound may be infinite.

    Args:
        lower, upper: Bounds: one, or one for each entry.
    """

    lower: Tree = parameter(-np.inf, _require_lower, entrywise=True)
    upper: Tree = parameter(np.inf, _require_upper, entrywise=True)
    _complex_ok: ClassVar[bool] = False

    def check_numbers(self) -> ArrayLike:
        return super().check_numbers() & _require_ordered(self.lower, self.upper)

    def _value(self, x: Array) -> Array:
        return indicator(_in_box(x, self.lower, self.upper), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return entrywise.box(x, self.lower, self.upper)

    def _dual(self, y: Array) -> Dual:
        corner = jnp.where(y > 0, self.upper, self.lower)
        finite = jnp.isfinite(corner)
        return jnp.where(finite & (y != 0), corner, 0) * y, finite | (jnp.abs(y) <= stray(y))

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm(bounds=(self.lower, self.upper))


class NonNegative(Entrywise, Set):
    """x ≥ 0."""

    _complex_ok: ClassVar[bool] = False
    is_homogeneous: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return indicator(x >= -stray(x), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return optax.projections.projection_non_negative(x)

    def _dual(self, y: Array) -> Dual:
        return 0.0, y <= stray(y)

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        return PenaltyForm(bounds=(0.0, np.inf))


class LInfBall(Entrywise, Set):
    """|xᵢ − centerᵢ| ≤ radiusᵢ.

    Args:
        radius, center: Numbers: one, or one for each entry.
    """

    radius: Tree = parameter(1.0, entrywise=True)
    center: Tree = location()

    def _value(self, x: Array) -> Array:
        return indicator(at_most(jnp.abs(x - self.center) - stray(self.center), self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        edge = self.center + self.radius.astype(x.dtype) * direction(x - self.center)
        return jnp.where(jnp.abs(x - self.center) >= self.radius, edge, x)

    def _dual(self, y: Array) -> Dual:
        return jnp.real(jnp.conj(self.center) * y) + self.radius * modulus(y), True


class L2Ball(Whole, Set):
    """‖x − center‖₂ ≤ radius.

    Args:
        radius: A non-negative number.
        center: A point like x, or a number.
    """

    radius: Any = parameter(1.0)
    center: Tree = location()

    def _value(self, x: Array) -> Array:
        size = norm(x - self.center) - len(x) ** 0.5 * stray(self.center)
        return indicator(at_most(size, self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + norms.l2_ball(x - self.center, self.radius)

    def _dual(self, y: Array) -> Dual:
        return dot(self.center, y) + self.radius * norm(y), True


class L1Ball(Whole, Set):
    """‖x − center‖₁ ≤ radius.

    Args:
        radius: A non-negative number.
        center: A point like x, or a number.
    """

    radius: Any = parameter(1.0)
    center: Tree = location()

    def _value(self, x: Array) -> Array:
        size = jnp.sum(jnp.maximum(jnp.abs(x - self.center) - stray(self.center), 0))
        return indicator(at_most(size, self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return self.center + levels.l1_ball(x - self.center, self.radius)

    def _dual(self, y: Array) -> Dual:
        return dot(self.center, y) + self.radius * levels.largest(modulus(y)), True


class Simplex(Whole, Set):
    """x ≥ 0 and Σ xᵢ = radius.

    Args:
        radius: A non-negative number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.Simplex().prox([1.0, 0.5, -1.0], 1.0))
        [0.75 0.25 0.  ]
    """

    radius: Any = parameter(1.0)
    _complex_ok: ClassVar[bool] = False

    def _value(self, x: Array) -> Array:
        return indicator(in_simplex(x, self.radius), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return levels.simplex(x, self.radius)

    def _dual(self, y: Array) -> Dual:
        return self.radius * levels.largest(y), True


class Hyperplane(Whole, Set):
    """⟨normal, x⟩ = offset; for complex x, the real part of that product.

    Args:
        normal: A point like x, or a number.
        offset: A number.
    """

    normal: Tree = location(1.0)
    offset: Any = parameter(0.0, inputs.require_finite)

    def check_numbers(self) -> ArrayLike:
        return super().check_numbers() & _require_nonzero(self.normal)

    def _value(self, x: Array) -> Array:
        return indicator(_on_plane(x, self.normal, self.offset), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return sets.hyperplane(x, self.normal, self.offset)

    def _dual(self, y: Array) -> Dual:
        multiple = dot(self.normal, y) / dot(self.normal, self.normal)
        rest = y - multiple.astype(y.dtype) * self.normal
        return multiple * self.offset, norm(rest) <= slack(y) * norm(y)


class HalfSpace(Hyperplane):
    """⟨normal, x⟩ ≤ offset; for complex x, the real part of that product.

    Args:
        normal: A point like x, or a number.
        offset: A number.
    """

    def _value(self, x: Array) -> Array:
        return jnp.where(dot(self.normal, x) <= self.offset, 0, super()._value(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return jnp.where(dot(self.normal, x) <= self.offset, x, super()._prox(x, step))

    def _dual(self, y: Array) -> Dual:
        value, parallel = super()._dual(y)
        return value, parallel & (dot(self.normal, y) >= 0)


class BoxSection(Whole, Set):
    """lower ≤ x ≤ upper and ⟨normal, x⟩ = offset, with finite bounds: by default, Σ xᵢ = 1.

    Args:
        lower, upper, normal: Numbers: one, or one for each entry.
        offset: A number.
    """

    lower: Tree = parameter(0.0, inputs.require_finite, entrywise=True)
    upper: Tree = parameter(1.0, inputs.require_finite, entrywise=True)
    normal: Tree = location(1.0, kw_only=True)
    offset: Any = parameter(1.0, inputs.require_finite, kw_only=True)
    _complex_ok: ClassVar[bool] = False

    def check_numbers(self) -> ArrayLike:
        ordered = _require_ordered(self.lower, self.upper)
        return super().check_numbers() & ordered & _require_nonzero(self.normal)

    def _value(self, x: Array) -> Array:
        inside = jnp.all(_in_box(x, self.lower, self.upper))
        return indicator(inside & _on_plane(x, self.normal, self.offset), x)

    def _prox(self, x: Array, step: Array) -> Array:
        numbers = self.lower, self.upper, self.normal, self.offset
        p = sets.box_section(x, *numbers)
        # From far away, rounding hides the kinks. The answer is near, and can be projected again.
        fixed = lax.stop_gradient((p, *numbers))
        missed = ~_on_plane(p, self.normal, self.offset)
        p = valued(lanes.when(missed, lambda: sets.box_section(*fixed), fixed[0]), p)
        # An empty set has no projection, and any point offered as one would be believed.
        least, most = self._range()
        room = slack(x) * jnp.sum(jnp.abs(least) + jnp.abs(most))
        reachable = (jnp.sum(least) - room <= self.offset) & (self.offset <= jnp.sum(most) + room)
        message = "offset is out of the reach of the box, so the set is empty"
        return jnp.where(inputs.require(reachable, message), p, jnp.inf)

    def _range(self) -> tuple[Array, Array]:
        """The least and the most that each entry can add to ⟨normal, x⟩."""
        low, high, up = self.normal * self.lower, self.normal * self.upper, self.normal > 0
        return jnp.where(up, low, high), jnp.where(up, high, low)

    def _dual(self, y: Array) -> Dual:
        # A fractional knapsack: the entries that pay best for their share of the offset fill first.
        least, most = self._range()
        price = ratio(y, self.normal)
        order = jnp.argsort(-lax.stop_gradient(price))
        room = (most - least)[order]
        left = self.offset - jnp.sum(least) - (jnp.cumsum(room) - room)
        paid = dot(price, least) + dot(price[order], entrywise.box(left, 0.0, room))
        unpriced = jnp.where(self.normal == 0, jnp.where(y > 0, self.upper, self.lower), 0)
        return paid + dot(unpriced, y), True


class SecondOrderCone(Whole, Set):
    """‖x[1:]‖₂ ≤ x[0]."""

    _complex_ok: ClassVar[bool] = False
    is_homogeneous: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return indicator(at_most(norm(x[1:]), x[0]), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return sets.second_order_cone(x)

    def _dual(self, y: Array) -> Dual:
        return 0.0, at_most(norm(y[1:]), -y[0])


class Monotone(Whole, Set):
    """x₁ ≤ x₂ ≤ …"""

    _complex_ok: ClassVar[bool] = False
    is_homogeneous: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return indicator(jnp.all(x >= lax.cummax(lax.stop_gradient(x)) - stray(x)), x)

    def _prox(self, x: Array, step: Array) -> Array:
        return ordered.monotone(x)

    def _dual(self, y: Array) -> Dual:
        sums, room = jnp.cumsum(y), slack(y) * jnp.sum(jnp.abs(y))
        return 0.0, (sums >= -room) & (sums[-1] <= room)
