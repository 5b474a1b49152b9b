"""Observations stored as (row, column, value), with products that never form the matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion.observations import Observations
from prisma_jax.core.pytree import Pytree

# A node's observations are packed in chunks of this many, which turns a scatter over all the
# observations into a short sum per chunk. Wider chunks waste more on padding.
CHUNK = 16
# Factor columns multiplied in one fused pass; more would only lengthen compilation.
STRIP = 8
# Nodes of the longer side made dense at once, for the Gram matrix of the shorter side.
PANEL = 256


class Chunks(Pytree):
    """Observations grouped by the node at one of their ends, ``CHUNK`` to a line."""

    owner: Array  # the node that each line belongs to
    other: Array  # the node at the far end of each slot
    source: Array  # the observation in each slot; out of range in the padding

    @classmethod
    def pack(cls, owners: Array, others: Array, order: Array, nodes: int, sides: int) -> "Chunks":
        """Group by ``owners``, which ``order`` sorts, and which name at most ``sides`` nodes."""
        size = len(owners)
        lines = size // CHUNK + min(sides, size) + 1  # enough for any counts, so it is static
        counts = jnp.zeros(nodes, jnp.int32).at[owners].add(1)
        padding = -counts % CHUNK
        slots = jnp.arange(size, dtype=jnp.int32) + (jnp.cumsum(padding) - padding)[owners[order]]
        source = jnp.full(lines * CHUNK, size, jnp.int32).at[slots].set(order).reshape(lines, CHUNK)
        return cls(
            owner=owners.at[source[:, 0]].get(mode="fill", fill_value=0),
            other=others.at[source].get(mode="fill", fill_value=0),
            source=source,
        )

    def times(self, R: Array, X: Array) -> Array:
        """For each owner, the sum over its observations of R times the far end's row of ``X``."""
        packed = R.at[self.source].get(mode="fill", fill_value=0)
        # Written out term by term, the gathers fuse into one pass; a reduction is 5× slower.
        lines = sum(packed[:, j, None] * _take(X, self.other[:, j]) for j in range(CHUNK))
        return jax.ops.segment_sum(lines, self.owner, len(X))


def _take(X: Array, index: Array) -> Array:
    return X.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Triplets(Observations):
    """Observations sorted by row, then column. Observed arrays are vectors."""

    rows: Array
    cols: Array
    by_row: Chunks
    by_col: Chunks

    def totals(self, A: Array) -> Array:
        m, n = self.shape
        sums = jax.ops.segment_sum(A, self.rows, m), jax.ops.segment_sum(A, self.cols, n)
        return jnp.concatenate(sums)

    def entries(self, X: Array) -> Array:
        def add_strip(total: Array, strip: Array) -> tuple[Array, None]:
            U, V = jnp.split(strip, self.shape[:1], axis=1)
            products = (_take(U[j], self.rows) * _take(V[j], self.cols) for j in range(STRIP))
            return sum(products, start=total), None

        strips = jnp.pad(X.T, ((0, -X.shape[1] % STRIP), (0, 0))).reshape(-1, STRIP, len(X))
        total, _ = lax.scan(add_strip, jnp.zeros_like(self.values), strips)
        return jnp.where(self.observed, total, 0)

    def times(self, R: Array, X: Array) -> Array:
        return self.by_row.times(R, X) + self.by_col.times(R, X)

    def gram(self, R: Array, weights: Array) -> Array:
        m, n = self.shape
        B = weights[self.rows] * R * weights[m + self.cols]
        short, long = (self.rows, self.cols) if m <= n else (self.cols, self.rows)
        side, width = min(m, n), min(PANEL, -(-max(m, n) // 2))

        def add_panel(total: Array, index: Array) -> tuple[Array, None]:
            place = jnp.where(long // width == index, long % width, width)
            panel = jnp.zeros((side, width), B.dtype).at[short, place].add(B, mode="drop")
            return total + panel @ panel.T, None

        panels = jnp.arange(-(-max(m, n) // width), dtype=jnp.int32)
        return lax.scan(add_panel, jnp.zeros((side, side), B.dtype), panels)[0]

    def ends(self) -> Array:
        return jnp.stack([self.rows, self.shape[0] + self.cols])

    def neighbours(self, most: int) -> Array:
        nodes = sum(self.shape)
        table = jnp.full((nodes, most), nodes, jnp.int32)
        for chunks in (self.by_row, self.by_col):  # such a node has one line
            used = self.observed.at[chunks.source[:, :most]].get(mode="fill", fill_value=False)
            far = jnp.where(used, chunks.other[:, :most], nodes)
            table = table.at[jnp.where(used[:, 0], chunks.owner, nodes)].set(far, mode="drop")
        return jnp.where(self.counts()[:, None] <= most, table, nodes)

    def spread(self, A: Array) -> Array:
        m, n = self.shape
        upper = jnp.zeros((m + n, m + n), A.dtype).at[self.rows, m + self.cols].add(A)
        return upper + upper.T

    def pick(self, S: Array) -> Array:
        return jnp.where(self.observed, S[self.rows, self.shape[0] + self.cols], 0)


def pack(rows: Array, cols: Array, values: Array, shape: tuple[int, int]) -> tuple[Triplets, Array]:
    """Prepare triplets whose indices are in range, and split off the loss that no W can remove.

    Each value of a repeated pair becomes the pair's mean. The second result is the sum of squared
    deviations from those means, which the objective gains back.
    """
    rows, cols, order = lax.sort((rows, cols, jnp.arange(len(rows), dtype=jnp.int32)), num_keys=2)
    values = values[order]
    fresh = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(cols, prepend=-1) != 0)
    pair = jnp.cumsum(fresh, dtype=jnp.int32) - 1
    sums, counts = (
        jax.ops.segment_sum(a, pair, len(pair)) for a in (values, jnp.ones_like(values))
    )
    means = sums[pair] / counts[pair]
    observed = jnp.ones(len(rows), bool)
    return _sorted(shape, means, observed, rows, cols), jnp.sum((values - means) ** 2)


def gather(M: Array, places: Array) -> Triplets:
    """The entries of ``M`` at ascending flat indices, where any index past the end is padding."""
    m, n = M.shape
    rows, cols = jnp.divmod(jnp.minimum(places, M.size - 1), n)
    observed = places < M.size
    return _sorted((m, n), jnp.where(observed, M[rows, cols], 0), observed, rows, cols)


def _sorted(
    shape: tuple[int, int], values: Array, observed: Array, rows: Array, cols: Array
) -> Triplets:
    m, n = shape
    index = jnp.arange(len(rows), dtype=jnp.int32)
    by_row = Chunks.pack(rows, m + cols, index, m + n, m)
    by_col = Chunks.pack(m + cols, rows, lax.sort_key_val(cols, index)[1], m + n, n)
    return Triplets(shape, values, observed, rows, cols, by_row, by_col)
