"""Which methods solve a completion problem, in what order, and in what units."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion import derivative
from prisma_jax.applications.completion.convex import Convex
from prisma_jax.applications.completion.factored import REVIEW_EVERY, Factored
from prisma_jax.applications.completion.observations import Observations
from prisma_jax.applications.completion.record import Record, Task, unit_factors
from prisma_jax.applications.completion.results import CompletionState
from prisma_jax.core import lanes, tree
from prisma_jax.linalg.spectral_routines import eigh
from prisma_jax.methods.method import Method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.loop import Check, Run, iterate
from prisma_jax.solver.options import Options
from prisma_jax.solver.status import Status

# Enough for ratings at the λ that generalise; and the rank tried next, at four times the cost.
FIRST_RANK, SECOND_RANK = 32, 128
# Up to this many nodes, convex steps are so cheap that a second rank is not worth compiling.
FEW_NODES = 256
# The steps a search gets for halving its gap before the next method takes over: one per node,
# since a convex step costs more the more there are, but within these limits.
PATIENCE = 100, 400
# A warm start skips a rank that would drop more than this share of its factors' weight.
LOST_SHARE = 1e-4
# A convex check costs about as much as three steps, and Prisma takes thousands of steps.
CHECK_EVERY, PRISMA_CHECK_EVERY = 10, 100
# Derivatives need a gap of at most this share of the value, whatever else ended the solve.
TRUSTED_GAP = 1e-2


class Plan(NamedTuple):
    """The ranks to search at, then whether to take convex steps; and the width of the answer."""

    ranks: tuple[int, ...]
    convex: bool
    columns: int


def plan(shape: tuple[int, int], rank: int | None, chosen: bool, convex_nodes: int) -> Plan:
    """The plan for a ``rank``, a ``chosen`` method, or the default."""
    nodes, enough = sum(shape), min(shape) + 1  # no optimum needs more than min(m, n) columns
    if chosen:
        return Plan((), True, enough)
    if rank is not None:
        return Plan((rank,), False, rank)
    first, second = min(FIRST_RANK, enough), min(SECOND_RANK, enough)
    convex = nodes <= convex_nodes
    ranks = (first,) if second == first or (convex and nodes <= FEW_NODES) else (first, second)
    return Plan(ranks, convex, enough if convex else second)


def solve(
    observations: Observations,
    lam: Array,
    plan: Plan,
    method: Method | None,
    earlier: CompletionState,
    settings: Options,
    valid: Array,
) -> tuple[Run, Array]:
    """The run, with its figures in the user's units, and the stacked factors of W."""
    M = jnp.where(valid, observations.values, 0)
    unit = lax.stop_gradient(_typical(M))
    M, lam = M / unit, jnp.where(valid, lam, 0) / unit
    if method is None:
        lam = jnp.minimum(lam, lax.stop_gradient(4 * jnp.sum(jnp.abs(M)) + 1))  # past this, W = 0
    task = Task(observations._replace(values=M), lam, lax.stop_gradient(settings.tol))

    fixed, method, earlier, settings = lax.stop_gradient((task, method, earlier, settings))
    start = _first_record(fixed, earlier, plan.columns)
    if method is None:
        run, widths = _run_default(fixed, start, plan, settings, valid)
    else:
        run = _run_convex(fixed, start, method, settings, valid & method.is_valid(), None)
        widths = {plan.columns: jnp.asarray(True)}

    record: Record = run.state
    factors, value = _differentiate(task, run, widths)
    factors = jnp.sqrt(unit) * with_tangent(jnp.sqrt(record.size) * record.factors, factors)
    history = run.history
    if history is not None:
        history = history._replace(value=history.value * unit * unit, gap=history.gap * unit * unit)
    found = run.check._replace(value=value * unit * unit, gap=run.check.gap * unit * unit)
    state = CompletionState(record.factors, record.dual)
    return run._replace(state=state, check=found, history=history), factors


def _typical(M: Array) -> Array:
    """The root mean square of the entries that are not zero, or 1 if there are none."""
    peak = jnp.max(jnp.abs(M))
    count = jnp.sum(M != 0).astype(M.dtype)
    return jnp.where(
        peak > 0, peak * jnp.sqrt(tree.ratio(jnp.sum(tree.ratio(M, peak) ** 2), count)), 1
    )


