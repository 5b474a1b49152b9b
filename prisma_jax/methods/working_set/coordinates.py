"""Minimise the model by accelerated coordinate descent, on a CPU.

A sweep reads each entry twice, as a step of ``descent.py`` does, and gains several times as much.
It keeps the model's dual point θ + H·A·(w − x), whose product with a column is that column's slope.
A *block* is a column or a group of them. Loops run only over the blocks in use, so one compilation
serves a support of any size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals.native import entry, listed, put
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.design import Sparse
from prisma_jax.methods.working_set.model import Answer, Model
from prisma_jax.methods.working_set.penalty import soft

# Sweeps are plain until one's squared moves exceed this share of the last one's.
_SLOW = 0.4

# Then a move goes this share of the way, and sweeps carry momentum up to the second number, with a
# restart when one moves more than the last. With momentum, whole moves would oscillate.
_SHARE, _MOST_PUSH = 0.5, 0.95

# Blocks that are zero are visited in one sweep of this many, and in the last.
_REVISIT = 8

# The kinds of sweep. The gap needs the unpenalised columns' slopes to be zero, so those come last.
_ALL, _SUPPORT, _FREE, _DONE = range(4)


class _Column(NamedTuple):
    """What a visit needs, for every column or for one. Absent parts are None."""

    l1: Array
    l2: Array | None
    bounds: tuple[Array, Array] | None
    weight: Any  # of its group
    tilt: Array | None
    noise: Array
    mean: Array | None  # still to be subtracted: an intercept has no entries, and a mean of −1
    overlap: Any  # of its stored entries with H


class _Vector(NamedTuple):
    """values + offset·H, which adds up to ``total``. Only centring a sparse matrix needs those."""

    values: Array
    offset: Array
    total: Array


class _Data(NamedTuple):
    matrix: Any
    columns: _Column
    members: tuple[Array, Array] | None  # the columns, group after group; where each one's ends
    curvature: Array
    mass: Array  # the curvature's sum

    def column(self, j: Array) -> _Column:
        return jax.tree.map(lambda part: entry(part, j), self.columns)

    def dot(self, j: Array, vector: _Vector) -> Array:
        c, product = self.column(j), self.matrix.dot(j, vector.values)
        return (
            product
            if c.mean is None
            else product + vector.offset * c.overlap - c.mean * vector.total
        )

    def add(self, j: Array, vector: _Vector, move: Array) -> _Vector:
        """``vector`` plus ``move`` times H times column j."""
        c, values = self.column(j), self.matrix.add(j, vector.values, move, self.curvature)
        if c.mean is None:
            return vector._replace(values=values)
        total = vector.total + move * (c.overlap - c.mean * self.mass)
        return _Vector(values, vector.offset - move * c.mean, total)

    def over(self, block: Array, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
        """A loop over a block's columns."""
        if self.members is None:
            return body(block, first)
        order, ends = self.members
        return lax.fori_loop(
            block, entry(ends, block), lambda k, s: body(entry(order, k), s), first
        )

    def leader(self, block: Array) -> _Column:
        return self.column(block if self.members is None else entry(self.members[0], block))


class _Sweep(NamedTuple):
    x: Array
    theta: _Vector
    pulled: Any  # scratch, for a group's step before its norm shrinks
    residual: Array  # the sum of the sweep's squared moves
    floor: Array  # and of their rounding


def minimise(model: Model, kept: Array, forcing: Array, visits: Array) -> Answer:
    """``descent.minimise`` on the ``kept`` columns, in at most so many ``visits`` to a column.

    It takes one task, and no bounds together with groups.
    """
    design, penalty = model.design, model.penalty
    members: Any = None
    x, theta, curvature = model.x[:, 0], model.theta[:, 0], model.curvature.diagonal[:, 0]
    mean = overlap = weight = None
    if isinstance(design, Sparse) and design.mean is not None:
        mean, overlap = design.means, design.stored_back(curvature[:, None])[:, 0]
    if penalty.groups is not None:
        weight, members = penalty.groups.weight, penalty.groups.members
        order, ends = members
        kept = (penalty.groups.total(kept[:, None].astype(x.dtype)) > 0)[order, 0] & (ends > 0)
    parts = penalty.l1, penalty.l2, penalty.bounds, weight, model.tilt, model.noise
    columns = _Column._make((*jax.tree.map(lambda part: part[:, 0], parts), mean, overlap))
    data = _Data(design.by_columns(), columns, members, curvature, jnp.sum(curvature))
    start = _Vector(theta, jnp.zeros_like(data.mass), jnp.sum(theta))
    x, end, z, done = lanes.natively(_solve, (data, kept, x, start, forcing, visits))
    z = z if mean is None else z - mean @ x
    return Answer(x[:, None], z[:, None], (end.values + end.offset * curvature)[:, None], done)


