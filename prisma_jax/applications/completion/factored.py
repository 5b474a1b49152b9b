"""The default method: L-BFGS on low-rank factors (Burer and Monteiro, 2003), checked by the dual.

For a small λ the search runs at λ + μ on the data M − μY, and Y follows the residual over λ + μ
as that settles. This is the proximal point method on the dual, and its fixed point solves the
original problem whatever μ is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.completion import certificate, sphere
from prisma_jax.applications.completion.certificate import DualGuess
from prisma_jax.applications.completion.problem import CompletionProblem, Record
from prisma_jax.core import lanes, tree
from prisma_jax.core.pytree import static
from prisma_jax.linalg.krylov import scattered
from prisma_jax.linalg.spectral_routines import eigh
from prisma_jax.methods.lbfgs import LBFGS, Descent
from prisma_jax.methods.method import Method
from prisma_jax.solver.loop import Check, Occasion, Stage

# A review costs about as much as two steps.
REVIEW_EVERY = 10
# The length of a random start's rows, and of the largest nudge. Short rows leave little of the
# start in the entries that the data do not determine.
NUDGE = 0.3
# Y is updated once the search is within this fraction of the distance that Y would move.
SETTLED = 0.3
# An axis of the factors with less than this fraction of an even share is free for other use.
SPARE = 1e-3
# Above this KKT error the guess at the lift means nothing: a random start looks optimal to it.
GUESSABLE = 0.1
# With no spare axis, the rank is first tested at this KKT error, then at each tenth of it.
FIRST_PROBE = 1e-3
# But if even the least axis has this fraction of an even share, at this KKT error, the rank is too
# small by far, and the next method takes over without a proof.
CROWDED, CROWDED_ERROR = 0.1, 3e-3
# A lift this many times the KKT error is due to a direction that the factors lack.
HIDDEN = 30.0
# The steps allowed for halving the gap, when no other method would take over.
LAST_PATIENCE = 1500
# A start skips a rank that would drop more than this share of its factors' weight.
LOST_SHARE = 1e-4


class Watch(NamedTuple):
    """When to try a proof, and when to give up."""

    next_proof: Array  # a step
    next_probe: Array  # a KKT error
    least_gap: Array
    halved_at: Array
    stuck: Array


class Search(NamedTuple):
    """The state between steps."""

    descent: Descent
    fresh: Array  # whether there has been no review yet
    preconditioner: sphere.Preconditioner
    shift: Array  # μ
    centre: Array  # Y
    record: Record
    watch: Watch
    steps: Array


class Factored(Method):
    """L-BFGS at one rank, with a review every few steps."""

    tol: Array
    counts: Array  # of each node's observations
    neighbours: Array | None  # of the light nodes, if they are to have exact blocks
    patience: int | None = static()  # ``None`` if no other method comes after this one
    can_widen: bool = static()  # whether that method is this one at a higher rank

    def begin(self, problem: CompletionProblem, record: Record, steps: Array) -> Search:
        """Begin at the factors of ``record``, or at random if they are zero."""
        X, zero = record.factors, jnp.zeros_like(record.value)
        point = sphere.point_of(X)
        point = jnp.where(jnp.any(X != 0), point, point + NUDGE * self._noise(point, seed=1))
        unused = sphere.Preconditioner(point, jnp.eye(point.shape[1], dtype=X.dtype))
        if self.neighbours is not None:
            notches = jnp.zeros((*self.neighbours.shape, point.shape[1]), X.dtype)
            unused = unused._replace(notches=notches)
        merit = sphere.Merit(problem.observations, problem.lam, record.dual, unused)
        return Search(
            descent=LBFGS().init(merit, point),
            fresh=jnp.asarray(True),
            preconditioner=unused,
            shift=problem.shift(),
            centre=record.dual,
            record=record,
            watch=Watch(steps, zero + FIRST_PROBE, zero + jnp.inf, steps, jnp.asarray(False)),
            steps=steps,
        )

    def step(self, problem: CompletionProblem, state: Search) -> Search:
        here, stale, memory = LBFGS().step(_merit(problem, state), state.descent)
        # The large arrays stay out of the branch, which would copy them.
        search = state._replace(
            descent=Descent(here, stale, None),
            preconditioner=state.preconditioner._replace(notches=None),
            steps=state.steps + 1,
        )
        due = search.fresh | (search.steps % REVIEW_EVERY == 0)
        search = lanes.when(due, lambda: self._review(problem, search), search)
        preconditioner = search.preconditioner._replace(notches=state.preconditioner.notches)
        if self.neighbours is not None:
            count = jnp.where(lanes.any_lane(due), jnp.int32(self.neighbours.shape[1]), 0)
            preconditioner = preconditioner.notched(search.descent.here, self.neighbours, count)
        descent = search.descent._replace(memory=memory)
        return search._replace(descent=descent, preconditioner=preconditioner)

    def stalled(self, state: Search) -> Array:
        """Whether the last review found the answer, or gave up."""
        return state.watch.stuck

    def _noise(self, point: Array, seed: int) -> Array:
        """Rows of about unit length, but zero at nodes with no observation."""
        noise = scattered(point, seed) * (3 / point.shape[1]) ** 0.5
        return jnp.where(self.counts[:, None] > 0, noise, 0)

    def _review(self, problem: CompletionProblem, search: Search) -> Search:
        X, _, t, _, rate = search.descent.here.extra
        record, dual = _assess(problem, search)
        guessed = certificate.lower_bound(problem.observations, problem.lam, dual, dual.guess)
        hoped = record._replace(bound=jnp.maximum(guessed, record.bound))
        light = None if self.neighbours is None else self.neighbours[:, :1] < len(X)
        (compliance, axes, _), shares = sphere.preconditioner(self.counts, X, t, dual, light)

        search = self._prove(problem, search._replace(record=record), dual, hoped, shares)
        search = _recentre(problem.lam, search, dual, hoped)
        # A start that is not optimal may be a saddle, with zero columns or no slack anywhere.
        nudge = NUDGE * jnp.sqrt(jnp.minimum(problem.error(hoped, self.tol), 1))
        point = search.descent.here.point
        point += jnp.where(search.fresh, nudge, 0) * self._noise(point, seed=2)
        squares = jnp.sum(point * point, axis=1, keepdims=True)
        return _moved(search, point, search.fresh)._replace(
            fresh=jnp.asarray(False),
            preconditioner=sphere.Preconditioner(compliance * squares * rate, axes),
        )

    def _prove(
        self,
        problem: CompletionProblem,
        search: Search,
        dual: DualGuess,
        hoped: Record,
        shares: Array,
    ) -> Search:
        """Run the certificate if it is worth its cost, and act on what it finds."""
        observations, tol = problem.observations, self.tol
        watch, steps, here = search.watch, search.steps, search.descent.here
        X = here.extra.factors
        halved = hoped.gap <= watch.least_gap / 2
        halved_at = jnp.where(halved, steps, watch.halved_at)
        tired = steps - halved_at > (self.patience or LAST_PATIENCE)
        promising = (problem.error(hoped, tol) <= tol / 2) & (steps >= watch.next_proof)
        promising &= dual.kkt_error < GUESSABLE
        full, crowded = _is_full(shares), shares[0] > CROWDED * jnp.mean(shares)
        crowded &= (dual.kkt_error < CROWDED_ERROR) & self.can_widen
        probe = full & ~crowded & (dual.kkt_error < watch.next_probe)
        due = promising | probe | tired

        def prove() -> tuple[Array, Array, Array, Array]:
            lift, vector = certificate.prove(observations, dual, tol)
            axes, shares = eigh(X.T @ (dual.multipliers[:, None] * X))
            way_out = jnp.outer(vector, axes[:, 0]) * jnp.minimum(jnp.sqrt(lift), NUDGE)
            bound = certificate.lower_bound(observations, problem.lam, dual, lift)
            return bound, lift, way_out, _is_full(shares)

        zero, side = jnp.zeros_like(dual.guess), observations.shorter_side
        skipped = zero, zero, jnp.zeros_like(X[side]), full
        bound, lift, way_out, full = lanes.when(due, prove, skipped)
        record = search.record
        record = record._replace(bound=jnp.maximum(record.bound, bound))

        hidden = due & (dual.kkt_error < FIRST_PROBE)
        hidden &= lift > HIDDEN * (dual.kkt_error + dual.guess) + tol
        escape = hidden & ~full & jnp.all(jnp.isfinite(way_out))
        point = here.point.at[side, 1:].add(jnp.where(escape, way_out, 0))
        # The last method gets the most out of a rank that is too small before it says so.
        outgrown = hidden & full & (self.patience is not None or lift > HIDDEN**2 * dual.kkt_error)
        # Loose nodes can make the factors look full. Once a proof has shown that they are not,
        # only an escape can change that.
        next_probe = jnp.where(full | escape, dual.kkt_error / 10, 0)
        watch = Watch(
            next_proof=jnp.where(promising, steps + steps // 8, watch.next_proof),
            next_probe=jnp.where(
                probe | (escape & (watch.next_probe == 0)), next_probe, watch.next_probe
            ),
            least_gap=jnp.where(halved, hoped.gap, watch.least_gap),
            halved_at=halved_at,
            stuck=tired | crowded | outgrown | (problem.error(record, tol) <= tol),
        )
        return _moved(search, point, escape)._replace(record=record, watch=watch)


def stage(
    problem: CompletionProblem, method: Factored, rank: int, given: Record, steps: Array
) -> Stage:
    """Search at ``rank``, or pass ``given`` on as it is if it needs more columns."""
    F, columns, tol = given.factors, given.factors.shape[1], method.tol
    too_wide = jnp.sum(F[:, rank:] ** 2) > LOST_SHARE * jnp.sum(F**2) if rank < columns else False
    narrow = problem.blank_record(F[:, :rank], given.dual)._replace(bound=given.bound)
    first = method.begin(problem, narrow, steps)
    first = first._replace(watch=first.watch._replace(stuck=jnp.asarray(too_wide)))

    def check(search: Search, at: Occasion) -> Check:
        """Report the last review; but a search that is cut short gets one more, with a proof."""
        cut_short = at.last & ~search.watch.stuck & ~search.fresh
        record = lanes.when(cut_short, lambda: _proved(problem, search, tol), search.record)
        # Until the first review, the answer is the one that was given.
        figures = tree.where(search.fresh, given._replace(factors=record.factors), record)
        found = problem.check(figures, tol)._replace(estimate=record, note=at.note)
        if not at.recorded:
            return found
        # A history gets a proof after every review. That bound is only shown, and decides nothing.
        reviewed = (at.steps % REVIEW_EVERY == 0) & ~search.fresh
        bound = lanes.when(reviewed, lambda: _proved(problem, search, tol).bound, at.note)
        bound = jnp.fmax(jnp.maximum(figures.bound, at.note), bound)
        return found._replace(gap=problem.check(figures._replace(bound=bound), tol).gap, note=bound)

    def keep(search: Search, found: Check) -> Record:
        return tree.where(search.fresh, given, found.estimate.widened(columns))

    return Stage(
        method, problem, first, check, REVIEW_EVERY, keep, note=jnp.zeros_like(given.bound)
    )


def _merit(problem: CompletionProblem, search: Search) -> sphere.Merit:
    observations, shift = problem.observations, search.shift
    target = observations.values - shift * search.centre
    return sphere.Merit(observations, problem.lam + shift, target, search.preconditioner)


def _moved(search: Search, point: Array, changed: Array) -> Search:
    here, stale, memory = search.descent
    return search._replace(descent=Descent(here._replace(point=point), stale | changed, memory))


def _assess(problem: CompletionProblem, search: Search) -> tuple[Record, DualGuess]:
    """The record, moved to the latest factors unless they are worse, and their dual point."""
    X, P, t, adjoint, _ = search.descent.here.extra
    merit = _merit(problem, search)
    R = t * P - merit.target
    dual = certificate.dual_point(R, certificate.multipliers(X, adjoint), X, adjoint)
    record = problem.improved(search.record, X, P)
    return problem.with_dual(record, dual, merit.lam), dual


def _proved(problem: CompletionProblem, search: Search, tol: Array) -> Record:
    record, dual = _assess(problem, search)
    lift, _ = certificate.prove(problem.observations, dual, tol)
    bound = certificate.lower_bound(problem.observations, problem.lam, dual, lift)
    return record._replace(bound=jnp.maximum(record.bound, bound))


def _recentre(lam: Array, search: Search, dual: DualGuess, hoped: Record) -> Search:
    """Move Y if the search has settled, and halve μ if misfit is most of the gap."""
    Y = hoped.dual
    moved = tree.ratio(tree.norm(Y - search.centre), tree.norm(Y))
    settled = (search.shift > 0) & (dual.kkt_error <= SETTLED * moved) & ~search.fresh
    misfit = hoped.value - lam * hoped.size - jnp.sum((lam * Y) ** 2)
    return _moved(search, search.descent.here.point, settled)._replace(
        shift=jnp.where(settled & (misfit > hoped.gap / 2), search.shift / 2, search.shift),
        centre=jnp.where(settled, Y, search.centre),
    )


def _is_full(shares: Array) -> Array:
    return shares[0] > SPARE * jnp.mean(shares)
