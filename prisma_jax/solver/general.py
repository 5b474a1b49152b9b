"""The task behind ``solve``: first-order steps, a verdict, then Newton's method if need be."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods import newton
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.method import Method
from prisma_jax.methods.newton import Newton, NewtonState
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver import rays, report
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.driver import StageMaker, Task, only_checks
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.options import residual_tol
from prisma_jax.solver.resumable import read_x, resumed
from prisma_jax.solver.sensitivity import differentiate
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.verdict import Multipliers, judge

# A check costs about as much as a first-order step.
_CHECK_EVERY = 10

# First-order steps get about the time that Newton's method would take: this many steps, and one
# more for each unknown. Without a factorisation that method gains less, so it waits no longer.
_FIRST_ORDER_STEPS = 300

# Up to this many unknowns, Newton's method takes over as soon as a verdict fails.
_CHEAP_NEWTON = 128

# After a failed verdict, the next waits for the residual to fall as far as the error must, within
# these factors.
_SOONEST, _LATEST = 0.5, 0.03

# A round of Newton's method gains several digits, so the verdict asks it for three more until so
# many rounds have passed with no gain. At its very end it is let off a little.
_IDLE_ROUNDS, _LENIENCY = 3, (1e-3, 3.0)

# Short of this residual a first-order dual point can be huge along directions that cancel, and
# would stay so. Newton's method then finds its own; and under constraints, its own x too.
_NEAR = 1e-3


class Standing(NamedTuple):
    """What one stage hands the next."""

    state: Any  # the method's, which the user gets
    residual: Array
    accurate: Array  # these two are the last verdict's
    multipliers: Multipliers


class General(Task):
    """Any problem. A ``chosen`` method runs alone; the default has further stages behind it."""

    problem: Problem
    method: Method
    x0: Tree
    chosen: bool = static()
    traced: bool = static()  # then every stage is compiled, reached or not
    name: ClassVar[str] = "solve"
    state_type: ClassVar[Any] = State

    def read_state(self, state: State | None, result: Solution | None) -> Tree:
        """The earlier x and state; and that state again if it came alone, to be resumed."""
        return read_x(state, self.x0), state, state if result is None else None

    def start(self, earlier: tuple[Tree, State | None, State | None]) -> Standing:
        x, near, stored = earlier
        if near is not None:
            harmful = report.is_worse(self.problem, x, self.x0)
            x = tree.where(harmful, self.x0, x)
            near = near._replace(beta=jnp.where(harmful, 0, near.beta))  # which spoils it
        state = self.method.start(self.problem, x, near)
        if not isinstance(state, State):
            raise TypeError(
                "a method's init must return what pj.Method.init does, with its own variables in "
                f"the field memory, not this {type(state).__name__}"
            )
        if stored is not None:
            # Recentred takes over β only if that suits this problem.
            suits = not isinstance(self.method, Recentred) or state.beta == tree.cast(
                stored.beta, x
            )
            state = resumed(self.problem, stored, state, ~harmful & suits)
        return self._unjudged(state)

    def final_check(self, state: State, steps: int) -> Stage:
        """A stage that only judges where ``steps`` steps of the chosen method have led."""
        stage = self._alone(self._unjudged(state), jnp.int32(steps), state.beta)

        def check(state: State, at: Occasion) -> Check:
            return stage.check(state, at._replace(steps=jnp.int32(steps)))

        return stage._replace(method=_Still(), check=check)

    def _unjudged(self, state: State) -> Standing:
        rows = jnp.ones(Stacked(self.problem, state.x).rows, state.beta.dtype)
        blank = Multipliers(0 * rows, rows, jnp.ones_like(tree.to_vector(state.x)))
        return Standing(state, jnp.full_like(state.beta, jnp.inf), jnp.asarray(False), blank)

    def stages(self) -> Sequence[StageMaker]:
        if self.chosen:
            return (self._alone,)
        # Newton's stage begins with a verdict too. One of its own only saves compiling that stage.
        verdict = () if self.traced or self._persists else (self._verdict,)
        return self._first_order, *verdict, self._newton, self._diagnosis

    @property
    def _persists(self) -> bool:
        """Whether first-order steps ask for their own verdicts, and go on after one that fails."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0)) > _CHEAP_NEWTON

    def goes_on(self, run: Run) -> Array:
        """A point that looks solved is judged even if no steps are left."""
        near = run.check.residual <= residual_tol(run.check.residual.dtype)
        return super().goes_on(run) | ((run.status == int(Status.MAX_STEPS)) & near)

    def trusts(self, run: Run) -> Array:
        stopped = run.status <= int(Status.STALLED)
        return (run.status == int(Status.CONVERGED)) | (stopped & run.state.accurate)

    def result(self, run: Run) -> Solution:
        fixed, (state, _, _, multipliers) = lax.stop_gradient(self.problem), run.state
        value, violation = report.objective(fixed, state)
        x, value = report.polish(fixed, state, value)
        run = report.with_value(run, value)
        saddle = differentiate(self.problem, state, value, self.trusts(run), multipliers)
        return Solution.from_run(
            run, x=with_tangent(x, saddle.x), value=saddle.value, violation=violation, state=state
        )

    def _first_order(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        unknowns = handed.multipliers.units.size
        budget = _FIRST_ORDER_STEPS + min(unknowns, newton.MOST_DENSE)
        constrained = unknowns <= newton.MOST_DENSE and any(t.is_indicator for t in self.problem.g)

        def check(state: State, at: Occasion) -> Check:
            found = report.check(self.problem, state, at, self.method.keeps_v)
            # Steps can run away when units are far apart. The estimate says to start afresh.
            ran_away = (found.status == int(Status.NONFINITE)) & (at.steps > 0)
            ran_away &= state.setbacks <= MOST_SETBACKS
            lost = constrained & (at.steps >= budget) & (found.residual > _NEAR)
            over, verdict = ran_away, None
            if self._persists:
                ends = (at.steps % _CHECK_EVERY == 0) & (found.residual <= at.note)
                ends |= at.last & _looks_solved(found, at)
                ends &= found.status == RUNNING
                found = self._judged(found, state.x, state.u, ends, at, handed)
                ends &= jnp.logical_not(found.waits)
                fall = jnp.clip(_SOONEST * at.tol / found.error, _LATEST, _SOONEST)
                wanted = fall * found.residual
                over |= ends & ~(wanted > rounding.cancellation(tol))
                verdict, found = (
                    found.estimate,
                    found._replace(note=jnp.where(ends, wanted, at.note)),
                )
            else:
                over |= _looks_solved(found, at) & (found.status == RUNNING)
            return found._replace(
                estimate=(ran_away | lost, verdict),
                value=jnp.where(ran_away, jnp.inf, found.value),
                residual=jnp.where(ran_away, jnp.inf, found.residual),
                status=jnp.where(over, int(Status.STALLED), found.status),
            )

        def keep(state: State, found: Check) -> Standing:
            afresh, verdict = found.estimate
            state = tree.where(afresh, handed.state, state)
            return Standing(state, found.residual, *(verdict or handed[2:]))

        stage = Stage(self.method, self.problem, handed.state, check, _CHECK_EVERY, keep, budget)
        return stage._replace(note=_trigger(tol) if self._persists else None)

    def _alone(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        def check(state: State, at: Occasion) -> Check:
            found = report.check(self.problem, state, at, self.method.keeps_v)
            # A verdict costs many steps, so as they go by it is asked for ever more rarely.
            checks = at.steps // _CHECK_EVERY
            period = jnp.maximum((1 << (31 - lax.clz(checks | 1))) // 16, 1)
            regular = at.steps % (_CHECK_EVERY * period) == 0
            due = _looks_solved(found, at) & (regular | at.last)
            due |= at.last & (found.residual <= residual_tol(tol.dtype))
            return self._judged(found, state.x, state.u, due, at, handed)

        def keep(state: State, found: Check) -> Standing:
            return Standing(state, found.residual, *found.estimate)

        return Stage(self.method, self.problem, handed.state, check, _CHECK_EVERY, keep)

    @only_checks
    def _verdict(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        def check(state: State, at: Occasion) -> Check:
            found = report.unjudged(self.problem, state, at)._replace(residual=handed.residual)
            return self._judged(found, state.x, state.u, True, at, handed, final=False)

        def keep(state: State, found: Check) -> Standing:
            return Standing(handed.state, found.residual, *found.estimate)

        return Stage(_Still(), None, handed.state, check, 1, keep, budget=0)

    def _newton(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        method, before = Newton(self.x0), handed.state

        def as_first_order(state: NewtonState) -> State:
            x, duals = method.estimate(self.problem, state)
            v = before.v if self.problem.h is None else duals[-1]
            return before._replace(x=x, u=duals[: len(before.u)], v=v)

        def check(state: NewtonState, at: Occasion) -> Check:
            now = as_first_order(state)
            residual = jnp.where(at.steps == steps, handed.residual, state.residual)
            found = report.unjudged(self.problem, now, at)._replace(residual=residual)
            due = _looks_solved(found, at) | at.last | (at.steps == steps)
            patient = (state.schedule.idle < _IDLE_ROUNDS) & (at.steps > steps)
            leniency = jnp.where(at.last, _LENIENCY[1], jnp.where(patient, _LENIENCY[0], 1))
            found = self._judged(found, now.x, now.u, due, at, handed, tree.cast(leniency, tol))
            return found._replace(estimate=(now.x, now.u, now.v, at.steps - steps, found.estimate))

        def keep(state: NewtonState, found: Check) -> Standing:
            x, u, v, taken, (accurate, multipliers) = found.estimate
            moved = Recentred().moved(before._replace(steps=before.steps + taken), x, u, v)
            return Standing(
                tree.where(taken > 0, moved, before), found.residual, accurate, multipliers
            )

        u, v = tree.scale(handed.residual <= _NEAR, (before.u, before.v))
        state = method.start(self.problem, before.x, before._replace(u=u, v=v))
        return Stage(method, self.problem, state, check, 1, keep, newton.most_steps(state.x.size))

    @only_checks
    def _diagnosis(self, handed: Standing, steps: Array, tol: Array) -> Stage:
        def check(state: State, at: Occasion) -> Check:
            stacked = Stacked(self.problem, self.x0)
            u = stacked.join(state.u + (state.v,) * (self.problem.h is not None))
            found = report.unjudged(self.problem, state, at)
            status = rays.diagnose(stacked, tree.to_vector(state.x), u)
            return found._replace(status=status, residual=handed.residual)

        return Stage(_Still(), None, handed.state, check, 1, lambda *_: handed, budget=0)

    def _judged(
        self,
        found: Check,
        x: Tree,
        u: Tree,
        due: Any,
        at: Occasion,
        handed: Standing,
        leniency: ArrayLike = 1.0,
        final: bool = True,
    ) -> Check:
        """``found``, with the verdict if that is ``due``. Its estimate is what a stage keeps."""

        def with_verdict() -> Check:
            verdict = judge(self.problem, x, u, at, leniency, final=final)
            ends = verdict.exhausted & (found.status == RUNNING)
            return found._replace(
                estimate=(verdict.accurate, verdict.multipliers),
                error=verdict.error,
                status=jnp.where(ends, int(Status.STALLED), found.status),
            )

        blank = found._replace(estimate=(jnp.asarray(False), handed.multipliers))
        if due is True:
            return with_verdict()
        # Under vmap a verdict costs as much for one lane as for all, so lanes wait for each other.
        due &= at.running
        waits = due & lanes.any_lane(at.running & ~due)
        return lanes.when(due & ~waits, with_verdict, blank)._replace(waits=waits)


class _Still(Method):
    """For a stage that only checks."""

    def step(self, problem: None, state: State) -> State:
        return state


def _looks_solved(found: Check, at: Occasion) -> Array:
    """Whether the cheap residual makes a verdict worth its cost."""
    return found.residual <= _trigger(at.tol)


def _trigger(tol: Array) -> Array:
    return jnp.maximum(tol, rounding.cancellation(tol))
