"""The observed entries of an m×n matrix, and the products that completion needs of them.

Rows and columns are both *nodes*, numbered 0..m+n−1, and factors are stacked as X = [U; V].
An *observed array* has one number per observation, laid out as ``values`` is.
"""

import jax.numpy as jnp
from jax import Array

from prisma_jax.core.pytree import Pytree, static


class Observations(Pytree):
    """The data in place, so that observed arrays are m×n. ``Triplets`` stores it sparsely."""

    shape: tuple[int, int] = static()
    values: Array
    observed: Array  # false where the layout has a hole, and every observed array is zero

    def counts(self) -> Array:
        """The number of observations of each node."""
        return self.totals(self.observed.astype(self.values.dtype))

    def totals(self, A: Array) -> Array:
        """The row sums of the observed array ``A``, then its column sums."""
        return jnp.concatenate([A.sum(axis=1), A.sum(axis=0)])

    def entries(self, X: Array) -> Array:
        """UVᵀ as an observed array."""
        U, V = jnp.split(X, self.shape[:1])
        return jnp.where(self.observed, U @ V.T, 0)

    def times(self, R: Array, X: Array) -> Array:
        """[R·V; Rᵀ·U] for the observed array ``R``."""
        U, V = jnp.split(X, self.shape[:1])
        return jnp.concatenate([R @ V, (U.T @ R).T])

    def gram(self, R: Array, weights: Array) -> Array:
        """BBᵀ or BᵀB, whichever is smaller; B is ``R`` with each node scaled by its weight."""
        m, n = self.shape
        B = weights[:m, None] * R * weights[None, m:]
        return B @ B.T if m <= n else B.T @ B

    def ends(self) -> Array:
        """The row node above the column node, for each place of a flattened observed array."""
        rows, cols = jnp.indices(self.shape, jnp.int32)
        return jnp.stack([rows.ravel(), self.shape[0] + cols.ravel()])

    def neighbours(self, most: int) -> Array | None:
        """For each node with at most ``most`` observations, their far ends; None if not kept.

        Every other place holds the number of nodes.
        """
        return None

    def spread(self, A: Array) -> Array:
        """The symmetric matrix [[0, A], [Aᵀ, 0]] over all nodes. Repeats add up."""
        m, n = self.shape
        upper = jnp.pad(A, ((0, n), (m, 0)))
        return upper + upper.T

    def pick(self, S: Array) -> Array:
        """The observed entries of the upper right block of a matrix over all nodes."""
        m = self.shape[0]
        return jnp.where(self.observed, S[:m, m:], 0)

    @property
    def shorter_side(self) -> slice:
        """The nodes that ``gram`` is indexed by."""
        m, n = self.shape
        return slice(0, m) if m <= n else slice(m, m + n)
