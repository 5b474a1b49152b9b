"""The first-order method that the default begins with."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from prisma_jax.core import tree
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import Tree
from prisma_jax.methods import momentum, primal_dual, relaxed
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable, first_state
from prisma_jax.methods.state import State
from prisma_jax.terms.composed import Composed

# An x below this share of one gradient step is as good as zero.
_NEGLIGIBLE = 1e-3


class Recentred(Method):
    """PRISMA's step with g smoothed around the dual estimate, which removes the bias of β.

    It chooses β, the step size and the momentum as it goes. A Lipschitz constant given through
    ``Smooth`` is its first guess.

    Args:
        memory: The number of past steps that Anderson acceleration combines. Each costs about
            four copies of x and two of the dual point; 0 turns it off.
    """

    keeps_v: ClassVar[bool] = True
    _: dataclasses.KW_ONLY
    memory: int = static(default=10)

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 0:
            raise ValueError(f"memory must be a non-negative integer, not {self.memory!r}")

    def init(self, problem: Problem, x0: Tree) -> State:
        return self.start(problem, x0, None)

    @tree.precise
    def step(self, problem: Problem, state: State) -> State:
        problem = self.arrange(problem)
        if not isinstance(state.memory, primal_dual.PrimalDualMemory | momentum.MomentumMemory):
            state = self.start(problem, state.x, state)  # the result of a route with no such memory
        return (primal_dual if problem.g else momentum).step(problem, state)

    @tree.precise
    def start(self, problem: Problem, x0: Tree, earlier: State | None) -> State:
        problem, x0 = self.arrange(problem), jax.tree.map(jnp.asarray, as_variable(x0))
        x0 = problem.in_domain(x0)
        state, sample = first_state(problem, x0)
        if earlier is not None and tree.same_shapes(earlier.u, state.u):
            state = _inherit(state, earlier, sample.gradient)
        return self._with_memory(problem, state, sample)

    def _with_memory(self, problem: Problem, state: State, sample: GradientAt) -> State:
        if problem.g:
            return primal_dual.start(problem, state, sample, self.memory)
        return momentum.start(state, sample)

    def moved(self, state: State, x: Tree, u: tuple[Tree, ...], v: Tree) -> State:
        """``state`` at a point that another method found, so that its steps go on from there."""
        memory = state.memory
        if u:
            point = primal_dual.Point(x, u, None if memory.sample is None else x)
            memory = memory._replace(point=point, changed=jnp.asarray(True))
        else:
            memory = memory._replace(y=x, theta=jnp.ones_like(memory.theta))
        return state._replace(x=x, u=u, v=v, memory=memory)

    def arrange(self, problem: Problem) -> Problem:
        """If there is no h, a term of g takes its place, and so is met exactly."""
        plain = [i for i, term in enumerate(problem.g) if not isinstance(term, Composed)]
        if problem.h is not None or not plain:
            return problem
        index = max(plain, key=lambda i: problem.g[i].is_indicator)
        return problem._replace(g=problem.g[:index] + problem.g[index + 1 :], h=problem.g[index])


class Relaxed(Recentred):
    """Over-relaxation in place of momentum and Anderson's memory, for a problem with a g."""

    def step(self, problem: Problem, state: State) -> State:
        return relaxed.step(problem, state)

    def _with_memory(self, problem: Problem, state: State, sample: GradientAt) -> State:
        return relaxed.start(problem, state, sample)

    def moved(self, state: State, x: Tree, u: tuple[Tree, ...], v: Tree) -> State:
        return state._replace(x=x, u=u, v=v, memory=state.memory._replace(x=x, u=u))


def _has_collapsed(earlier: State, fresh: State, gradient: Tree) -> Array:
    """Whether an earlier β shrank with an x that went to zero, and so suits no other problem."""
    beta, size = (tree.cast(part, fresh.beta) for part in (earlier.beta, tree.norm(earlier.x)))
    return (beta < fresh.beta / 10) & (size < _NEGLIGIBLE * fresh.beta * tree.norm(gradient))


def _inherit(state: State, earlier: State, gradient: Tree) -> State:
    """Take over the dual point and β, unless the earlier solve broke down."""
    u = jax.tree.map(lambda old, new: old.astype(new.dtype), earlier.u, state.u)
    beta = tree.cast(earlier.beta, state.beta)
    usable = (
        jnp.isfinite(tree.norm(u) + beta) & (beta > 0) & ~_has_collapsed(earlier, state, gradient)
    )
    u, beta = tree.where(usable, (u, beta), (state.u, state.beta))
    if not hasattr(earlier.memory, "steepest"):
        beta = state.beta  # another method's β means something else
    return state._replace(u=u, beta=beta)
