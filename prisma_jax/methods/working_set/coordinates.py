"""Minimise the same model by coordinate descent, for sparse columns on a CPU.

A sweep reads each entry twice, as a step of ``descent.py`` does, and gains several times as much.
With B = √H·A, the model's slope at x + d is gradient + Bᵀ·B·d. The stored part of B·d is kept as a
vector; the part that centring adds is a multiple of √H, and is kept as that one number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import lanes, rounding
from prisma_jax.core.jax_internals.native import entry, listed, put
from prisma_jax.core.tree import Tree
from prisma_jax.methods.working_set.descent import LEAST_GAIN, MOST_STEPS, balance
from prisma_jax.methods.working_set.model import Answer, Model
from prisma_jax.methods.working_set.penalty import Penalty

# A column's entries are taken this many at a time, which halves the cost of a sweep.
_RUN = 8

# A move goes this share of the way, and sweeps carry momentum up to the second number, with a
# restart when one moves more than the last. Whole moves oscillate on correlated columns, and take
# several times as many sweeps.
_SHARE, _MOST_PUSH = 0.5, 0.95


class _Column(NamedTuple):
    """What a visit needs, for every column or for one."""

    start: Array  # of its entries
    end: Array
    gradient: Array
    scale: Array
    noise: Array
    mean: Array  # an intercept is a column with no entries and a mean of −1
    overlap: Array  # of its stored part with √H
    penalty: Penalty


class _Point(NamedTuple):
    x: Array
    image: Array  # the stored part of B·d
    offset: Array  # the multiple of √H
    overlap: Array  # of √H with all of B·d
    residual: Array  # these three are squared sums over the sweep: of the moves,
    size: Array  # of the slopes on the support,
    floor: Array  # and of their rounding


def minimise(model: Model, kept: Array, share: Array, noise: Array) -> Answer:
    """``descent.minimise`` on the ``kept`` columns, for one task and a penalty with no groups."""
    G: Any = model.hessian
    design, weights = G.design, G.curvature.diagonal[:, 0]
    (n, p), width = design.matrix.shape, design.shape[1]
    indices = design.matrix.indices.astype(jnp.int32)
    rows, cols = jnp.pad(indices, ((0, _RUN), (0, 0)), constant_values=n).T  # room for a last run
    cols = jnp.where((rows < n) & (cols < p), cols, width)  # padding goes to a column of its own
    data = jnp.pad(design.matrix.data, (0, _RUN)) * jnp.sqrt(weights).at[rows].get(mode="clip")
    counts = jnp.zeros(width + 1, jnp.int32).at[cols].add(1)
    ends, zeros = jnp.cumsum(counts, dtype=jnp.int32), jnp.zeros(width, data.dtype)
    mean = overlap = zeros
    if design.mean is not None:
        mean = jnp.append(design.mean, -jnp.ones(1, data.dtype))
        overlap = jnp.append(weights @ design.matrix, zeros[:1])
    columns = _Column(
        (ends - counts)[:-1],
        ends[:-1],
        model.gradient[:, 0],
        model.scale[:, 0],
        noise[:, 0],
        mean,
        overlap,
        jax.tree.map(lambda part: part[:, 0], model.penalty),
    )
    entries = _Entries(*lanes.natively(_by_columns, (rows, cols, data, ends - counts)))
    scalars = jnp.sum(weights), share
    x, done = lanes.natively(
        _sweeps, (columns, entries, kept, model.x[:, 0], jnp.zeros_like(weights), *scalars)
    )
    move = x[:, None] - model.x
    slope = model.gradient + G.times(move)
    return Answer(x[:, None], move + balance(model, x[:, None], slope, noise), done)


def _by_columns(arguments: tuple[Array, ...]) -> tuple[Array, Array]:
    """The rows and values of the entries, column after column: a counting sort."""
    rows, cols, data, starts = arguments

    def place(k: Array, state: Tree) -> Tree:
        order, free, at = state
        free = put(free, at + 1, entry(cols, k))
        return put(order, k, at), free, entry(free, entry(cols, k + 1))

    first = jnp.zeros_like(rows), starts, entry(starts, cols[0])
    order = lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), place, first)[0]
    return rows.at[order].get(mode="clip"), data.at[order].get(mode="clip")


class _Entries(NamedTuple):
    """The stored part of B, column after column."""

    rows: Array
    data: Array

    def read(self, c: _Column, image: Array) -> Array:
        """The product of a column with ``image``."""

        def add_run(k: Array, total: Array) -> Array:
            at, values = self._run(c, k)
            return total + sum(values[i] * entry(image, at[i]) for i in range(_RUN))

        return _for_runs(c, add_run, jnp.zeros((), image.dtype))

    def add(self, c: _Column, image: Array, move: Array, *, erase: bool = False) -> Array:
        """``image`` plus ``move`` times a column; or with zeros in that column's rows."""

        def add_run(k: Array, image: Array) -> Array:
            at, values = self._run(c, k)
            for i in range(_RUN):
                new = jnp.zeros_like(move) if erase else entry(image, at[i]) + move * values[i]
                image = put(image, new, at[i])
            return image

        return _for_runs(c._replace(end=jnp.where(move == 0, c.start, c.end)), add_run, image)

    def _run(self, c: _Column, k: Array) -> tuple[Array, Array]:
        """The rows and values of a run of a column's entries, with zeros past its end."""
        first, places = c.start + _RUN * k, jnp.arange(_RUN, dtype=jnp.int32)
        at, values = (lax.dynamic_slice_in_dim(part, first, _RUN) for part in self)
        return at, jnp.where(first + places < c.end, values, 0)


