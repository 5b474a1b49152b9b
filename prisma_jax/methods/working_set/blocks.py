"""The model as coordinate descent reads it: a column or a group at a time, in a native loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import rounding
from prisma_jax.core.jax_internals.native import entry, put
from prisma_jax.core.sums import row_sums
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.design import Sparse
from prisma_jax.methods.working_set.model import Subproblem


class Column(NamedTuple):
    """The numbers of every column, or of one. Absent parts are None."""

    x: Array
    slope: Any  # of the smooth part at x; until it is ``measured``, the model's tilt
    l1: Array
    l2: Array | None
    bounds: tuple[Array, Array] | None
    weight: Any  # of its group
    gradient_error: Array
    mean: Array | None  # still to be subtracted: an intercept has no entries, and a mean of −1
    overlap: Any  # of its stored entries with H

    @property
    def is_free(self) -> Array:
        return sum(part for part in (self.l1, self.l2, self.weight) if part is not None) == 0  # type: ignore[return-value]

    def clip(self, shift: Array) -> Array:
        return shift if self.bounds is None else jnp.clip(shift, *(b - self.x for b in self.bounds))

    def moved(self, shift: Array) -> Array:
        """x + ``shift``, and exactly on any bound that ``clip`` put it on."""
        if self.bounds is None:
            return self.x + shift
        lower, upper = self.bounds
        inside = jnp.where(shift >= upper - self.x, upper, jnp.clip(self.x + shift, lower, upper))
        return jnp.where(shift <= lower - self.x, lower, inside)

    def secant(self, x: Array, move: Array) -> Array:
        """Of the linear term and the entry's own penalty, for a move that crosses no kink."""
        slope = self.slope + jnp.where(x > 0, self.l1, jnp.where(x < 0, -self.l1, 0))
        return slope if self.l2 is None else slope + self.l2 * (x + move / 2)


class Image(NamedTuple):
    """values + offset, whose product with H is ``total``. Only sparse centring needs those two."""

    values: Array
    offset: Any = None
    total: Any = None

    def plain(self) -> "Image":
        """With no offset."""
        if self.offset is None:
            return self
        return Image(self.values + self.offset, jnp.zeros_like(self.offset), self.total)