def _scales(data: _Data, blocks: Array, count: Array, like: Array) -> Array:
    """The model's largest curvature within each block; for a group, by two power iterations."""
    zero = jnp.zeros((), like.dtype)

    def multiply(block: Array, v: Callable[[Array], Array], out: Array, blank: Array) -> Tree:
        image = data.over(block, lambda j, s: data.add(j, s, v(j)), _Vector(blank, zero, zero))

        def read(j: Array, state: Tree) -> Tree:
            product, ridge = data.dot(j, image), data.column(j).l2
            product += 0 if ridge is None else ridge * v(j)
            return put(state[0], product, j), state[1] + product**2, state[2] + v(j) ** 2

        out, top, bottom = data.over(block, read, (out, zero, zero))
        # Clearing must wait for the reads, or XLA would copy the vector.
        blank = lax.cond(
            top == top,
            lambda: data.over(block, data.matrix.clear, image.values),
            lambda: image.values,
        )
        return out, blank, jnp.sqrt(top / bottom)

    def measure(i: Array, state: Tree) -> Tree:
        (scales, first, second, blank), block = state, entry(blocks, i)
        first, blank, scale = multiply(
            block, lambda j: (lax.rem(j, 3 + 0 * j) + 1).astype(like.dtype), first, blank
        )
        if data.members is not None:
            second, blank, scale = multiply(block, lambda j: entry(first, j) / scale, second, blank)
        # A column that the loss cannot see needs a finite step too.
        scale = jnp.where(scale > 0, scale, rounding.tiny(like) ** 0.25)
        return put(scales, scale, block), first, second, blank

    start = like, like, like, jnp.zeros_like(data.curvature)
    return lax.fori_loop(jnp.int32(0), count, measure, start)[0]


def _visit(
    data: _Data, block: Array, scale: Array, ahead: Array, share: Array, exact: Array, s: _Sweep
) -> _Sweep:
    """That ``share`` of a proximal gradient step in one block, from ``ahead``."""
    step, zero = share / scale, jnp.zeros_like(scale)

    def pull(j: Array) -> tuple[Array, Array]:
        c, old = data.column(j), entry(ahead, j)
        slope = data.dot(j, s.theta) + (0 if c.tilt is None else c.tilt)
        force = slope if c.l2 is None else slope + c.l2 * old
        return soft(old - step * force, step * c.l1), slope

    def settle(j: Array, new: Array, move: Array, s: _Sweep) -> _Sweep:
        blur = data.column(j).noise + jnp.where(exact, 0, rounding.eps(new) * scale * abs(new))
        return s._replace(
            x=put(s.x, new, j),
            theta=data.add(j, s.theta, move),
            residual=s.residual + scale * move**2,
            floor=s.floor + jnp.where(new == 0, 0, blur**2 / scale),
        )

    if data.members is None:
        (pulled, slope), bounds = pull(block), data.column(block).bounds
        new = pulled if bounds is None else jnp.clip(pulled, *bounds)
        # The dual point keeps the digits of an exact move that x rounds away.
        move = jnp.where(exact & (new == pulled), -step * slope, new - entry(ahead, block))
        return settle(block, new, move, s)

    def gather(j: Array, state: Tree) -> Tree:
        pulled, slope = pull(j)
        return put(state[0], pulled, j), state[1] + pulled**2, slope

    pulled, square, slope = data.over(block, gather, (s.pulled, zero, zero))
    factor = jnp.maximum(1 - tree.ratio(step * data.leader(block).weight, jnp.sqrt(square)), 0)

    def shrink(j: Array, s: _Sweep) -> _Sweep:
        new = factor * entry(pulled, j)
        return settle(j, new, jnp.where(exact, -step * slope, new - entry(ahead, j)), s)

    return data.over(block, shrink, s._replace(pulled=None))._replace(pulled=pulled)


