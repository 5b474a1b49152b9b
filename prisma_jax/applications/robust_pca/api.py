"""The public function: its checks, its defaults and its result."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.robust_pca.certificate import allowance
from prisma_jax.applications.robust_pca.problem import RobustPCAState
from prisma_jax.applications.robust_pca.task import RobustPCATask, may_be_quick
from prisma_jax.core import inputs
from prisma_jax.core.rounding import default_eigh_tolerance
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, default_tol, options
from prisma_jax.solver.solution import Solution

# A gap of 1e-6 takes five or more times the steps of 1e-4. Above this many entries that is many
# seconds, so the looser tolerance is the default.
_LARGE, _LARGE_TOL = 250_000, 1e-4
# The gap includes an allowance for rounding, so the default tolerance stays this far above it.
_ROOM = 2.0


class RobustPCASolution(Solution):
    """A ``Solution`` whose ``x`` is the low-rank part.

    Attributes:
        sparse: M − x where M is observed, and zero elsewhere.
    """

    sparse: Array


@inputs.with_transfers
def robust_pca(
    M: ArrayLike,
    lam: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | RobustPCAState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> RobustPCASolution:
    """Split ``M`` into a low-rank and a sparse part: minimise ‖W‖tr + λ‖P(M − W)‖₁ over W.

    P keeps the observed entries. The model is that of Candès, Li, Ma and Wright (2011).

    Args:
        M: A real matrix. NaN, or a masked entry of a NumPy masked array, means missing.
        lam: λ ≥ 0; by default 1/√max(m, n). A larger one makes ``sparse`` sparser.
        mask: True where an entry is observed.
        method: ``Prisma()`` or ``Recentred()``. The default is a leaner form of the latter.
        tol: The relative duality gap to reach. By default 1e-6 in float64 up to 250,000
            entries, and otherwise 1e-4, or as near as float32 can certify at that size.
        warm_start: An earlier result for a matrix of the same shape, or its ``state``.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        A ``Solution`` whose ``x`` is the low-rank part, and whose ``sparse`` is the rest.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> sol = pj.robust_pca(jnp.ones((8, 6)).at[2, 3].set(10.0))
        >>> print(f"{sol.x[2, 3]:.1f} + {sol.sparse[2, 3]:.1f}")
        1.0 + 9.0
    """
    values, observed, valid = inputs.with_missing(M, mask)
    shape, dtype = values.shape, values.dtype
    lam = inputs.as_scalar(max(shape) ** -0.5 if lam is None else lam, "lam", dtype)
    valid = valid & inputs.require_nonnegative(lam, "lam")
    method = None if method is None else as_method(method)
    tol = _default_tol(shape, dtype) if tol is None else tol
    settings = options(dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    quick = may_be_quick(values, lam)
    task = RobustPCATask(values, observed, lam, valid, method, quick, RobustPCASolution)
    return drive(task, warm_start, settings, valid, throw)


def _default_tol(shape: tuple[int, int], dtype: Any) -> float:
    wanted = _LARGE_TOL if shape[0] * shape[1] > _LARGE else default_tol(dtype)
    return max(wanted, _ROOM * allowance(shape, dtype, default_eigh_tolerance()))
