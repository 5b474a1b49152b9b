"""The one loop. A stage brings it a method and a check."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import kernels, lanes, tree
from prisma_jax.core.jax_internals import slices
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.stall import Progress
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method
from prisma_jax.solver.options import Options, default_tol
from prisma_jax.solver.progress import Bar
from prisma_jax.solver.status import RUNNING, Status

# The usual number of steps between two checks, each of which costs about one or two steps.
CHECK_EVERY = 10
# A solve that stopped within this factor of the default tolerance is near enough to a fixed
# point for the derivative there to mean something.
_NEAR = 100.0

# A last resort whose gap has not halved in this many steps is taken to have met float32's rounding.
_PATIENCE = 2000


class Check(Pytree):
    """What a check finds at a state. The numbers are scalars of the solve's real dtype."""

    estimate: Tree  # the answer that ``value`` and ``gap`` describe
    value: Array
    gap: Array
    residual: Array
    error: Array  # relative and free of units: the solve has converged once it is within tol
    status: ArrayLike = RUNNING  # the check's own. Only STALLED yields to CONVERGED
    note: Tree = None  # for the next check of this stage, which finds it in its ``Occasion``
    waits: ArrayLike = False  # whether this lane stands still, to be checked again with the others


class History(Pytree):
    """Entry k is the figure after step k + 1. The last one repeats up to ``max_steps``.

    Attributes:
        value: The objective.
        residual: As in ``Solution``.
        gap: As in ``Solution``.
        recorded: What ``record(x)`` returned, with the steps as a first axis; else ``None``.
    """

    value: Array
    residual: Array
    gap: Array
    _: dataclasses.KW_ONLY
    recorded: Tree = None


class Run(Pytree):
    """Where a loop stands."""

    state: Tree
    check: Check
    steps: Array
    status: Array
    history: History | None

    @property
    def trusted(self) -> Array:
        """Whether derivatives of the exact solution can be taken at this state."""
        near = self.check.error <= _NEAR * default_tol(self.check.error.dtype)
        return (self.status == int(Status.CONVERGED)) | (
            near & (self.status <= int(Status.STALLED))
        )


class Occasion(Pytree):
    """Why a check is made, so that it can skip work that nobody will read."""

    steps: Array  # since the first stage began
    tol: Array
    last: Array  # whether the stage ends here whatever the check finds
    recorded: bool = static()  # whether a history takes its figures. That must change no status
    running: ArrayLike = True  # false in a lane that has ended, whose check nobody reads
    note: Tree = None  # the last check's; at first, the stage's own


class Stage(NamedTuple):
    """A method at work on a problem, from ``state``, and the termination test of its iterates."""

    method: Method
    problem: Any
    state: Tree
    check: Callable[[Tree, Occasion], Check]
    every: int  # steps between two checks
    keep: Callable[[Tree, Check], Tree] = lambda state, found: state  # what outlives the stage
    budget: ArrayLike | None = None  # it ends STALLED after this many steps of its own
    last_resort: bool = False  # then in float32 it also ends STALLED once its gap stops falling
    note: Tree = None  # for its first check
    point: Callable[[Tree, Check], Tree] = lambda state, found: state.x  # for ``record``


