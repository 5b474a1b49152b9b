"""A regression's matrix of features, dense or sparse, with or without an intercept.

Coefficients and predictions are matrices, with a column for each task or class. With an intercept
the matrix is [A − mean, 1]. Centring changes only the meaning of the intercept, and keeps a
feature such as a year apart from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from prisma_jax.core import lanes, rounding
from prisma_jax.core.jax_internals import native
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.jax_internals.native import entry, put
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import Tree

# A sparse column's entries are taken this many at a time, which halves the cost of reading it.
_RUN = 8

_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Dense(Pytree):
    """The transpose, centred, so that each column is contiguous and its products cancel nothing."""

    transposed: Array
    mean: Array | None  # None without an intercept
    size: Array  # the norm of each column as products read it, which sets their rounding

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[::-1]  # type: ignore[return-value]

    @property
    def entries(self) -> int:
        """How many numbers a product reads."""
        return self.transposed.size

    def times(self, x: Array) -> Array:
        return (
            (x[:, 0] @ self.transposed)[:, None] if x.shape[1] == 1 else (x.T @ self.transposed).T
        )

    def back(self, theta: Array) -> Array:
        """The product with the transpose."""
        return _times(self.transposed, theta)

    def squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ·Aᵢⱼ² for each column j."""
        return _row_sums(self.transposed[:, None] ** 2 * weights.T[None])

    def columns(self, index: Array) -> "Dense":
        """Some distinct columns."""
        return Dense(self.transposed.at[index].get(mode="clip"), None, self.size[index])

    def by_columns(self) -> "DenseColumns":
        return DenseColumns(self.transposed)


class Sparse(Pytree):
    """The same for a sparse matrix, which is centred only as products read it."""

    stored: "SparseColumns"
    cols: Array  # of each stored entry
    mean: Array | None
    size: Array
    samples: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples, len(self.size)

    @property
    def entries(self) -> int:
        return len(self.cols)

    def times(self, x: Array) -> Array:
        image = _scatter(self.stored.data, x, self.cols, self.stored.rows, self.samples)
        return image if self.mean is None else image + uncentred(self, x)[-1:]

    def back(self, theta: Array) -> Array:
        image = self.stored_back(theta)
        return image if self.mean is None else image - self.means[:, None] * jnp.sum(theta, 0)[None]

    def squares(self, weights: Array) -> Array:
        sums = self.stored_back(weights, power=2)
        if self.mean is None:
            return sums
        mean, total = self.means[:, None], jnp.sum(weights, 0, keepdims=True)
        about_mean = sums - mean * (2 * self.stored_back(weights) - mean * total)
        # A constant column leaves only rounding, and repeated entries can leave less than nothing.
        return jnp.where(about_mean > rounding.cancellation(sums) * sums, about_mean, sums)

    def columns(self, index: Array) -> Dense:
        place = jnp.full(self.shape[1], len(index), jnp.int32)
        place = place.at[index].set(jnp.arange(len(index), dtype=jnp.int32))
        block = jnp.zeros((len(index), self.samples), self.size.dtype)
        block = block.at[place[self.cols], self.stored.rows].add(self.stored.data, mode="drop")
        block -= 0 if self.mean is None else self.means[index, None]
        return Dense(block, None, self.size[index])

    def by_columns(self) -> "SparseColumns":
        return self.stored

    @property
    def means(self) -> Array:
        """What is subtracted from each column. An intercept has no entries, and a mean of −1."""
        return jnp.pad(self.mean, (0, 1), constant_values=-1)  # type: ignore[arg-type]

    def stored_back(self, theta: Array, power: int = 1) -> Array:
        """``back`` for the stored entries alone, raised to a ``power``."""
        return _scatter(self.stored.data**power, theta, self.stored.rows, self.cols, len(self.size))


Design = Dense | Sparse


def centred(design: Design, x: Array) -> Array:
    """The user's coefficients as the design takes them."""
    return x if design.mean is None else x.at[-1].add(design.mean @ x[:-1])


def uncentred(design: Design, x: Array) -> Array:
    """Undo ``centred``."""
    return x if design.mean is None else x.at[-1].add(-design.mean @ x[:-1])


class DenseColumns(Pytree):
    """One column at a time, in the forms that ``lanes.natively`` can hold."""

    transposed: Array

    def dot(self, j: Array, vector: Array) -> Array:
        """The product of column j with ``vector``."""
        return _row_sums(entry(self.transposed, j) * vector)

    def add(self, j: Array, vector: Array, move: Array, weights: Array | None = None) -> Array:
        """``vector`` plus ``move`` times column j, times any ``weights``."""

        def moved() -> Array:
            column = entry(self.transposed, j)
            return vector + move * (column if weights is None else weights * column)

        return lax.cond(move == 0, lambda: vector, moved)

    def clear(self, j: Array, vector: Array) -> Array:
        """``vector`` with zeros at least where column j has entries."""
        return jnp.zeros_like(vector)


