"""The two ways to state a completion problem: as a matrix with holes, and as triplets."""

import functools
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.completion import triplets
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.applications.completion.problem import (
    CompletionProblem,
    CompletionState,
    rescale,
    zeroed_unless,
)
from prisma_jax.applications.completion.task import CompletionTask, plan
from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, Options, options
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# Convex steps decompose a matrix of side m + n. They back the default up while that takes under
# a tenth of a second; for triplets, only while it is no bigger than the search's own memory.
CONVEX_NODES, CONVEX_NODES_FOR_TRIPLETS = 640, 256
# A large matrix with at most one entry in this many observed is solved as triplets. Room is made
# for exactly that many, so that another mask of the same shape needs no compilation.
SPARSE, LARGE = 12, 250_000


class CompletionSolution(Solution):
    """A ``Solution`` with the factors of W = ``left @ right.T``.

    Attributes:
        left: An m×k factor. Columns that the answer does not need are zero, or nearly so.
        right: An n×k factor. The longest rows of the two multiply to the norm in ``value``.
    """

    left: Array
    right: Array
    function: ClassVar[str] = "max_norm_completion"

    @staticmethod
    def estimate(left: Array, right: Array) -> Any:
        """What ``x`` is, given the factors."""
        return left @ right.T

    def advice(self, status: Status) -> str:
        if status != Status.STALLED:
            return super().advice(status)
        return (
            "The gap stayed open; sol.gap is the accuracy reached. Most likely the optimum needs "
            f"more than these {self.left.shape[-1]} columns: raise rank, with warm_start=sol, or "
            "raise lam. If not, loosen tol."
        )


