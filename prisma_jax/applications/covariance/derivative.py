"""Derivatives from stationarity: X⁻¹ = S + λ∘sign X on the support, and X = 0 off it.

So a change dX, with the same support, solves X⁻¹·dX·X⁻¹ = −d(S + λ∘sign X) there. Solving that
mostly in float32, and no further than X's own accuracy, keeps it about as cheap as finding X.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.covariance.problem import LARGE, CovarianceProblem
from prisma_jax.core import tree
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.rounding import eps
from prisma_jax.linalg.definite import inverse
from prisma_jax.linalg.krylov import Operator, minres
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.solver.derivatives.implicit import optimal_value
from prisma_jax.solver.loop import Run

# X is accurate to about √(gap / n). The linear solve aims this much lower.
_MARGIN = 0.1

# Float32 cannot reduce a residual by much more than this.
_ROUGH_TOL = 1e-5

# The linear solve takes about half the steps of the ascent, so these limits are generous.
_MOST_ROUGH_STEPS, _MOST_STEPS = 200, 5000


def differentiate(problem: CovarianceProblem, run: Run) -> tuple[Array, Array]:
    """The solution that ``run`` found and its value, now moving with ``problem``."""
    X = run.state.X
    support = (X != 0) | (problem.lam == 0)
    slope = problem.S + problem.lam * jnp.sign(X)
    tol = _MARGIN * jnp.sqrt(run.check.error)
    X = with_derivative(_tangent, X, (slope, support, tol, run.trusted))
    return X, optimal_value(tree.dot, slope, X, run.check.value, run.trusted)


@tree.precise
def _tangent(X: Array, inputs: tuple[Array, ...], push: Callable[..., Array]) -> Array:
    _, support, tol, trusted = inputs
    W = inverse(X)
    solve = functools.partial(_solve, X, W, support, tol, trusted)
    b = push(lambda moved: jnp.where(support, -moved[0], 0))
    return hermitian(lax.custom_linear_solve(_sandwich(W, support), b, solve, symmetric=True))


def _sandwich(A: Array, support: Array) -> Operator:
    """D ↦ A·D·A within the support. A = X⁻¹ gives the Hessian, and A = X nearly inverts it."""
    return lambda D: jnp.where(support, A @ jnp.where(support, D, 0) @ A, 0)


@tree.precise
def _solve(
    X: Array, W: Array, support: Array, tol: Array, trusted: Array, hessian: Operator, b: Array
) -> Array:
    """The D with ``hessian(D)`` = b on the support; NaN if that fails or X is not ``trusted``."""
    precondition = _sandwich(X, support)

    def size(residual: Array) -> Array:
        return jnp.sqrt(abs(jnp.vdot(residual, precondition(residual))))

    peak = jnp.max(jnp.where(support, abs(b), 0))
    b = jnp.where(support, tree.ratio(b, peak), 0)  # squares must stay in range
    acceptable = eps(b) ** 0.25
    tol, whole = jnp.minimum(tol, acceptable / 4), size(b)

    D, residual, left = jnp.zeros_like(b), b, whole
    if len(X) > LARGE and b.dtype != jnp.float32:
        X32, W32, b32, tol32 = (array.astype(jnp.float32) for array in (X, W, b, tol))
        rough = minres(
            _sandwich(W32, support),
            b32,
            tol=jnp.maximum(tol32 / 2, _ROUGH_TOL),
            max_steps=jnp.where(trusted, _MOST_ROUGH_STEPS, 0),
            precondition=_sandwich(X32, support),
        ).astype(b.dtype)
        remainder = b - hessian(rough)
        attempt = rough, remainder, size(remainder)
        D, residual, left = tree.where(attempt[2] < whole, attempt, (D, residual, left))

    def finish() -> tuple[Array, Array]:
        share, limit = tree.ratio(tol * whole, left), jnp.where(trusted, _MOST_STEPS, 0)
        exact = D + minres(hessian, residual, tol=share, max_steps=limit, precondition=precondition)
        return exact, size(b - hessian(exact))

    D, left = lax.cond(left > tol * whole, finish, lambda: (D, left))
    return D * jnp.where(trusted & (left <= acceptable * whole), peak, jnp.nan)
