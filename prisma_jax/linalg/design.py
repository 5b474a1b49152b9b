"""A regression's matrix of features, dense or sparse, with or without an intercept.

Coefficients and predictions are matrices, with a column for each task or class. With an intercept
the matrix is [A − mean, 1]. Centring changes only the meaning of the intercept, and keeps a
feature such as a year apart from it.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from prisma_jax.core import lanes, rounding
from prisma_jax.core.jax_internals import native
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.jax_internals.native import entry, if_needed, put
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.sums import row_sums
from prisma_jax.core.tree import Tree

# A sparse column is padded to whole runs of up to this many entries, which are read with no test.
_RUN = 8

# Passing over columns gains too little to be worth compiling, if they are dense and this short, or
# have this few entries in all.
_SHORT, _FEW = 100, 10**5

# A matrix is transposed this many samples at a time, which fill a line of the cache.
_STRIP = 8

_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Dense(Pytree):
    """The transpose, centred, so that each column is contiguous and its products cancel nothing."""

    stored: Array
    mean: Array | None  # None without an intercept
    size: Array  # the norm of each column as products read it, which sets their rounding
    is_copy: bool = static(default=True)  # if not, it is the user's matrix, for rare reading

    @property
    def transposed(self) -> Array:
        return self.stored if self.is_copy else _lay_out(self.stored, self.mean)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[int(self.is_copy)], len(self.size)

    @property
    def entries(self) -> int:
        """How many numbers a product reads."""
        return self.stored.size

    def times(self, x: Array) -> Array:
        return (
            (x[:, 0] @ self.transposed)[:, None] if x.shape[1] == 1 else (x.T @ self.transposed).T
        )

    def adjoint(self, theta: Array) -> Array:
        """The product with the transpose."""
        is_vector = theta.shape[1] == 1
        return (self.transposed @ theta[:, 0])[:, None] if is_vector else self.transposed @ theta

    def squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ·Aᵢⱼ² for each column j."""
        return row_sums(self.transposed[:, None] ** 2 * weights.T[None])[0]

    def columns(self, index: Array) -> "Dense":
        """Some distinct columns."""
        return Dense(self.transposed.at[index].get(mode="clip"), None, self.size[index])

    def samples(self, start: Array, count: int) -> "Dense":
        stored = lax.dynamic_slice_in_dim(self.stored, start, count, int(self.is_copy))
        return self._replace(stored=stored)

    def by_columns(self) -> "DenseColumns":
        return DenseColumns(self.transposed)


class Sparse(Pytree):
    """The same for a sparse matrix, which is centred only as products read it."""

    stored: "SparseColumns"
    cols: Array  # of each run
    mean: Array | None
    size: Array
    samples: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples, len(self.size)

    @property
    def entries(self) -> int:
        return self.stored.data.size

    def times(self, x: Array) -> Array:
        parts = self.stored.data[..., None] * x.at[self.cols].get(**_UNCHECKED)[:, None]
        image = jnp.zeros((self.samples, x.shape[1]), x.dtype)
        image = image.at[self.stored.rows].add(parts, **_UNCHECKED)
        return image if self.mean is None else image + uncentred(self, x)[-1:]

    def adjoint(self, theta: Array) -> Array:
        image = self.stored_adjoint(theta)
        return image if self.mean is None else image - self.means[:, None] * jnp.sum(theta, 0)[None]

    def squares(self, weights: Array) -> Array:
        sums = self.stored_adjoint(weights, power=2)
        if self.mean is None:
            return sums
        mean, total = self.means[:, None], jnp.sum(weights, 0, keepdims=True)
        about_mean = sums - mean * (2 * self.stored_adjoint(weights) - mean * total)
        # A constant column leaves only rounding, and repeated entries can leave less than nothing.
        return jnp.where(about_mean > rounding.cancellation(sums) * sums, about_mean, sums)

    def columns(self, index: Array) -> Dense:
        place = jnp.full(self.shape[1], len(index), jnp.int32)
        place = place.at[index].set(jnp.arange(len(index), dtype=jnp.int32))
        block = jnp.zeros((len(index), self.samples), self.size.dtype)
        block = block.at[place[self.cols, None], self.stored.rows].add(
            self.stored.data, mode="drop"
        )
        block -= 0 if self.mean is None else self.means[index, None]
        return Dense(block, None, self.size[index])

    def by_columns(self) -> "SparseColumns":
        return self.stored

    @property
    def means(self) -> Array:
        """What is subtracted from each column. An intercept has no entries, and a mean of −1."""
        return jnp.pad(self.mean, (0, 1), constant_values=-1)  # type: ignore[arg-type]

    def stored_adjoint(self, theta: Array, power: int = 1) -> Array:
        """``adjoint`` for the stored entries alone, raised to a ``power``."""
        parts = self.stored.data[..., None] ** power * theta.at[self.stored.rows].get(**_UNCHECKED)
        sums = jnp.zeros((len(self.size), theta.shape[1]), theta.dtype)
        return sums.at[self.cols].add(sum(jnp.unstack(parts, axis=1)), **_UNCHECKED)


