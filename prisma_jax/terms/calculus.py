"""New terms from old. Each prox is one call of the inner term's prox."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import is_cancelled, slack
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.spectral_rules import valued
from prisma_jax.terms import glm
from prisma_jax.terms.base import Prox, UnknownConjugate, Wrapper, of_inner
from prisma_jax.terms.forms import PenaltyForm
from prisma_jax.terms.parameters import location, parameter, read_step
from prisma_jax.terms.variables import as_variable, difference, indicator, vanishing


class Shifted(Wrapper):
    """term(x − center).

    Args:
        term: Any term with a prox.
        center: A point like x, or a number.

    Example:
        >>> import prisma_jax as pj
        >>> print(pj.terms.Shifted(pj.terms.NonNegative(), 2.0).prox([1.0, 3.0], 1.0))
        [2. 3.]
    """

    center: Tree = location()
    is_indicator = of_inner("is_indicator")

    def __call__(self, x: Tree) -> Array:
        me, x = self._read(x)
        y = jax.tree.map(difference, x, me.center)
        value = self.term(y)

        def is_rounding() -> Array:  # adding a large center rounds a point out of a small domain
            fixed, term = lax.stop_gradient((y, self.term))
            move = tree.sub(term.prox(fixed, 0.0), fixed)
            return is_cancelled(move, lax.stop_gradient(me.center))

        excused = lanes.when(jnp.isinf(value), is_rounding, jnp.asarray(False))
        return jnp.where(excused, self.term.value_at_prox(y), value)

    def value_at_prox(self, p: Tree) -> Array:
        me, p = self._read(p)
        return self.term.value_at_prox(jax.tree.map(difference, p, me.center))

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        return tree.add(self.center, inner(tree.sub(x, self.center), step))

    def lipschitz(self, x: Tree) -> Array:
        return self.term.lipschitz(x)

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        value, inside = self.term.conjugate(y)
        return value + tree.dot(me.center, y), inside

    def as_penalty(self, shape: tuple[int, ...]) -> PenaltyForm:
        inner: Any = self.term
        form = inner.as_penalty(shape)
        if form.center is None:
            return form._replace(center=self.center)
        return form._replace(center=jnp.asarray(form.center) + jnp.asarray(self.center))

    def as_loss(self, z: Array) -> glm.Loss:
        me, z = self._read(z)
        return glm.shifted(me.term.as_loss(z), me.center)


class _Plus(Wrapper):
    """The inner term and a smooth one."""

    def _extra(self, x: Tree) -> Array:
        raise NotImplementedError

    def __call__(self, x: Tree) -> Array:
        me, x = self._read(x)
        return self.term(x) + me._extra(x)

    def value_at_prox(self, p: Tree) -> Array:
        me, p = self._read(p)
        return self.term.value_at_prox(p) + me._extra(p)


class PlusLinear(_Plus):
    """term(x) + ⟨slope, x⟩.

    Args:
        term: Any term with a prox.
        slope: A point like x, or a number.
    """

    slope: Tree = location()

    def _extra(self, x: Tree) -> Array:
        return tree.dot(self.slope, x)

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        return inner(tree.add(x, self.slope, -step), step)

    def lipschitz(self, x: Tree) -> Array:
        me, x = self._read(x)
        return self.term.lipschitz(x) + tree.norm(me.slope)

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        return self.term.conjugate(jax.tree.map(difference, y, me.slope))


class PlusQuadratic(_Plus):
    """term(x) + weight·‖x − center‖² / 2.

    Args:
        term: Any term with a prox.
        weight: A non-negative number.
        center: A point like x, or a number.
    """

    weight: Any = parameter(1.0)
    center: Tree = location()

    def _extra(self, x: Tree) -> Array:
        away = tree.sub(x, self.center)
        return self.weight * tree.dot(away, away) / 2

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        t = step * self.weight
        return inner(tree.scale(1 / (1 + t), tree.add(x, self.center, t)), step / (1 + t))

    def lipschitz(self, x: Tree) -> Array:
        me, x = self._read(x)
        return jnp.where(me.weight > 0, jnp.inf, self.term.lipschitz(x))

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        me, y = self._read(y)
        flat = me.weight == 0
        step = 1 / jnp.where(flat, 1, me.weight)
        best = self.term.prox(tree.add(me.center, y, step), step)
        curved = tree.dot(y, best) - self.value_at_prox(best), jnp.asarray(True)
        try:
            return tree.where(flat, self.term.conjugate(y), curved)
        except UnknownConjugate:
            return curved[0], ~flat


class Conjugate(Wrapper):
    """The convex conjugate: the supremum over z of ⟨x, z⟩ − term(z).

    Args:
        term: Any term with a prox.
    """

    is_indicator, is_homogeneous = of_inner("is_homogeneous"), of_inner("is_indicator")

    def __call__(self, x: Tree) -> Array:
        value, inside = self.term.conjugate(x)
        return value + indicator(inside, value)

    def value_at_prox(self, p: Tree) -> Array:
        return self.term.conjugate(p)[0]

    def _around(self, x: Tree, step: Array, inner: Prox) -> Tree:
        """Moreau's identity, with exact zeros where the inner prox moves nothing."""
        step = jnp.where(step == 0, vanishing(x), step)
        z = tree.scale(1 / step, x)
        return tree.scale(step, jax.tree.map(difference, z, inner(z, 1 / step)))

    def prox(self, x: Tree, step: ArrayLike) -> Tree:
        p = super().prox(x, step)
        # The identity cancels when x is far away. A second, tiny step returns p to the domain.
        fixed, me, tiny = lax.stop_gradient((p, self, read_step(step, p) * slack(p) ** 2))
        try:
            outside = ~me.term.conjugate(fixed)[1]
        except UnknownConjugate:
            return p
        # A test of p alone is not enough then: the compiler may round its two uses differently.
        cancelled = is_cancelled(tree.scale(slack(p), fixed), lax.stop_gradient(as_variable(x)))
        outside |= cancelled & (tree.norm(fixed) > 0)
        mended = lanes.when(outside, lambda: me._around(fixed, tiny, me.term.prox), fixed)
        return jax.tree.map(valued, mended, p)

    def conjugate(self, y: Tree) -> tuple[Array, Array]:
        return self.term.value_at_prox(as_variable(y)), jnp.isfinite(self.term(y))
