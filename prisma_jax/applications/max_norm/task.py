"""A call of ``max_norm``."""

from typing import ClassVar

from jax import Array

from prisma_jax.applications.max_norm.certificate import certify
from prisma_jax.applications.max_norm.problem import MaxNormProblem, rescale
from prisma_jax.applications.max_norm.split import split
from prisma_jax.applications.semidefinite import SemidefiniteTask
from prisma_jax.core import tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.loop import Check, Run
from prisma_jax.solver.solution import Solution


class MaxNormTask(SemidefiniteTask):
    """The user's matrix."""

    W: Array
    name: ClassVar[str] = "max_norm"

    @property
    def problem(self) -> MaxNormProblem:
        return rescale(self.W, self.valid)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.W.shape),) * 2

    def split(self) -> tuple[Problem, Method]:
        return split(self.problem, self.method)

    def certify(self, state: State) -> Check:
        return certify(self.problem, state)

    def is_near(self, x: Array) -> Array:
        W = self.problem.W
        return tree.norm(W - x[: len(W), len(W) :]) < tree.norm(W)

    def result(self, run: Run) -> Solution:
        saddle, unit = self.saddle(run), self.problem.unit
        value = with_tangent(run.check.value, unit * saddle.value)
        return Solution.from_run(run, x=unit * saddle.x, value=value, state=run.state[0])
