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
from prisma_jax.linalg import preconditioning
from prisma_jax.methods import kkt, newton, rescaled
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.newton import Newton, NewtonState
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred, Relaxed
from prisma_jax.methods.relaxed import RelaxedMemory
from prisma_jax.methods.rescaled import Units
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.stall import Progress
from prisma_jax.methods.state import State
from prisma_jax.solver import rays, report, resumable
from prisma_jax.solver.chosen import CHECK_EVERY, Chosen, Still
from prisma_jax.solver.driver import StageMaker, only_checks
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination import checks, residuals
from prisma_jax.solver.termination.decrement import Estimate
from prisma_jax.solver.termination.errors import Criteria
from prisma_jax.terms.entrywise import SquaredL2
from prisma_jax.terms.variables import matched

# A gap is a proof. Where only plain steps run, whose last digits are the dearest, it need by
# default be only just within the promise: this multiple of tol.
_SLACK = 90.0

# A derivative needs the active set and not only the value, so it aims at this share of tol.
_DERIVATIVE_AIM = 0.1

# Past this many unknowns there is neither Anderson's memory nor Newton's method, each of which
# holds some fifty copies of x.
MOST_FOR_MEMORY = 250_000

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

    slack: Array
    aim: Array
    squares: SquaredL2 | None  # f, on the denoising route
    estimate: Estimate = static()
    is_image: bool = static()

    @classmethod
    def of(
        cls, problem: Problem, x0: Tree, places: Any, has_tol: bool, squares: SquaredL2 | None
    ) -> "Large":
        """The task. What it makes of a gap and of a derivative depends on whether tol was given."""
        estimate = checks.estimate_for(problem, x0)
        is_image = estimate is Estimate.TRUNCATED
        is_lean = is_image or tree.size(x0) > MOST_FOR_MEMORY
        method = Recentred(memory=0) if is_lean else Recentred()
        method = Relaxed(memory=0) if is_image or squares else method
        slack = aim = one = jnp.ones((), tree.real_dtype(x0))
        if _has_one_weight(squares):  # It has a gap unless that is zero, so compile little more.
            estimate = Estimate.RADIUS
        elif not has_tol:
            moves = is_differentiated(problem)
            slack = jnp.where(moves, one, _SLACK if is_lean else one)
            aim = jnp.where(moves, _DERIVATIVE_AIM, one)
        return cls(problem, method, x0, places, slack, aim, squares, estimate, is_image)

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

    def _in_units(self, units: Units) -> tuple[Problem, Criteria]:
        """The rescaled problem, and its test."""
        problem, weights, lipschitz = rescaled.rescale(self.problem, units), None, None
        if self.squares:
            weights = self._weights()
            if _has_one_weight(self.squares):  # a number spares each check an array
                weights = jax.tree.map(lambda leaf: leaf.ravel()[0], weights)
            elif units.x is not None:
                weights = tree.times(units.x, tree.times(units.x, weights))
            lipschitz = jnp.stack([jnp.max(leaf) for leaf in jax.tree.leaves(weights)]).max()
        if isinstance(self.method, Relaxed) and problem.f is not None:
            problem = problem._replace(f=problem.f._replace(lipschitz=lipschitz))
        return problem, Criteria(self.estimate, weights, self.slack, self.aim, units.x)

    def start(self, earlier: Tree) -> Standing:
        units, x0, h = Units(None, (None,) * len(self.problem.g)), self.x0, self.problem.h
        if _has_one_weight(self.squares):
            center = matched(self.squares.center, x0, "center")  # type: ignore[union-attr]
            x0 = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), center, x0)
        elif self.squares:
            units = rescaled.choose(self.problem, x0, self._weights())
        elif not self.is_image:
            inside = h.prox(x0, 1.0) if h is not None and h.is_indicator else x0
            units = rescaled.choose(self.problem, inside)
        problem, x0 = self._in_units(units)[0], units.inverse.point(x0)
        if earlier.state is not None:
            earlier = earlier._replace(state=units.inverse.state(earlier.state))
        state = resumable.start(problem, self.method, x0, earlier)
        far, zero, ray = jnp.full_like(state.beta, jnp.inf), jnp.int32(0), None
        if self._has_newton:
            ray = tree.to_vector(x0), jnp.zeros(Stacked(problem, x0).rows, far.dtype)
        errors = kkt.Errors(far, far, far, far)
        return Standing(state, units, errors, far, far, zero, jnp.asarray(False), zero, ray)

    def stages(self) -> Sequence[StageMaker]:
        """A first stage cannot be run again, so it only starts, and the steps compile once.

        Newton's method has a second turn. Where the multipliers have no bound, first-order steps
        raise them safely, and it then has only the dual residual to remove.
        """
        if not self._has_newton:
            return (self._first_order,)
        turn = self._first_order, self._newton
        diagnosis = () if self.squares else (self._diagnosis,)
        return self._begin, *turn, *diagnosis, *turn, self._first_order

    def goes_on(self, run: Run) -> Array:
        unbegun = (run.state.stages == 0) & (run.status == int(Status.MAX_STEPS))
        return (super().goes_on(run) & ~run.state.finished) | unbegun

    def result(self, run: Run) -> Solution:
        state = run.state.units.state(run.state.state)
        second = run.state.newton_steps
        steps = {"first_order_steps": run.steps - second, "newton_steps": second}
        return self._solution(run, state, run.state.errors, **steps)

    def _begin(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        far = jnp.full_like(tol, jnp.inf)
        found = Check(None, far, far, far, far)
        return _still(handed, lambda *_: found)

    def _first_order(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        (problem, criteria), is_first = self._in_units(handed.units), handed.stages == 0
        every = CHECK_EVERY * (3 if isinstance(self.method, Relaxed) else 1)  # its steps are cheap
        # A digit may take about as long as Newton's method would over all of them.
        patience = preconditioning.break_even(tree.size(self.x0))

        def check(state: State, at: Occasion) -> Check:
            wait, progress = at.note
            at = at._replace(note=wait)
            found = checks.first_order(problem, state, at, True, criteria, every)
            finished, status = found.status == int(Status.STALLED), found.status
            progress, ran_away = progress.after(found.estimate.merit, every, 10), jnp.asarray(False)
            if self._has_newton:
                hands_over = is_first | ((handed.stages == 2) & (found.residual <= _NEAR))
                slow = hands_over & (progress.idle > patience) & (status == RUNNING)
                # Steps can run away where f's curvature changes by orders of magnitude.
                ran_away = is_first & (status == int(Status.NONFINITE)) & (at.steps > 0)
                ran_away &= state.setbacks <= MOST_SETBACKS
                status = jnp.where(slow | ran_away, int(Status.STALLED), status)
            return found._replace(
                estimate=(found.estimate, finished, ran_away),
                value=jnp.where(ran_away, jnp.inf, found.value),
                status=status,
                note=(found.note, progress),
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

        note = steps, Progress.start(tol)
        stage = Stage(self.method, problem, handed.state, check, every, keep, note=note)
        return stage._replace(point=lambda state, _: handed.units.point(state.x))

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
            tested = checks.at_point(problem, now, found, at, criteria, budget, sound)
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
            stages, taken = handed.stages + 1, handed.newton_steps + found.note[1]
            return Standing(
                moved, handed.units, errors, merit, found.gap, stages, finished, taken, ray
            )

        near = handed.errors.residual <= _NEAR
        u, v = tree.scale(near, (before.u, before.v))
        x, is_dense = before.x, stacked.unknowns <= preconditioning.MOST_DENSE
        if is_dense and any(t.is_indicator for t in problem.g):
            x = tree.where(near, x, stacked.variable(handed.ray[0]))
        state = method.start(problem, x, before._replace(u=u, v=v))
        stage = Stage(method, problem, state, check, 1, keep, newton.MOST_STEPS)
        return stage._replace(
            note=(first, 0 * steps),
            point=lambda _, found: handed.units.point(found.estimate[1]),
        )

    @only_checks
    def _diagnosis(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        problem = self._in_units(handed.units)[0]

        def check(state: State, at: Occasion) -> Check:
            status = rays.diagnose(Stacked(problem, self.x0), *handed.ray)
            value, far = report.objective(problem, state)[0], jnp.full_like(tol, jnp.inf)
            return Check(None, value, handed.gap, handed.errors.residual, far, status)

        return _still(handed, check)


def _has_one_weight(squares: SquaredL2 | None) -> bool:
    return squares is not None and [w.ndim for w in jax.tree.leaves(squares.weight)] == [0]


def _still(handed: Standing, check: Callable[[State, Occasion], Check]) -> Stage:
    stage = Stage(Still(), None, handed.state, check, 1, lambda *_: handed, budget=0)
    return stage._replace(point=lambda state, _: handed.units.point(state.x))


def _without_memory(state: State) -> State:
    is_lean = isinstance(state.memory, RelaxedMemory)
    return state._replace(memory=RelaxedMemory(state.memory.coupling)) if is_lean else state
