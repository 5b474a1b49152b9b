"""Every penalty that separates over entries or groups, in one form whose rows can be gathered."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import rounding, tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.sums import total
from prisma_jax.core.tree import Tree, ratio

# Newton finds a group's norm in one step if its entries share a step size, and else in a few.
# The rest are for bisection, which bounds can make necessary.
_MOST_NORM_STEPS = 60


class Groups(NamedTuple):
    """A partition of the entries. One that is in no group has its own, of weight zero."""

    leader: Array  # the flat index of the first entry of each entry's group
    weight: Array  # that group's
    # The entries, group after group; and at the first of each group its end there, else zero.
    members: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, labels: np.ndarray, weight: Array) -> "Groups":
        """From a label for each entry, which is negative for none."""
        labels = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
        _, first, place, counts = np.unique(labels, True, True, True)
        ends = np.zeros(len(labels), np.int32)
        ends[np.cumsum(counts) - counts] = np.cumsum(counts)
        order = jnp.asarray(np.argsort(place, kind="stable"), jnp.int32)
        leader = jnp.asarray(first[place].reshape(weight.shape), jnp.int32)
        return cls(leader, weight, (order, jnp.asarray(ends)))

    def total(self, values: Array) -> Array:
        """For each entry, the sum over its group. ``values`` may have further axes."""
        leader = self.leader.ravel()
        flat = values.reshape(len(leader), *values.shape[2:])
        sums = jnp.zeros_like(flat).at[leader].add(flat, mode="promise_in_bounds")
        return sums.at[leader].get(mode="promise_in_bounds").reshape(values.shape)

    def norm(self, values: Array) -> Array:
        return tree.sqrt(self.total(values**2))


class Root(NamedTuple):
    """R, where R·Rᵀ is the derivative of a proximal step in the slope that drives it.

    R = diag(scale)·(I + Σ v·vᵀ), with a vector v for each group, of which ``radial`` is the sum.
    """

    scale: Array  # zero where the step ends on a kink or a bound
    radial: Array | None
    groups: Groups | None

    def times(self, y: Array) -> Array:
        return self.scale * self._updated(y, self.radial)

    def adjoint(self, y: Array) -> Array:
        """Rᵀ·y, for a y that may have a further axis."""
        return self._updated(_along(self.scale, y) * y, self.radial)

    def undo(self, y: Array) -> Array:
        """R⁺·y."""
        if self.groups is None or self.radial is None:
            return ratio(y, self.scale)
        return self._updated(
            ratio(y, self.scale), -self.radial / (1 + self.groups.total(self.radial**2))
        )

    def _updated(self, y: Array, left: Array | None) -> Array:
        if self.groups is None or self.radial is None or left is None:
            return y
        return y + _along(left, y) * self.groups.total(_along(self.radial, y) * y)


def _along(values: Array, like: Array) -> Array:
    return jnp.expand_dims(values, range(values.ndim, like.ndim))


def soft(x: Array, threshold: Array) -> Array:
    """Not x − clip(x), whose two copies of x XLA may round differently."""
    return jnp.maximum(x - threshold, 0) + jnp.minimum(x + threshold, 0)


class Penalty(Pytree):
    """Σ l1ᵢ·|xᵢ| + l2ᵢ·xᵢ²/2 + Σ weight_g·‖x_g‖ over lower ≤ x ≤ upper. Absent parts are None.

    Only ``l1`` may be infinite, which holds an entry at zero.
    """

    l1: Array
    l2: Array | None = None
    bounds: tuple[Array, Array] | None = None
    groups: Groups | None = None

    def rows(self, index: Array) -> "Penalty":
        """The penalty on some rows of x, when the others are zero."""
        part = jax.tree.map(lambda leaf: leaf[index], self)
        if part.groups is None:
            return part
        old = part.groups.leader
        place = jnp.arange(old.size, dtype=old.dtype).reshape(old.shape)
        first = jnp.full(self.l1.size, old.size, old.dtype).at[old].min(place)
        return part._replace(groups=Groups(first[old], part.groups.weight))

    def clip(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def feasible(self, x: Array) -> Array:
        return self.clip(jnp.where(self.l1 < jnp.inf, x, 0))

    def is_empty(self) -> Array:
        if self.bounds is None:
            return jnp.asarray(False)
        lower, upper = self.bounds
        return jnp.any((lower > upper) | ((self.l1 == jnp.inf) & ((lower > 0) | (upper < 0))))

    def secant(self, x: Array) -> Array:
        """Each entry's value, less its group's, over the entry."""
        slope = jnp.where(x == 0, 0, self.l1) * jnp.sign(x)
        return slope if self.l2 is None else slope + self.l2 * x / 2

    def values(self, x: Array) -> Array:
        """Each entry's share of the value at a feasible x."""
        slope = self.secant(x)
        if self.groups is not None:
            slope += self.groups.weight * ratio(x, self.groups.norm(x))
        return slope * x

    def value(self, x: Array) -> Array:
        return total(self.values(x))

    def subgradients(self, x: Array) -> tuple[Array, Array]:
        """The interval of the subgradients of each entry's own penalty, without its group's."""
        low = jnp.where(x > 0, self.l1, -self.l1)
        high = jnp.where(x < 0, -self.l1, self.l1)
        if self.l2 is not None:
            low, high = low + self.l2 * x, high + self.l2 * x
        if self.bounds is not None:
            low = jnp.where(x <= self.bounds[0], -jnp.inf, low)
            high = jnp.where(x >= self.bounds[1], jnp.inf, high)
        return low, high

    def nearest_subgradient(self, x: Array, v: Array) -> tuple[Any, Array]:
        """Its parts from the group's norm and from the entry's own penalty.

        A group that is zero has no part here, though it could supply some of what is left of v.
        """
        along = 0 if self.groups is None else self.groups.weight * ratio(x, self.groups.norm(x))
        return along, jnp.clip(v - along, *self.subgradients(x))

    def is_smooth(self, x: Array) -> Array:
        """Which entries lie on no kink and no bound."""
        smooth = (x != 0) | (self.l1 == 0)
        if self.groups is not None:
            smooth &= (self.groups.weight == 0) | (self.groups.total(abs(x)) > 0)
        if self.bounds is not None:
            smooth &= (self.bounds[0] < x) & (x < self.bounds[1])
        return smooth

    def gradient(self, x: Array) -> Array:
        """The subgradient at x that takes the middle of each kink, and ignores the bounds."""
        slope = jnp.where(x == 0, 0, self.l1) * jnp.sign(x)
        if self.l2 is not None:
            slope += self.l2 * x
        if self.groups is not None:
            slope += self.groups.weight * ratio(x, self.groups.norm(x))
        return slope

    def prox(self, y: Array, steps: Array) -> Array:
        """The prox at y, with a step for each entry."""
        shrunk, shrink = soft(y, steps * self.l1), self._shrink(steps)
        if self.groups is None:
            return self.clip(shrunk / shrink)
        threshold = steps * self.groups.weight
        size = self._group_norms(self.groups, shrunk, shrink, threshold)
        return self.clip(shrunk / (shrink + jnp.where(threshold > 0, threshold / size, 0)))

    def root(self, x: Array, steps: Array) -> Root:
        """The derivative of a ``prox`` that gave x."""
        smooth, shrink, groups = self.is_smooth(x), self._shrink(steps), self.groups
        if groups is None:
            return Root(jnp.where(smooth, jnp.sqrt(steps / shrink), 0), None, None)
        # On the smooth entries, invert diag((shrink + extra) / steps) − (weight / size)·u·uᵀ.
        size = groups.norm(x)
        u, extra = ratio(x, size), ratio(steps * groups.weight, size)
        kept = groups.total(u**2 * jnp.where(smooth, shrink / (shrink + extra), 1))
        v = u * jnp.sqrt(ratio(jnp.where(smooth, extra / (shrink + extra), 0), kept))
        radial = v / jnp.sqrt(1 + jnp.sqrt(1 + groups.total(v**2)))
        return Root(jnp.where(smooth, jnp.sqrt(steps / (shrink + extra)), 0), radial, groups)

    def _shrink(self, steps: Array) -> Array:
        return jnp.ones_like(steps) if self.l2 is None else 1 + steps * self.l2

    def _group_norms(self, groups: Groups, shrunk: Array, shrink: Array, threshold: Array) -> Array:
        """The r at which clip(shrunk / (shrink + threshold / r)) has the norm r, or else zero.

        As for a trust region, Newton's method works on r over that norm, which is nearly linear.
        """
        shrunk, threshold = (
            jnp.where(threshold > 0, shrunk, 0),
            jnp.where(threshold > 0, threshold, 1),
        )
        close, tiny = rounding.eps(shrunk) ** 0.5 / 8, rounding.tiny(shrunk) ** 0.5

        def improve(carry: Tree) -> Tree:
            r, low, high, _, count = carry
            rate = shrink / (shrink * r + threshold)
            direction = shrunk / (shrink * r + threshold)
            if self.bounds is not None:
                at = jnp.maximum(r, tiny)
                clipped = jnp.clip(direction, self.bounds[0] / at, self.bounds[1] / at)
                direction, rate = clipped, jnp.where(clipped == direction, rate, 1 / at)
            square = groups.total(direction**2)
            miss = jnp.sqrt(square) - 1
            new = jnp.maximum(r + miss * ratio(square, groups.total(direction**2 * rate)), least)
            settled = (abs(miss) <= close) | ((miss < 0) & (r == least))
            if self.bounds is not None:
                low, high = jnp.where(miss > 0, r, low), jnp.where(miss < 0, r, high)
                new = jnp.where(settled | ((low < new) & (new < high)), new, (low + high) / 2)
            return new, low, high, jnp.all(settled), count + 1

        least = most = jnp.zeros_like(shrunk)
        if self.bounds is not None:
            least, most = groups.norm(self.clip(least)), 2 * groups.norm(self.clip(shrunk / shrink))
        return lax.while_loop(
            lambda carry: ~carry[3] & (carry[4] < _MOST_NORM_STEPS),
            improve,
            (least, least, most, jnp.asarray(False), jnp.int32(0)),
        )[0]

    def violation(self, x: Array, gradient: Array, scale: Array) -> Array:
        """How far, in units of ``scale``, the gradient pushes each zero of x beyond its kink."""
        slope = abs(gradient)
        if self.bounds is not None:
            up = jnp.where(self.bounds[1] > 0, -gradient, -jnp.inf)
            slope = jnp.maximum(up, jnp.where(self.bounds[0] < 0, gradient, -jnp.inf))
        excess = slope - self.l1
        if self.groups is not None:
            groups = self.groups
            whole = groups.norm(jnp.maximum(excess, 0)) - groups.weight
            asleep = (groups.weight > 0) & (groups.total(abs(x)) == 0)
            excess = jnp.where(asleep, whole, excess)
            scale = jnp.where(asleep, groups.norm(scale * jnp.ones_like(x)), scale)
        return ratio(excess, scale, -jnp.inf)