def run_stage(
    stage: Stage,
    options: Options,
    *,
    valid: ArrayLike = True,
    after: Run | None = None,
    resumes: ArrayLike = True,
) -> Run:
    """Take steps until the check ends the stage. Nothing here may carry a derivative.

    The check runs before the first step, every ``stage.every`` steps, and at the end. A history
    takes a check after each step, but stops where the solve would without one. ``valid`` is false
    for traced bad input.

    A later stage goes on with the step count and the history of the run ``after``, in the lanes
    that it ``resumes``. The run that comes back has ``stage.keep``'s state, and no estimate.
    """
    check = jax.jit(stage.check)  # so that one trace gives the shapes, then the loop's body
    step = functools.partial(stage.method.step, stage.problem)
    valid = jnp.asarray(valid) & stage.method.is_valid()
    valid &= (options.tol >= 0) & (options.max_steps >= 0)
    first = jnp.int32(0) if after is None else after.steps
    recorded, only_checks = (
        options.history_size is not None,
        isinstance(stage.budget, int) and not stage.budget,
    )
    bar = Bar() if options.progress and not only_checks else None

    def is_stalled(state: Tree, steps: Array) -> Array:
        spent = False if stage.budget is None else steps - first >= stage.budget
        return stage.method.stalled(state) | spent

    def occasion(state: Tree, steps: Array) -> Occasion:
        last = (steps >= options.max_steps) | is_stalled(state, steps)
        return Occasion(steps, options.tol, last, recorded)

    def is_due(state: Tree, steps: Array) -> Array:
        return (steps % stage.every == 0) | occasion(state, steps).last

    def advance(run: Run, moving: Array, started: Array) -> tuple[Tree, Array]:
        """Step until some lane is due, with no select on the state in between."""

        def go_on(carry: tuple[Tree, Array]) -> Array:
            state, taken = carry
            due = recorded or is_due(state, run.steps + taken)
            return started & ((taken == 0) | ~lanes.any_lane(moving & due))

        started &= lanes.any_lane(moving)
        if run.state is None:  # the check takes the steps, and keeps its state in its note
            return None, run.steps + (started & moving).astype(run.steps.dtype)
        state, taken = lax.while_loop(
            go_on, lambda carry: (step(carry[0]), carry[1] + 1), (run.state, jnp.int32(0))
        )
        return lanes.per_lane(moving, (state, run.steps + taken), (run.state, run.steps))

    def figures(run: Run) -> History:
        found, record = run.check, options.record
        own = None if record is None else record(stage.point(run.state, found))
        return History(found.value, found.residual, found.gap, recorded=own)

    def body(carry: tuple[Run, Array, Progress | None]) -> tuple[Run, Array, Progress | None]:
        run, started, best = carry
        running = run.status == RUNNING
        state, steps = advance(run, running & jnp.logical_not(run.check.waits), started)
        found = check(state, occasion(state, steps)._replace(running=running, note=run.check.note))
        note = tree.where(is_due(state, steps), found.note, run.check.note)
        stalled = is_stalled(state, steps)
        if best is not None:
            gap = jnp.where(is_due(state, steps), found.gap, jnp.inf)
            best = best.after(gap, work=steps - run.steps)
            stalled |= best.idle >= _PATIENCE
        status = _status(found, options, steps, valid, stalled)
        status = jnp.where((~started | is_due(state, steps)) & ~found.waits, status, RUNNING)
        if bar is not None:
            bar.report(steps, options.max_steps, found.error, running & (status == RUNNING))
        found = found._replace(status=jnp.asarray(found.status, jnp.int32), note=note)
        found, status = lanes.per_lane(running, (found, status), (run.check, run.status))
        new = Run(state, found, steps, status, None)
        history = _record(run.history, figures(new), steps, running)
        return new._replace(history=history), jnp.asarray(True), best

    at_first = occasion(stage.state, first)._replace(running=jnp.asarray(True))
    shapes = jax.eval_shape(check, stage.state, at_first._replace(note=stage.note))
    blank = tree.zeros_like(shapes)._replace(status=jnp.int32(0), note=stage.note)
    run = Run(stage.state, blank, jnp.int32(0), jnp.int32(RUNNING), None)
    if recorded:
        row, length = jax.eval_shape(figures, run), (options.history_size,)
        run = run._replace(
            history=jax.tree.map(lambda a: jnp.zeros(length + a.shape, a.dtype), row)
        )
    if after is not None:
        status = jnp.where(resumes, RUNNING, after.status)
        run = run._replace(steps=first, status=status, history=after.history)
    watched = stage.last_resort and shapes.gap.dtype == jnp.float32
    best = Progress.start(run.check.gap) if watched else None
    run, _, _ = kernels.while_loop(
        lambda carry: lanes.any_lane(carry[0].status == RUNNING),
        body,
        (run, jnp.asarray(False), best),
        loop=slices.while_loop,
    )
    kept, found = stage.keep(run.state, run.check), run.check._replace(estimate=None, note=None)
    return run._replace(state=kept, check=found, history=_pad(run.history, run.steps))


def _status(found: Check, options: Options, steps: Array, valid: Array, stalled: Array) -> Array:
    own = jnp.asarray(found.status, jnp.int32)
    finite = jnp.isfinite(found.value)
    broken = jnp.isnan(found.value) | jnp.isnan(found.error)
    by_priority = [
        (~valid, Status.INVALID_INPUT),
        (own > int(Status.STALLED), own),
        (broken, Status.NONFINITE),
        (finite & (found.error <= options.tol), Status.CONVERGED),
        (steps >= options.max_steps, Status.MAX_STEPS),
        (stalled, Status.STALLED),
    ]
    status = own
    for condition, code in reversed(by_priority):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def _record(history: History | None, new: History, steps: Array, running: Array) -> History | None:
    if history is None or history.value.size == 0:
        return history
    index = jnp.maximum(steps - 1, 0)
    return jax.tree.map(
        lambda rows, new: rows.at[index].set(jnp.where(running, new, rows[index])), history, new
    )


def _pad(history: History | None, steps: Array) -> History | None:
    if history is None or history.value.size == 0:
        return history
    rows = jnp.minimum(jnp.arange(history.value.size, dtype=jnp.int32), jnp.maximum(steps - 1, 0))
    return jax.tree.map(lambda figure: figure[rows], history)
