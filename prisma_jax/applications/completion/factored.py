"""The default method: L-BFGS on low-rank factors (Burer and Monteiro, 2003), checked by the dual.

For a small λ the search runs at λ + μ on the data M − μY, and Y follows the residual over λ + μ
as that settles. This is the proximal point method on the dual, and its fixed point solves the
original problem whatever μ is.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.completion import certificate, sphere
from prisma_jax.applications.completion.certificate import DualGuess
from prisma_jax.applications.completion.problem import CompletionProblem, Record
from prisma_jax.core import lanes, tree
from prisma_jax.core.pytree import static
from prisma_jax.core.stall import Progress
from prisma_jax.linalg.probes import scattered
from prisma_jax.linalg.spectral_routines import eigh
from prisma_jax.methods import lbfgs
from prisma_jax.methods.method import Method
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Stage

# The length of a random start's rows, and of the largest perturbation. Short rows leave little of
# the start in the entries that the data do not determine.
PERTURBATION = 0.3
# Y is updated once the search is within this fraction of the distance that Y would move.
SETTLED = 0.3
# An axis of the factors with less than this fraction of an even share is free for other use.
SPARE = 1e-3
# Above this KKT error the Ritz estimate means nothing: a random start looks optimal to it.
GUESSABLE = 0.1
# With no spare axis, the rank is first tested at this KKT error, then at each tenth of it.
FIRST_PROBE = 1e-3
# But if even the least axis has this fraction of an even share, at this KKT error, the rank is too
# small by far, and the next method takes over without a proof.
CROWDED, CROWDED_ERROR = 0.1, 3e-3
# A shift this many times the KKT error marks a saddle point: the factors lack a direction.
SADDLE = 30.0
# The steps allowed for halving the gap, when no other method would take over.
LAST_PATIENCE = 1500
# A start skips a rank that would drop more than this share of its factors' weight.
LOST_SHARE = 1e-4


class Search(NamedTuple):
    """The state between steps."""

    descent: lbfgs.Descent
    preconditioner: sphere.NodePreconditioner
    record: Record
    mu: Array
    centre: Array  # Y
    steps: Array
    fresh: Array  # whether there has been no review yet
    next_proof: Array  # a step
    next_probe: Array  # a KKT error
    progress: Progress
    ended: Array  # whether the last review found the answer, or gave up

    def target(self, problem: CompletionProblem) -> Array:
        return problem.observations.values - self.mu * self.centre

    def dual(self, problem: CompletionProblem) -> DualGuess:
        """The dual point that the latest factors suggest."""
        X, P, t, adjoint, _ = self.descent.here.extra
        return certificate.dual_guess(t * P - self.target(problem), X, adjoint)


class Factored(Method):
    """L-BFGS at one rank, with a review every few steps."""

    tol: Array
    max_steps: Array  # the review after that step has a proof, so that the gap is worth reading
    counts: Array  # of each node's observations
    neighbours: Array | None  # of the light nodes, if they are to have exact blocks
    patience: int | None = static()  # ``None`` if no other method comes after this one
    can_widen: bool = static()  # whether that method is this one at a higher rank

    def begin(self, problem: CompletionProblem, record: Record, steps: Array) -> Search:
        """Begin at the factors of ``record``, or at random if they are zero."""
        X, no = record.factors, jnp.asarray(False)
        point = sphere.point_of(X)
        point = jnp.where(jnp.any(X != 0), point, point + self._noise(point, seed=1))
        unused = sphere.NodePreconditioner(point, jnp.eye(point.shape[1], dtype=X.dtype))
        if self.neighbours is not None:
            downdates = jnp.zeros((*self.neighbours.shape, point.shape[1]), X.dtype)
            unused = unused._replace(downdates=downdates)
        merit = functools.partial(sphere.merit, problem.observations, problem.lam, record.dual)
        return Search(
            descent=lbfgs.start(merit, point),
            preconditioner=unused,
            record=record,
            mu=problem.first_mu(),
            centre=record.dual,
            steps=steps,
            fresh=~no,
            next_proof=steps,
            next_probe=tree.cast(FIRST_PROBE, X),
            progress=Progress.start(record.value),
            ended=no,
        )

    def step(self, problem: CompletionProblem, state: Search) -> Search:
        data = problem.observations, problem.lam + state.mu, state.target(problem)
        merit = functools.partial(sphere.merit, *data)
        here, stale, memory = lbfgs.step(merit, state.preconditioner, state.descent)
        # The large arrays stay out of the branch, which would copy them.
        search = state._replace(
            descent=lbfgs.Descent(here, stale, None),
            preconditioner=state.preconditioner._replace(downdates=None),
            steps=state.steps + 1,
        )
        due = search.fresh | (search.steps % CHECK_EVERY == 0) | (search.steps >= self.max_steps)
        search = lanes.when(due, lambda: self._review(problem, search), search)
        preconditioner = search.preconditioner._replace(downdates=state.preconditioner.downdates)
        if self.neighbours is not None:
            count = jnp.where(lanes.any_lane(due), jnp.int32(self.neighbours.shape[1]), 0)
            preconditioner = preconditioner.downdated(search.descent.here, self.neighbours, count)
        descent = search.descent._replace(memory=memory)
        return search._replace(descent=descent, preconditioner=preconditioner)

    def stalled(self, state: Search) -> Array:
        return state.ended

    def _noise(self, point: Array, seed: int) -> Array:
        """Rows about as long as the largest perturbation; zero at nodes with no observation."""
        noise = scattered(point, seed) * PERTURBATION * (3 / point.shape[1]) ** 0.5
        return jnp.where(self.counts[:, None] > 0, noise, 0)

    def _review(self, problem: CompletionProblem, search: Search) -> Search:
        """Update the record, Y and the preconditioner, and perturb the point if it is a saddle."""
        here, dual, lam = search.descent.here, search.dual(problem), problem.lam
        X, P, t, _, rate = here.extra
        record = problem.with_dual(problem.improved(search.record, X, P), dual, lam + search.mu)
        estimated = problem.bounded(record, dual, dual.ritz)  # no proof, but usually near it
        light = None if self.neighbours is None else self.neighbours[:, :1] < len(X)
        (diagonal, axes, _), shares = sphere.preconditioner(self.counts, X, t, dual, light)
        search, escape = self._prove(
            problem, search._replace(record=record), dual, estimated, shares
        )

        # Move Y if the search has settled, and halve μ if misfit is most of the gap.
        Y, fresh = record.dual, search.fresh
        moved = tree.ratio(tree.norm(Y - search.centre), tree.norm(Y))
        settled = (search.mu > 0) & (dual.kkt_error <= SETTLED * moved) & ~fresh
        misfit = record.value - lam * record.size - jnp.sum((lam * Y) ** 2)

        # A start that is not optimal may be a saddle, with zero columns or no slack anywhere.
        size = jnp.where(fresh, jnp.sqrt(jnp.minimum(problem.error(estimated, self.tol), 1)), 0)
        point = here.point.at[problem.observations.shorter_side, 1:].add(escape)
        point += size * self._noise(point, seed=2)
        stale = fresh | settled | search.descent.stale
        squares = jnp.sum(point * point, axis=1, keepdims=True)
        return search._replace(
            descent=lbfgs.Descent(here._replace(point=point), stale, None),
            preconditioner=sphere.NodePreconditioner(diagonal * squares * rate, axes),
            mu=jnp.where(settled & (misfit > estimated.gap / 2), search.mu / 2, search.mu),
            centre=jnp.where(settled, Y, search.centre),
            fresh=jnp.asarray(False),
        )

    def _prove(
        self,
        problem: CompletionProblem,
        search: Search,
        dual: DualGuess,
        estimated: Record,
        shares: Array,
    ) -> tuple[Search, Array]:
        """Run the certificate if it is worth its cost. Also returns a move off any saddle point."""
        tol, steps, error = self.tol, search.steps, dual.kkt_error
        X, progress = search.descent.here.extra.factors, search.progress
        progress = progress.after(estimated.gap, CHECK_EVERY)
        stalled = progress.idle > (self.patience or LAST_PATIENCE)
        promising = (problem.error(estimated, tol) <= tol / 2) & (steps >= search.next_proof)
        promising &= error < GUESSABLE
        full, crowded = _is_full(shares), shares[0] > CROWDED * jnp.mean(shares)
        crowded &= (error < CROWDED_ERROR) & self.can_widen
        probe = full & ~crowded & (error < search.next_probe)
        due = promising | probe | stalled | (steps >= self.max_steps)

        def prove() -> tuple[Array, Array, Array, Array]:
            shift, vector = certificate.prove(problem.observations, dual, tol)
            axes, shares = eigh(X.T @ (dual.multipliers[:, None] * X))
            escape = jnp.outer(vector, axes[:, 0]) * jnp.minimum(jnp.sqrt(shift), PERTURBATION)
            bound = problem.bounded(search.record, dual, shift).bound
            return bound, shift, escape, _is_full(shares)

        no_move = jnp.zeros_like(X[problem.observations.shorter_side])
        skipped = search.record.bound, jnp.zeros_like(error), no_move, full
        bound, shift, escape, full = lanes.when(due, prove, skipped)
        record = search.record._replace(bound=bound)

        saddle = (error < FIRST_PROBE) & (shift > SADDLE * (error + dual.ritz) + tol)
        escapes = saddle & ~full & jnp.all(jnp.isfinite(escape))
        # The last method gets the most out of a rank that is too small before it says so.
        too_narrow = saddle & full & (self.patience is not None or shift > SADDLE**2 * error)
        # Loose nodes can make the factors look full. Once a proof has shown that they are not,
        # only an escape can change that.
        next_probe = jnp.where(full | escapes, error / 10, 0)
        probe |= escapes & (search.next_probe == 0)
        return search._replace(
            descent=search.descent._replace(stale=escapes),
            record=record,
            next_proof=jnp.where(promising, steps + steps // 8, search.next_proof),
            next_probe=jnp.where(probe, next_probe, search.next_probe),
            progress=progress,
            ended=stalled | crowded | too_narrow | (problem.error(record, tol) <= tol),
        ), jnp.where(escapes, escape, 0)


def stage(
    problem: CompletionProblem, method: Factored, rank: int, given: Record, steps: Array
) -> Stage:
    """Search at ``rank``, or pass ``given`` on as it is if it needs more columns."""
    F, columns, tol = given.factors, given.factors.shape[1], method.tol
    too_wide = jnp.sum(F[:, rank:] ** 2) > LOST_SHARE * jnp.sum(F**2) if rank < columns else False
    narrow = problem.blank_record(F[:, :rank], given.dual)._replace(bound=given.bound)
    first = method.begin(problem, narrow, steps)._replace(ended=jnp.asarray(too_wide))

    def answer(search: Search, found: Check | None = None) -> Record:
        """That of the last review; until the first, the one that was given."""
        return tree.where(search.fresh, given, search.record.widened(columns))

    def check(search: Search, at: Occasion) -> Check:
        record = answer(search)
        found = problem.check(record, tol)._replace(note=at.note)
        if not at.recorded:
            return found
        # A history gets a proof after every review. That bound is only shown, and decides nothing.
        reviewed = (at.steps % CHECK_EVERY == 0) & ~search.fresh
        best = record._replace(bound=jnp.maximum(record.bound, at.note))
        shown = lanes.when(reviewed, lambda: problem.proved(best, search.dual(problem), tol), best)
        return found._replace(gap=problem.check(shown, tol).gap, note=shown.bound)

    return Stage(method, problem, first, check, CHECK_EVERY, answer, note=given.bound)


def _is_full(shares: Array) -> Array:
    return shares[0] > SPARE * jnp.mean(shares)
