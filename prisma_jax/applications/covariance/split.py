"""The paper's split, f = ⟨S, ·⟩, g = ‖λ∘·‖₁ and h = −log det, under ``Prisma`` or ``Recentred``.

A step costs an eigendecomposition, but needs no feasible dual point to start from. So this is
also where a problem with no minimum is found out.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from prisma_jax.applications.covariance.certificate import certify, may_be_unbounded
from prisma_jax.applications.covariance.problem import CovarianceProblem, Handover
from prisma_jax.core import lanes, tree
from prisma_jax.core.rounding import cholesky_error
from prisma_jax.linalg.definite import log_det_below
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem, Smooth
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Occasion, Stage
from prisma_jax.solver.status import Status
from prisma_jax.terms import L1, NegLogDet

# A check costs about half a step, and Prisma takes hundreds of steps.
_CHECK_EVERY, _PRISMA_CHECK_EVERY = 5, 20


def stage(problem: CovarianceProblem, method: Method, given: Handover) -> Stage:
    """``method`` from ``given``."""
    X, U, beta = given.X, given.U, given.beta
    is_paper = isinstance(method, Prisma)
    units = jnp.ones_like(X)
    if isinstance(method, Prisma):
        method, units = _in_one_unit(problem, method)
    S, lam = problem.S * units, problem.lam * units
    parts = Problem(f=Smooth(Partial(tree.dot, S), 0.0), g=L1(lam), h=NegLogDet())
    earlier = method.start(parts, X / units, None)._replace(u=(U * units,), beta=beta)

    def check(state: State, at: Occasion) -> Check:
        centre = 0 if is_paper else state.u[0]
        U = problem.project(hermitian(centre + state.x / state.beta) / units)
        found = certify(problem, state.x * units, U, given.log_det)
        suspect = may_be_unbounded(found)
        singular = lanes.when(suspect, lambda: _has_singular_block(problem, state.x), suspect)
        return found._replace(
            # The certificate replaces an iterate that has broken down; the loop must still know.
            error=jnp.where(jnp.all(jnp.isfinite(state.x)), found.error, jnp.nan),
            status=jnp.where(singular, int(Status.UNBOUNDED), found.status),
        )

    def keep(state: State, found: Check) -> Handover:
        return given._replace(X=found.estimate.X, U=found.estimate.U, beta=state.beta)

    every = _PRISMA_CHECK_EVERY if is_paper else _CHECK_EVERY
    return Stage(method, parts, method.start(parts, X / units, earlier), check, every, keep)


def _in_one_unit(problem: CovarianceProblem, method: Prisma) -> tuple[Prisma, Array]:
    """A scale for each variable would change the paper's iterates, so go back to a common one.

    Returns the method for that unit, and what to multiply the scaled S by to reach it.
    """
    unit = jnp.exp(problem.offset / len(problem.S))
    units = problem.units / unit
    # ρ_g / ‖X‖ at the best diagonal X. For a unit diagonal it is the paper's λ(1 + λ)√n.
    # No dual point reaches a weight above 1 + |S|, so the rest of such a weight does not count.
    felt = jnp.minimum(problem.lam, 1 + abs(problem.S))
    a = tree.norm(felt * units) / tree.norm(1 / jnp.diagonal(units))
    a = jnp.maximum(a, cholesky_error(a) ** 0.5)  # with λ = 0 there is nothing to smooth
    given = method.a is not None or method.beta is not None
    return method.in_application(a, unit**2 if given else 1.0), units


def _has_singular_block(problem: CovarianceProblem, X: Array) -> Array:
    """Whether S is singular, to rounding, on a set of variables with no penalty among them.

    X then grows for free along the null vector, but too slowly for its ray to prove it. The set is
    built greedily from the variables on which X is largest.
    """
    identity = jnp.eye(len(X), dtype=bool)
    unpenalised = problem.lam == 0

    def consider(allowed: Array, index: Array) -> tuple[Array, None]:
        return jnp.where(allowed[index], allowed & unpenalised[index], allowed), None

    chosen, _ = lax.scan(consider, jnp.diagonal(unpenalised), jnp.argsort(-jnp.diagonal(X)))
    block = jnp.where(identity, 1, jnp.where(chosen[:, None] & chosen[None, :], problem.S, 0))
    # The largest row sum bounds the norm.
    error_bound = cholesky_error(X) * jnp.max(jnp.sum(abs(block), axis=1))
    return log_det_below(jnp.where(identity, 1 - 2 * error_bound, block)) == -jnp.inf
