"""The default method: the cheapest steps first, and dearer ones when those have had their turn.

A dense problem starts with a sprint in float32 on A as it is, which is all that a sparse solution
and a well-conditioned A need. What is left goes on with A factorised, then with Newton's method.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit import certificate, newton, repair
from prisma_jax.applications.basis_pursuit.certificate import Answer
from prisma_jax.applications.basis_pursuit.finish import QUICK, finish
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.applications.basis_pursuit.repair import Effort
from prisma_jax.applications.basis_pursuit.whitening import whiten
from prisma_jax.core import lanes, tree
from prisma_jax.core.jax_internals import turns
from prisma_jax.methods.halpern import Halpern, HalpernState
from prisma_jax.solver.loop import Check, Occasion, Stage

CHECK_EVERY = 10

# A phase lasts for about the cost of the next one's set-up, which grows with the m rows: this
# many steps, plus m/4 for the sprint and m/2 before Newton's method.
_PHASE = 100

# Newton's method has reached rounding long before this many leaps.
_MOST_LEAPS = 60

# A repair is tried once the residual is below this share of b.
_PROMISING = 1e-2

# The sprint repairs on a copy of at most m/2 columns, or this many.
_FEWEST_COLUMNS = 64


def sprint(problem: BasisPursuitProblem, start: Answer) -> Stage:
    """Steps in float32. The iterate is infeasible unless it is the answer."""
    m, n, dtype = problem.b.size, problem.weights.size, problem.b.dtype
    width = min(n, max(m // 2, _FEWEST_COLUMNS))
    single = jax.tree.map(_in_single_precision, problem)

    def check(state: HalpernState, at: Occasion) -> Check:
        x, y = state.point.x.astype(dtype), state.point.y.astype(dtype)
        residual, beta = _excess(single, state).astype(dtype), tree.cast(state.beta, x)
        due = (tree.norm(residual) <= _PROMISING) & (jnp.count_nonzero(x) <= width)

        def attempt() -> Check:
            found = finish(problem, x, y, width, due)
            judged = certificate.judge(problem, None, found, None, beta, QUICK)
            # The next phase starts from the iterate, unless this is the answer.
            done = due & (judged.error <= at.tol)
            estimate = tree.where(done, judged.estimate, judged.estimate._replace(x=x, y=y))
            return judged._replace(estimate=estimate, error=jnp.where(done, judged.error, jnp.inf))

        skipped = certificate.unjudged(problem, x, y, residual, beta)
        return lanes.when(due | at.recorded, attempt, skipped)._replace(status=skipped.status)

    budget = jnp.where(jnp.count_nonzero(start.x) > width, 0, _PHASE + m // 4)
    x, y = _in_single_precision(start.x), _in_single_precision(start.y)
    state = Halpern().init(single, (x, y, start.beta))
    return Stage(Halpern(), single, state, check, CHECK_EVERY, budget=budget)


class HalpernWithLeaps(Halpern):
    """After ``patience`` steps, every tenth is followed by a long one, by Newton's method."""

    patience: Array

    def leaps(self, state: HalpernState) -> Array:
        """How many have been taken."""
        return state.steps // CHECK_EVERY - self.patience // CHECK_EVERY

    def step(self, problem: Any, state: HalpernState) -> HalpernState:
        state = super().step(problem, state)
        number = self.leaps(state)
        due = (state.steps % CHECK_EVERY == 0) & (number > 0) & (number <= _MOST_LEAPS)
        return lax.cond(
            lanes.any_lane(due), lambda: _leap(problem, state, number, due), lambda: state
        )

    def stalled(self, state: HalpernState) -> Array:
        return self.leaps(state) >= _MOST_LEAPS