Design = Dense | Sparse


def centred(design: Design, x: Array) -> Array:
    """The user's coefficients as the design takes them."""
    return x if design.mean is None else x.at[-1].add(design.mean @ x[:-1])


def uncentred(design: Design, x: Array) -> Array:
    """Undo ``centred``."""
    return x if design.mean is None else x.at[-1].add(-design.mean @ x[:-1])


def times_sparse(design: Design, x: Array) -> Array:
    """``design.times(x)``, which on a CPU reads only the columns in use. It has no derivative."""

    def combine(arguments: Tree) -> Array:
        columns, x = arguments
        z, ends = jnp.zeros(design.shape[0], x.dtype), (jnp.int32(0), jnp.int32(len(x)))
        return lax.fori_loop(*ends, lambda j, z: columns.add(j, z, entry(x, j)), z)

    def by_columns() -> Array:
        z = lanes.natively(combine, (design.by_columns(), x[:, 0]))[:, None]
        is_centred = isinstance(design, Dense) or design.mean is None
        return z if is_centred else z + uncentred(design, x)[-1:]

    is_short = isinstance(design, Dense) and design.shape[0] < _SHORT
    if x.shape[1] > 1 or is_short or design.entries < _FEW:
        return design.times(x)
    return lax.cond(native.is_available(), by_columns, lambda: design.times(x))


class DenseColumns(Pytree):
    """One column at a time, in the forms that ``lanes.natively`` can hold."""

    transposed: Array
    has_repeats: ClassVar[bool] = False

    def sum(self, j: Array, term: Callable[..., Array], *vectors: Array) -> Array:
        """Σᵢ term(Aᵢⱼ, and each vector's entry i), for a ``term`` that is zero where Aᵢⱼ is."""
        return row_sums(term(entry(self.transposed, j), *vectors))[0]

    def add(self, j: Array, vector: Array, move: Array) -> Array:
        """``vector`` plus ``move`` times column j."""
        return if_needed(move != 0, lambda v: v + move * entry(self.transposed, j), vector)

    def clear(self, j: Array, vector: Array) -> Array:
        """``vector`` with zeros at least where column j has entries."""
        return jnp.zeros_like(vector)


class SparseColumns(Pytree):
    """The same for the stored entries: a row of ``rows`` and ``data`` is a run of one column's."""

    rows: Array
    data: Array
    starts: Array  # each column's first run
    has_repeats: bool = static()  # whether a place may have several entries, which add up

    def sum(self, j: Array, term: Callable[..., Array], *vectors: Array) -> Array:
        def add_run(rows: Array, values: Array, total: Array) -> Array:
            pairs = zip(rows, values, strict=True)  # a run's sum need not wait for the total
            return total + sum(term(a, *(entry(v, row) for v in vectors)) for row, a in pairs)

        return self._for_runs(j, add_run, jnp.zeros((), self.data.dtype))

    def add(self, j: Array, vector: Array, move: Array) -> Array:
        def add_run(rows: Array, values: Array, vector: Array) -> Array:
            for row, value in zip(rows, values, strict=True):
                vector = put(vector, entry(vector, row) + move * value, row)
            return vector

        return self._for_runs(j, add_run, vector, skip=move == 0)

    def clear(self, j: Array, vector: Array) -> Array:
        def clear_run(rows: Array, values: Array, vector: Array) -> Array:
            return functools.reduce(
                lambda v, row: put(v, jnp.zeros((), v.dtype), row), rows, vector
            )

        return self._for_runs(j, clear_run, vector)

    def _for_runs(self, j: Array, body: Any, first: Array, skip: Any = False) -> Array:
        def run(k: Array, carry: Array) -> Array:
            return body(entry(self.rows, k), entry(self.data, k), carry)

        start, end = entry(self.starts, j), entry(self.starts, j + 1)
        return lax.fori_loop(jnp.where(skip, end, start), end, run, first)


def survey(matrix: Any, intercept: bool, copy: bool = True) -> Design:
    """Lay out and measure the columns. It is a call of its own, so that a path makes it once."""
    if isinstance(matrix, BCOO):
        return _survey_sparse(matrix, intercept)
    return _survey_dense(matrix, intercept, copy)


