"""``sparse_inverse_covariance``: input checks, and the order in which the methods run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.applications.covariance.ascent import ascend
from prisma_jax.applications.covariance.certificate import may_be_unbounded
from prisma_jax.applications.covariance.definite import LARGE, inverse, symmetric
from prisma_jax.applications.covariance.derivative import differentiate
from prisma_jax.applications.covariance.scaled import Scaled, dual_start, rescale
from prisma_jax.applications.covariance.splitting import split
from prisma_jax.core import inputs, lanes, tree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.recentred import Recentred
from prisma_jax.solver.loop import Run
from prisma_jax.solver.options import MAX_STEPS, Options, options
from prisma_jax.solver.solution import Solution, deliver
from prisma_jax.solver.status import Status

# The gap per variable. On correlation matrices the optimum is rarely under a tenth of n, so in
# float64 this is a relative error of 1e-6.
_DEFAULT_TOL = {32: 1e-4, 64: 1e-7}

# As a correlation. Rounding, even in float32, and finite differences stay well below it.
_MOST_ASYMMETRY = 1e-3

# The fallback's buffers are reserved whether or not it runs, so it gets half the usual number.
_FALLBACK = Recentred(memory=5)


class CovarianceState(NamedTuple):
    """What a warm start needs beside ``x``."""

    u: Array  # the dual point, in the units of S
    beta: Array  # free of units


class CovarianceSolution(Solution):
    """``x`` is the precision matrix, and ``covariance`` its inverse."""

    covariance: Array

    def advice(self, status: Status) -> str:
        if status != Status.UNBOUNDED:
            return status.message
        return (
            "The objective is unbounded below: no matrix within lam of S is positive definite, "
            "to this precision. Raise lam or penalise the diagonal; look for constant or "
            "duplicated variables."
        )


def sparse_inverse_covariance(
    S: ArrayLike,
    lam: ArrayLike,
    penalize_diagonal: bool = True,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: CovarianceSolution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> CovarianceSolution:
    """Minimise −log det X + ⟨S, X⟩ + ‖λ∘X‖₁ over the positive definite matrices.

    At any step the estimate ``x`` is exactly symmetric, is positive definite and has exact zeros.
    The result's ``covariance`` is its inverse. Keywords not listed here are those of ``solve``.

    Args:
        S: A symmetric n×n matrix, such as a sample covariance. It may be singular or indefinite.
            Its precision is the solve's.
        lam: A non-negative scalar or n×n matrix. Only a matrix's symmetric part matters.
        penalize_diagonal: If false, the diagonal of λ is taken as zero, as in scikit-learn.
        method: By default, quasi-Newton ascent on the dual, then ``Recentred`` if that stalls.
        tol: Stop once ``gap`` ≤ tol·n, a test that the units of S do not affect. By default 1e-7
            in float64 and 1e-4 in float32. The error of ``x`` is of the order of √tol.
        warm_start: An earlier result of the same size, for any S and λ.

    Example:
        >>> import prisma_jax as pj
        >>> S = [[1.0, 0.6, 0.3], [0.6, 1.0, 0.5], [0.3, 0.5, 1.0]]
        >>> print(pj.sparse_inverse_covariance(S, 0.3).x != 0)
        [[ True  True False]
         [ True  True  True]
         [False  True  True]]
    """
    S, valid = _as_covariance(S)
    lam = inputs.as_inexact(lam, "lam").astype(S.dtype)
    if lam.shape not in ((), S.shape):
        raise ValueError(f"lam must be a scalar or have shape {S.shape}, but has {lam.shape}")
    valid = valid & inputs.require_nonnegative(lam, "lam")
    if not isinstance(penalize_diagonal, bool | np.bool_):
        raise TypeError(f"penalize_diagonal must be True or False, not {penalize_diagonal!r}")
    method = None if method is None else as_method(method)
    tol = _DEFAULT_TOL[np.finfo(S.dtype).bits] if tol is None else tol
    settings = options(S.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    earlier = _read_warm_start(warm_start, S)
    return deliver(_solve(S, lam, penalize_diagonal, method, earlier, settings, valid), throw)


def lam_max_covariance(S: ArrayLike) -> Array:
    """The least scalar λ at which the solution is diagonal, whether or not that is penalised."""
    matrix, _ = _as_covariance(S)
    return jnp.max(jnp.where(jnp.eye(len(matrix), dtype=bool), 0, abs(symmetric(matrix))))


def _as_covariance(S: Any) -> tuple[Any, Any]:
    S = inputs.as_matrix(S, "S")
    if S.shape[0] != S.shape[1]:
        raise ValueError(f"S must be a square covariance matrix, but has shape {S.shape}")
    finite = inputs.require_finite(S, "S")
    entries = lax.stop_gradient(S) if inputs.is_traced(S) else S
    root = abs(entries.diagonal()) ** 0.5
    slack = _MOST_ASYMMETRY * (root[:, None] * root[None, :] + abs(entries))
    return S, finite & inputs.require(abs(entries - entries.T) <= slack, "S must be symmetric")


def _read_warm_start(warm_start: Any, S: Any) -> tuple[Any, Any, Any]:
    """An earlier x, u and β. A cold start is all zeros, so that both share a compilation."""
    if warm_start is None:
        zeros = np.zeros(S.shape, S.dtype)
        return zeros, zeros, np.zeros((), S.dtype)
    if not isinstance(warm_start, CovarianceSolution):
        found = type(warm_start).__name__
        raise TypeError(f"warm_start must be a result of sparse_inverse_covariance, not {found}")
    if warm_start.x.shape != S.shape:
        raise ValueError(f"warm_start has shape {warm_start.x.shape}, but S has shape {S.shape}")
    u, beta = warm_start.state
    return warm_start.x.astype(S.dtype), u.astype(S.dtype), beta.astype(S.dtype)


@jax.jit
@tree.precise
def _solve(
    S: Array,
    lam: Array,
    penalize_diagonal: Array,
    method: Method | None,
    earlier: tuple[Array, Array, Array],
    settings: Options,
    valid: Array,
) -> CovarianceSolution:
    lam = symmetric(jnp.broadcast_to(lam, S.shape))
    lam = jnp.where(jnp.eye(len(S), dtype=bool) & ~penalize_diagonal, 0, lam)
    problem = rescale(symmetric(S), lam)
    run = _run(*lax.stop_gradient((problem, method, earlier, settings)), valid)
    X, value = differentiate(problem, run)
    return CovarianceSolution.from_run(
        run,
        x=X / problem.units,
        value=value,
        state=CovarianceState(run.check.estimate.U * problem.units, run.state),
        covariance=inverse(X) * problem.units,
    )


def _run(
    problem: Scaled,
    method: Method | None,
    earlier: tuple[Array, Array, Array],
    settings: Options,
    valid: Array,
) -> Run:
    """Solve. The state that comes back is β."""
    X, U, beta = earlier[0] * problem.units, earlier[1] / problem.units, earlier[2]
    warm = (beta > 0) & jnp.isfinite(tree.norm((X, U, beta)))
    cold = jnp.eye(len(X), dtype=X.dtype), -problem.S, jnp.ones_like(beta)
    X, U, beta = tree.where(warm, (X, U, beta), cold)
    U, log_det = dual_start(problem, U)
    if method is not None:
        return split(problem, method, X, U, beta, settings, known_log_det=log_det, valid=valid)

    if len(X) > LARGE:
        run = ascend(problem, X, U, settings, rough=True, promising=warm, valid=valid)
        X, U, _ = run.check.estimate
        run = ascend(problem, X, U, settings, rough=False, promising=False, after=run)
    else:
        run = ascend(problem, X, U, settings, rough=False, promising=warm, valid=valid)

    X, U, at_floor = run.check.estimate
    run = run._replace(state=beta)
    stuck = (run.status == int(Status.STALLED)) & (~at_floor | may_be_unbounded(run.check))
    after = run._replace(status=jnp.where(stuck, run.status, int(Status.MAX_STEPS)))
    return lanes.when(
        stuck,
        lambda: split(problem, _FALLBACK, X, U, beta, settings, known_log_det=log_det, after=after),
        run,
    )
