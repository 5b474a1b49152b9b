"""Lower bounds on the optimum of max-norm completion.

For an observed array R and one multiplier per node, let Z = Diag(d) + [[0, R], [Rᵀ, 0]]. If Z ⪰ 0
and Σd ≤ λ, the optimum is at least −2⟨R, M⟩ − ‖R‖². Any primal point suggests R and d; raising d
until Z ⪰ 0 is proved, then shrinking both until Σd ≤ λ, makes them a dual point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from prisma_jax.applications.completion.observations import Observations
from prisma_jax.core import lanes, rounding, tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.probes import scattered

# The first shift tried is a little above the Ritz one, plus the part of tol that can be spared.
RITZ_MARGIN = 1.25
TOL_SHARE = 0.3
# Each failed Cholesky factorisation multiplies the shift by this.
WIDEN = 3.0
# Inverse iterations for the most violated direction. The shift is close, so each gains a lot.
INVERSE_ITERATIONS = 4


class DualGuess(NamedTuple):
    """A residual and multipliers that are not yet feasible.

    A diagonal *shift* s adds s·``metric`` to the multipliers, and so a fraction s to their sum.
    """

    residual: Array
    multipliers: Array
    metric: Array
    ritz: Array  # the Rayleigh-Ritz shift, which is necessary, and usually almost enough
    kkt_error: Array  # the relative size of Z·X, which is zero where the factors are stationary


def multipliers(X: Array, adjoint: Array) -> Array:
    """The d that makes Z·X smallest, for rows in the unit ball and ``adjoint = times(R, X)``."""
    return jnp.maximum(-jnp.sum(X * adjoint, axis=1), 0)


def dual_guess(R: Array, X: Array, adjoint: Array, d: Array | None = None) -> DualGuess:
    """Assess ``R``, and ``d`` or the best one, at the factors ``X``; ``adjoint = times(R, X)``."""
    info, d = rounding.limits(X), multipliers(X, adjoint) if d is None else d
    # Half in proportion, which suits heavy nodes; half evenly, for nodes whose multiplier is zero.
    even = jnp.maximum(jnp.mean(d), jnp.mean(jnp.linalg.norm(adjoint, axis=1)))
    metric = (d + even) / 2 + info.tiny**0.25
    total = jnp.sum(metric)
    ZX = d[:, None] * X + adjoint
    # Rayleigh-Ritz on the span of the factors, which is Z's null space at the optimum.
    ridge = info.eps**0.75 * jnp.eye(X.shape[1], dtype=X.dtype)
    pencil = jnp.stack([X.T @ ZX, X.T @ (metric[:, None] * X) + total * ridge]) / total
    ritz = -lanes.in_turn(_least_eigenvalue, pencil)
    kkt_error = jnp.sqrt(jnp.sum(ZX * ZX / metric[:, None]) / total)
    return DualGuess(R, d, metric, jnp.where(ritz > 0, ritz, 0), kkt_error)


def _least_eigenvalue(pencil: Array) -> Array:
    """The least ℓ for which A − ℓB is singular, where ``pencil`` stacks A and B ≻ 0."""
    root = dense.cholesky(pencil[1])
    half = solve_triangular(root, pencil[0], lower=True)
    return jnp.linalg.eigvalsh(solve_triangular(root, half.T, lower=True))[0]


def _least_eigenvector(factor: Array) -> Array:
    """Inverse iteration on the matrix that has this Cholesky factor."""

    def refine(_: Array, vector: Array) -> Array:
        vector = dense.solve(factor, vector)
        return vector / jnp.max(jnp.abs(vector))

    return lax.fori_loop(0, INVERSE_ITERATIONS, refine, scattered(factor[0]))


def prove(observations: Observations, dual: DualGuess, tol: Array) -> tuple[Array, Array]:
    """A shift that makes Z ⪰ 0, no tighter than ``tol`` needs, and the direction that set it.

    With B the residual scaled by 1/√d at each node, Z ⪰ 0 if I − BBᵀ, the Schur complement on
    the shorter side, has a Cholesky factor. The direction is over that side's nodes.
    """
    identity = jnp.eye(min(observations.shape), dtype=tol.dtype)
    allowance = rounding.accumulation(tol) * sum(observations.shape) ** 0.5
    # Past this, Z is diagonally dominant, so only a NaN could make the factorisation fail.
    dominant = 2 * jnp.max(observations.totals(jnp.abs(dual.residual)) / dual.metric)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = WIDEN * carry[0]
        weights = lax.rsqrt(dual.multipliers + shift * dual.metric)
        schur = identity - observations.gram(dual.residual, weights)
        factor = dense.cholesky(schur)
        return shift, factor, ~(factor[-1, -1] > 0) & (shift < dominant)

    first = jnp.maximum(RITZ_MARGIN * dual.ritz + TOL_SHARE * jnp.minimum(tol, 1), allowance)
    start = first / WIDEN, identity, jnp.asarray(True)
    shift, factor, _ = lax.while_loop(lambda carry: carry[2], attempt, start)

    vector = lanes.in_turn(_least_eigenvector, factor)
    vector *= lax.rsqrt(dual.multipliers + shift * dual.metric)[observations.shorter_side]
    shift = jnp.where(factor[-1, -1] > 0, shift + allowance * (1 + shift), jnp.inf)
    return shift, vector / jnp.max(jnp.abs(vector))


def lower_bound(observations: Observations, lam: Array, dual: DualGuess, shift: Array) -> Array:
    """The dual objective at the best feasible multiple of the residual, if ``shift`` is enough."""
    R, M = dual.residual, observations.values
    linear, square = -jnp.sum(R * M), jnp.sum(R * R)
    limit = lam / jnp.sum(dual.multipliers + shift * dual.metric)
    scale = jnp.clip(tree.ratio(linear, square), 0, limit)
    allowance = rounding.accumulation(R) * 2 * jnp.sum(jnp.abs(R * M))
    return jnp.maximum(scale * (2 * linear - scale * square - allowance), 0)
