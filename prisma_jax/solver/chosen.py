"""The route of a ``method`` that the user chose: its steps alone, on the problem as it is given."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods import kkt
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver import report, resumable
from prisma_jax.solver.derivatives import sensitivity
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Run, Stage
from prisma_jax.solver.options import default_tol
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status
from prisma_jax.solver.termination import checks, decrement
from prisma_jax.solver.termination.errors import Criteria


class Chosen(Task):
    """One stage. Its state is the method's."""

    problem: Problem
    method: Method
    x0: Tree
    places: tuple[int, ...] | None = static()  # of the user's terms in ``problem``
    name: ClassVar[str] = "solve"
    state_type: ClassVar[Any] = State

    @property
    def route(self) -> str:
        return type(self.method).__name__

    def read_state(self, state: State | None, result: Solution | None) -> Tree:
        return resumable.read(state, result is None, self.problem, self.x0)

    def start(self, earlier: Tree) -> Tree:
        return resumable.start(self.problem, self.method, self.x0, earlier)

    def stages(self) -> Sequence[StageMaker]:
        return (self._steps,)

    def _steps(self, state: State, steps: Array, tol: Array) -> Stage:
        criteria = Criteria(checks.rule_for(self.problem, self.x0))

        def check(state: State, at: Occasion) -> Check:
            keeps_v = self.method.keeps_v
            return checks.first_order(self.problem, state, at, keeps_v, criteria, CHECK_EVERY)

        def keep(state: State, found: Check) -> Tree:
            return state, found.estimate.errors

        return Stage(self.method, self.problem, state, check, CHECK_EVERY, keep, note=steps)

    def final_check(self, state: State, steps: int) -> Stage:
        """A stage that only tests where ``steps`` steps of the method have led."""
        stage = self._steps(state, jnp.int32(steps), state.beta)

        def check(state: State, at: Occasion) -> Check:
            return stage.check(state, at._replace(steps=jnp.int32(steps)))

        return stage._replace(method=Still(), check=check)

    def trusts(self, run: Run) -> Array:
        accurate = run.check.error <= default_tol(tree.real_dtype(self.x0))
        stopped = run.status <= int(Status.STALLED)
        return (run.status == int(Status.CONVERGED)) | (stopped & accurate)

    def result(self, run: Run) -> Solution:
        return self._solution(run, *run.state, first_order_steps=run.steps)

    def _is_image(self) -> bool:
        return checks.rule_for(self.problem, self.x0) is decrement.DecrementRule.TRUNCATED

    def _solution(self, run: Run, state: State, errors: kkt.Errors, **steps: Array) -> Solution:
        problem, fixed = self.problem, lax.stop_gradient(self.problem)
        value, violation = report.objective(fixed, state)
        x, value = report.polish(fixed, state, value)
        run = report.with_value(run, value)
        if not self.method.keeps_v:
            slope = tree.add(fixed.value_and_gradient(x)[1], fixed.pull_back(state.u, x))
            state = state._replace(v=tree.scale(-1, slope))
        trusted = self.trusts(run)
        found = sensitivity.of_state(problem, state, value, trusted, is_scaled=self._is_image())
        return Solution.from_run(
            run,
            x=with_tangent(x, found.x),
            value=found.value,
            violation=violation,
            state=state,
            dual=None if self.places is None else tuple(found.duals[i] for i in self.places),
            stats=steps | errors.stats | {"duality_gap": run.check.gap},
        )


class Still(Method):
    """For a stage that only checks."""

    def step(self, problem: None, state: Tree) -> Tree:
        return state
