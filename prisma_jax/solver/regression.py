"""``solve`` for f = Composed(loss, A) and penalties that separate: working sets, and a gap."""

import functools
import math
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
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.design import Design, centred, survey, uncentred
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.start import bare_state
from prisma_jax.methods.state import State
from prisma_jax.methods.working_set import hessian, reading
from prisma_jax.methods.working_set.method import WorkingSet, WorkingSetState, first_iterate
from prisma_jax.methods.working_set.plan import plan
from prisma_jax.methods.working_set.problem import Regression
from prisma_jax.methods.working_set.reduction import Reduction
from prisma_jax.solver import resumable
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.derivatives.support import multipliers, on_support
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Check, Occasion, Run, Stage
from prisma_jax.solver.options import accepted_gap
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import RUNNING, Status
from prisma_jax.terms import glm
from prisma_jax.terms.forms import PenaltyForm, offers

# Least squares on at most this many columns forms their Gram matrix once, for a whole path.
_FEW_COLUMNS = 255

# With this many samples for each column, passes over them take longer than a step, and that matrix
# stands in for them. In float32 its rounding would need those passes all the same.
_TALL = 16


def as_regression(problem: Problem, x0: Tree, has_tol: bool) -> tuple["RegressionTask", Any] | None:
    """The task and whether its traced numbers are valid, or None for another form of problem."""
    f = None if problem.f is None else problem.f.fun
    if type(f) is not terms.Composed or not offers(f.term, "as_loss"):
        return None
    intercept = isinstance(f.K, terms.WithIntercept)
    matrix, parts = f.K.A if intercept else f.K, _penalties(problem, intercept)
    leaves = jax.tree.leaves((x0, f, parts))
    if (
        callable(matrix)
        or parts is None
        or not all(offers(term, "as_penalty") for term in parts)
        or any(map(jnp.iscomplexobj, leaves))
    ):
        return None
    if isinstance(matrix, BCOO) and matrix.n_sparse != 2:
        return None

    prediction = jax.eval_shape(terms.Composed.image, f, x0)  # it raises if x0 does not fit
    shape = (matrix.shape[1], *prediction.shape[1:])
    forms = [term.as_penalty(shape) for term in parts]
    if sum(form.groups is not None for form in forms) > 1:
        return None
    flags: list[Any] = [inputs.require_finite(leaf, "x0") for leaf in jax.tree.leaves(x0)]
    flags += [term.is_valid() for term in (f.term, *parts)]
    for loss in jax.tree.leaves(f.term, lambda node: isinstance(node, terms.Softmax)):
        if isinstance(loss, terms.Softmax) and prediction.ndim == 2:
            flags.append(loss.fits(prediction.shape[1]))

    dtype = prediction.dtype
    loss, g, h = jax.tree.map(functools.partial(_in_dtype, dtype), (f.term, problem.g, problem.h))
    penalties = problem._replace(f=None, g=g, h=h)
    apart = reading.which_apart(forms)
    is_shifted = not all(
        away or reading.is_centred(f) for f, away in zip(forms, apart, strict=True)
    )
    accepted = accepted_gap(dtype, has_tol)

    tasks, matrix = math.prod(shape[1:]), matrix if matrix.dtype == dtype else matrix.astype(dtype)
    has_gram = type(loss) is terms.SquaredL2 and shape[0] <= _FEW_COLUMNS
    has_gram &= (shape[0] + intercept) * tasks <= hessian.LARGEST_FACTOR
    is_tall = matrix.shape[0] >= _TALL * shape[0] and not isinstance(matrix, BCOO)
    reduces = has_gram and is_tall and dtype.itemsize == 8 and 1 in (tasks, np.size(loss.weight))
    design = devices.automatic(lambda A: survey(A, intercept, copy=not reduces), matrix)
    fixed = reduction = None
    if has_gram and hessian.cheapest(design, design.shape[1], tasks) is hessian.ByColumns:
        form = functools.partial(_hessian, shape=prediction.shape, reduces=reduces)
        fixed, reduction = devices.automatic(form, *lax.stop_gradient((design, loss)))
    known = is_shifted, apart, inputs.is_traced(leaves)
    task = RegressionTask(design, loss, penalties, x0, fixed, reduction, accepted, *known)
    return task, functools.reduce(operator.and_, flags)