@jax.jit(static_argnums=(1, 2))
def _survey_dense(matrix: Array, intercept: bool, copy: bool) -> Dense:
    fixed, mean = lax.stop_gradient(matrix), None
    if intercept:
        mean = jnp.mean(fixed, 0)
        mean += jnp.mean(fixed - mean[None], 0)  # so that a constant column is exactly its mean

    def at_once() -> tuple[Array, Array]:
        squares = jnp.sum((fixed if mean is None else fixed - mean[None]) ** 2, 0)
        return _lay_out(fixed, mean), jnp.pad(
            squares, (0, int(intercept)), constant_values=len(fixed)
        )

    if not copy:
        return Dense(matrix, mean, jnp.sqrt(at_once()[1]), is_copy=False)
    in_strips = functools.partial(lanes.natively, _in_strips, (fixed, mean))
    once, squares = lax.cond(
        native.is_available(), at_once if min(matrix.shape) < _STRIP else in_strips, at_once
    )
    once = with_derivative(lambda _, __, push: push(lambda a: _lay_out(*a)), once, (matrix, mean))
    return Dense(once, mean, jnp.sqrt(squares))


def _lay_out(matrix: Array, mean: Array | None) -> Array:
    if mean is None:
        return matrix.T
    return jnp.pad(matrix.T - mean[:, None], ((0, 1), (0, 0)), constant_values=1)


def _in_strips(arguments: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """``_lay_out`` and its rows' squares, in one pass. XLA would transpose again at each use."""
    matrix, mean = arguments
    n, size = len(matrix), _STRIP

    def add(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(k * size, n - size)
        strip = _lay_out(lax.dynamic_slice_in_dim(matrix, start, size), mean)
        squares = sum(jnp.where(start + i < k * size, 0, a**2) for i, a in enumerate(strip.T))
        return lax.dynamic_update_slice_in_dim(found[0], strip, start, 1), found[1] + squares

    blank = jnp.zeros_like(_lay_out(matrix, mean))
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // size)), add, (blank, blank[:, 0]))


@jax.jit(static_argnums=1)
def _survey_sparse(matrix: BCOO, intercept: bool) -> Sparse:
    (n, p), extra = matrix.shape, int(matrix.nse == 0)  # so that there is an entry
    parts = *matrix.indices.astype(jnp.int32).T, matrix.data
    inside = (parts[0] < n) & (parts[1] < p)  # the others are padding
    rows, cols, data = (jnp.pad(jnp.where(inside, part, 0), (0, extra)) for part in parts)
    counts = jnp.zeros(p + 2, jnp.int32).at[cols].add(1, **_UNCHECKED)
    width = min(_RUN, -(-len(data) // p))  # so that padding at most doubles the entries
    runs, length = (counts + width - 1) // width, (len(data) + (width - 1) * p) // width
    starts = jnp.cumsum(runs, dtype=jnp.int32) - runs
    sources = lax.cond(
        native.is_available(),
        functools.partial(lanes.natively, _deal),
        _sort,
        (cols, width * starts, jnp.full(length * width, -1, jnp.int32)),
    ).reshape(-1, width)

    def in_runs(part: Array, padding: Any = 0) -> Array:
        return jnp.where(sources < 0, padding, part.at[jnp.maximum(sources, 0)].get(**_UNCHECKED))

    # Padding in one row would make each write to it wait for the last.
    rows = in_runs(rows, jnp.arange(width, dtype=jnp.int32)[None] % n).astype(jnp.uint32)
    cols, data = in_runs(cols)[:, 0], in_runs(data)
    fixed, zeros = lax.stop_gradient(data), jnp.zeros(p, data.dtype)
    size = jnp.sqrt(zeros.at[cols].add(sum(fixed.T**2), **_UNCHECKED))
    mean = zeros.at[cols].add(sum(fixed.T), **_UNCHECKED) / n if intercept else None
    size = jnp.pad(size, (0, int(intercept)), constant_values=n**0.5)
    return Sparse(SparseColumns(rows, data, starts, not matrix.unique_indices), cols, mean, size, n)


def _deal(arguments: tuple[Array, Array, Array]) -> Array:
    """``places``, with the indices of the keys that equal j written from ``starts[j]`` on."""
    keys, starts, places = arguments

    def deal(k: Array, state: Tree) -> Tree:
        places, free, place = state  # reading the next place ahead spares XLA a copy
        free = put(free, place + 1, entry(keys, k))
        return put(places, k, place), free, entry(free, entry(keys, k + 1))

    first = places, starts, entry(starts, keys[0])
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(keys)), deal, first)[0]


def _sort(arguments: tuple[Array, Array, Array]) -> Array:
    """``_deal``, for any device."""
    keys, starts, places = arguments
    keys, order = lax.sort_key_val(keys, jnp.arange(len(keys), dtype=keys.dtype))
    ranks = jnp.arange(len(keys), dtype=keys.dtype) - jnp.searchsorted(keys, keys)
    return places.at[starts[keys] + ranks].set(order)
