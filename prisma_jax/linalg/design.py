"""A regression's matrix of features, dense or sparse, with or without an intercept."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from prisma_jax.core import rounding, tree
from prisma_jax.core.pytree import Pytree, static

# Sparse entries are multiplied in squares of this side: enough to hide the cost of a loop's pass.
_SIDE = 64


class _Entries(Pytree):
    """A sparse matrix whose entries fill only the first ``count`` rows of these arrays."""

    data: Array
    rows: Array
    cols: Array
    count: Array
    shape: tuple[int, int] = static()

    @property
    def T(self) -> "_Entries":
        return _Entries(self.data, self.cols, self.rows, self.count, self.shape[::-1])

    def __matmul__(self, x: Array) -> Array:
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

        def add(i: Array, total: Array) -> Array:
            parts = jnp.expand_dims(self.data[i], range(1, x.ndim)) * x.at[self.cols[i]].get(
                **unchecked
            )
            return total.at[self.rows[i]].add(parts, **unchecked)

        return lax.fori_loop(0, self.count, add, jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype))


class Design(Pytree):
    """The matrix A or, with an intercept, [A − mean, 1], which is never formed whole.

    Coefficients and predictions are matrices, with a column for each task or class. Centring
    changes only the meaning of the intercept, and keeps a feature such as a year apart from it.
    """

    matrix: Any
    mean: Array | None  # None without an intercept
    size: Array  # the norm of each column as products read it, which sets their rounding
    spread: Array  # its norm about its mean; or its size, if it is constant

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], len(self.size)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix, BCOO)

    @property
    def entries(self) -> int:
        """How many numbers a product reads."""
        return self.matrix.nse if self.is_sparse else self.matrix.size

    def centred(self, x: Array) -> Array:
        """The user's coefficients as this matrix takes them."""
        return x if self.mean is None else x.at[-1].add(self.mean @ x[:-1])

    def uncentred(self, x: Array) -> Array:
        """Undo ``centred``."""
        return x if self.mean is None else x.at[-1].add(-self.mean @ x[:-1])

    def times(self, x: Array) -> Array:
        if self.mean is None:
            return _times(self.matrix, x)
        return _times(self.matrix, x[:-1]) + self.uncentred(x)[-1:]

    def back(self, theta: Array) -> Array:
        """The product with the transpose."""
        image = _back(self.matrix, theta)
        if self.mean is None:
            return image
        total = jnp.sum(theta, 0, keepdims=True)
        return jnp.concatenate([image - self.mean[:, None] * total, total])

    def squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ·Aᵢⱼ² for each column j."""
        if not self.is_sparse:
            return jnp.sum(self.dense()[:, :, None] ** 2 * weights[:, None], 0)
        squared = BCOO((self.matrix.data**2, self.matrix.indices), shape=self.matrix.shape)
        sums = _back(squared, weights)
        if self.mean is None:
            return sums
        mean, total = self.mean[:, None], jnp.sum(weights, 0, keepdims=True)
        about_mean = sums - mean * (2 * _back(self.matrix, weights) - mean * total)
        return jnp.concatenate([jnp.maximum(about_mean, rounding.eps(sums) * sums), total])

    def dense(self) -> Array:
        matrix = self.matrix.todense() if self.is_sparse else self.matrix
        if self.mean is None:
            return matrix
        return jnp.pad(matrix - self.mean[None], ((0, 0), (0, 1)), constant_values=1)

    def only(self, kept: Array) -> "Design":
        """A sparse matrix for products alone, which cost only what the ``kept`` columns hold."""
        (rows, cols), (n, p), size = self.matrix.indices.T, self.matrix.shape, _SIDE**2
        chosen = kept[cols] & (rows < n) & (cols < p)  # the others may be padding
        place, count = jnp.cumsum(chosen, dtype=jnp.int32) - 1, -(-len(rows) // size)
        # Transposing each square parts neighbours, whose sums would wait for each other.
        parted = place // size * size + place % _SIDE * _SIDE + place % size // _SIDE
        source = jnp.full(count * size, len(rows), jnp.int32)
        source = source.at[jnp.where(chosen, parted, count * size)].set(
            jnp.arange(len(rows), dtype=jnp.int32), mode="drop"
        )
        data, rows, cols = (
            part.at[source].get(mode="fill", fill_value=0).reshape(count, size)
            for part in (self.matrix.data, rows, cols)
        )
        return self._replace(matrix=_Entries(data, rows, cols, place[-1] // size + 1, (n, p)))

    def columns(self, index: Array) -> "Design":
        """Some distinct columns, dense and centred, so that their products cancel nothing."""
        if self.is_sparse:
            (rows, cols), width = self.matrix.indices.T, len(index)
            place = jnp.full(self.shape[1] + 1, width, jnp.int32)
            place = place.at[index].set(jnp.arange(width, dtype=jnp.int32))
            block = jnp.zeros((self.shape[0], width), self.size.dtype)
            block = block.at[rows, place[cols]].add(self.matrix.data, mode="drop")
        else:
            block = jnp.take(self.matrix, index, axis=1, mode="clip")
        if self.mean is None:
            return Design(block, None, self.size[index], self.spread[index])
        is_intercept = index == len(self.mean)
        block = jnp.where(is_intercept[None], 1, block - self.mean.at[index].get(mode="clip")[None])
        return Design(block, None, self.spread[index], self.spread[index])


def survey(matrix: Any, intercept: bool) -> Design:
    """Measure the columns. It is a call of its own, so that a path makes it once."""
    mean, size, spread = _measure(lax.stop_gradient(matrix), intercept)
    return Design(matrix, mean, size, spread)


@jax.jit(static_argnums=1)
@tree.precise
def _measure(matrix: Any, intercept: bool) -> tuple[Array | None, Array, Array]:
    n, p = matrix.shape
    if isinstance(matrix, BCOO):
        cols = matrix.indices[:, 1]
        zeros = n - jax.ops.segment_sum(jnp.ones_like(matrix.data), cols, p)

        def moment(center: Array, power: int) -> Array:
            stored = jax.ops.segment_sum((matrix.data - center[cols]) ** power, cols, p)
            return stored + zeros * (-center) ** power
    else:

        def moment(center: Array, power: int) -> Array:
            return jnp.sum((matrix - center[None]) ** power, 0)

    mean = moment(jnp.zeros(p, matrix.dtype), 1) / n
    mean += moment(mean, 1) / n  # so that a constant column is exactly its mean
    square = jnp.maximum(moment(mean, 2), 0)
    size = jnp.sqrt(square + n * mean**2)
    spread = jnp.where(square > 0, jnp.sqrt(square), size)
    if not intercept:
        return None, size, spread
    ones = jnp.full(1, n**0.5, size.dtype)
    return mean, jnp.concatenate([size, ones]), jnp.concatenate([spread, ones])


def _times(matrix: Any, x: Array) -> Array:
    return (matrix @ x[:, 0])[:, None] if x.shape[1] == 1 else matrix @ x


def _back(matrix: Any, theta: Array) -> Array:
    if isinstance(matrix, _Entries):
        return _times(matrix.T, theta)
    return (theta[:, 0] @ matrix)[:, None] if theta.shape[1] == 1 else (theta.T @ matrix).T