def _in_dtype(dtype: Any, leaf: Any) -> Any:
    """A user's own term may hold Python numbers, and integers that index."""
    leaf = inputs.namespace(leaf).asarray(leaf)
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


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


@jax.jit(static_argnums=(2, 3))
@tree.precise
def _hessian(
    design: Any, term: Any, shape: tuple[int, ...], reduces: bool
) -> tuple[hessian.ByColumns, Reduction | None]:
    loss, reduction = term.as_loss(jnp.zeros(shape, design.size.dtype)), None
    if reduces:
        reduction = Reduction.of(design, loss)
        design, loss = reduction.design, reduction.loss
    return hessian.ByColumns.of(design, loss.curvature(loss.target, jnp.ones(()))), reduction


def _of_matrix(loss: terms.Term, like: Array, z: Array) -> Array:
    return loss(z.reshape(like.shape) + like)


class RegressionTask(Task):
    """Inside it, x is a matrix with a column for each task, whose last row is any intercept.

    It is measured from the penalty's centre.
    """

    design: Design
    loss: Any
    penalties: Problem
    x0: Tree
    fixed: hessian.ByColumns | None
    reduction: Reduction | None
    accepted: Any  # a relative gap that counts as converged, once no step gains
    is_shifted: bool = static()  # whether that centre may be other than zero
    apart: tuple[bool, ...] = static()  # which penalties may have another
    is_traced: bool = static()
    name: ClassVar[str] = "solve"
    route: ClassVar[str] = "regression"
    state_type: ClassVar[Any] = State

    @property
    def has_intercept(self) -> bool:
        return self.design.mean is not None

    @property
    def coefficients(self) -> Array:
        return self.x0[0] if self.has_intercept else self.x0

    def forms(self) -> list[PenaltyForm]:
        parts = _penalties(self.penalties, self.has_intercept) or []
        forms = [term.as_penalty(self.coefficients.shape) for term in parts]
        pairs = zip(forms, self.apart, strict=True)
        return [reading.set_apart(f, self.coefficients) if away else f for f, away in pairs]

    def center(self) -> Array | None:
        return reading.center_of(self.forms(), self.coefficients) if self.is_shifted else None

    def origin(self) -> Array:
        """The centre as the design takes it."""
        w, center = self.coefficients, self.center()
        rows = (jnp.zeros_like(w) if center is None else center).reshape(len(w), -1)
        return centred(self.design, jnp.pad(rows, ((0, int(self.has_intercept)), (0, 0))))

    def offset(self) -> Array:
        """The prediction at the centre, in the shape that the loss takes."""
        shape, dtype = (self.design.shape[0], *self.coefficients.shape[1:]), self.coefficients.dtype
        if not self.is_shifted:
            return jnp.zeros(shape, dtype)
        return self.design.times(self.origin()).reshape(shape)

    def regression(self) -> Regression:
        loss = self.loss.as_loss(self.offset())
        loss = glm.shifted(loss, -self.offset()) if self.is_shifted else loss
        parts = reading.read_penalty(
            self.forms(), self.coefficients, self.has_intercept, self.center()
        )
        return Regression(self.design, loss, *parts, self.fixed)

    def reduced(self) -> Regression:
        """What the method solves."""
        problem, reduction = self.regression(), self.reduction
        if reduction is not None and self.is_shifted:
            anchor = reduction.anchor_at(reduction.anchor.x, *problem.unreduced)
            reduction = reduction._replace(anchor=anchor)
        return problem if reduction is None else problem.reduced(reduction)

    def for_user(self, x: Array) -> Tree:
        if self.is_shifted:  # adding the centre may round an entry out of its bounds
            bounds = reading.read_penalty(self.forms(), self.coefficients, self.has_intercept, None)
            x += self.origin()
            x = with_tangent(lax.stop_gradient(bounds[0].clip(x)), x)
        return self.unstack(uncentred(self.design, x))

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
        duals = (resumable.read_x(state._replace(x=dual), x) for dual in (state.v, *state.u))
        return x, tuple(duals), np.True_

    def start(self, earlier: tuple[Tree, tuple[Tree, ...], Array]) -> WorkingSetState:
        x, duals, is_warm = earlier
        hint = -functools.reduce(jnp.add, map(self.stack, duals))
        x = centred(self.design, self.stack(x)) - self.origin()
        return first_iterate(self.reduced(), x, hint, is_warm)

    def stages(self) -> Sequence[StageMaker]:
        """Outside a trace the first solver is a stage, so that it may be all that compiles."""
        order = plan(jax.eval_shape(RegressionTask.reduced, self))
        counts = [len(order)] if self.is_traced or len(order) == 1 else [1, len(order)]
        return [functools.partial(self._stage, order, count) for count in counts]

    def _stage(
        self, order: tuple[int, ...], count: int, state: WorkingSetState, steps: Array, tol: Array
    ) -> Stage:
        problem = self.reduced()
        infimum = problem.loss.infimum()
        status = jnp.where(problem.penalty.is_empty(), int(Status.INFEASIBLE), RUNNING)
        status = jnp.where(
            jnp.isfinite(jnp.sum(self.design.size)), status, int(Status.INVALID_INPUT)
        )

        method = WorkingSet(tol, order, count, self.design.shape[1])

        def check(state: WorkingSetState, at: Occasion) -> Check:
            gap = state.gap + rounding.cancellation(infimum) * abs(infimum)
            is_enough = method.is_idle(state) & (state.error <= self.accepted)
            error = jnp.where(is_enough, jnp.minimum(state.error, tol), state.error)
            return Check(None, state.value + infimum, gap, state.error, error, status)

        return Stage(method, problem, state, check, 1, point=lambda at, _: self.for_user(at.x))

    def result(self, run: Run) -> Solution:
        if self.reduction is not None:  # only the curvature is read there, and that is constant
            z = jnp.zeros((self.design.shape[0], run.state.x.shape[1]), run.state.x.dtype)
            run = run._replace(state=run.state._replace(z=z))
        loss = jax.tree_util.Partial(_of_matrix, self.loss, self.offset())
        x, value = on_support(self.regression(), loss, run.state, run.check.value, run.trusted)
        return Solution.from_run(
            run,
            x=self.for_user(x),
            value=value,
            state=lax.stop_gradient(self)._state(run.state, run.check.value),
            dual=self._multipliers(x, run.state),
            stats={"working_set_steps": run.steps, "duality_gap": run.check.gap},
        )

    def _multipliers(self, x: Array, end: WorkingSetState) -> tuple[Tree, ...]:
        w, center = self.coefficients, self.center()
        parts = [reading.read_penalty([f], w, self.has_intercept, center) for f in self.forms()]
        return tuple(map(self.unstack, multipliers(self.regression(), parts, x, end)))

    def _state(self, end: WorkingSetState, value: Array) -> State:
        x, gradient = self.for_user(end.x), self.unstack(end.gradient)
        curvature = self.regression().loss.curvature(end.z, end.damping).diagonal
        problem = Recentred().arrange(self.penalties._replace(f=self.loss))
        step = 1 / tree.positive_or(jnp.mean(curvature) * jnp.max(self.design.size) ** 2, 1)
        y = tree.add(x, gradient, -step)
        u = tuple(tree.scale(1 / step, tree.sub(y, term.prox(y, step))) for term in problem.g)
        slope = functools.reduce(tree.add, u, gradient)
        return bare_state(problem, x, u)._replace(
            v=tree.zeros_like(x) if problem.h is None else tree.scale(-1, slope),
            beta=step,
            smoothness=1 / step,
            norms=(jnp.ones_like(value),) * len(u),
            reference=abs(value),
        )
