"""The fast path: projected quasi-Newton ascent on the dual, log det(S + U) over |U| ≤ λ.

The gradient is X = (S + U)⁻¹, so a step costs one inverse and no eigendecomposition. Entries of U
that the gradient presses against the box stay there; they are the support. The others follow a
BFGS direction with a memory of one step, scaled by the Hessian's diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.covariance.certificate import (
    certify_if_due,
    may_be_unbounded,
    on_support,
)
from prisma_jax.applications.covariance.problem import CovarianceProblem, Handover
from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.rounding import cholesky_error
from prisma_jax.core.stall import Progress
from prisma_jax.linalg import definite
from prisma_jax.linalg.probes import scattered
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method
from prisma_jax.solver.loop import Check, Occasion, Stage

# Most checks only read the forecast; the few that certify cost about two steps each.
_CHECK_EVERY = 4

# Random signs with which the forecast estimates a trace, to within about a third.
_PROBES = 16

# A rejected step is tried again at this share of its length. Twelve in a row span a factor of a
# million, so the direction itself is at fault.
_BACKTRACK, _MOST_REJECTIONS = 0.3, 12

# A step must beat an average of past values, in which the newest has this weight. Insisting on
# the newest alone would reject the long steps that make the method fast.
_NEWEST_WEIGHT = 0.3

# Steps allowed for halving the slope. Float32 hands over early, since rounding is the likely
# cause; after full precision comes a method whose steps cost ten times as much.
_ROUGH_PATIENCE, _PATIENCE = 40, 300


class AscentState(NamedTuple):
    """The last accepted point, and the step to try from it."""

    U: Array
    X: Array
    direction: Array
    length: Array
    to_beat: Array  # −inf until a point has been accepted
    slope: Array  # the free gradient's squared norm, per variable
    progress: Progress  # of that slope


class DualAscent(Method):
    """It stalls if its start is infeasible, or progress stops. ``rough`` inverts by blocks."""

    rough: bool = static()

    def init(self, problem: CovarianceProblem, x0: tuple[Array, Array]) -> AscentState:
        X, U = (array.astype(problem.S.dtype) for array in x0)
        one = jnp.ones((), X.dtype)
        far = jnp.inf * one
        return AscentState(U, X, jnp.zeros_like(X), one, -far, far, Progress.start(far))

    def step(self, problem: CovarianceProblem, state: AscentState) -> AscentState:
        S, lam, _ = problem
        U = jnp.clip(state.U + state.length * state.direction, -lam, lam)
        X, log_det = (definite.invert_by_blocks if self.rough else definite.invert)(S + U)
        X = hermitian(X)

        def accept() -> AscentState:
            free = ~on_support(U, lam, X)
            gradient, move, change = (jnp.where(free, a, 0) for a in (X, U - state.U, state.X - X))
            slope = jnp.vdot(gradient, gradient) / len(S)
            average = _NEWEST_WEIGHT * log_det + (1 - _NEWEST_WEIGHT) * state.to_beat
            return AscentState(
                U=U,
                X=X,
                direction=_direction(gradient, move, change, 1 / jnp.diagonal(X)),
                length=jnp.ones_like(state.length),
                to_beat=jnp.where(state.to_beat > -jnp.inf, average, log_det),
                slope=slope,
                progress=state.progress.after(slope),
            )

        def reject() -> AscentState:
            return state._replace(
                length=_BACKTRACK * state.length, progress=state.progress.after(state.slope)
            )

        error_bound = cholesky_error(S) * (jnp.sum(jnp.diagonal(state.X)) + abs(state.to_beat))
        better = (log_det > state.to_beat - error_bound) & jnp.all(jnp.isfinite(jnp.diagonal(X)))
        return lax.cond(better, accept, reject)

    def stalled(self, state: AscentState) -> Array:
        infeasible = (state.to_beat == -jnp.inf) & (state.progress.idle > 0)
        exact = state.slope <= cholesky_error(state.slope) ** 2
        blocked = state.length < _BACKTRACK**_MOST_REJECTIONS
        slow = state.progress.idle >= (_ROUGH_PATIENCE if self.rough else _PATIENCE)
        return infeasible | exact | blocked | slow


def stage(problem: CovarianceProblem, given: Handover, *, rough: bool) -> Stage:
    """The ascent from ``given``. ``rough`` steps are in float32; the certificate never is."""
    dtype = jnp.float32 if rough else problem.S.dtype
    method, working = DualAscent(rough), CovarianceProblem(*(a.astype(dtype) for a in problem))

    def check(state: AscentState, at: Occasion) -> Check:
        def point() -> tuple[Array, Array]:
            # An entry on a face of the rounded box belongs on the same face of the true one.
            U = state.U.astype(problem.S.dtype)
            U = jnp.where(abs(state.U) >= working.lam, jnp.sign(U) * problem.lam, U)
            return state.X.astype(U.dtype), problem.project(U)

        hopeful = given.promising | (state.slope < jnp.inf)
        forecast = jnp.where(hopeful, _forecast(working, state), jnp.inf)
        return certify_if_due(problem, point, at, forecast)

    def keep(state: AscentState, found: Check) -> Handover:
        X, U, at_floor = found.estimate
        final = at_floor & ~may_be_unbounded(found)
        return given._replace(X=X, U=U, promising=jnp.asarray(False), final=final)

    start = method.init(working, (given.X, given.U))
    return Stage(method, working, start, check, _CHECK_EVERY, keep)


def _direction(gradient: Array, move: Array, change: Array, variances: Array) -> Array:
    """One BFGS update of diag(variances) ⊗ diag(variances), applied to the gradient."""
    metric = jnp.outer(variances, variances)
    scaled_change = metric * change
    curvature = jnp.maximum(jnp.vdot(move, change), 0)
    size = jnp.where(curvature > 0, tree.ratio(curvature, jnp.vdot(scaled_change, change)), 1)
    along = tree.ratio(jnp.vdot(move, gradient), curvature)
    across = tree.ratio(size * jnp.vdot(scaled_change, gradient), curvature)
    return size * (metric * gradient - along * scaled_change) + (2 * along - across) * move


def _forecast(problem: CovarianceProblem, state: AscentState) -> Array:
    """A guess at the gap per variable, from a few matrix-vector products.

    Zeroing the free entries E of X leaves a gap near tr(WEWE) / 2, where W = S + U.
    """
    W = problem.S + state.U
    E = jnp.where(on_support(state.U, problem.lam, state.X), 0, state.X)
    probes = jnp.sign(scattered(jnp.zeros((len(W), _PROBES), W.dtype)))
    return jnp.vdot(W @ (E @ probes), E @ (W @ probes)) / (2 * probes.size)
