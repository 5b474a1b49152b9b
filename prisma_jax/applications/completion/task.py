"""Which methods solve a completion problem, in what order, and from what start."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.completion import factored, selection, split
from prisma_jax.applications.completion.derivative import differentiate
from prisma_jax.applications.completion.problem import (
    CompletionProblem,
    CompletionState,
    Record,
    unit_factors,
)
from prisma_jax.core import tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.core.pytree import static
from prisma_jax.linalg.spectral_routines import eigh
from prisma_jax.methods.method import Method
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# Enough for most ratings at the λ that generalise; then the next ranks, each twice as dear.
FIRST_RANK, MIDDLE_RANK, LAST_RANK = 32, 64, 128
# Beyond the first rank, a node with at most this many observations gets an exact block of the
# preconditioner. In sparse ratings most nodes do, and at a small λ it halves the steps.
LIGHT = 8
# Up to this many nodes, convex steps are so cheap that a second rank is not worth compiling.
FEW_NODES = 256
# The steps a search gets for halving its gap before the next method takes over: one per node,
# since a convex step costs more the more there are, but within these limits.
PATIENCE = 100, 400
# A warm start is dropped if the cosine between its entries and the data is below this. Its rank
# could otherwise send a new problem straight to the dearest stage.
LEAST_COSINE = 0.3


class Ladder(NamedTuple):
    """The ranks to search at, then whether to take convex steps; and the width of the answer."""

    ranks: tuple[int, ...]
    convex: bool
    columns: int

    @property
    def stages(self) -> list[tuple[str, int]]:
        """Each method and its width. The last of each width is followed by a choice of optimum."""
        methods = [("search", rank) for rank in self.ranks]
        methods += [("convex", self.columns)] * self.convex
        by_width = itertools.groupby(methods, lambda method: method[1])
        return [stage for width, same in by_width for stage in (*same, ("select", width))]


def plan(
    shape: tuple[int, int], rank: int | None, chosen: bool, convex: bool, lazy: bool
) -> Ladder:
    """The plan for a ``rank``, a ``chosen`` method, or the default, which may end ``convex``.

    The middle rank is worth having only where stages are ``lazy``: compiled if they are reached.
    """
    enough = min(shape) + 1  # no optimum needs more than min(m, n) columns
    if chosen:
        return Ladder((), True, enough)
    if rank is not None:
        return Ladder((rank,), False, rank)
    first, last = min(FIRST_RANK, enough), min(LAST_RANK, enough)
    if last == first or sum(shape) <= FEW_NODES:
        return Ladder((first,), convex, enough if convex else last)
    middle = (MIDDLE_RANK,) * (lazy and last == LAST_RANK)
    return Ladder((first, *middle, last), convex, enough if convex else last)


@functools.partial(jax.jit, static_argnames="columns")
def _cold(problem: CompletionProblem, columns: int) -> Record:
    M = problem.observations.values
    X = jnp.zeros((sum(problem.observations.shape), columns), M.dtype)
    return lax.stop_gradient(problem).blank_record(X, jnp.zeros_like(M))


@functools.partial(jax.jit, static_argnames="columns")
@tree.precise
def _adapt(problem: CompletionProblem, state: CompletionState, columns: int) -> Record:
    """The factors of ``state`` with their principal axes first; or W = 0, if they fit badly."""
    problem, state = lax.stop_gradient((problem, state))
    observations, M = problem.observations, problem.observations.values
    F, dual = (a.astype(M.dtype) for a in (state.factors, state.dual))
    F = jnp.where(jnp.isfinite(tree.dot(F, F)) & (observations.counts()[:, None] > 0), F, 0)
    F = (F @ eigh(-F.T @ F)[0])[:, :columns]
    X, _ = unit_factors(jnp.pad(F, ((0, 0), (0, columns - F.shape[1]))), observations.shape[0])
    if dual.shape != M.shape:
        dual = jnp.zeros_like(M)
    # No entry of a dual point exceeds 1/2, so a larger estimate is of no use.
    dual = jnp.where((jnp.abs(dual) <= 1) & observations.observed, dual, 0)
    P = observations.entries(X)
    helps = tree.dot(P, M) > LEAST_COSINE * tree.norm(P) * tree.norm(M)
    X, P, dual = tree.where(helps, (X, P, dual), (0, 0, 0))
    return problem.improved(problem.blank_record(X, dual), X, P)


class CompletionTask(Task):
    """A problem from either entry point, and the method if the user chose one."""

    problem: CompletionProblem
    method: Method | None
    max_steps: Array
    plan: Ladder = static()
    result_type: Any = static()
    name: ClassVar[str] = "a completion"
    state_type: ClassVar[Any] = CompletionState

    @property
    def route(self) -> str:
        return self.result_type.function

    def read_state(self, state: CompletionState | None, result: Solution | None) -> Record:
        """Only a warm start compiles ``_adapt``, and both kinds share the stages."""
        shape, columns = self.problem.observations.shape, self.plan.columns
        if state is None:
            return devices.automatic(functools.partial(_cold, columns=columns), self.problem)
        if state.factors.shape[:-1] != (sum(shape),):
            raise ValueError(f"warm_start does not come from one problem of shape {shape}")
        return devices.automatic(functools.partial(_adapt, columns=columns), self.problem, state)

    def start(self, earlier: Record) -> Record:
        return earlier

    def stages(self) -> Sequence[StageMaker]:
        return [functools.partial(self._stage, *stage) for stage in self.plan.stages]

    def _stage(self, kind: str, width: int, given: Record, steps: Array, tol: Array) -> Stage:
        if kind == "select":
            return selection.stage(self.problem, width, given, tol)
        if kind == "convex":
            return split.stage(self.problem, self.method, given, tol)
        observations, (low, high) = self.problem.observations, PATIENCE
        can_widen = width < self.plan.ranks[-1]
        patience = min(max(sum(observations.shape), low), high)
        method = factored.Factored(
            tol=tol,
            max_steps=self.max_steps,
            counts=observations.counts(),
            neighbours=observations.neighbours(LIGHT) if width > FIRST_RANK else None,
            patience=patience if can_widen or self.plan.convex else None,
            can_widen=can_widen,
        )
        return factored.stage(self.problem, method, width, given, steps)

    def goes_on(self, run: Run) -> Array:
        open_choice = jnp.any(run.state.loose) & ~run.state.selected
        return super().goes_on(run) | ((run.status == int(Status.CONVERGED)) & open_choice)

    def skips(self, index: int, status: Status) -> bool:
        return (self.plan.stages[index][0] == "select") != (status == Status.CONVERGED)

    def result(self, run: Run) -> Solution:
        problem, record = self.problem, run.state
        factors, value = differentiate(problem, run, sorted({*self.plan.ranks, self.plan.columns}))
        value = problem.figures(value, record.gap)[0]
        left, right = jnp.split(jnp.sqrt(problem.unit) * factors, problem.observations.shape[:1])
        return self.result_type.from_run(
            run,
            x=self.result_type.estimate(left, right),
            value=with_tangent(jnp.where(value == jnp.inf, value, run.check.value), value),
            state=CompletionState(record.factors, record.dual),
            left=left,
            right=right,
        )
