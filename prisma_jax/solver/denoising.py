"""``solve`` for f a ``SquaredL2`` and g composed: a lean step, then Newton's, and a gap."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax import terms
from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.denoising import Accelerated, Denoising, Iterate, duality_gap
from prisma_jax.methods.newton import MOST_STEPS, Newton, NewtonState
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver import resumable
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.prepare import prepare
from prisma_jax.solver.sensitivity import differentiate
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.terms.variables import matched

# The gap needs g to be finite at Kx, which these terms are everywhere.
_FINITE = (
    *(terms.L1, terms.L2, terms.LInf, terms.L21, terms.GroupLasso, terms.SortedL1, terms.Nuclear),
    *(terms.SquaredL2, terms.ElasticNet, terms.Huber, terms.Pinball, terms.Hinge, terms.Logistic),
    *(terms.TotalVariation, terms.Max, terms.SumLargest, terms.SpectralNorm, terms.Zero),
    *(terms.Scaled, terms.Shifted, terms.AlongAxis, terms.PerLeaf),
)

# These take a step for each entry, and so may be h when the weights differ.
_ENTRYWISE = terms.Box, terms.NonNegative, terms.L1, terms.ElasticNet

# A check costs about three steps.
_CHECK_EVERY = 20

# First-order steps get about the time that Newton's method would take, within these counts.
_FEWEST_STEPS, _SQUARED_UNKNOWNS_A_STEP, _MOST_STEPS = 300, 500, 5000

# With more unknowns there is no Newton stage, whose memory is several times the first's.
_MOST_FOR_NEWTON = 50_000


def as_denoising(problem: Problem, x0: Tree) -> tuple["DenoisingTask", Any] | None:
    """The task and whether its traced numbers are valid, or None for another form of problem."""
    f, problem = None if problem.f is None else problem.f.fun, Recentred().arrange(problem)
    if type(f) is not terms.SquaredL2 or any(map(jnp.iscomplexobj, jax.tree.leaves(x0))):
        return None
    weights = jax.tree.leaves(f.weight)
    is_uniform = _is_scalar(f.weight)
    # Weights that are traced may hide zeros, as a mask does, and then there is no gap.
    is_positive = is_uniform if inputs.is_traced(weights) else all(np.all(w > 0) for w in weights)
    fits = is_uniform or problem.h is None or type(problem.h) in _ENTRYWISE
    is_composed = any(isinstance(term, terms.Composed) for term in problem.g)
    if not (is_positive and fits and is_composed and all(map(_is_finite, problem.outer))):
        return None
    problem, valid = prepare(problem, x0)
    flags: list[Any] = [valid, f.is_valid()]
    return DenoisingTask(problem, f, x0), flags[0] & flags[1]


def _is_scalar(weight: Tree) -> bool:
    return [leaf.ndim for leaf in jax.tree.leaves(weight)] == [0]


def _is_finite(term: Any) -> bool:
    if type(term) not in _FINITE:
        return False
    children = jax.tree.leaves(vars(term), lambda node: isinstance(node, terms.Term))
    return all(
        _is_finite(child)
        if isinstance(child, terms.Term)
        else not isinstance(child, np.ndarray) or bool(np.isfinite(child).all())
        for child in children
    )


class DenoisingTask(Task):
    """Both stages stop on the same gap."""

    problem: Problem
    f: terms.SquaredL2
    x0: Tree
    name: ClassVar[str] = "solve"
    route: ClassVar[str] = "denoising"
    state_type: ClassVar[Any] = State

    @property
    def unknowns(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0))

    def denoising(self) -> Denoising:
        weight, center = (
            matched(vars(self.f)[name], self.x0, name) for name in ("weight", "center")
        )
        if _is_scalar(self.f.weight):
            weight = jax.tree.map(lambda leaf: leaf.ravel()[0], weight)  # spares each step an array
        return Denoising(self.problem._replace(f=None), weight, center)

    def read_state(self, state: State | None, result: Solution | None) -> Tree:
        x = resumable.read_x(state, self.x0)
        shapes = jax.eval_shape(Problem.images, self.problem, self.x0)
        if state is None or not tree.same_shapes(state.u, shapes):
            return x, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), np.False_
        return x, jax.tree.map(lambda old, new: old.astype(new.dtype), state.u, shapes), np.True_

    def start(self, earlier: Tree) -> Iterate:
        return Accelerated().start(self.denoising(), self.x0, earlier)

    def stages(self) -> Sequence[StageMaker]:
        return (self._first_order, self._newton)[: 1 + (self.unknowns <= _MOST_FOR_NEWTON)]

    def _check(self, state: Iterate, gives_up: Any) -> Check:
        found = duality_gap(self.denoising(), state.x, state.u, state.norms)
        status = jnp.where(found.is_rounding & gives_up, int(Status.STALLED), RUNNING)
        if self.problem.h is not None:
            status = jnp.where(self.problem.h.is_empty(), int(Status.INFEASIBLE), status)
        return Check(None, found.value, found.gap, found.error, found.error, status)

    def _first_order(self, state: Iterate, steps: Array, tol: Array) -> Stage:
        def check(state: Iterate, at: Occasion) -> Check:
            return self._check(state, at.steps >= 3 * _FEWEST_STEPS)

        budget = min(_FEWEST_STEPS + self.unknowns**2 // _SQUARED_UNKNOWNS_A_STEP, _MOST_STEPS)
        stage = Stage(Accelerated(), self.denoising(), state, check, _CHECK_EVERY)
        return stage._replace(budget=budget) if len(self.stages()) > 1 else stage

    def _newton(self, before: Iterate, steps: Array, tol: Array) -> Stage:
        method, first = Newton(self.x0), self._check(before, False)._replace(estimate=before)

        def check(state: NewtonState, at: Occasion) -> Check:
            x, duals = method.estimate(self.problem, state)
            now = before._replace(x=x, u=duals[: len(before.u)])
            found = self._check(now, False)._replace(estimate=now)
            return tree.where(found.gap <= first.gap, found, first)

        state = method.start(self.problem, before.x, self._state(before, jnp.zeros_like(tol)))
        budget = MOST_STEPS
        return Stage(method, self.problem, state, check, 1, lambda _, found: found.estimate, budget)

    def _state(self, end: Iterate, value: Array) -> State:
        weight = self.denoising().weight
        largest = jnp.max(jnp.stack([jnp.max(leaf) for leaf in jax.tree.leaves(weight)]))
        sample = GradientAt(end.x, self.problem.value_and_gradient(end.x)[1])
        norms = tuple(largest * norm for norm in end.norms)
        return resumable.default_state(
            self.problem, sample, end.u, smoothness=largest, norms=norms, value=value
        )

    def result(self, run: Run) -> Solution:
        state = lax.stop_gradient(self)._state(run.state, run.check.value)
        saddle = differentiate(self.problem, state, run.check.value, run.trusted)
        x = with_tangent(state.x, saddle.x)
        return Solution.from_run(run, x=x, value=saddle.value, state=state)
