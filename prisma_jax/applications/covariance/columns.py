"""The path for a large, sparse graph on a CPU: the dual's columns, one at a time.

The best column j of W = S + U is W·b, where b solves a lasso whose Gram matrix is W (Banerjee, El
Ghaoui and d'Aspremont, 2008; Friedman, Hastie and Tibshirani, 2008). Coordinate descent on b reads
only the rows of j's neighbours, so a sweep costs n for each edge, where an inverse costs n³. The
work is in float32, since the gap is of second order in its errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.covariance.certificate import certify_if_due, may_be_unbounded
from prisma_jax.applications.covariance.problem import CovarianceProblem, Handover
from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.jax_internals import native
from prisma_jax.core.jax_internals.native import entry, if_needed, listed, put
from prisma_jax.core.stall import Progress
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.spectral_rules import hermitian
from prisma_jax.methods.method import Method
from prisma_jax.solver.loop import Check, Occasion, Stage

# A column is done once a pass moves it by this share of what the first did, in squares.
_SETTLED, _MOST_PASSES = 0.03, 50

# A sweep gives up once it has read this many times n² rows: inverses suit so dense a graph better.
_MOST_WORK = 8

# Sweeps allowed for halving their change. Slower than that, the ascent is the better method.
_PATIENCE = 6

# The gap is about this share of the last sweep's change. It only says when to certify.
_GAP_SHARE = 0.03


class Columns(NamedTuple):
    """Row j of ``B`` regresses variable j on the others."""

    W: Array
    B: Array
    precisions: Array  # the diagonal of X
    change: Array  # of W in the last sweep: squared, per variable, and in the metric of X
    progress: Progress  # of that change


class ColumnSweeps(Method):
    """A step is a sweep. It stalls if W loses definiteness, B is dense, or progress is slow."""

    def init(self, problem: CovarianceProblem, x0: tuple[Array, Array]) -> Columns:
        X, U = (array.astype(problem.S.dtype) for array in x0)
        precisions, far = jnp.diagonal(X), tree.cast(jnp.inf, X)
        B = jnp.where(jnp.eye(len(X), dtype=bool), 0, -X / precisions[:, None])
        return Columns(problem.S + U, B, precisions, far, Progress.start(far))

    def step(self, problem: CovarianceProblem, state: Columns) -> Columns:
        arguments = problem.S, problem.lam, state.W, state.B, state.precisions
        W, B, precisions = lanes.natively(_sweep, arguments)
        change = precisions @ (W - state.W) ** 2 @ precisions / len(W)
        progress, is_sound = (
            state.progress.after(change),
            jnp.all(precisions > 0) & (change < jnp.inf),
        )
        progress = progress._replace(idle=jnp.where(is_sound, progress.idle, _PATIENCE))
        return Columns(W, B, precisions, change, progress)

    def stalled(self, state: Columns) -> Array:
        return state.progress.idle >= _PATIENCE


def stage(problem: CovarianceProblem, given: Handover) -> Stage:
    """Sweeps from ``given``. The next stage gets their dual point only if it is feasible."""
    method = ColumnSweeps()
    working = CovarianceProblem(*(array.astype(jnp.float32) for array in problem))

    def check(state: Columns, at: Occasion) -> Check:
        def point() -> tuple[Array, Array]:
            diagonal = jnp.eye(len(state.B), dtype=bool)
            X = jnp.where(diagonal, 1, -state.B) * state.precisions[:, None]
            X = hermitian(rounding.pinned(X)).astype(problem.S.dtype)
            U = jnp.where(X == 0, state.W.astype(X.dtype) - problem.S, jnp.sign(X) * problem.lam)
            is_sound = jnp.all(state.precisions > 0) & (state.change < jnp.inf)
            return tree.where(is_sound, (X, problem.project(U)), (given.X, given.U))

        forecast = jnp.where((at.steps == 0) & given.promising, 0, _GAP_SHARE * state.change)
        found = certify_if_due(problem, point, at, forecast, is_sparse=True)
        return found._replace(residual=jnp.sqrt(state.change).astype(found.gap.dtype))

    def keep(state: Columns, found: Check) -> Handover:
        X, U, at_floor = found.estimate
        feasible = ~may_be_unbounded(found)
        U = jnp.where(feasible, U, given.U)
        return given._replace(X=X, U=U, promising=jnp.asarray(False), final=at_floor & feasible)

    start = method.init(working, (given.X, given.U))
    can_begin = native.is_available() & (given.log_det > -jnp.inf)
    start = start._replace(
        progress=start.progress.after(start.change, jnp.where(can_begin, 0, jnp.int32(_PATIENCE)))
    )
    return Stage(method, working, start, check, 1, keep)


def _sweep(arguments: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    S, lam, *start = arguments
    index = jnp.arange(len(S), dtype=jnp.int32)

    def update(state: Tree) -> Tree:
        j, work, W, B, precisions = state
        b, w, explained, rows = _regress(W, entry(S, j), entry(lam, j), entry(B, j), index != j)
        w = jnp.where(index == j, 1, w)
        W, B = put(put(W, w, j), w, j, axis=1), put(B, b, j)
        return j + 1, work + rows, W, B, put(precisions, 1 / (1 - explained), j)

    def goes_on(state: Tree) -> Array:
        return (state[0] < len(S)) & (state[1] < _MOST_WORK * float(len(S)) ** 2)

    done, _, W, B, precisions = lax.while_loop(goes_on, update, (jnp.int32(0), 0 * S[0, 0], *start))
    return W, B, jnp.where(done == len(S), precisions, jnp.nan)


def _regress(W: Array, s: Array, lam: Array, b: Array, others: Array) -> tuple[Array, ...]:
    """Improve b in ⟨b, W·b⟩/2 − ⟨s, b⟩ + ‖λ∘b‖₁, where diag(W) is 1.

    Also gives W·b, ⟨b, W·b⟩, and the number of rows that were read.
    """
    zero, first = jnp.zeros((), W.dtype), jnp.int32(0)
    used, count = listed(b != 0)
    w = lax.fori_loop(
        first, count, lambda i, w: w + entry(b, entry(used, i)) * entry(W, entry(used, i)), 0 * s
    )
    near, count = listed(others & ((b != 0) | (abs(s - w) > lam)))

    def apply(b: Array, w: Array, k: Array, new: Array, change: Array) -> tuple[Array, Array]:
        return put(b, new, k), if_needed(change != 0, lambda w: w + change * entry(W, k), w)

    def visit(i: Array, state: Tree) -> Tree:
        # A move is made one visit late: XLA would copy an array that is read, then written.
        (b, w), k = apply(*state[:-1]), entry(near, i)
        free = entry(b, k) + entry(s, k) - entry(w, k)
        new = free - lax.clamp(-entry(lam, k), free, entry(lam, k))
        return b, w, k, new, new - entry(b, k), state[-1] + (new - entry(b, k)) ** 2

    def another_pass(state: Tree) -> Tree:
        b, w, _, enough, passes = state
        *last, moved = lax.fori_loop(first, count, visit, (b, w, first, b[0], zero, zero))
        b, w = apply(*last)
        return b, w, moved, jnp.where(passes == 0, _SETTLED * moved, enough), passes + 1

    b, w, _, _, passes = lax.while_loop(
        lambda state: (state[2] > state[3]) & (state[4] < _MOST_PASSES),
        another_pass,
        (b, w, zero + 1, zero, first),
    )
    explained = lax.fori_loop(
        first,
        count,
        lambda i, total: total + entry(b, entry(near, i)) * entry(w, entry(near, i)),
        zero,
    )
    return b, w, explained, (passes * count).astype(W.dtype)
