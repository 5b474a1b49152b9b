"""The route for large problems: first-order steps, and Newton's method where those are slow.

Every stage works on the rescaled problem. None hands on a worse point than it was given.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import lanes, tree
from prisma_jax.core.jax_internals.inspection import is_differentiated
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods import kkt, newton, rescaled
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.newton import Newton, NewtonState
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred, Relaxed
from prisma_jax.methods.relaxed import RelaxedMemory
from prisma_jax.methods.rescaled import Units
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver import rays, report, resumable
from prisma_jax.solver.chosen import CHECK_EVERY, Chosen, Still
from prisma_jax.solver.driver import StageMaker, only_checks
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination import checks, residuals
from prisma_jax.solver.termination.decrement import Kind
from prisma_jax.terms.entrywise import SquaredL2
from prisma_jax.terms.variables import matched

# A gap is a proof. Where only plain steps run, whose last digits are the dearest, it need by
# default be only just within the promise: this multiple of tol.
_GAP_SLACK = 90.0

# A derivative needs the active set and not only the value, so it aims at this share of tol.
_DERIVATIVE_AIM = 0.1

# Past this many unknowns there is neither Anderson's memory nor Newton's method, each of which
# holds some fifty copies of x.
MOST_FOR_MEMORY = 250_000

# First-order steps go on as long as each window of steps gains a digit. Two windows take about as
# long as Newton's method would: this many steps each, and one more for every two unknowns.
_WINDOW, _DIGIT = 150, 10.0

# Short of this residual a first-order dual point can be huge along directions that cancel, and
# would stay so. Newton's method then finds its own; and under constraints, its own x too.
_NEAR = 1e-3


class Standing(NamedTuple):
    """What one stage hands the next."""

    state: State  # of the rescaled problem
    units: Units
    errors: kkt.Errors
    merit: Array
    gap: Array
    stages: Array  # how many have run
    finished: Array  # whether only rounding is left, so that no other stage can gain
    newton_steps: Array
    ray: Tree  # where Newton's method went, which may prove that there is no solution


class Large(Chosen):
    """``method`` is a ``Recentred``, which has arranged ``problem``."""

    gap_slack: Array
    aim: Array
    squares: SquaredL2 | None  # f, on the denoising route
    kind: Kind = static()
    is_image: bool = static()

    @classmethod
    def of(
        cls, problem: Problem, x0: Tree, places: Any, has_tol: bool, squares: SquaredL2 | None
    ) -> "Large":
        """The task. What it makes of a gap and of a derivative depends on whether tol was given."""
        kind, one = checks.kind_of(problem, x0), jnp.ones((), tree.real_dtype(x0))
        is_image, is_huge = kind is Kind.IMAGE, tree.size(x0) > MOST_FOR_MEMORY
        method = Recentred(memory=0) if is_huge else Recentred()
        if is_image or squares:
            method = Relaxed(memory=0)
        if squares and [leaf.ndim for leaf in jax.tree.leaves(squares.weight)] == [0]:
            kind = Kind.DENOISING
        slack, aim = one, one
        if not (has_tol or kind is Kind.DENOISING):
            moves = is_differentiated(problem)
            slack = jnp.where(moves, one, _GAP_SLACK if method.memory == 0 and not squares else one)
            aim = jnp.where(moves, _DERIVATIVE_AIM, one)
        return cls(problem, method, x0, places, slack, aim, squares, kind, is_image)

    @property
    def route(self) -> str:
        return "denoising" if self.squares else "large"

    @property
    def _has_newton(self) -> bool:
        return not self.is_image and tree.size(self.x0) <= MOST_FOR_MEMORY

    def _is_image(self) -> bool:
        return self.is_image

    def _weights(self) -> Tree:
        return jax.tree.map(jnp.real, matched(self.squares.weight, self.x0, "weight"))  # type: ignore[union-attr]

    def _in_units(self, units: Units) -> tuple[Problem, checks.Criteria]:
        """The rescaled problem, and its test."""
        problem, weights, lipschitz = rescaled.rescale(self.problem, units), None, None
        if self.squares:
            weights = self._weights()
            if self.kind is Kind.DENOISING:  # a number spares each check an array
                weights = jax.tree.map(lambda leaf: leaf.ravel()[0], weights)
            elif units.x is not None:
                weights = tree.times(units.x, tree.times(units.x, weights))
            lipschitz = jnp.stack([jnp.max(leaf) for leaf in jax.tree.leaves(weights)]).max()
        if isinstance(self.method, Relaxed) and problem.f is not None:
            problem = problem._replace(f=problem.f._replace(lipschitz=lipschitz))
        return problem, checks.Criteria(self.kind, weights, self.gap_slack, self.aim, units.x)

    def start(self, earlier: Tree) -> Standing:
        units, x0, h = Units(None, (None,) * len(self.problem.g)), self.x0, self.problem.h
        if self.kind is Kind.DENOISING:
            center = matched(self.squares.center, x0, "center")  # type: ignore[union-attr]
            x0 = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), center, x0)
        elif self.squares:
            units = rescaled.choose(self.problem, x0, self._weights())
        elif not self.is_image:
            inside = h.prox(x0, 1.0) if h is not None and h.is_indicator else x0
            units = rescaled.choose(self.problem, inside)
        problem, x0 = self._in_units(units)[0], rescaled.point_in_units(x0, units)
        state = resumable.start(problem, self.method, x0, earlier.to_units(units))
        far, zero, ray = jnp.full_like(state.beta, jnp.inf), jnp.int32(0), None
        if self._has_newton:
            ray = tree.to_vector(x0), jnp.zeros(Stacked(problem, x0).rows, far.dtype)
        errors = kkt.Errors(far, far, far, far)
        return Standing(state, units, errors, far, far, zero, jnp.asarray(False), zero, ray)

    def stages(self) -> Sequence[StageMaker]:
        """A first stage cannot be run again, so it only starts, and the steps compile once."""
        if not self._has_newton:
            return (self._first_order,)
        second = (self._newton,) if self.kind is Kind.DENOISING else (self._newton, self._diagnosis)
        return self._begin, self._first_order, *second, self._first_order

    def goes_on(self, run: Run) -> Array:
        unbegun = (run.state.stages == 0) & (run.status == int(Status.MAX_STEPS))
        return (super().goes_on(run) & ~run.state.finished) | unbegun

    def result(self, run: Run) -> Solution:
        state = rescaled.from_units(run.state.state, run.state.units)
        second = run.state.newton_steps
        steps = {"first_order_steps": run.steps - second, "newton_steps": second}
        return self._solution(run, state, run.state.errors, **steps)

    def _begin(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        far = jnp.full_like(tol, jnp.inf)
        found = Check(None, far, far, far, far)
        return _still(handed, lambda *_: found)

    def _first_order(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        (problem, criteria), hands_over = self._in_units(handed.units), handed.stages == 0
        is_lean = isinstance(self.method, Relaxed)
        every = 2 * CHECK_EVERY if is_lean else CHECK_EVERY  # a lean step costs half a check
        window = _WINDOW + min(tree.size(self.x0), newton.MOST_DENSE) // 2
        window -= window % every

        def check(state: State, at: Occasion) -> Check:
            wait, earlier, best = at.note
            found = checks.first_order(
                problem, state, at._replace(note=wait), True, criteria, every
            )
            finished, status = found.status == int(Status.STALLED), found.status
            best, ran_away = jnp.minimum(best, found.estimate.merit), jnp.asarray(False)
            if self._has_newton:
                closes = hands_over & (at.steps % window == 0) & (at.steps > 0)
                slow = closes & ~(_DIGIT * best < earlier) & (status == RUNNING)
                earlier = jnp.where(closes, best, earlier)
                # Steps can run away where f's curvature changes by orders of magnitude.
                ran_away = hands_over & (status == int(Status.NONFINITE)) & (at.steps > 0)
                ran_away &= state.setbacks <= MOST_SETBACKS
                status = jnp.where(slow | ran_away, int(Status.STALLED), status)
            return found._replace(
                estimate=(found.estimate, finished, ran_away),
                value=jnp.where(ran_away, jnp.inf, found.value),
                status=status,
                note=(found.note, earlier, best),
            )

        def keep(state: State, found: Check) -> Standing:
            (errors, merit), finished, ran_away = found.estimate
            if self._has_newton:
                state = tree.where(ran_away, handed.state, state)
            else:  # there is no later stage to need the memory, which is larger than the rest
                state = _without_memory(state)
            now = handed._replace(state=state, errors=errors, merit=merit, finished=finished)
            return now._replace(
                gap=jnp.where(ran_away, jnp.inf, found.gap), stages=handed.stages + 1
            )

        note = steps, jnp.full_like(tol, jnp.inf), jnp.full_like(tol, jnp.inf)
        stage = Stage(self.method, problem, handed.state, check, every, keep, note=note)
        return stage._replace(
            point=lambda state, _: rescaled.point_from_units(state.x, handed.units)
        )

    def _newton(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        (problem, criteria), before = self._in_units(handed.units), handed.state
        method, stacked = Newton(self.x0), Stacked(problem, self.x0)
        criteria = criteria._replace(preconditioner=newton.preconditioner)

        def test(state: NewtonState, at: Occasion) -> Check:
            x, duals = method.estimate(problem, state)
            now = before._replace(x=x, u=duals[: len(before.u)])
            own = stacked.steps_by_term(newton.natural_steps(stacked, state))
            found = residuals.measure(problem, now, own, keeps_v=False)
            budget, sound = newton.MOST_PRODUCTS, jnp.isfinite(found.value + found.dual)
            tested = checks.judged(problem, now, found, at, criteria, budget, sound, True)
            v = before.v if problem.h is None else found.y[-1]
            return tested._replace(estimate=(tested.estimate, x, now.u, v), note=None)

        far = jnp.full_like(tol, jnp.inf)
        given = checks.Findings(handed.errors, handed.merit), before.x, before.u, before.v
        value = report.objective(problem, before)[0]
        first = Check(given, value, handed.gap, handed.errors.residual, far, jnp.int32(RUNNING))
        first = first._replace(waits=jnp.asarray(False))

        def check(state: NewtonState, at: Occasion) -> Check:
            best = at.note[0]._replace(waits=jnp.asarray(False))
            due = (state.taken == 0) & (state.owed == 0) & (at.steps > steps)
            found = lanes.when(due & at.running, lambda: test(state, at), best)
            # Near the solution the merit is blind to gains along flat directions.
            better = found.estimate[0].merit <= jnp.maximum(best.estimate[0].merit, at.tol)
            best = tree.where(better | (found.error <= at.tol), found, best)
            return best._replace(note=(best, at.steps - steps), waits=found.waits)

        def keep(state: NewtonState, found: Check) -> Standing:
            (errors, merit), x, u, v = found.estimate
            finished = jnp.equal(found.status, int(Status.STALLED))
            moved, ray = self.method.moved(before, x, u, v), (state.x, state.u)  # type: ignore[attr-defined]
            stages = handed.stages + 1
            return Standing(
                moved, handed.units, errors, merit, found.gap, stages, finished, found.note[1], ray
            )

        near = handed.errors.residual <= _NEAR
        u, v = tree.scale(near, (before.u, before.v))
        x = before.x
        if stacked.unknowns <= newton.MOST_DENSE and any(t.is_indicator for t in problem.g):
            x = tree.where(near, x, stacked.variable(handed.ray[0]))
        state = method.start(problem, x, before._replace(u=u, v=v))
        stage = Stage(method, problem, state, check, 1, keep, newton.MOST_STEPS)
        return stage._replace(
            note=(first, 0 * steps),
            point=lambda _, found: rescaled.point_from_units(found.estimate[1], handed.units),
        )

    @only_checks
    def _diagnosis(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        problem = self._in_units(handed.units)[0]

        def check(state: State, at: Occasion) -> Check:
            status = rays.diagnose(Stacked(problem, self.x0), *handed.ray)
            value, far = report.objective(problem, state)[0], jnp.full_like(tol, jnp.inf)
            return Check(None, value, handed.gap, handed.errors.residual, far, status)

        return _still(handed, check)


def _still(handed: Standing, check: Callable[[State, Occasion], Check]) -> Stage:
    stage = Stage(Still(), None, handed.state, check, 1, lambda *_: handed, budget=0)
    return stage._replace(point=lambda state, _: rescaled.point_from_units(state.x, handed.units))


def _without_memory(state: State) -> State:
    is_lean = isinstance(state.memory, RelaxedMemory)
    return state._replace(memory=RelaxedMemory(state.memory.coupling)) if is_lean else state
