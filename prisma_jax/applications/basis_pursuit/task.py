"""The start, the order in which the stages run, and the answer in the user's units and shapes."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.basis_pursuit import stages
from prisma_jax.applications.basis_pursuit.conditioning import magnification
from prisma_jax.applications.basis_pursuit.derivative import differentiate
from prisma_jax.applications.basis_pursuit.problem import (
    BasisPursuitProblem,
    Estimate,
    Normalisation,
    PursuitState,
    normalising,
)
from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree, times
from prisma_jax.linalg.operators import DenseMap
from prisma_jax.methods.method import Method
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# The first β, times √m. With ‖b‖ = 1 a solution has length near one and a dual point near √m;
# a few times their ratio keeps the early iterates sparse.
_FIRST_BETA = 3.0


class Handover(NamedTuple):
    """What a stage starts from and what it leaves, with what took passes over A to find."""

    estimate: Estimate
    units: Normalisation
    magnification: Array | None
    unfinished: Array  # false in a lane that only waits for the others


class BasisPursuitTask(Task):
    """The user's problem. If it has several right-hand sides, this task solves that ``side``."""

    user: BasisPursuitProblem
    method: Method | None
    side: Array | None
    shapes: tuple[tuple[int, ...], ...] = static()  # of x and b, with any axis of sides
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
        if state is not None and (state.x.shape, state.y.shape) != self.shapes:
            raise ValueError(
                f"warm_start is for x and b of shapes {state.x.shape} and {state.y.shape}, "
                f"not {self.shapes[0]} and {self.shapes[1]}"
            )
        return state

    def start(self, earlier: PursuitState | None) -> Handover:
        units = normalising(self.unscaled, by_column=self.method is None)
        problem = units.apply(self.unscaled)
        x, y = jnp.zeros(problem.weights.shape, problem.b.dtype), jnp.zeros_like(problem.b)
        estimate = Estimate(x, y, x != 0, tree.cast(_FIRST_BETA / y.size**0.5, y))
        if earlier is not None:
            estimate = _warm(problem, units, self._own(earlier), estimate)
        gain = magnification(problem) if problem.weighted else None
        return Handover(estimate, units, gain, jnp.asarray(True))

    def stages(self) -> Sequence[StageMaker]:
        count = 2 if self.method is None and isinstance(self.user.A, DenseMap) else 1
        return [functools.partial(self._stage, index) for index in range(count)]

    def _stage(self, index: int, given: Handover, steps: Array, tol: Array) -> Stage:
        """A stage on the scaled problem, with its figures in the user's units."""
        problem = given.units.apply(self.unscaled)._replace(magnification=given.magnification)
        start, unit = given.estimate, given.units.value
        if self.method is not None:
            stage = stages.chosen(problem, given.units, self.method, start)
        elif not isinstance(problem.A, DenseMap):
            stage = stages.matrix_free(problem, start)
        elif index == 0:
            stage = stages.in_float32(problem, start)
        else:
            stage = stages.factorised(problem, start, steps, given.unfinished)

        def check(state: Tree, at: Occasion) -> Check:
            found = stage.check(state, at)
            return found._replace(value=unit * found.value, gap=unit * found.gap)

        def keep(state: Tree, found: Check) -> Handover:
            return given._replace(estimate=found.estimate, unfinished=found.error > tol)

        return stage._replace(check=check, keep=keep)

    def goes_on(self, run: Run) -> Array:
        """Also from a first stage that was cut short, since only the second makes x feasible."""
        return super().goes_on(run) | (run.status == int(Status.MAX_STEPS))

    def result(self, run: Run) -> Solution:
        # Found again, since the run's copy can differ by lane, and would give each lane its own A.
        problem = normalising(self.unscaled, by_column=self.method is None).apply(self.unscaled)
        found, units = run.state.estimate, run.state.units
        x, value = differentiate(problem, found, run.check.value / units.value, run.trusted)
        x_shape, b_shape = (s if self.side is None else s[:-1] for s in self.shapes)
        last = times(units.x, found.x).reshape(x_shape), times(units.y, found.y).reshape(b_shape)
        return self.result_type.from_run(
            run,
            x=times(units.x, x).reshape(x_shape),
            value=with_tangent(run.check.value, units.value * value),
            violation=self.unscaled.violation(last[0].ravel()),
            state=PursuitState(*last, found.beta),
        )


def _warm(
    problem: BasisPursuitProblem, units: Normalisation, earlier: PursuitState, cold: Estimate
) -> Estimate:
    """``earlier`` in this problem's units, unless ``cold`` looks better. Its β is stale."""

    def convert(value: Array, unit: Array) -> Array:
        value = value if jnp.iscomplexobj(problem.b) else value.real
        return times(tree.reciprocal(unit), value.astype(problem.b.dtype).ravel())

    x, y = convert(earlier.x, units.x), convert(earlier.y, units.y)
    x = jnp.maximum(x, 0) if problem.nonnegative else x
    # A y that belongs to heavier weights is shrunk to the size of these.
    size, most = tree.norm(jnp.maximum(problem.correlation(y), 0)), tree.norm(problem.weights)
    y = times(jnp.where(size > most, tree.ratio(most, size), 1), y)
    # A start that fits b worse than zero does belongs to some other problem, or holds NaN.
    helps = tree.norm(problem.b - problem.A(x)) < tree.norm(problem.b)
    usable = helps & jnp.isfinite(tree.norm((x, y)))
    return tree.where(usable, cold._replace(x=x, y=y), cold)