class FactorizationSolution(CompletionSolution):
    """A ``CompletionSolution`` whose ``x`` is the pair ``(left, right)``."""

    function: ClassVar[str] = "max_norm_factorization"

    @staticmethod
    def estimate(left: Array, right: Array) -> Any:
        return left, right

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The entries of W at ``rows`` and ``cols``, which broadcast against each other.

        An index out of range is an error, or gives NaN if it is traced. The result of a sweep
        has the sweep's axes first.
        """
        rows, good_rows = _as_indices(rows, "rows", self.left.shape[-2])
        cols, good_cols = _as_indices(cols, "cols", self.right.shape[-2])
        places = jnp.broadcast_arrays(rows, cols, good_rows, good_cols)
        return devices.automatic(_predict, self.left, self.right, *places)


@inputs.with_transfers
def max_norm_completion(
    M: ArrayLike,
    lam: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    rank: int | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: CompletionSolution | CompletionState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> CompletionSolution:
    """Minimise λ‖W‖max + ‖P(W − M)‖², where P keeps the observed entries.

    Args:
        M: An m×n matrix. NaN, or a masked entry of a NumPy masked array, means missing.
        lam: The weight λ ≥ 0. The loss is a sum, so λ should grow with the observations.
        mask: True where an entry is observed.
        rank: Search at this rank alone. By default the rank grows as the certificate demands.
        method: ``Prisma()`` or ``Recentred()`` runs that method on the paper's semidefinite
            programme. The default is L-BFGS on the factors, which is far faster.
        tol: The relative gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        max_steps, warm_start, history, progress, throw: As for ``solve``.

    Returns:
        A solution whose ``x`` is W, with the factors ``left`` and ``right``.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> M = jnp.array([[2.0, 2.0], [2.0, jnp.nan]])
        >>> print(pj.max_norm_completion(M, 3.0).x.round(2))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    values, observed, valid = inputs.with_missing(M, mask)
    lam = inputs.as_scalar(lam, "lam", values.dtype)
    valid = valid & inputs.require_nonnegative(lam, "lam")
    where = _places(observed) if method is None else observed
    read = functools.partial(_from_matrix, cap_lam=method is None)
    problem = devices.automatic(read, values, where, lam, valid)
    settings = options(lam.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    task = _task(problem, settings, rank, method, CompletionSolution, CONVEX_NODES)
    return drive(task, warm_start, settings, valid, throw)


@inputs.with_transfers
def max_norm_factorization(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    lam: ArrayLike,
    *,
    rank: int | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: CompletionSolution | CompletionState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> FactorizationSolution:
    """``max_norm_completion`` from the triplets M[rows[i], cols[i]] = values[i], never forming M.

    Args:
        rows, cols: Integer indices from 0, in any order. A repeated pair counts each time.
        values: The observations, all finite.
        shape: (m, n). It must be static under ``jit``.
        lam, rank, method, tol, max_steps, warm_start, history, progress, throw: As for
            ``max_norm_completion``. A chosen ``method`` works on a dense matrix of side m + n.

    Returns:
        A solution whose ``x`` is ``(left, right)``, and whose ``predict`` gives entries of W.

    Example:
        >>> import prisma_jax as pj
        >>> sol = pj.max_norm_factorization([0, 0, 1], [0, 1, 0], [2.0, 2.0, 2.0], (2, 2), 3.0)
        >>> print(sol.predict([1], [1]).round(2))
        [1.5]
    """
    shape = _as_shape(shape)
    rows, good_rows = _as_indices(rows, "rows", shape[0])
    cols, good_cols = _as_indices(cols, "cols", shape[1])
    data = inputs.as_inexact(values, "values")
    shapes = np.shape(rows), np.shape(cols), data.shape
    if data.ndim != 1 or len(set(shapes)) > 1:
        raise ValueError(f"rows, cols and values must be vectors of one length, not {shapes}")
    if data.size == 0:
        raise ValueError("values is empty")
    lam = inputs.as_scalar(lam, "lam", data.dtype)
    valid = inputs.require_finite(data, "values") & inputs.require_nonnegative(lam, "lam")
    valid = valid & good_rows.all() & good_cols.all()
    read = functools.partial(_from_triplets, shape=shape, cap_lam=method is None)
    problem = devices.automatic(read, rows, cols, data, lam, valid)
    settings = options(lam.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    task = _task(problem, settings, rank, method, FactorizationSolution, CONVEX_NODES_FOR_TRIPLETS)
    return drive(task, warm_start, settings, valid, throw)


def _as_indices(index: Any, name: str, size: int) -> tuple[Any, Any]:
    """``index`` as 32-bit integers in range, and which of them were in range to begin with."""
    # JAX would clamp or wrap a bad index without a word.
    xp = inputs.namespace(index)
    index = xp.asarray(index)
    if not jnp.issubdtype(index.dtype, jnp.integer):
        if index.size:
            raise TypeError(f"{name} must hold integers, but has dtype {index.dtype}")
        index = index.astype(np.int32)
    good = (index >= 0) & (index <= min(size - 1, np.iinfo(index.dtype).max))
    inputs.require(good, f"{name} has an index out of range: each must be from 0 to {size - 1}")
    return xp.where(good, index, 0).astype(np.int32), good


def _as_shape(shape: Any) -> tuple[int, int]:
    """``shape`` as two positive Python integers."""
    try:
        m, n = map(operator.index, shape)
    except (TypeError, ValueError):
        raise TypeError(f"shape must be two integers, static under jit, not {shape!r}") from None
    if min(m, n) < 1:
        raise ValueError(f"shape must be positive, but is {(m, n)}")
    return m, n


def _places(observed: Any) -> Any:
    """The padded flat indices of a mask that is large, sparse and known; else the mask itself."""
    room = observed.size // SPARSE
    if inputs.is_traced(observed) or not LARGE <= observed.size < 2**31 or observed.sum() > room:
        return observed
    places = np.flatnonzero(observed).astype(np.int32)
    return np.pad(places, (0, room - len(places)), constant_values=observed.size)


def _task(
    problem: CompletionProblem, settings: Options, rank: Any, method: Any, result: type, nodes: int
) -> CompletionTask:
    """The task, whose default may take convex steps if it has at most these ``nodes``."""
    if method is not None:
        as_method(method)
    if rank is not None:
        if method is not None:
            raise ValueError("rank is an option of the default method; give rank or method")
        try:
            rank = operator.index(rank)
        except TypeError:
            raise TypeError(f"rank must be an integer, static under jit, not {rank!r}") from None
        inputs.require(rank > 0, "rank must be positive")
    shape, lazy = problem.observations.shape, not inputs.is_traced(problem, settings)
    order = plan(shape, rank, method is not None, sum(shape) <= nodes, lazy)
    return CompletionTask(problem, method, settings.max_steps, order, result)


@functools.partial(jax.jit, static_argnames="cap_lam")
def _from_matrix(
    values: Array, where: Array, lam: Array, valid: Array, cap_lam: bool
) -> CompletionProblem:
    # The barrier stops XLA from slowly evaluating, as it compiles, data that a caller closed over.
    values, where = lax.optimization_barrier((values, where))
    (m, n), is_mask = values.shape, where.ndim == 2
    data = Observations((m, n), values, where) if is_mask else triplets.gather(values, where)
    return rescale(data, lam, jnp.zeros_like(lam), valid, cap_lam=cap_lam)


@functools.partial(jax.jit, static_argnames=("shape", "cap_lam"))
def _from_triplets(
    rows: Array,
    cols: Array,
    values: Array,
    lam: Array,
    valid: Array,
    shape: tuple[int, int],
    cap_lam: bool,
) -> CompletionProblem:
    # If a caller's jit closes over the data, XLA would spend minutes sorting them as it compiles.
    rows, cols, values = lax.optimization_barrier((rows, cols, values))
    observations, scatter = triplets.pack(rows, cols, zeroed_unless(valid, values), shape)
    return rescale(observations, lam, scatter, valid, cap_lam=cap_lam)


@jax.jit
@tree.precise
def _predict(
    left: Array, right: Array, rows: Array, cols: Array, good_rows: Array, good_cols: Array
) -> Array:
    entries = jnp.sum(left[..., rows, :] * right[..., cols, :], axis=-1)
    return jnp.where(jnp.broadcast_to(good_rows & good_cols, entries.shape), entries, jnp.nan)
