"""What the completion functions return."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.completion.indices import as_indices
from prisma_jax.core import tree
from prisma_jax.core.pytree import Pytree
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status


class CompletionState(Pytree):
    """What a warm start needs. It is the same for every method, and free of the data's units.

    Attributes:
        factors: The left factor above the right one, with rows in the unit ball.
        dual: The optimal residual over λ as last estimated, one number per observation.
    """

    factors: Any
    dual: Any


class CompletionSolution(Solution):
    """A ``Solution`` with the factors of W = ``left @ right.T``.

    Attributes:
        left: An m×k factor. Columns that the answer does not need are zero, or nearly so.
        right: An n×k factor. The longest rows of the two multiply to the norm in ``value``.
    """

    left: Array
    right: Array

    def advice(self, status: Status) -> str:
        if status != Status.STALLED:
            return status.message
        return (
            "The gap stayed open; sol.gap is the accuracy reached. Most likely the optimum needs "
            f"more than these {self.left.shape[-1]} columns: raise rank, with warm_start=sol, or "
            "raise lam. If not, use float64, loosen tol, or tighten Prisma's change_tol."
        )


class FactorizationSolution(CompletionSolution):
    """A ``CompletionSolution`` whose ``x`` is the pair ``(left, right)``."""

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The entries of W at ``rows`` and ``cols``, which broadcast against each other.

        An index out of range is an error, or gives NaN if it is traced. The result of a sweep
        has the sweep's axes first.
        """
        rows, good_rows = as_indices(rows, "rows", self.left.shape[-2])
        cols, good_cols = as_indices(cols, "cols", self.right.shape[-2])
        return _predict(
            self.left, self.right, *jnp.broadcast_arrays(rows, cols, good_rows, good_cols)
        )


@jax.jit
@tree.precise
def _predict(
    left: Array, right: Array, rows: Array, cols: Array, good_rows: Array, good_cols: Array
) -> Array:
    entries = jnp.sum(left[..., rows, :] * right[..., cols, :], axis=-1)
    return jnp.where(jnp.broadcast_to(good_rows & good_cols, entries.shape), entries, jnp.nan)
