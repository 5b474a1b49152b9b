"""The one driver: it reads a warm start, runs a task's stages in turn, and delivers the result.

Each stage is a compiled function of its own. Outside a trace the status after a stage is
concrete, so a stage that is not reached is never compiled.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, lanes, tree
from prisma_jax.core.jax_internals import devices, effort
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.solver.derivatives.implicit import maskable, undefined_unless
from prisma_jax.solver.loop import Run, Stage, run_stage
from prisma_jax.solver.options import Options
from prisma_jax.solver.solution import Solution, deliver
from prisma_jax.solver.status import Status

# Makes a stage from what is handed to it, the steps taken so far, and the tolerance.
StageMaker = Callable[[Tree, Array, Array], Stage]

_CONSTANT_FIELDS = frozenset({"gap", "residual", "violation", "state", "history", "stats"})


class Task(Pytree):
    """A call of ``solve`` or of an application, with its input read. Its numbers are its leaves.

    What ``start`` gives is handed to the first stage, and what each stage keeps to the next, and
    at last to ``result``. Every stage must keep a tree of one structure and shape.
    """

    name: ClassVar[str]  # of the public function, for messages
    state_type: ClassVar[Any]  # of ``Solution.state``

    @property
    def route(self) -> str:
        """What ``Solution.route`` says."""
        return self.name

    @property
    def in_turn(self) -> bool:
        """Whether a CPU takes the lanes of a ``vmap`` one by one, so that none has to wait."""
        return False

    def read_state(self, state: Tree, result: Solution | None) -> Tree:
        """What ``start`` needs of a stored ``state``, and of the ``result`` if that came too.

        It runs outside ``jit``, and raises if the shapes do not fit. With no warm start both are
        None: to share one compilation with warm solves, return blanks for that.
        """
        return state

    def start(self, earlier: Tree) -> Tree:
        """Where to begin: ``earlier`` if that looks better than a cold start."""
        raise NotImplementedError

    def stages(self) -> Sequence[StageMaker]:
        """The stages, cheapest first. Which there are may depend on shapes, but not on values."""
        raise NotImplementedError

    def goes_on(self, run: Run) -> Array:
        """Whether the next stage should take over a lane."""
        return run.status == int(Status.STALLED)

    def skips(self, index: int, status: Status) -> bool:
        """Whether this stage would only pass on a run that ended so, and need not be compiled."""
        return False

    def trusts(self, run: Run) -> Array:
        """Whether the answer is near enough to the solution to have its derivatives."""
        return run.trusted

    def result(self, run: Run) -> Solution:
        """The answer in the user's units. Only here do the task's numbers carry derivatives."""
        raise NotImplementedError


def drive(task: Task, warm_start: Any, settings: Options, valid: ArrayLike, throw: bool) -> Any:
    """Solve ``task``. ``valid`` is false for traced bad input."""
    earlier = _read_warm_start(task, warm_start)
    return deliver(devices.automatic(_solve, task, earlier, settings, valid), throw)


def _solve(task: Task, earlier: Tree, settings: Options, valid: ArrayLike) -> Solution:
    run, pending = effort.suited(_first_stage, task, earlier, settings, valid)
    makers = task.stages()
    for index, maker in enumerate(makers[1:], 1):
        if inputs.is_traced(pending):
            run = _remaining_stages(task, run, pending, settings, index)
            break
        if not pending:
            break
        if not inputs.is_traced(run.status) and task.skips(index, Status(int(run.status))):
            continue
        run, pending = effort.suited(_later_stage(makers.index(maker)), task, run, settings)
    return effort.suited(_result, task, run, once=True)


def _read_warm_start(task: Task, warm_start: Any) -> Tree:
    result = warm_start if isinstance(warm_start, Solution) else None
    state = warm_start if result is None else result.state
    if not (warm_start is None or isinstance(state, task.state_type)):
        found = type(warm_start).__name__
        raise TypeError(
            f"warm_start must be a result of {task.name} or its state, not this {found}"
        )
    return task.read_state(state, result)


@tree.precise
def _first_stage(task: Task, earlier: Tree, settings: Options, valid: Array) -> tuple[Run, Array]:
    task, earlier, settings = lax.stop_gradient((task, earlier, settings))

    def one_lane(arguments: tuple[Task, Tree, Options, Array]) -> Run:
        task, earlier, settings, valid = arguments
        stage = task.stages()[0](task.start(earlier), jnp.int32(0), settings.tol)
        return run_stage(stage, settings, valid=valid)

    arguments = task, earlier, settings, valid
    run = lanes.in_turn(one_lane, arguments) if task.in_turn else one_lane(arguments)
    return run, lanes.any_lane(task.goes_on(run))


@functools.cache
def _later_stage(index: int) -> Callable[..., tuple[Run, Array]]:
    @tree.precise
    def later_stage(task: Task, run: Run, settings: Options) -> tuple[Run, Array]:
        task, run, settings = lax.stop_gradient((task, run, settings))
        resumes = task.goes_on(run)
        stage = task.stages()[index](run.state, run.steps, settings.tol)
        run = lanes.per_lane(resumes, run_stage(stage, settings, after=run, resumes=resumes), run)
        return run, lanes.any_lane(task.goes_on(run))

    return later_stage


@functools.partial(jax.jit, static_argnames="first")
def _remaining_stages(task: Task, run: Run, pending: Array, settings: Options, first: int) -> Run:
    task, run, settings = lax.stop_gradient((task, run, settings))
    makers = task.stages()
    order = [makers.index(maker) for maker in makers[first:]]
    distinct = sorted(set(order))  # a stage that is listed twice is compiled once
    stages = [functools.partial(_later_stage(i), task, settings=settings) for i in distinct]
    choices = jnp.array([distinct.index(index) for index in order], jnp.int32)

    def go_on(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, pending = lax.switch(choices[carry[2]], stages, carry[0])
        return run, pending, carry[2] + 1

    start = run, pending, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < len(order)), go_on, start)[0]


@tree.precise
def _result(task: Task, run: Run) -> Solution:
    run = lax.stop_gradient(run)
    sol, trusted = _unguarded(lax.stop_gradient(task), run), task.trusts(run)
    moving = maskable(trusted, _estimates(sol), _estimates_of, (task, run))
    return sol._replace(**undefined_unless(trusted, moving, task))


@jax.jit  # so that it is traced only once
def _unguarded(task: Task, run: Run) -> Solution:
    return task.result(run)._replace(route=task.route)


@tree.precise
def _estimates_of(arguments: tuple[Task, Run]) -> dict[str, Tree]:
    return _estimates(_unguarded(*arguments))


def _estimates(sol: Solution) -> dict[str, Tree]:
    """The fields that have derivatives: the floating ones, but for those that describe the run."""

    def is_floating(field: Tree) -> bool:
        leaves = jax.tree.leaves(field)
        return bool(leaves) and all(
            isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves
        )

    return {k: v for k, v in vars(sol).items() if k not in _CONSTANT_FIELDS and is_floating(v)}
