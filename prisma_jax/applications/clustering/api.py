"""``max_norm_clustering``, its input checks and its result."""

from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.clustering.task import ClusteringTask
from prisma_jax.core import inputs
from prisma_jax.core.jax_internals import placement
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.solution import Solution

# A matrix computed in float32 can be this far from symmetric, relative to its largest entry.
_ASYMMETRY = 1e-4


class ClusteringSolution(Solution):
    """A ``Solution`` whose ``x`` is the relaxed clustering matrix K.

    Attributes:
        labels: A cluster for each point, numbered from 0 in order of first appearance.
    """

    labels: Array


@inputs.with_transfers
def max_norm_clustering(
    A: ArrayLike,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | State | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> ClusteringSolution:
    """Cluster by affinity: minimise ‖A − K‖₁ subject to ‖K‖max ≤ 1, then round K to labels.

    Every clustering's 0-1 matrix is feasible, so none is nearer to A than ``value`` − ``gap``.

    Args:
        A: A symmetric matrix of affinities: 1 for "together" and 0 for "apart". The number of
            clusters follows from it.
        method: ``Recentred()``, the default, or ``Prisma()``.
        tol: The relative duality gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        warm_start: An earlier result for as many points, or its ``state``.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        A ``Solution`` with the ``labels``, whose ``x`` is K.

    Example:
        >>> import prisma_jax as pj
        >>> A = [[1, 0, 0.9, 0], [0, 1, 0.2, 1], [0.9, 0.2, 1, 0], [0, 1, 0, 1]]
        >>> print(pj.max_norm_clustering(A).labels)
        [0 1 0 1]
    """
    A = placement.whole(inputs.as_matrix(A, "A"))
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, but has shape {A.shape}")
    valid = inputs.require_finite(A, "A")
    valid = valid & inputs.require(abs(A - A.T) <= _ASYMMETRY * abs(A).max(), "A must be symmetric")
    method = Recentred() if method is None else as_method(method)
    settings = options(A.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    task = ClusteringTask(method, valid, A, ClusteringSolution)
    return drive(task, warm_start, settings, valid, throw)
