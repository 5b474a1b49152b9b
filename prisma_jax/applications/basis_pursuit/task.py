"""The start, the order in which the phases run, and the answer in the user's units and shapes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.basis_pursuit import phases, split
from prisma_jax.applications.basis_pursuit.certificate import Answer
from prisma_jax.applications.basis_pursuit.conditioning import magnification
from prisma_jax.applications.basis_pursuit.derivative import differentiate
from prisma_jax.applications.basis_pursuit.forms import Dense, reciprocal
from prisma_jax.applications.basis_pursuit.problem import (
    BasisPursuitProblem,
    PursuitState,
    Scaling,
    Shapes,
    normalising,
    times,
)
from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# The first β, times √m. With ‖b‖ = 1 a solution has length near one and a dual point near √m;
# a few times their ratio keeps the early iterates sparse.
_FIRST_BETA = 3.0

# An earlier solve's β suited its last digits, so a warm start keeps it only within this factor.
_BETA_MEMORY = 10.0


class Handover(NamedTuple):
    """What a stage starts from and what it leaves, with what took passes over A to find."""

    answer: Answer
    scaling: Scaling
    magnification: Array | None
    unfinished: Array  # false in a lane that only waits for the others


Phase = Callable[[BasisPursuitProblem, Handover, Array], Stage]


class BasisPursuitTask(Task):
    """The user's problem. If it has several right-hand sides, this task solves that ``side``."""

    user: BasisPursuitProblem
    method: Method | None
    side: Array | None
    shapes: Shapes = static()
    result_type: type[Solution] = static()
    name: ClassVar[str] = "basis_pursuit"
    state_type: ClassVar[Any] = PursuitState

    def _own(self, arrays: Tree) -> Tree:
        return arrays if self.side is None else jax.tree.map(lambda a: a[..., self.side], arrays)

    @property
    def unscaled(self) -> BasisPursuitProblem:
        b, weights, sigma = self._own((self.user.b, self.user.weights, self.user.sigma))
        return self.user._replace(b=b, weights=weights, sigma=sigma)

    def read_state(self, state: PursuitState | None, result: Solution | None) -> Tree:
        if state is not None and (state.x.shape, state.y.shape) != (self.shapes.x, self.shapes.b):
            raise ValueError(
                f"warm_start is for x and b of shapes {state.x.shape} and {state.y.shape}, "
                f"not {self.shapes.x} and {self.shapes.b}"
            )
        return state

    def start(self, earlier: PursuitState | None) -> Handover:
        scaling = normalising(self.unscaled, by_column=self.method is None)
        problem = scaling.apply(self.unscaled)
        x, y = jnp.zeros(problem.weights.shape, problem.b.dtype), jnp.zeros_like(problem.b)
        answer = Answer(x, y, x != 0, y, tree.cast(_FIRST_BETA / y.size**0.5, y))
        if earlier is not None:
            answer = _warm(problem, scaling, self._own(earlier), answer)
        gain = magnification(problem) if problem.weighted else None
        return Handover(answer, scaling, gain, jnp.asarray(True))

    def stages(self) -> Sequence[StageMaker]:
        method = self.method
        chosen: list[Phase]
        if method is not None:
            chosen = [lambda p, given, _: split.stage(p, given.scaling, method, given.answer)]
        elif isinstance(self.user.A, Dense):
            chosen = [
                lambda p, given, _: phases.sprint(p, given.answer),
                lambda p, given, steps: phases.with_factors(
                    p, given.answer, steps, given.unfinished
                ),
            ]
        else:
            chosen = [lambda p, given, _: phases.without_factors(p, given.answer)]
        return [functools.partial(self._stage, phase) for phase in chosen]

    def _stage(self, phase: Phase, given: Handover, steps: Array, tol: Array) -> Stage:
        """``phase`` on the scaled problem, with its figures in the user's units."""
        problem = given.scaling.apply(self.unscaled)._replace(magnification=given.magnification)
        stage, unit = phase(problem, given, steps), given.scaling.value

        def check(state: Tree, at: Occasion) -> Check:
            found = stage.check(state, at)
            return found._replace(value=unit * found.value, gap=unit * found.gap)

        def keep(state: Tree, found: Check) -> Handover:
            return given._replace(answer=found.estimate, unfinished=found.error > tol)

        return stage._replace(check=check, keep=keep)

    def goes_on(self, run: Run) -> Array:
        """Also from a sprint that was cut short, since only the next phase makes x feasible."""
        return super().goes_on(run) | (run.status == int(Status.MAX_STEPS))

    def result(self, run: Run) -> Solution:
        # Found again, since the run's copy can differ by lane, and would give each lane its own A.
        scaling = normalising(self.unscaled, by_column=self.method is None)
        found, units = run.state.answer, run.state.scaling
        problem = scaling.apply(self.unscaled)
        x, value = differentiate(problem, found, run.check.value / units.value, run.trusted)
        x_shape, b_shape = (s[:-1] if self.shapes.several else s for s in self.shapes[:2])
        last = times(units.x, found.x).reshape(x_shape), times(units.y, found.y).reshape(b_shape)
        return self.result_type.from_run(
            run,
            x=times(units.x, x).reshape(x_shape),
            value=with_tangent(run.check.value, units.value * value),
            violation=tree.norm(times(units.residual, found.residual)),
            state=PursuitState(*last, found.beta),
        )


def _warm(
    problem: BasisPursuitProblem, units: Scaling, earlier: PursuitState, cold: Answer
) -> Answer:
    """``earlier`` in this problem's units, unless ``cold`` looks better."""

    def convert(value: Array, unit: Array) -> Array:
        value = value if jnp.iscomplexobj(problem.b) else value.real
        return times(reciprocal(unit), value.astype(problem.b.dtype).ravel())

    x, y = convert(earlier.x, units.x), convert(earlier.y, units.y)
    x = jnp.maximum(x, 0) if problem.nonnegative else x
    # A y that belongs to heavier weights is shrunk to the size of these.
    pull, most = tree.norm(jnp.maximum(problem.pull(y), 0)), tree.norm(problem.weights)
    y = times(jnp.where(pull > most, tree.ratio(most, pull), 1), y)
    beta = jnp.clip(tree.cast(earlier.beta, y), cold.beta / _BETA_MEMORY, cold.beta * _BETA_MEMORY)
    # A start that fits b worse than zero does belongs to some other problem, or holds NaN.
    helps = tree.norm(problem.b - problem.A(x)) < tree.norm(problem.b)
    usable = helps & jnp.isfinite(tree.norm((x, y, beta)))
    return tree.where(usable, cold._replace(x=x, y=y, beta=beta), cold)
