"""Newton's method as the large route's second stage, on the problem that first-order steps left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import preconditioning
from prisma_jax.methods import kkt
from prisma_jax.methods.newton import schedule
from prisma_jax.methods.newton.implicit import Implicit
from prisma_jax.methods.newton.method import in_domain
from prisma_jax.methods.newton.schedule import Iterate
from prisma_jax.methods.newton.step import Tested, step
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver import rays
from prisma_jax.solver.chosen import Still
from prisma_jax.solver.loop import Check, Occasion, Stage
from prisma_jax.solver.options import default_tol, residual_tol
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination.checks import Findings
from prisma_jax.solver.termination.decrement import DecrementRule
from prisma_jax.solver.termination.errors import Criteria

# Short of this residual a first-order dual point can be huge along directions that cancel, and
# would stay so. Newton's method then finds its own; and under constraints, its own x too.
NEAR = 1e-3

# This many products of conjugate gradients count as one step, so ``max_steps`` bounds the work.
_PRODUCTS_A_STEP = 10

# The stage's budget. It leaves room, within the default limit, for first-order steps to go on.
_MOST_STEPS = 6000


class Outcome(NamedTuple):
    """The best point that the stage has seen, which may be the one that it was given."""

    x: Tree
    duals: tuple[Tree, ...]
    findings: Findings
    has_passed: Array  # the termination test
    steps: Array


class _Note(NamedTuple):
    iterate: Iterate
    best: Tested
    ray: tuple[Array, Array]  # the least ``imbalance``, and that y: it may prove infeasibility
    owed: Array  # steps that the last one still counts for
    steps: Array


def stage(
    problem: Problem,
    criteria: Criteria,
    given: tuple[State, Findings],
    x0: Tree,
    steps: Array,
    tol: Array,
) -> Stage:
    """From ``given``, which ``steps`` steps have reached from ``x0``. It keeps an ``Outcome``."""
    (state, (errors, merit, value)), far = given, jnp.full_like(tol, jnp.inf)
    model, near = Implicit(problem, state.x), errors.residual <= NEAR
    x, y = tree.to_vector(state.x), model.join(state.u + (state.v,) * (problem.h is not None))
    has_rows = any(term.is_indicator for term in problem.g)
    # The first step measures a point that is near, and in the same way as those that follow.
    merit, violation = jnp.where(near, far, merit), far if has_rows else jnp.zeros_like(tol)
    best = Tested(x, y, value, violation, far, merit, errors, far)
    if model.unknowns <= preconditioning.MOST_DENSE and has_rows:
        x = jnp.where(near, x, in_domain(model, x0))
    first = schedule.start(model, x, jnp.where(near, y, 0), near)
    has_gap = criteria.weights is not None

    def advance(note: _Note) -> _Note:
        new, tested, _, products = step(model, note.iterate, tol)
        replaces = note.iterate.local & _is_better(tested, note.best, tol)
        ray = tree.where(tested.imbalance < note.ray[0], (tested.imbalance, tested.y), note.ray)
        best, owed = tree.where(replaces, tested, note.best), products // _PRODUCTS_A_STEP
        return note._replace(iterate=new, best=best, ray=ray, owed=owed)

    def is_done(best: Tested, energy: Array) -> Array:
        """Newton's digits are cheap, so it aims at the residuals of the small route."""
        if has_gap:  # which is held to tol, where the test allows the objective a multiple of that
            gap = best.errors.fenchel_young + best.errors.decrement
            return (best.error <= tol) & (gap <= tol / 2)
        aim = tol * (residual_tol(tol.dtype) / default_tol(tol.dtype))
        done = (best.error <= tol) & (best.errors.residual <= aim)
        if criteria.rule is DecrementRule.RADIUS:  # the test that follows needs no decrement
            allowed = kkt.OBJECTIVE * tol * tree.positive_or(abs(best.value), 0)
            done |= (best.merit * model.unknowns * energy <= allowed) & (best.errors.primal <= tol)
        return done

    def check(_: None, at: Occasion) -> Check:
        paid = at.note._replace(owed=jnp.maximum(at.note.owed - 1, 0), steps=at.steps - steps)
        note = lanes.when((at.note.owed == 0) & at.running, lambda: advance(paid), paid)
        is_spent = schedule.is_stalled(note.iterate) | (note.steps >= _MOST_STEPS)
        status = jnp.where(is_spent, jnp.int32(int(Status.STALLED)), RUNNING)
        if not has_gap:
            status = rays.diagnosed(model, note.iterate, note.ray[1], status)
        done = is_done(note.best, note.iterate.scale.energy)
        status = jnp.where(done, int(Status.STALLED), status)
        return Check(None, note.best.value, far, note.best.errors.residual, far, status, note)

    def keep(_: None, found: Check) -> Outcome:
        best = found.note.best
        findings, passed = Findings(best.errors, best.merit, best.value), best.error <= tol
        x, duals = model.variable(best.x), model.split(best.y)
        return Outcome(x, duals, findings, passed, found.note.steps)

    note = _Note(first, best, (far, y), 0 * steps, 0 * steps)
    stage = Stage(Still(), None, None, check, 1, keep, note=note)
    return stage._replace(point=lambda _, found: model.variable(found.note.best.x))


def _is_better(new: Tested, old: Tested, tol: Array) -> Array:
    """Near the solution the merit is blind to gains along flat directions, so the later wins.

    Far from it, the merit falls as x runs away. Between feasible points the values show that.
    """
    by_merit = (new.merit <= jnp.maximum(old.merit, tol)) & jnp.isfinite(new.value)
    by_merit &= (new.violation + old.violation > 0) | ~(
        new.value > old.value + tol * abs(old.value)
    )
    return (new.error <= tol) | (by_merit & ~(old.error <= tol))
