"""``solve`` for f = Composed(loss, A) and penalties that separate: working sets, and a gap."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO

from prisma_jax import terms
from prisma_jax.core import inputs, rounding, tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.design import Design, survey
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.methods.working_set import hessian
from prisma_jax.methods.working_set.losses import is_loss, read_loss
from prisma_jax.methods.working_set.method import Iterate, Regression, WorkingSet, first_iterate
from prisma_jax.methods.working_set.reading import read_penalty, separates
from prisma_jax.solver import resumable
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.solver.support import on_support

# Each stage costs a compilation, and a step on four times the columns about twenty times as much.
_WIDTHS = 128, 512, 2048


def as_regression(problem: Problem, x0: Tree) -> tuple["RegressionTask", Any] | None:
    """The task and whether its traced numbers are valid, or None for another form of problem."""
    f = None if problem.f is None else problem.f.fun
    if type(f) is not terms.Composed or not is_loss(f.term):
        return None
    intercept = isinstance(f.K, terms.WithIntercept)
    matrix, parts = f.K.A if intercept else f.K, _penalties(problem, intercept)
    leaves = jax.tree.leaves((x0, f, parts))
    if (
        callable(matrix)
        or parts is None
        or not separates(parts)
        or any(map(jnp.iscomplexobj, leaves))
    ):
        return None
    if isinstance(matrix, BCOO) and matrix.n_sparse != 2:
        return None

    prediction = jax.eval_shape(terms.Composed.image, f, x0)  # it raises if x0 does not fit
    flags: list[Any] = [inputs.require_finite(leaf, "x0") for leaf in jax.tree.leaves(x0)]
    flags += [term.is_valid() for term in (f.term, *parts)]
    for loss in jax.tree.leaves(f.term, lambda node: isinstance(node, terms.Softmax)):
        if isinstance(loss, terms.Softmax) and prediction.ndim == 2:
            flags.append(loss.fits(prediction.shape[1]))

    dtype = prediction.dtype
    design = survey(matrix if matrix.dtype == dtype else matrix.astype(dtype), intercept)
    loss, g, h = jax.tree.map(lambda leaf: leaf.astype(dtype), (f.term, problem.g, problem.h))
    task = RegressionTask(design, loss, problem._replace(f=None, g=g, h=h), x0, None)
    if task.has_one_hessian():
        form = functools.partial(_hessian, shape=prediction.shape)
        task = task._replace(fixed=devices.automatic(form, *lax.stop_gradient((design, loss))))
    return task, functools.reduce(operator.and_, flags)


def _penalties(problem: Problem, intercept: bool) -> list[Any] | None:
    """The terms on the coefficients, or None if some term touches the intercept."""
    parts = [*problem.g] if problem.h is None else [*problem.g, problem.h]
    if not intercept:
        return parts
    pairs: list[Any] = [term.terms if type(term) is terms.PerLeaf else None for term in parts]
    is_free = all(
        isinstance(pair, tuple | list) and len(pair) == 2 and type(pair[1]) is terms.Zero
        for pair in pairs
    )
    return [pair[0] for pair in pairs] if is_free else None


@jax.jit(static_argnums=2)
@tree.precise
def _hessian(design: Design, term: terms.Term, shape: tuple[int, ...]) -> hessian.ByColumns:
    loss = read_loss(term, jnp.zeros(shape, design.size.dtype))
    return hessian.ByColumns.of(design, loss.curvature(loss.target, jnp.ones(())))


def _of_column(loss: terms.Term, z: Array) -> Array:
    return loss(z[:, 0])


class RegressionTask(Task):
    """Inside it, x is a matrix with a column for each task, whose last row is any intercept."""

    design: Design
    loss: terms.Term
    penalties: Problem
    x0: Tree
    fixed: hessian.ByColumns | None
    name: ClassVar[str] = "solve"
    route: ClassVar[str] = "regression"
    state_type: ClassVar[Any] = State

    @property
    def has_intercept(self) -> bool:
        return self.design.mean is not None

    @property
    def coefficients(self) -> Array:
        return self.x0[0] if self.has_intercept else self.x0

    def widths(self) -> list[int]:
        """Of the stages. The last has all columns; a support seldom passes a few times n."""
        n, columns = self.design.shape
        tasks, widths = self.coefficients.size // len(self.coefficients), []
        for width in _WIDTHS:
            dense = hessian.cheapest(self.design, width, tasks) is not hessian.ByProducts
            if 2 * width <= columns and (dense or not self.design.is_sparse):
                widths.append(width)
            if width > 4 * n:
                break
        return [*widths, columns]

    def has_one_hessian(self) -> bool:
        """Whether every step would form the same Gram matrix, which a path can then form once."""
        tasks = self.coefficients.size // len(self.coefficients)
        (width, *more), squares = self.widths(), type(self.loss) is terms.SquaredL2
        return (
            squares
            and not more
            and hessian.cheapest(self.design, width, tasks) is hessian.ByColumns
        )

    def regression(self) -> Regression:
        w, parts = self.coefficients, _penalties(self.penalties, self.has_intercept) or []
        loss = read_loss(self.loss, jnp.zeros((self.design.shape[0], *w.shape[1:]), w.dtype))
        penalty = read_penalty(parts, w, self.has_intercept)
        return Regression(self.design, loss, penalty, self.fixed)

    def stack(self, x: Tree) -> Array:
        rows = jnp.concatenate([x[0], x[1][None]]) if self.has_intercept else x
        return rows.reshape(len(rows), -1)

    def unstack(self, x: Array) -> Tree:
        x = x.reshape(len(x), *self.coefficients.shape[1:])
        parts = [x[:-1], x[-1]] if self.has_intercept else [x]
        return jax.tree.unflatten(jax.tree.structure(self.x0), parts)

    def read_state(self, state: State | None, result: Solution | None) -> Tree:
        x = resumable.read_x(state, self.x0)
        count = len(Recentred().arrange(self.penalties).g)
        if state is None or not tree.same_shapes(state.u, (x,) * count):
            return x, (x,) * (count + 1), np.False_
        forces = (resumable.read_x(state._replace(x=force), x) for force in (state.v, *state.u))
        return x, tuple(forces), np.True_

    def start(self, earlier: tuple[Tree, tuple[Tree, ...], Array]) -> Iterate:
        x, forces, is_warm = earlier
        hint = -functools.reduce(jnp.add, map(self.stack, forces))
        return first_iterate(self.regression(), self.design.centred(self.stack(x)), hint, is_warm)

    def stages(self) -> Sequence[StageMaker]:
        return [functools.partial(self._stage, width) for width in self.widths()]

    def _stage(self, width: int, state: Iterate, steps: Array, tol: Array) -> Stage:
        problem = self.regression()
        infimum = problem.loss.infimum()
        status = jnp.where(problem.penalty.is_empty(), int(Status.INFEASIBLE), RUNNING)
        status = jnp.where(
            jnp.isfinite(jnp.sum(self.design.size)), status, int(Status.INVALID_INPUT)
        )

        def check(state: Iterate, at: Occasion) -> Check:
            gap = state.gap + rounding.cancellation(infimum) * abs(infimum)
            return Check(None, state.value + infimum, gap, state.error, state.error, status)

        method = WorkingSet(tol, width, width == self.design.shape[1])
        return Stage(method, problem, state._replace(idle=jnp.int32(0)), check, 1)

    def goes_on(self, run: Run) -> Array:
        """If the working set may be what held it back, and not rounding."""
        return super().goes_on(run) & (run.state.wanted > self.widths()[0] // 2)

    def result(self, run: Run) -> Solution:
        end: Iterate = run.state
        fixed = lax.stop_gradient(self)
        loss = (
            self.loss
            if self.coefficients.ndim == 2
            else jax.tree_util.Partial(_of_column, self.loss)
        )
        x, value = on_support(self.regression(), loss, end.x, run.check.value, run.trusted)
        state = fixed._state(end, run.check.value)
        x = self.unstack(self.design.uncentred(x))
        return Solution.from_run(run, x=x, value=value, state=state)

    def _state(self, end: Iterate, value: Array) -> State:
        x, gradient = self.unstack(self.design.uncentred(end.x)), self.unstack(end.gradient)
        problem = Recentred().arrange(self.penalties._replace(f=self.loss))
        step = tree.ratio(jnp.ones_like(value), end.stiffness * jnp.max(self.design.size) ** 2, 1)
        y = tree.add(x, gradient, -step)
        u = tuple(tree.scale(1 / step, tree.sub(y, term.prox(y, step))) for term in problem.g)
        ones = (jnp.ones_like(value),) * len(u)
        sample = GradientAt(x, gradient)
        return resumable.default_state(
            problem, sample, u, smoothness=1 / step, norms=ones, value=value
        )