def _for_runs(c: _Column, body: Callable[[Array, Array], Array], first: Array) -> Array:
    count = lax.div(c.end - c.start + (_RUN - 1), jnp.int32(_RUN))
    return lax.fori_loop(jnp.int32(0), count, body, first)


def _column(columns: Tree, j: Array) -> Tree:
    return jax.tree.map(lambda part: entry(part, j), columns)


def _safe_scales(columns: _Column, entries: _Entries, image: Array, total: Array) -> Array:
    """At least diag(BᵀB), or sweeps diverge. Repeated entries and centring can hide some of it."""
    one = jnp.ones_like(total)

    def measure(j: Array, state: Tree) -> Tree:
        c = _column(columns, j)
        image = entries.add(c, state[1], one)
        return put(state[0], entries.read(c, image), j), entries.add(c, image, one, erase=True)

    count = jnp.int32(len(columns.scale))
    squares = lax.fori_loop(jnp.int32(0), count, measure, (columns.scale, image))[0]
    centred = squares - columns.mean * (2 * columns.overlap - columns.mean * total)
    return jnp.maximum(columns.scale, centred + rounding.cancellation(total) * squares)


def _sweeps(arguments: Tree) -> tuple[Array, Array]:
    columns, entries, kept, x, image, total, share = arguments
    columns = columns._replace(scale=_safe_scales(columns, entries, image, total))
    (near, count), zero = listed(kept), jnp.zeros((), x.dtype)

    def visit(before: Array, i: Array, s: _Point) -> _Point:
        # Reading the old entry from s.x, which is then written, would make XLA copy that.
        j = entry(near, i)
        c, old = _column((columns, before), j)
        slope = c.gradient + entries.read(c, s.image) + s.offset * c.overlap - c.mean * s.overlap
        step = _SHARE / c.scale
        new = c.penalty.prox(old - step * slope, step)
        move, used = new - old, jnp.where(new == 0, 0, 1 / c.scale)
        blur = c.noise + rounding.eps(x) * c.scale * abs(new)
        return _Point(
            x=put(s.x, new, j),
            image=entries.add(c, s.image, move),
            offset=s.offset - move * c.mean,
            overlap=s.overlap + move * (c.overlap - c.mean * total),
            residual=s.residual + c.scale * move**2,
            size=s.size + used * slope**2,
            floor=s.floor + used * blur**2,
        )

    def sweep(state: Tree) -> Tree:
        """``run`` counts the sweeps since a restart. All of a point but its sums is linear in x."""
        (s, before, run), first, _, sweeps = state
        push = jnp.minimum(run / (run + 3), _MOST_PUSH)
        ahead = jax.tree.map(lambda now, then: now + push * (now - then), s, before)
        fresh = ahead._replace(residual=zero, size=zero, floor=zero)
        new = lax.fori_loop(jnp.int32(0), count, functools.partial(visit, fresh.x), fresh)
        first = jnp.where(sweeps == 0, new.residual, first)
        done = new.residual <= jnp.minimum(share**2 * new.size, LEAST_GAIN**2 * first) + new.floor
        return (new, s, jnp.where(new.residual < s.residual, run + 1, 0)), first, done, sweeps + 1

    def goes_on(state: Tree) -> Array:
        return ~state[2] & (state[3] < MOST_STEPS)

    here = _Point(x, image, zero, zero, zero, zero, zero)
    start = (here, here, zero), zero, jnp.asarray(False), jnp.int32(0)
    (end, _, _), _, done, _ = lax.while_loop(goes_on, sweep, start)
    return end.x, done