class SparseColumns(Pytree):
    """The same for the stored entries, which lie column after column if ``native.is_available``."""

    rows: Array
    data: Array
    starts: Array

    def dot(self, j: Array, vector: Array) -> Array:
        def add_run(at: Array, values: Array, total: Array) -> Array:
            return total + sum(values[i] * entry(vector, at[i]) for i in range(_RUN))

        return self._for_runs(j, add_run, jnp.zeros((), vector.dtype))

    def add(self, j: Array, vector: Array, move: Array, weights: Array | None = None) -> Array:
        def add_run(at: Array, values: Array, vector: Array) -> Array:
            for i in range(_RUN):
                value = values[i] if weights is None else values[i] * entry(weights, at[i])
                vector = put(vector, entry(vector, at[i]) + move * value, at[i])
            return vector

        return self._for_runs(j, add_run, vector, skip=move == 0)

    def clear(self, j: Array, vector: Array) -> Array:
        def clear_entry(k: Array, vector: Array) -> Array:
            return put(vector, jnp.zeros((), vector.dtype), entry(self.rows, k))

        return lax.fori_loop(entry(self.starts, j), entry(self.starts, j + 1), clear_entry, vector)

    def _for_runs(self, j: Array, body: Any, first: Array, skip: Any = False) -> Array:
        start, end = entry(self.starts, j), entry(self.starts, j + 1)

        def run(state: Tree) -> Tree:
            k, carry = state
            at, values = (
                lax.dynamic_slice_in_dim(part, k, _RUN, allow_negative_indices=False)
                for part in (self.rows, self.data)
            )
            inside = k + jnp.arange(_RUN, dtype=jnp.int32) < end
            return k + _RUN, body(at, jnp.where(inside, values, 0), carry)

        return lax.while_loop(lambda s: s[0] < end, run, (jnp.where(skip, end, start), first))[1]


def survey(matrix: Any, intercept: bool) -> Design:
    """Lay out and measure the columns. It is a call of its own, so that a path makes it once."""
    return (_survey_sparse if isinstance(matrix, BCOO) else _survey_dense)(matrix, intercept)


@jax.jit(static_argnums=1)
def _survey_dense(matrix: Array, intercept: bool) -> Dense:
    def lay_out(arguments: tuple[Array, Array | None]) -> Array:
        matrix, mean = arguments
        if mean is None:
            return matrix.T
        return jnp.pad(matrix.T - mean[:, None], ((0, 1), (0, 0)), constant_values=1)

    fixed, mean = lax.stop_gradient(matrix), None
    if intercept:
        mean = jnp.mean(fixed, 0)
        mean += jnp.mean(fixed - mean[None], 0)  # so that a constant column is exactly its mean
    # Left to itself, XLA would transpose the matrix again wherever it is used.
    once = lanes.natively(lay_out, (fixed, mean))
    transposed = with_derivative(lambda _, __, push: push(lay_out), once, (matrix, mean))
    return Dense(transposed, mean, jnp.linalg.norm(once, axis=1))


@jax.jit(static_argnums=1)
def _survey_sparse(matrix: BCOO, intercept: bool) -> Sparse:
    (n, p), (rows, cols) = matrix.shape, matrix.indices.astype(jnp.int32).T
    inside = (rows < n) & (cols < p)  # the others are padding
    parts = (jnp.where(inside, part, 0) for part in (rows, cols, matrix.data))
    rows, cols, data = (jnp.pad(part, (0, _RUN)) for part in parts)  # room for a last run
    keys = cols.at[-_RUN:].set(p + 1)
    counts = jnp.zeros(p + 2, jnp.int32).at[keys].add(1, **_UNCHECKED)
    starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
    order = lax.cond(
        native.is_available(),
        lambda: lanes.natively(_counting_sort, (keys, starts)),
        lambda: jnp.arange(len(keys), dtype=jnp.int32),
    )
    rows, cols, data = (part.at[order].get(**_UNCHECKED) for part in (rows, cols, data))
    fixed, zeros = lax.stop_gradient(data), jnp.zeros(p, data.dtype)
    size = jnp.sqrt(zeros.at[cols].add(fixed**2, **_UNCHECKED))
    mean = zeros.at[cols].add(fixed, **_UNCHECKED) / n if intercept else None
    size = jnp.pad(size, (0, int(intercept)), constant_values=n**0.5)
    return Sparse(SparseColumns(rows, data, starts), cols, mean, size, n)


def _counting_sort(arguments: tuple[Array, Array]) -> Array:
    keys, starts = arguments

    def place(k: Array, state: Tree) -> Tree:
        order, free, at = state
        free = put(free, at + 1, entry(keys, k))
        return put(order, k, at), free, entry(free, entry(keys, k + 1))

    first = jnp.zeros_like(keys), starts, entry(starts, keys[0])
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(keys)), place, first)[0]


def _times(matrix: Any, x: Array) -> Array:
    return (matrix @ x[:, 0])[:, None] if x.shape[1] == 1 else matrix @ x


def _scatter(data: Array, x: Array, source: Array, target: Array, length: int) -> Array:
    """The product with the matrix that has ``data`` in the rows ``target``, columns ``source``."""
    if x.shape[1] == 1:
        parts = data * x[:, 0].at[source].get(**_UNCHECKED)
        return jnp.zeros(length, x.dtype).at[target].add(parts, **_UNCHECKED)[:, None]
    parts = data[:, None] * x.at[source].get(**_UNCHECKED)
    return jnp.zeros((length, x.shape[1]), x.dtype).at[target].add(parts, **_UNCHECKED)


def _row_sums(parts: Array) -> Array:
    """XLA would hand a lone long sum to a library, which a native loop cannot call."""
    zero, pair = jnp.zeros((), parts.dtype), (parts, jnp.zeros_like(parts))
    sums = lax.reduce(
        pair, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (parts.ndim - 1,)
    )
    return sums[0] + sums[1]
