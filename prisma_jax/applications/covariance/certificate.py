"""The sparse estimate that a method's state stands for, and the duality gap that proves it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.covariance.problem import CovarianceProblem
from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import cholesky_error, slack
from prisma_jax.linalg.definite import log_det_below
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.solver.loop import Check, Occasion
from prisma_jax.solver.status import RUNNING, Status

# A gap within this factor of its own allowances for rounding is as small as it will get.
_NEAR_FLOOR = 1.5

# Those allowances grow with X, and get this large when S + U is singular but for rounding.
_SUSPECT_FLOOR = 0.05


class Certified(NamedTuple):
    """A primal and a dual point in scaled units."""

    X: Array
    U: Array
    at_floor: Array  # whether the gap is as small as this precision can show


def may_be_unbounded(found: Check) -> Array:
    """Whether there is no feasible dual point, or only one that rounding could have made so."""
    return (found.gap == jnp.inf) | (found.estimate.at_floor & (found.gap > _SUSPECT_FLOOR))


def on_support(U: Array, lam: Array, X: Array) -> Array:
    """Where U is a subgradient of λ|·| at X, so that X need not be zero."""
    return jnp.where(X > 0, U, -U) >= lam


def certify(
    problem: CovarianceProblem,
    dense: Array,
    U: Array,
    known_log_det: Array,
    is_sparse: bool = False,
) -> Check:
    """Zero the estimate ``dense`` where ``U`` says to, and bound the result's error.

    ``U`` lies in the dual's box. ``known_log_det`` is that of another feasible point, or −inf.
    An estimate that ``is_sparse`` is exactly symmetric, and has its zeros already.
    """
    S, lam, _ = problem
    n, X = len(S), dense
    if not is_sparse:
        dense = hermitian(dense)
        kept = on_support(U, lam, dense)
        X = jnp.where(kept & kept.T, dense, 0)
    X, log_det = _definite(X, dense)

    linear = jnp.sum(S * X + lam * abs(X))
    size = jnp.sum((abs(S) + lam) * abs(X))
    dual_log_det = jnp.maximum(log_det_below(S + U), known_log_det)
    allowance = cholesky_error(S) * (size + abs(log_det))
    gap = jnp.maximum(linear - n - (log_det + dual_log_det), 0) + allowance

    # Each of the two log-determinants errs on the safe side by about rounding·tr X.
    at_floor = gap <= _NEAR_FLOOR * (allowance + 2 * cholesky_error(S) * jnp.trace(X))
    # X ≻ 0, so if its linear terms are negative the objective falls for ever along its ray. The
    # slack spares an S that is semidefinite but for the rounding with which it was computed.
    unbounded = (linear < -slack(S) * size) | jnp.any(jnp.diagonal(S + lam) <= 0)
    # Any feasible S + U has an eigenvalue under linear / tr X, which here rounding would hide.
    hidden = (gap == jnp.inf) & (linear <= 2 * allowance)
    status = jnp.where(at_floor | hidden, jnp.int32(int(Status.STALLED)), RUNNING)
    return Check(
        estimate=Certified(X, U, at_floor),
        value=linear - log_det + problem.offset,
        gap=gap + 2 * cholesky_error(S) * jnp.sum(abs(jnp.log(problem.scale))),
        residual=tree.ratio(tree.norm(dense - X), tree.norm(dense)),
        error=gap / n,
        status=jnp.where(unbounded, int(Status.UNBOUNDED), status),
    )


def certify_if_due(
    problem: CovarianceProblem,
    point: Callable[[], tuple[Array, Array]],
    at: Occasion,
    forecast: Array,
    is_sparse: bool = False,
) -> Check:
    """``certify`` X and U if the solve may end here or a history is kept; else a placeholder.

    ``forecast`` is a guess at the gap per variable.
    """
    S = problem.S
    forecast, unknown = jnp.where(at.last, 0, forecast.astype(S.dtype)), tree.cast(jnp.inf, S)
    due = forecast <= jnp.maximum(at.tol, cholesky_error(S))

    def certificate() -> Check:
        return certify(problem, *point(), -unknown, is_sparse)

    if not at.recorded:
        nothing = Certified(jnp.zeros_like(S), jnp.zeros_like(S), jnp.asarray(False))
        skipped = Check(nothing, unknown, unknown, unknown, forecast, jnp.int32(RUNNING))
        return lanes.when(due, certificate, skipped)
    found = certificate()
    return found._replace(
        error=jnp.where(due, found.error, jnp.maximum(found.error, forecast)),
        status=jnp.where(due, found.status, RUNNING),
    )


def _definite(X: Array, dense: Array) -> tuple[Array, Array]:
    """X, which is ``dense`` with some zeros, made positive definite; and its log-determinant.

    It is the identity if ``dense`` is too far from definite to be repaired.
    """
    log_det = log_det_below(X)

    def repair() -> tuple[Array, Array]:
        # Moving the dropped entries' sizes to the diagonal adds a semidefinite matrix to
        # ``dense``. The second term covers the rounding errors of ``dense`` itself.
        lift = jnp.sum(abs(dense - X) + cholesky_error(X) * abs(dense), axis=1)
        lifted = X + jnp.diag(lift)
        lifted_log_det = log_det_below(lifted)
        identity = jnp.eye(len(X), dtype=X.dtype), jnp.zeros_like(log_det)
        return tree.where(lifted_log_det > -jnp.inf, (lifted, lifted_log_det), identity)

    return lanes.when(log_det == -jnp.inf, repair, (X, log_det))