def _first_record(task: Task, earlier: CompletionState, columns: int) -> Record:
    """The earlier factors, with their principal axes first; or W = 0 if they are not finite."""
    observations = task.observations
    F, dual = (a.astype(task.lam.dtype) for a in (earlier.factors, earlier.dual))
    F = jnp.where(jnp.all(jnp.isfinite(F)) & (observations.counts()[:, None] > 0), F, 0)
    F = (F @ eigh(-F.T @ F)[0])[:, :columns]
    X, _ = unit_factors(jnp.pad(F, ((0, 0), (0, columns - F.shape[1]))), observations.shape[0])
    if dual.shape != observations.values.shape:
        dual = jnp.zeros_like(observations.values)
    # No entry of a dual point exceeds 1/2, so a larger estimate is of no use.
    dual = jnp.where((jnp.abs(dual) <= 1) & observations.observed, dual, 0)
    return task.first_record(X, dual)


def _run_default(
    task: Task, start: Record, plan: Plan, settings: Options, valid: Array
) -> tuple[Run, dict[int, Array]]:
    """Run each stage in turn. Also say, for each width, whether the answer has that one."""
    low, high = PATIENCE
    patience = min(max(sum(task.observations.shape), low), high)

    def search(rank: int) -> Callable[[Record, Run | None], Run]:
        last = rank == plan.ranks[-1] and not plan.convex
        return lambda record, after: _run_factored(
            task, record, rank, None if last else patience, settings, valid, after
        )

    stages = [(rank, search(rank)) for rank in plan.ranks]
    if plan.convex:
        stages.append(
            (plan.columns, lambda r, after: _run_convex(task, r, None, settings, valid, after))
        )
    columns, first = stages[0]
    run, width = first(start, None), jnp.int32(columns)
    for columns, stage in stages[1:]:
        stalled = run.status == int(Status.STALLED)
        better = start._replace(bound=run.state.bound)
        record = tree.where(start.value < run.state.value, better, run.state)
        run = lanes.when(stalled, functools.partial(stage, record, run), run)
        width = jnp.where(stalled, columns, width)
    return run, {columns: width == columns for columns, _ in stages}


def _run_factored(
    task: Task,
    record: Record,
    rank: int,
    patience: int | None,
    settings: Options,
    valid: Array,
    after: Run | None,
) -> Run:
    F, columns = record.factors, record.factors.shape[1]
    too_narrow = jnp.asarray(False)
    if rank < columns:
        too_narrow = jnp.sum(F[:, rank:] ** 2) > LOST_SHARE * jnp.sum(F**2)
        record = task.first_record(F[:, :rank], record.dual)._replace(bound=record.bound)
    history = settings.history_size is not None
    method = Factored(task, task.observations.counts(), settings.max_steps, patience, history)
    state = method.start(record, jnp.int32(0) if after is None else after.steps, too_narrow)
    run = iterate(
        method.step, method.check, state, settings,
        every=REVIEW_EVERY, valid=valid, stalled=method.finished, after=after,
    )  # fmt: skip
    return run._replace(state=run.state.record.widened(columns))


def _run_convex(
    task: Task,
    record: Record,
    method: Method | None,
    settings: Options,
    valid: Array,
    after: Run | None,
) -> Run:
    convex = Convex.of(task, method)
    every = PRISMA_CHECK_EVERY if isinstance(method, Prisma) else CHECK_EVERY

    def check(state: State) -> Check:
        found = convex.review(state, record)
        return task.check(found)._replace(estimate=found)

    if after is not None:
        after = after._replace(check=after.check._replace(estimate=record))
    run = iterate(
        convex.step, check, convex.start(record), settings,
        every=every, valid=valid, stalled=convex.method.stalled, after=after,
    )  # fmt: skip
    return run._replace(state=run.check.estimate, check=run.check._replace(estimate=None))


def _differentiate(task: Task, run: Run, widths: dict[int, Array]) -> tuple[Array, Array]:
    """Attach derivatives at the width that the answer has. At the others nothing moves."""
    record: Record = run.state
    # A gap that is small only beside the data, as at λ = 0, says nothing of the dual point.
    trusted = run.trusted & (record.gap <= jnp.maximum(task.tol, TRUSTED_GAP) * record.value)
    factors, value = jnp.zeros_like(record.factors), jnp.zeros_like(record.value)
    for columns, used in widths.items():
        moving = tree.where(used, task, lax.stop_gradient(task))
        narrow = record._replace(factors=record.factors[:, :columns])
        F, v = derivative.differentiate(moving, narrow, trusted | ~used)
        F = jnp.pad(F, ((0, 0), (0, factors.shape[1] - columns)))
        factors, value = tree.where(used, (F, v), (factors, value))
    return factors, value
