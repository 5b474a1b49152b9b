"""``sparse_inverse_covariance``: its input checks, its defaults and its result."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.covariance import components
from prisma_jax.applications.covariance.problem import CovarianceState
from prisma_jax.applications.covariance.task import CovarianceTask
from prisma_jax.core import inputs
from prisma_jax.core.jax_internals import placement
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# The gap per variable. On correlation matrices the optimum is rarely under a tenth of n, so in
# float64 this is a relative error of 1e-6.
_DEFAULT_TOL = {32: 1e-4, 64: 1e-7}

# As a correlation. Rounding, even in float32, and finite differences stay well below it.
_MOST_ASYMMETRY = 1e-3


class CovarianceSolution(Solution):
    """``x`` is the precision matrix, and ``covariance`` its inverse."""

    covariance: Array

    def advice(self, status: Status) -> str:
        if status != Status.UNBOUNDED:
            return super().advice(status)
        return (
            "The objective is unbounded below: no matrix within lam of S is positive definite, "
            "to this precision. Raise lam or penalise the diagonal; look for constant or "
            "duplicated variables."
        )


@inputs.with_transfers
def sparse_inverse_covariance(
    S: ArrayLike,
    lam: ArrayLike,
    penalize_diagonal: bool = True,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | CovarianceState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> CovarianceSolution:
    """Minimise −log det X + ⟨S, X⟩ + ‖λ∘X‖₁ over the positive definite matrices.

    At any step the estimate ``x`` is exactly symmetric, is positive definite and has exact zeros.

    Args:
        S: A symmetric n×n matrix, such as a sample covariance. It may be singular or indefinite.
            Its precision is the solve's.
        lam: A non-negative scalar or n×n matrix. Only a matrix's symmetric part matters. An
            infinite entry off the diagonal holds that entry of X at zero.
        penalize_diagonal: If false, the diagonal of λ is taken as zero, as in scikit-learn.
        method: By default, ascent on the dual: by columns for a large sparse graph on a CPU, and
            otherwise by quasi-Newton steps. ``Recentred`` takes over if that stalls.
        tol: Stop once ``gap`` ≤ tol·n, a test that the units of S do not affect. By default 1e-7
            in float64 and 1e-4 in float32. The error of ``x`` is of the order of √tol.
        warm_start: An earlier result of the same size, or its ``state``, for any S and λ.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        A ``Solution`` whose ``x`` is X, and whose ``covariance`` is its inverse.

    Example:
        >>> import prisma_jax as pj
        >>> S = [[1.0, 0.6, 0.3], [0.6, 1.0, 0.5], [0.3, 0.5, 1.0]]
        >>> print(pj.sparse_inverse_covariance(S, 0.3).x != 0)
        [[ True  True False]
         [ True  True  True]
         [False  True  True]]
    """
    S, valid = _as_covariance(S)
    if not isinstance(penalize_diagonal, bool | np.bool_):
        raise TypeError(f"penalize_diagonal must be True or False, not {penalize_diagonal!r}")
    lam, valid_lam = _as_weights(lam, S, penalize_diagonal)
    method = None if method is None else as_method(method)
    tol = _DEFAULT_TOL[np.finfo(S.dtype).bits] if tol is None else tol
    settings = options(S.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    task = CovarianceTask(S, lam, np.bool_(penalize_diagonal), method, CovarianceSolution)
    if blocks := components.find_blocks(task, warm_start, settings):
        return components.solve_blocks(task, blocks, warm_start, settings, throw)
    return drive(task, warm_start, settings, valid & valid_lam, throw)


def lam_max_covariance(S: ArrayLike) -> Array:
    """The least scalar λ at which the solution is diagonal, whether or not that is penalised.

    Args:
        S: A symmetric matrix.

    Returns:
        The largest |Sᵢⱼ| off the diagonal.
    """
    matrix, _ = _as_covariance(S)
    return jnp.max(jnp.where(jnp.eye(len(matrix), dtype=bool), 0, abs(hermitian(matrix))))


def _as_covariance(S: Any) -> tuple[Any, Any]:
    S = placement.whole(inputs.as_matrix(S, "S"))
    if S.shape[0] != S.shape[1]:
        raise ValueError(f"S must be a square covariance matrix, but has shape {S.shape}")
    finite = inputs.require_finite(S, "S")
    if not inputs.stays(S) and np.array_equal(S, S.T):  # one pass, where the test below takes six
        return S, finite
    entries = lax.stop_gradient(S) if inputs.is_traced(S) else S
    root = abs(entries.diagonal()) ** 0.5
    room = _MOST_ASYMMETRY * (root[:, None] * root[None, :] + abs(entries))
    return S, finite & inputs.require(abs(entries - entries.T) <= room, "S must be symmetric")


def _as_weights(lam: Any, S: Any, penalize_diagonal: bool) -> tuple[Any, Any]:
    lam = placement.whole(inputs.as_inexact(lam, "lam")).astype(S.dtype)
    if lam.shape not in ((), S.shape):
        raise ValueError(f"lam must be a scalar or have shape {S.shape}, but has {lam.shape}")
    valid = inputs.require(lam >= 0, "lam must be non-negative, and not NaN")
    if penalize_diagonal:
        message = "lam must be finite on the diagonal, unless penalize_diagonal is False"
        valid &= inputs.require((lam.diagonal() if lam.ndim else lam) < np.inf, message)
    return lam, valid