class Blocks(NamedTuple):
    """A block is named by its column; or by its group's first place among the ``members``."""

    matrix: Any
    columns: Column
    members: tuple[Array, Array] | None  # the columns, group after group; where each one's ends
    theta: Array
    curvature: Array  # H
    mass: Any  # the sums of θ and of H, for sparse centring

    @classmethod
    def of(cls, model: Subproblem, kept: Array) -> tuple["Blocks", Array]:
        """Also which blocks have a ``kept`` column."""
        design, penalty, groups = model.design, model.penalty, model.penalty.groups
        theta, curvature = model.theta[:, 0], model.curvature.diagonal[:, 0]
        mean = overlap = mass = weight = members = None
        if isinstance(design, Sparse) and design.mean is not None:
            mean, overlap = design.means, design.stored_adjoint(curvature[:, None])[:, 0]
            mass = jnp.sum(theta), jnp.sum(curvature)
        if groups is not None and groups.members is not None:
            weight, members, (order, ends) = groups.weight, groups.members, groups.members
            kept = (groups.total(kept[:, None].astype(theta.dtype)) > 0)[order, 0] & (ends > 0)
        parts = (
            model.x,
            model.tilt,
            penalty.l1,
            penalty.l2,
            penalty.bounds,
            weight,
            model.gradient_error,
        )
        columns = Column._make((*jax.tree.map(lambda part: part[:, 0], parts), mean, overlap))
        return cls(design.by_columns(), columns, members, theta, curvature, mass), kept

    def column(self, j: Array) -> Column:
        return jax.tree.map(lambda part: entry(part, j), self.columns)

    def leader(self, block: Array) -> Column:
        return self.column(block if self.members is None else entry(self.members[0], block))

    def over(self, block: Array, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
        """A loop over a block's columns."""
        if self.members is None:
            return body(block, first)
        order, ends = self.members
        return lax.fori_loop(
            block, entry(ends, block), lambda k, s: body(entry(order, k), s), first
        )

    def image(self, values: Array) -> Image:
        if self.mass is None:
            return Image(values)
        return Image(values, jnp.zeros((), values.dtype), row_sums(self.curvature * values)[0])

    def blank(self) -> Image:
        return self.image(jnp.zeros_like(self.curvature))

    def dot(self, j: Array, image: Image) -> Array:
        """The product of column j with H and ``image``."""
        c = self.column(j)
        product = self.matrix.sum(j, lambda a, h, u: a * h * u, self.curvature, image.values)
        return (
            product if c.mean is None else product + image.offset * c.overlap - c.mean * image.total
        )

    def add(self, j: Array, image: Image, move: Array) -> Image:
        """``image`` plus ``move`` times column j."""
        c, values = self.column(j), self.matrix.add(j, image.values, move)
        if c.mean is None:
            return Image(values)
        total = image.total + move * (c.overlap - c.mean * self.mass[1])
        return Image(values, image.offset - move * c.mean, total)

    def measured(self, blocks: Array, count: Array) -> tuple["Blocks", Array]:
        """With the slopes of the first ``count`` blocks; and the largest curvature within each."""
        x, zero = self.columns.x, jnp.zeros((), self.theta.dtype)

        def slope(j: Array, slopes: Array) -> Array:
            c, found = self.column(j), self.matrix.sum(j, jnp.multiply, self.theta)
            found -= 0 if c.mean is None else c.mean * self.mass[0]
            return put(slopes, found if c.slope is None else found + c.slope, j)

        def multiply(block: Array, v: Callable[[Array], Array], out: Array, blank: Array) -> Tree:
            """A power iteration."""
            start = Image(blank) if self.mass is None else Image(blank, zero, zero)
            image = self.over(block, lambda j, s: self.add(j, s, v(j)), start)

            def read(j: Array, state: Tree) -> Tree:
                product, ridge = self.dot(j, image), self.column(j).l2
                product += 0 if ridge is None else ridge * v(j)
                return put(state[0], product, j), state[1] + product**2, state[2] + v(j) ** 2

            out, top, bottom = self.over(block, read, (out, zero, zero))
            # Clearing must wait for the reads, or XLA would copy the vector.
            blank = lax.cond(
                top == top,
                lambda: self.over(block, self.matrix.clear, image.values),
                lambda: image.values,
            )
            return out, blank, jnp.sqrt(top / bottom)

        def measure(i: Array, state: Tree) -> Tree:
            (slopes, scales, first, second, blank), block = state, entry(blocks, i)
            if self.members is None and not self.matrix.has_repeats:
                scale = self._square(block)
            else:
                first, blank, scale = multiply(
                    block, lambda j: (lax.rem(j, 3 + 0 * j) + 1).astype(x.dtype), first, blank
                )
            if self.members is not None:
                second, blank, scale = multiply(
                    block, lambda j: entry(first, j) / scale, second, blank
                )
            # A column that the loss cannot see needs a finite step too.
            scale = jnp.where(scale > 0, scale, rounding.tiny(x) ** 0.25)
            return self.over(block, slope, slopes), put(scales, scale, block), first, second, blank

        start = x, x, x, x, jnp.zeros_like(self.theta)
        slopes, scales, *_ = lax.fori_loop(jnp.int32(0), count, measure, start)
        return self._replace(columns=self.columns._replace(slope=slopes)), scales

    def _square(self, j: Array) -> Array:
        c, square = self.column(j), self.matrix.sum(j, lambda a, h: a * a * h, self.curvature)
        if c.mean is not None:  # a constant column leaves only rounding
            centred = square - c.mean * (2 * c.overlap - c.mean * self.mass[1])
            square = jnp.where(centred > rounding.cancellation(square) * square, centred, square)
        return square if c.l2 is None else square + c.l2
