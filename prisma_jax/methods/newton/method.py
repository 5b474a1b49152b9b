"""``pj.Newton``, and the state in which its iterate is stored."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, tree
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.newton import schedule
from prisma_jax.methods.newton.explicit import Explicit
from prisma_jax.methods.newton.schedule import Iterate
from prisma_jax.methods.newton.step import step
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.start import as_variable, bare_state
from prisma_jax.methods.state import State


class Newton(Method):
    """Semismooth Newton steps on explicit matrices: the default for a small problem.

    Each step linearises ∇f(x) + Mᵀy = 0 and Mx = prox(Mx + τy), where M stacks the maps of g and
    the identity for h, and factorises one matrix of the size of x. The proximal method of
    multipliers stands behind those steps, so it converges from any start. It has nothing to tune.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> f = lambda x: jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2)
        >>> sol = pj.solve(jnp.zeros(3), f=f, h=pj.terms.Simplex(), method=pj.Newton())
        >>> [round(entry, 3) for entry in sol.x.tolist()]
        [0.75, 0.25, 0.0]
    """

    keeps_v: ClassVar[bool] = True

    @tree.precise
    def init(self, problem: Problem, x0: Tree) -> State:
        model = Explicit(self.arrange(problem), x0 := as_variable(x0))
        y = jnp.zeros(model.rows, model.origin.dtype)
        s = schedule.start(model, in_domain(model, x0), y, jnp.asarray(False))
        return as_state(model, s, s.x, y, jnp.int32(0), jnp.asarray(True))

    @tree.precise
    def step(self, problem: Problem, state: State) -> State:
        model = Explicit(self.arrange(problem), state.x)
        s = kernels.unpack(state.memory["iterate"], blank(model))
        s, tested, *_ = step(model, s, jnp.zeros((), s.x.dtype))
        return as_state(model, s, tested.x, tested.y, state.steps + 1, jnp.asarray(True))

    def arrange(self, problem: Problem) -> Problem:
        return Recentred().arrange(problem)


def in_domain(model: Stacked, x: Tree) -> Array:
    """x as a vector, moved into h's set."""
    return tree.to_vector(model.problem.in_domain(x))


def blank(model: Explicit) -> Iterate:
    """An iterate's shapes."""
    y = jnp.zeros(model.rows, model.origin.dtype)
    return jax.eval_shape(lambda: schedule.start(model, model.origin, y, jnp.asarray(False)))


def as_state(model: Stacked, s: Iterate, x: Array, y: Array, steps: Array, resumes: Array) -> State:
    """x and y in the layout that every route reads. If it ``resumes``, a solve continues ``s``."""
    duals, problem = model.split(y), model.problem
    return bare_state(problem, model.variable(x), duals[: len(problem.g)])._replace(
        v=model.like if problem.h is None else duals[-1],
        steps=steps,
        memory={"iterate": kernels.pack(s), "resumes": resumes},
    )
