"""What a solve returns, and how a failure reaches the user."""

import dataclasses
import os
import sys
import warnings
from collections import Counter
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core import inputs, lanes
from prisma_jax.core.jax_internals import placement
from prisma_jax.core.pytree import Pytree, static
from prisma_jax.core.tree import Tree
from prisma_jax.solver.loop import History, Run
from prisma_jax.solver.status import ConvergenceError, ConvergenceWarning, Status, remedies


class Solution(Pytree):
    """The result of a solve.

    Attributes:
        x: The estimate.
        value: The objective at ``x``. A constraint in ``g`` counts in ``violation`` instead.
        gap: An upper bound on ``value`` − optimum, true at any step; ``inf`` if there is none.
        residual: How far the optimality conditions are from holding, relative to their terms.
        violation: The distance from ``x`` to the constraints in ``g``, measured after K.
        steps: The number of steps taken.
        status: A ``Status`` code.
        state: The method's last state.
        history: The figures of each step under ``history=True``, else ``None``.
        dual: The multipliers of ``solve``: one for each term of g, shaped like its argument, then
            h's. With them, ∇f(x) + Σ Kᵢᵀ·dual[i] = 0. They have derivatives.
        route: The name of the route that ``solve`` took, or of the application.
        stats: The steps of each stage, and the quantities of the termination test.
        aux: What f returned beside its value at ``x``, under ``has_aux=True``; else ``None``.
    """

    x: Tree
    value: Array
    gap: Array
    residual: Array
    violation: Array
    steps: Array
    status: Array
    state: Tree
    history: History | None
    _: dataclasses.KW_ONLY  # a result that was stored without these reads their defaults
    dual: tuple[Tree, ...] | None = None
    route: str | None = static(default=None)
    stats: dict[str, Array] | None = None
    aux: ClassVar[Tree] = None

    @property
    @inputs.with_transfers
    def converged(self) -> Array:
        """Whether the tolerance was met."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What the status means and what to do about it; for a sweep, a line for each status."""
        found = [Status(code) for code in np.unique(self.status)]
        return "\n".join(f"{status.name}: {self.advice(status)}" for status in found)

    def advice(self, status: Status) -> str:
        is_float32 = self.value.dtype == np.float32
        return " ".join([status.message, *remedies(status, self.route, is_float32)])

    @classmethod
    def from_run(cls, run: Run, **fields: Any) -> Self:
        """The fields that ``run`` holds, overridden and extended by ``fields``."""
        found = run.check
        common: dict[str, Any] = {
            "x": found.estimate,
            "value": found.value,
            "gap": found.gap,
            "residual": found.residual,
            "violation": jnp.zeros_like(found.value),
            "steps": run.steps,
            "status": run.status,
            "state": run.state,
            "history": run.history,
            "stats": {"steps": run.steps},
        }
        return cls(**(common | fields))

    def __repr__(self) -> str:
        name = type(self).__name__
        shown = self.status, self.steps, self.value, self.gap, self.residual, self.violation
        if inputs.is_traced(shown) or not all(isinstance(f, Array | np.ndarray) for f in shown):
            return f"{name}(status={self.status!r}, value={self.value!r}, ...)"
        if isinstance(self.status, Array) and not _is_readable(self.status):
            return f"{name}(a sweep of shape {self.status.shape}, spread over several processes)"
        x = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)
        x = str(x).replace("'", "")
        if self.status.ndim:
            counts = Counter(Status(code).name for code in np.ravel(self.status))
            tally = ", ".join(f"{count} {status}" for status, count in counts.items())
            return f"{name}({tally}, in at most {np.max(self.steps, initial=0)} steps, x={x})"
        violation = f", violation={self.violation:.1e}" if self.violation else ""
        return (
            f"{name}({Status(int(self.status)).name} after {self.steps} steps, "
            f"value={self.value:.7g}, gap={self.gap:.1e}, residual={self.residual:.1e}{violation}, "
            f"x={x})"
        )


def _is_readable(array: Array) -> bool:
    return array.is_fully_addressable or array.is_fully_replicated


class AuxSolution(Solution):
    """The result under ``has_aux=True``. Only here is ``aux`` a part of the pytree."""

    aux: Tree  # type: ignore[misc]


AnySolution = TypeVar("AnySolution", bound=Solution)


def deliver(solution: AnySolution, throw: bool) -> AnySolution:
    """The last act of a public solve, outside its ``jit``: warn or raise unless it converged."""
    if inputs.is_traced(solution.status):
        return _guarded(solution) if throw else solution
    if np.any(np.asarray(solution.status) != Status.CONVERGED):
        if throw:
            raise ConvergenceError(solution.message)
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=_depth_in_package())
    return solution


@jax.jit
def _guarded(solution: AnySolution) -> AnySolution:
    """Raise at run time, on every device at once: one that went on would wait for the others."""
    advice = {status: solution.advice(status) for status in Status}

    def fail(code: int) -> None:
        raise ConvergenceError(f"{Status(code).name}: {advice[Status(code)]}")

    worst = lanes.largest(jnp.max(solution.status))
    if axes := placement.varying(worst):
        worst = lax.pmax(worst, tuple(axes))
    passed = worst == int(Status.CONVERGED)
    lax.cond(passed, lambda: None, lambda: jax.debug.callback(fail, worst, partitioned=True))
    # Every field comes from this computation, so none can be read without meeting the error. JAX
    # does not promise that the error arrives, so the fields keep their values.
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, leaf), solution)


def _depth_in_package() -> int:
    """The ``stacklevel`` that points a warning at the user's call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
