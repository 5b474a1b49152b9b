"""The problem in units where the fitted covariance has a unit diagonal, and its dual's start.

The dual maximises n + log det(S + U) over the box |U| ≤ λ. At the optimum S + U = X⁻¹, and
U_ii = λ_ii because X_ii > 0, so the diagonal of the fitted covariance is known beforehand.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.linalg.definite import log_det_below
from prisma_jax.linalg.spectral_rules import hermitian

# Above this size, work in float32 and by blocks saves more time than it adds in overheads.
LARGE = 176
# A weight this far above the variances excludes its entry, as an infinite one does, and its square
# still fits in float32.
_HEAVIEST = 1e15

# The search for a start halves its way back from the target, down to this share of the way.
_SHORTEST_SHARE = 0.25


class CovarianceState(NamedTuple):
    """What a warm start needs, whatever the method. Users store this, so its fields stay."""

    u: Array  # the dual point, in the units of S
    beta: Array  # free of units


class Handover(NamedTuple):
    """What a stage starts from, and what it leaves, in scaled units."""

    X: Array
    U: Array
    beta: Array
    log_det: Array  # of S + U at some feasible U; −inf if none is known
    promising: Array  # whether X and U may be the answer as they stand
    final: Array  # whether no later stage could do better


class CovarianceProblem(NamedTuple):
    """S and λ with entry (i, j) divided by ``scale[i]·scale[j]``. X is multiplied by the same."""

    S: Array
    lam: Array
    scale: Array

    @property
    def units(self) -> Array:
        """What each entry of S was divided by."""
        return jnp.outer(self.scale, self.scale)

    @property
    def offset(self) -> Array:
        """The user's objective minus this one."""
        return 2 * jnp.sum(jnp.log(self.scale))

    def project(self, U: Array) -> Array:
        """The nearest point of the dual's box that has the optimal diagonal."""
        return jnp.where(jnp.eye(len(U), dtype=bool), self.lam, jnp.clip(U, -self.lam, self.lam))


def rescale(S: Array, lam: Array, penalize_diagonal: Array) -> CovarianceProblem:
    """The user's problem with S_ii + λ_ii = 1, wherever that sum is positive.

    Any constant scale gives the same answer, so derivatives need not pass through it.
    """
    lam = hermitian(lam) if lam.ndim else lam
    lam = jnp.where(jnp.eye(len(S), dtype=bool) & ~penalize_diagonal, 0, lam)
    variance = lax.stop_gradient(jnp.diagonal(S) + jnp.diagonal(lam))
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    units = jnp.outer(scale, scale)
    return CovarianceProblem(hermitian(S) / units, jnp.minimum(lam / units, _HEAVIEST), scale)


def dual_start(problem: CovarianceProblem, target: Array, is_full: Array) -> tuple[Array, Array]:
    """A dual point and its log det(S + U), which is −inf if no feasible point was found.

    Shrinking all correlations by one factor keeps a semidefinite S feasible. ``target`` is
    usually better but may be infeasible, so the segment between the two is searched: for the best
    point if the search ``is_full``, and else for the first that is feasible.
    """
    S, lam, _ = problem
    room = jnp.where(jnp.eye(len(S), dtype=bool) | (abs(S) <= lam), 1, lam / abs(S))
    safe, target = problem.project(-jnp.min(room) * S), problem.project(target)

    def at(share: Array) -> Array:
        return problem.project(share * target + (1 - share) * safe)

    def try_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, best_share, best = carry
        log_det = log_det_below(S + at(share))
        finished = (share == 0) | ((log_det <= best) & (best > -jnp.inf))  # log det is concave
        finished |= ~is_full & (log_det > -jnp.inf)
        following = jnp.where(finished, -1, jnp.where(share > _SHORTEST_SHARE, share / 2, 0))
        return following, jnp.where(log_det > best, share, best_share), jnp.maximum(log_det, best)

    zero = jnp.zeros((), S.dtype)
    first = zero + 1, zero, zero - jnp.inf
    _, share, log_det = lax.while_loop(lambda carry: carry[0] >= 0, try_next, first)
    return at(share), log_det
