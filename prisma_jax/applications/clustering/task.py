"""A call of ``max_norm_clustering``."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.clustering.certificate import certify
from prisma_jax.applications.clustering.linkage import round_to_labels
from prisma_jax.applications.clustering.problem import ClusteringProblem
from prisma_jax.applications.clustering.split import split
from prisma_jax.applications.semidefinite import SemidefiniteTask
from prisma_jax.core.pytree import static
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.loop import Check, Run
from prisma_jax.solver.solution import Solution

# A constant K is feasible, so a warm start must fit as well as one does, within this much an entry.
_LEEWAY = 0.01


class ClusteringTask(SemidefiniteTask):
    """The user's affinities."""

    A: Array
    result_type: type[Solution] = static()
    name: ClassVar[str] = "max_norm_clustering"

    @property
    def problem(self) -> ClusteringProblem:
        return ClusteringProblem(jnp.where(self.valid, self.A, 0))

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, *self.A.shape

    def split(self) -> tuple[Problem, Method]:
        return split(self.problem, self.method)

    def certify(self, state: State) -> Check:
        return certify(self.problem, state)

    def is_near(self, x: Array) -> Array:
        A = self.problem.near
        misfit, baseline = (jnp.mean(abs(A - K)) for K in (x[1], jnp.clip(jnp.mean(A), -1, 1)))
        return misfit <= baseline + _LEEWAY

    def result(self, run: Run) -> Solution:
        problem, saddle, (state, K) = self.problem, self.saddle(run), run.state
        return self.result_type.from_run(
            run,
            x=with_tangent(K, saddle.x[1]),
            value=with_tangent(saddle.value, saddle.value + problem.excess),
            state=state,
            labels=round_to_labels(K, lax.stop_gradient(problem.A)),
        )