def _solve(arguments: Tree) -> tuple[Array, _Vector, Array, Array]:
    data, kept, x, theta, forcing, visits = arguments
    (blocks, count), zero, none = listed(kept), jnp.zeros((), x.dtype), jnp.int32(0)
    scales = _scales(data, blocks, count, x)

    def over_kept(body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
        return lax.fori_loop(none, count, lambda i, s: data.over(entry(blocks, i), body, s), first)

    def extrapolate(x: Array, before: Array, push: Array, kind: Array, first: Tree) -> Tree:
        """The point ahead of x, the blocks to visit there, and how many blocks and columns."""

        def move(j: Array, state: Tree) -> Tree:
            now, then = entry(x, j), entry(before, j)
            used = state[1] | (now != 0) | (then != 0)
            return put(state[0], now + push * (now - then), j), used, state[2] + 1

        def consider(i: Array, state: Tree) -> Tree:
            (ahead, due, length, work), block = state, entry(blocks, i)
            ahead, used, width = data.over(block, move, (ahead, kind == _ALL, none))
            c = data.leader(block)
            is_free = sum(part for part in (c.l1, c.l2, c.weight) if part is not None) == 0
            taken = jnp.where(kind == _FREE, is_free, used).astype(jnp.int32)
            return ahead, put(due, block, length), length + taken, work + taken * width

        return lax.fori_loop(none, count, consider, (*first, none, none))

    def sweep(state: Tree) -> Tree:
        """``run`` counts sweeps since a restart, or is −1. θ is linear in x, and takes its push."""
        s, before, earlier, scratch, (run, first, kind, sweeps, spent) = state
        is_plain = (kind == _FREE) | (run < 0)
        push = jnp.where(is_plain, 0, jnp.minimum(run / (run + 3), _MOST_PUSH))
        part = jnp.where(is_plain, zero + 1, _SHARE)
        ahead, due, length, work = extrapolate(s.x, before, push, kind, scratch)
        before = over_kept(lambda j, before: put(before, entry(s.x, j), j), before)
        theta = jax.tree.map(lambda now, then: now + push * (now - then), s.theta, earlier)

        def visit(i: Array, s: _Sweep) -> _Sweep:
            block = entry(due, i)
            return _visit(data, block, entry(scales, block), ahead, part, kind == _FREE, s)

        new = lax.fori_loop(none, length, visit, _Sweep(s.x, theta, s.pulled, zero, zero))
        first = jnp.where(sweeps == 0, new.residual, first)
        settled = new.residual <= jnp.where(kind == _FREE, 0, forcing**2 * first) + new.floor
        going = jnp.where(lax.rem(sweeps + 1, jnp.int32(_REVISIT)) == 0, _ALL, _SUPPORT)
        after = jnp.where(kind == _ALL, _FREE, jnp.where(kind == _FREE, _DONE, _ALL))
        kind = jnp.where(settled, after, jnp.where(kind == _FREE, _FREE, going)).astype(jnp.int32)
        is_quick = (run < 0) & ((sweeps < 2) | (new.residual < _SLOW * s.residual))
        run = jnp.where(is_quick, run, jnp.where(new.residual < s.residual, run + 1, 0))
        spent = jnp.where(new.residual < jnp.inf, spent + (work + 1).astype(x.dtype), jnp.inf)
        return new, before, s.theta, (ahead, due), (run, first, kind, sweeps + 1, spent)

    def goes_on(state: Tree) -> Array:
        _, _, kind, _, spent = state[-1]
        return (kind != _DONE) & (spent < visits)

    counters = zero - 1, zero, jnp.int32(_ALL), none, zero
    start = _Sweep(x, theta, x, zero, zero), x, theta, (x, blocks), counters
    end, *_, counters = lax.while_loop(goes_on, sweep, start)
    z = over_kept(lambda j, z: data.matrix.add(j, z, entry(end.x, j)), 0 * theta.values)
    return end.x, end.theta, z, counters[2] == _DONE
