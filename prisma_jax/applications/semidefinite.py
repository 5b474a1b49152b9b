"""What the max norm and clustering share: a general method, run until their own gap closes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.derivatives.sensitivity import Answer, of_state
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import CHECK_EVERY, Check, Occasion, Run, Stage
from prisma_jax.solver.solution import Solution

# Both programmes are scaled so that no entry of an optimal x or u exceeds the matrix's side. A warm
# start is dropped if one is past this many times that.
_MOST_EXCESS = 4.0


class SemidefiniteTask(Task):
    """One stage on a split g + h, where h is a cone. The result's state is the method's."""

    method: Method
    valid: Any
    data: Array
    state_type: ClassVar[Any] = State

    @property
    def matrix(self) -> Array:
        """The data; or zeros for bad input, so that LAPACK never meets it."""
        return jnp.where(self.valid, self.data, 0)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the variable."""
        raise NotImplementedError

    def split(self) -> tuple[Problem, Method]:
        """The programme, and the method in its units, with the paper's parameter."""
        raise NotImplementedError

    def certify(self, state: State) -> Check:
        """The figures at a state whose x is in the cone."""
        raise NotImplementedError

    def is_near(self, x: Array) -> Array:
        """Whether ``x`` fits the data well enough to start from."""
        raise NotImplementedError

    def read_state(self, state: State | None, result: Solution | None) -> State | None:
        if state is not None and getattr(state.x, "shape", None) != self.shape:
            raise ValueError("warm_start comes from another function, or a matrix of another shape")
        return state

    def start(self, earlier: State | None) -> State:
        problem, method = self.split()
        x0 = jnp.zeros(self.shape, self.data.dtype)
        if earlier is not None:
            x = earlier.x.astype(x0.dtype)
            peak = jnp.maximum(jnp.max(abs(x)), jnp.max(abs(earlier.u[0])).astype(x.dtype))
            helps = (earlier.beta > 0) & (peak <= _MOST_EXCESS * self.shape[-1]) & self.is_near(x)
            x0 = problem.h.prox(jnp.where(helps, x, x0), 1.0)
            earlier = earlier._replace(beta=jnp.where(helps, earlier.beta, 0))  # 0: keep nothing
        return method.start(problem, x0, earlier)

    def stages(self) -> Sequence[StageMaker]:
        return (self._stage,)

    def _stage(self, state: State, steps: Array, tol: Array) -> Stage:
        def check(state: State, at: Occasion) -> Check:
            found = self.certify(state)
            # Bad input was replaced by zeros, and what comes of those is no bound.
            value, gap = tree.where(self.valid, (found.value, found.gap), (jnp.inf, jnp.inf))
            return found._replace(value=value, gap=gap)

        def keep(state: State, found: Check) -> tuple[State, Any]:
            return state._replace(beta=jnp.where(self.valid, state.beta, 0)), found.estimate

        problem, method = self.split()
        return Stage(method, problem, state, check, CHECK_EVERY, keep)

    def saddle(self, run: Run) -> Answer:
        """The solution of the split, with its derivatives."""
        return of_state(self.split()[0], run.state[0], run.check.value, run.trusted)
