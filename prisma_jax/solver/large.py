"""The route for large problems: first-order steps, and Newton's method where those are slow.

Every stage works on the rescaled problem. None hands on a worse point than it was given.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.jax_internals.inspection import is_differentiated
from prisma_jax.core.pytree import static
from prisma_jax.core.stall import Progress
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import preconditioning
from prisma_jax.methods import kkt, rescaled
from prisma_jax.methods.curvature import MOST_SETBACKS
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred, Relaxed
from prisma_jax.methods.relaxed import RelaxedMemory
from prisma_jax.methods.rescaled import Units
from prisma_jax.methods.state import State
from prisma_jax.solver import resumable, second_stage
from prisma_jax.solver.chosen import Chosen, Still
from prisma_jax.solver.driver import StageMaker
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Run, Stage
from prisma_jax.solver.options import WITHIN_PROMISE, accepted_gap
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.termination import checks
from prisma_jax.solver.termination.checks import Findings
from prisma_jax.solver.termination.decrement import DecrementRule
from prisma_jax.solver.termination.errors import Criteria
from prisma_jax.terms.entrywise import SquaredL2
from prisma_jax.terms.variables import matched

# A derivative needs the active set and not only the value, so it aims at this share of tol.
_DERIVATIVE_AIM = 0.1

# Past this many unknowns there is neither Anderson's memory nor Newton's method, each of which
# holds some fifty copies of x.
MOST_FOR_MEMORY = 250_000


class Handover(NamedTuple):
    """What one stage hands the next."""

    state: State  # of the rescaled problem
    units: Units
    findings: Findings
    has_passed: Array  # whether Newton's method has tested the state, and found it within tol
    stages: Array  # how many of first-order steps have run
    is_pending: Array  # whether the state still lacks their check, which has the last word
    finished: Array  # whether only rounding is left, so that no other stage can gain
    newton_steps: Array


class Large(Chosen):
    """``method`` is a ``Recentred``, which has arranged ``problem``."""

    slack: Array
    aim: Array
    accepted: Array
    squares: SquaredL2 | None  # f, on the denoising route
    rule: DecrementRule = static()
    is_image: bool = static()

    @classmethod
    def of(
        cls, problem: Problem, x0: Tree, places: Any, has_tol: bool, squares: SquaredL2 | None
    ) -> "Large":
        """The task. What it makes of a gap and of a derivative depends on whether tol was given."""
        rule = checks.rule_for(problem, x0)
        is_image = rule is DecrementRule.TRUNCATED
        is_lean = is_image or tree.size(x0) > MOST_FOR_MEMORY
        method = Recentred(memory=0) if is_lean else Recentred()
        method = Relaxed(memory=0) if is_image or squares else method
        slack = aim = one = jnp.ones((), tree.real_dtype(x0))
        if _has_one_weight(squares):  # It has a gap unless that is zero, so compile little more.
            rule = DecrementRule.RADIUS
        elif not has_tol:
            # Where only plain steps run, the last digits are the dearest, and a gap is a proof.
            moves = is_differentiated(problem)
            slack = jnp.where(moves, one, WITHIN_PROMISE if is_lean else one)
            aim = jnp.where(moves, _DERIVATIVE_AIM, one)
        accepted = accepted_gap(one.dtype, has_tol)
        return cls(problem, method, x0, places, slack, aim, accepted, squares, rule, is_image)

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
        return problem, Criteria(self.rule, weights, self.slack, self.aim, units.x, self.accepted)

    def start(self, earlier: Tree) -> Handover:
        units, x0 = Units(None, (None,) * len(self.problem.g)), self.x0
        if _has_one_weight(self.squares):
            center = matched(self.squares.center, x0, "center")  # type: ignore[union-attr]
            x0 = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), center, x0)
        elif self.squares:
            units = rescaled.choose(self.problem, x0, self._weights())
        elif not self.is_image:
            units = rescaled.choose(self.problem, self.problem.in_domain(x0))
        problem, x0 = self._in_units(units)[0], units.inverse.point(x0)
        if earlier.state is not None:
            earlier = earlier._replace(state=units.inverse.state(earlier.state))
        state = resumable.start(problem, self.method, x0, earlier)
        far, zero, yes = jnp.full_like(state.beta, jnp.inf), jnp.int32(0), jnp.asarray(True)
        findings = Findings(kkt.Errors(far, far, far, far), far, far)
        return Handover(state, units, findings, ~yes, zero, yes, ~yes, zero)

    def stages(self) -> Sequence[StageMaker]:
        """A first stage cannot be run again, so it only starts, and the steps compile once.

        Newton's method has a second turn. Where the multipliers have no bound, first-order steps
        raise them safely, and it then has only the dual residual to remove.
        """
        if not self._has_newton:
            return (self._first_order,)
        return self._begin, *(self._first_order, self._newton) * 2, self._first_order

    def goes_on(self, run: Run) -> Array:
        is_pending = run.state.is_pending & (run.status <= int(Status.STALLED))
        return (super().goes_on(run) & ~run.state.finished) | is_pending

    def result(self, run: Run) -> Solution:
        state = run.state.units.state(run.state.state)
        second = run.state.newton_steps
        steps = {"first_order_steps": run.steps - second, "newton_steps": second}
        return self._solution(run, state, run.state.findings.errors, **steps)

    def _begin(self, handed: Handover, steps: Array, tol: Array) -> Stage:
        far = jnp.full_like(tol, jnp.inf)
        found = Check(None, far, far, far, far)
        stage = Stage(Still(), None, handed.state, lambda *_: found, 1, lambda *_: handed, budget=0)
        return stage._replace(point=lambda state, _: handed.units.point(state.x))

    def _first_order(self, handed: Handover, steps: Array, tol: Array) -> Stage:
        (problem, criteria), is_first = self._in_units(handed.units), handed.stages == 0
        every = CHECK_EVERY * (3 if isinstance(self.method, Relaxed) else 1)  # its steps are cheap
        # A digit may take about as long as Newton's method would over all of them.
        patience = preconditioning.break_even(tree.size(self.x0))

        def check(state: State, at: Occasion) -> Check:
            wait, progress = at.note
            at = at._replace(note=wait)
            known, period = None, jnp.int32(every)
            if self._has_newton:  # its point is tested at once, since a step would spoil it
                known = handed.has_passed & (at.steps == steps), handed.findings.errors
                period = jnp.where(at.steps == steps, 1, period)
            found = checks.first_order(problem, state, at, True, criteria, period, known)
            finished, status = found.status == int(Status.STALLED), found.status
            progress, ran_away = progress.after(found.estimate.merit, every, 10), jnp.asarray(False)
            if self._has_newton:
                is_near = found.residual <= second_stage.NEAR
                hands_over = is_first | ((handed.stages == 1) & is_near)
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

        def keep(state: State, found: Check) -> Handover:
            findings, finished, ran_away = found.estimate
            if self._has_newton:
                state = tree.where(ran_away, handed.state, state)
            else:  # there is no later stage to need the memory, which is larger than the rest
                state = _without_memory(state)
            no, stages = jnp.asarray(False), handed.stages + 1
            return Handover(
                state, handed.units, findings, no, stages, no, finished, handed.newton_steps
            )

        note = steps, Progress.start(tol)
        stage = Stage(self.method, problem, handed.state, check, every, keep, note=note)
        return stage._replace(point=lambda state, _: handed.units.point(state.x))

    def _newton(self, handed: Handover, steps: Array, tol: Array) -> Stage:
        (problem, criteria), before = self._in_units(handed.units), handed.state
        x0, count = handed.units.inverse.point(self.x0), len(before.u)
        stage = second_stage.stage(problem, criteria, (before, handed.findings), x0, steps, tol)

        def keep(_: None, found: Check) -> Handover:
            x, duals, findings, has_passed, taken = stage.keep(None, found)
            v = before.v if problem.h is None else duals[-1]
            return handed._replace(
                state=self.method.moved(before, x, duals[:count], v),  # type: ignore[attr-defined]
                findings=findings,
                has_passed=has_passed,
                is_pending=jnp.asarray(True),
                newton_steps=handed.newton_steps + taken,
            )

        return stage._replace(keep=keep, point=lambda *at: handed.units.point(stage.point(*at)))


def _has_one_weight(squares: SquaredL2 | None) -> bool:
    return squares is not None and [w.ndim for w in jax.tree.leaves(squares.weight)] == [0]


def _without_memory(state: State) -> State:
    is_lean = isinstance(state.memory, RelaxedMemory)
    return state._replace(memory=RelaxedMemory(state.memory.coupling)) if is_lean else state
