"""A dense matrix, a sparse one and a linear function, as maps with an adjoint and a scaling."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.linalg import maps
from prisma_jax.linalg.probes import scattered

# A function's row is rescaled only if this many probes find it this many times smaller than the
# largest. Chance does that to under one row in ten million, so equal rows stay equal.
_PROBES, _SPREAD = 8, 30


class _Matrix(Pytree):
    matrix: Any

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, y: Array) -> Array:
        return jnp.conj(jnp.conj(y) @ self.matrix)


class DenseMap(_Matrix):
    """The only form that is ever factorised."""

    def scaled(self, rows: Array, columns: Array) -> "DenseMap":
        return DenseMap(rows[:, None] * self.matrix * columns[None, :])

    def row_sizes(self) -> Array:
        peak = jnp.max(abs(self.matrix), axis=1)
        return peak * jnp.linalg.norm(abs(self.matrix) * tree.reciprocal(peak)[:, None], axis=1)

    def column_sizes(self, rows: Array) -> Array:
        return jnp.linalg.norm(abs(self.matrix) * rows[:, None], axis=0)


class SparseMap(_Matrix):
    """A BCOO matrix with no batch or dense axes."""

    def scaled(self, rows: Array, columns: Array) -> "SparseMap":
        i, j = self.matrix.indices.T
        data = rows[i] * self.matrix.data * columns[j]
        return SparseMap(BCOO((data, self.matrix.indices), shape=self.matrix.shape))

    def row_sizes(self) -> Array:
        size, i, m = abs(self.matrix.data), self.matrix.indices[:, 0], self.matrix.shape[0]
        peak = jnp.maximum(jax.ops.segment_max(size, i, m), 0)
        return peak * jnp.sqrt(jax.ops.segment_sum((size * tree.reciprocal(peak)[i]) ** 2, i, m))

    def column_sizes(self, rows: Array) -> Array:
        i, j = self.matrix.indices.T
        squares = (abs(self.matrix.data) * rows[i]) ** 2
        return jnp.sqrt(jax.ops.segment_sum(squares, j, self.matrix.shape[1]))


class FunctionMap(Pytree):
    """A staged linear function of arrays of ``shape``, with a factor on each of its outputs.

    Its entries cannot be read, so sizes come from random probes. The columns share one.
    """

    fun: Any
    factors: Array
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        return self.factors * self.fun(x.reshape(self.shape)).ravel().astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        return maps.adjoint(self, jnp.zeros(math.prod(self.shape), y.dtype))(y)

    def scaled(self, rows: Array, columns: Array) -> "FunctionMap":
        return self._replace(factors=self.factors * rows * columns[0])

    def row_sizes(self) -> Array:
        sizes = DenseMap(lax.map(self, self._probes(_PROBES)).T).row_sizes()
        # The largest of many estimates is about twice their common value.
        return jnp.where(sizes < jnp.max(sizes) / _SPREAD, sizes, jnp.max(sizes) / 2)

    def column_sizes(self, rows: Array) -> Array:
        (probe,) = self._probes(1)
        gain = jnp.linalg.norm(rows * abs(self(probe))) / tree.norm(probe)
        return lax.broadcast(gain, probe.shape)

    def _probes(self, count: int) -> Array:
        return scattered(jnp.zeros((count, math.prod(self.shape)), self.factors.dtype))


LinearMap = DenseMap | SparseMap | FunctionMap