def _leap(
    easy: BasisPursuitProblem, state: HalpernState, number: Array, due: Array
) -> HalpernState:
    def leap(easy: BasisPursuitProblem, state: HalpernState, number: Array) -> HalpernState:
        x, y = newton.leap(easy, state.point.x, state.point.y, number)
        return Halpern().init(easy, (x, y, state.beta))._replace(steps=state.steps)

    def if_due(given: tuple) -> HalpernState:
        return lax.cond(given[0], leap, lambda easy, state, number: state, *given[1:])

    # One lane at a time, since each takes several copies of A.
    return turns.call(if_due, (due, easy, state, number), everywhere=True)


def with_factors(problem: BasisPursuitProblem, start: Answer, steps: Array, needed: Array) -> Stage:
    """The steps on orthonormal rows, after ``steps``. Only lanes where it is ``needed`` leap."""
    white, effort = whiten(problem), thorough(problem)
    easy = white.problem
    patience = steps + _PHASE + easy.b.size // 2
    method = HalpernWithLeaps(jnp.where(needed, patience, jnp.iinfo(jnp.int32).max))

    def check(state: HalpernState, at: Occasion) -> Check:
        x, y = state.point.x, state.point.y
        rough = certificate.as_is(x, y, x != 0)
        near = tree.norm(_excess(easy, state)) <= _PROMISING * tree.norm(easy.b)
        due = (method.leaps(state) > 0) | (near & _repair_is_due(at.steps))
        due |= (at.steps == 0) | at.last
        found, fitted = lanes.when(
            due, lambda: certificate.on_support(problem, white, rough, effort), (rough, False)
        )
        if not problem.nonnegative:
            found = found._replace(x=jnp.where(fitted, found.x, white.project(x)))
        judged = certificate.judge(problem, white, found, y, state.beta, effort)
        # An answer that has no exact zeros is accepted only when a repair has failed.
        return certificate.with_verdict(certificate.only_if(due, judged), problem, white, found.ray)

    y = easy.A(problem.A.adjoint(start.y))
    state = method.init(easy, (start.x, y, start.beta))._replace(steps=steps)
    return Stage(method, easy, state, check, CHECK_EVERY)


def without_factors(problem: BasisPursuitProblem, start: Answer) -> Stage:
    """The steps on A as it is, for a sparse matrix or a function."""

    def check(state: HalpernState, at: Occasion) -> Check:
        x, y = state.point.x, state.point.y
        due = _repair_is_due(at.steps) | at.last
        effort = Effort(jnp.where(due, _PHASE + at.steps // 8, 0), problem.eps)

        def attempt() -> Check:
            rough = certificate.as_is(x, y, x != 0)
            found, fitted = certificate.on_support(problem, None, rough, effort)
            if not problem.nonnegative:
                anywhere = jnp.ones(x.shape, bool)
                projected, ray = lanes.when(
                    ~fitted,
                    lambda: repair.primal(problem, x, anywhere, effort),
                    (found.x, found.ray),
                )
                found = found._replace(x=projected, ray=ray)
            judged = certificate.judge(problem, None, found, y, state.beta, effort)
            judged = certificate.with_verdict(judged, problem, None, found.ray)
            return certificate.only_if(due, judged)

        skipped = certificate.unjudged(problem, x, y, _excess(problem, state), state.beta)
        return lanes.when(due | at.recorded, attempt, skipped)

    state = Halpern().init(problem, (start.x, start.y, start.beta))
    return Stage(Halpern(), problem, state, check, CHECK_EVERY)


def thorough(problem: BasisPursuitProblem) -> Effort:
    """Enough for m columns, which take m steps, and several times that under rounding."""
    return Effort(_PHASE + 4 * problem.b.size, problem.eps)


def _repair_is_due(steps: Array) -> Array:
    """Ever more rarely: four times while the count of steps doubles, which bounds the cost."""
    checks = steps // CHECK_EVERY
    period = jnp.maximum((1 << (31 - lax.clz(checks | 1))) // 4, 1)
    return steps % (CHECK_EVERY * period) == 0


def _excess(problem: BasisPursuitProblem, state: HalpernState) -> Array:
    residual = problem.b - state.point.Ax
    return residual - problem.allowed(residual)


def _in_single_precision(leaf: Array) -> Array:
    return leaf.astype(jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32)
