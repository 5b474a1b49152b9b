"""The start, the order in which the methods run, and the answer in the user's orientation."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.applications.robust_pca import douglas_rachford, split, tuning
from prisma_jax.applications.robust_pca.derivative import differentiate
from prisma_jax.applications.robust_pca.problem import LARGEST_LAM, RobustPCAProblem, RobustPCAState
from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.eager import is_eager
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method
from prisma_jax.solver.driver import StageMaker, Task
from prisma_jax.solver.loop import Run, Stage
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status

# An earlier x is dropped if it misses M by this many times more than zero does. It is above one,
# since a solve's own iterates can, and a solve that was cut short must resume.
_MOST_MISFIT = 1.5

# At the optimum ‖x‖F ≤ √n·‖M‖F and ‖v‖F ≤ √n, for the short side n. A start may be this far past.
_MOST_EXCESS = 2.0


def may_be_quick(M: Any, lam: Any) -> bool:
    """Whether to try a stage without the safeguards first, which compiles sooner.

    Float32 and λ > 1 need them, and under ``jit`` every stage would be compiled anyway.
    """
    return is_eager() and not inputs.is_traced(lam) and M.dtype == np.float64 and bool(lam <= 1)


class RobustPCATask(Task):
    """The user's M, zero where it is not observed, and the method if they chose one."""

    M: Array
    observed: Array
    lam: Array
    valid: Any
    method: Method | None
    quick: bool = static()
    result_type: type[Solution] = static()
    name: ClassVar[str] = "robust_pca"
    state_type: ClassVar[Any] = RobustPCAState

    @property
    def problem(self) -> RobustPCAProblem:
        # Bad values are reported by the loop; LAPACK must not meet them first.
        M, lam = tree.where(self.valid, (self.M, jnp.minimum(self.lam, LARGEST_LAM)), (0, 0))
        return self._turn(RobustPCAProblem(M, self.observed, lam))

    def _turn(self, arrays: Tree) -> Tree:
        """Between the user's orientation and the wide one."""
        is_tall = self.M.shape[0] > self.M.shape[1]
        return jax.tree.map(jnp.transpose, arrays) if is_tall else arrays

    def read_state(self, state: RobustPCAState | None, result: Solution | None) -> Tree:
        if state is not None and state.x.shape != self.M.shape:
            raise ValueError(
                f"warm_start is for shape {state.x.shape}, but M has shape {self.M.shape}"
            )
        return state

    def start(self, earlier: RobustPCAState | None) -> RobustPCAState | None:
        """``earlier`` if it suits this problem, else W = M. A chosen method has its own start."""
        problem = self.problem
        unit = problem.natural_beta
        cold = RobustPCAState(problem.M, jnp.zeros_like(problem.M), unit, jnp.int32(0))
        if earlier is None:
            return cold if self.method is None else None
        warm = jax.tree.map(lambda old, new: old.astype(new.dtype), self._turn(earlier), cold)
        # A β that this solve could not have chosen begins the schedule again.
        age = jnp.where(warm.position == 0, tuning.LAST_CHANGE, warm.position)  # 0: it finished
        kept = tuning.could_reach(warm.beta / unit, age)
        beta, position = tree.where(kept, (warm.beta, warm.position), (unit, 0))
        usable = (warm.beta > 0) & _suits(problem, warm)
        return tree.where(usable, warm._replace(beta=beta, position=position), cold)

    def stages(self) -> Sequence[StageMaker]:
        kinds = [False, True] if self.quick and self.method is None else [True]
        return [functools.partial(self._stage, careful) for careful in kinds]

    def _stage(self, careful: bool, given: Tree, steps: Array, tol: Array) -> Stage:
        if self.method is not None:
            return split.stage(self.problem, self.method, given)
        return douglas_rachford.stage(self.problem, given, tol, careful=careful)

    def result(self, run: Run) -> Solution:
        problem, last = self.problem, run.state
        x, value = differentiate(problem, last, run.check.value, run.trusted)
        value, gap = tree.where(self.valid, (value, run.check.gap), (jnp.inf, jnp.inf))
        state = self._turn(last)._replace(
            beta=jnp.where(self.valid, last.beta, 0),
            position=jnp.where(run.status == int(Status.MAX_STEPS), last.position, 0),
        )
        x, sparse = self._turn((x, problem.sparse(x)))
        return self.result_type.from_run(run, x=x, value=value, gap=gap, sparse=sparse, state=state)


def _suits(problem: RobustPCAProblem, start: RobustPCAState) -> Array:
    """Whether ``start`` is of the right size. One that holds NaN is not."""
    unit, most = problem.typical_entry, _MOST_EXCESS * len(problem.M) ** 0.5
    size = problem.M.size**0.5 * jnp.any(problem.M != 0).astype(unit.dtype)  # ‖M‖F / unit
    misfit, length = (tree.norm(part / unit) for part in (problem.sparse(start.x), start.x))
    return (misfit <= _MOST_MISFIT * size) & (length <= most * size) & (tree.norm(start.v) <= most)
