"""Algorithm 1 of Orabona, Argyriou and Srebro, "PRISMA: PRoximal Iterative SMoothing Algorithm"."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.core.tree import Tree
from prisma_jax.methods import curvature, kernel
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable, first_state
from prisma_jax.methods.state import State


class PrismaMemory(NamedTuple):
    """The paper's y_k and θ_k, and what its stopping rule and our backtracking need."""

    y: Tree
    theta: Array
    a: Array
    change: Array  # ‖x_k − x_{k−1}‖ / ‖x_{k−1}‖
    sample: GradientAt | None


class Prisma(Method):
    """The paper's method: an accelerated proximal gradient step on g smoothed by β_k.

    Args:
        a: Use β_k = 1/(a·k). By default an application takes the paper's choice for it, and
            ``solve`` estimates ρ_g / ‖x* − x₁‖.
        beta: Instead of ``a``: a constant, or an optax schedule, which gives β_k = beta(k − 1).
        change_tol: The paper's stopping rule: stop once ‖x_{k+1} − x_k‖ < change_tol·‖x_k‖. The
            status is then ``STALLED``, unless the test against ``tol`` holds too.
    """

    keeps_v: ClassVar[bool] = True
    _: dataclasses.KW_ONLY
    a: Any = None
    beta: Any = None
    change_tol: Any = None
    _unit: Any = dataclasses.field(default=1.0, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.a is not None and self.beta is not None:
            raise ValueError("give a or beta, not both")
        if callable(self.beta):
            with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix ints and floats
                self.store(beta=stage(self.beta, jax.ShapeDtypeStruct((), jnp.int32)))
        self.store(**{name: inputs.as_scalar(v, name) for name, v in self._numbers().items()})
        self.is_valid()

    @tree.precise
    def step(self, problem: Problem, state: State) -> State:
        y, theta, a, _, sample = state.memory
        x, beta, smoothness = state.x, state.beta, state.smoothness
        if sample is None:
            gradient = problem.value_and_gradient(y)[1]
        else:
            reading = curvature.read(problem, y, sample)
            allowed = _total(problem, state, beta)
            failed, smoothness = curvature.backtrack(reading, smoothness, allowed)
            y, gradient = sample = tree.where(failed, sample, reading.sample)
            x, theta = tree.where(failed, (y, jnp.ones_like(theta)), (x, theta))
            setbacks = state.setbacks + reading.setback
            state = state._replace(smoothness=smoothness, setbacks=setbacks)

        next_beta = self._beta(state.steps + 2, a)
        L, next_L = _total(problem, state, beta), _total(problem, state, next_beta)
        new_theta = kernel.next_theta(theta, next_L / L)
        state = kernel.smooth(problem, state, y, tree.zeros_like(state.u), [beta] * len(state.u))
        state = kernel.descend(problem, state, y, gradient, L)
        moved = tree.sub(state.x, x)
        y = tree.add(state.x, moved, new_theta * (1 / theta - 1))

        change = lax.stop_gradient(tree.ratio(tree.norm(moved), tree.norm(x), jnp.inf))
        memory = PrismaMemory(y, new_theta, a, change, sample)
        return state._replace(beta=next_beta, steps=state.steps + 1, memory=memory)

    @tree.precise
    def init(self, problem: Problem, x0: Tree) -> State:
        """A warm start keeps x alone: the schedule, and the paper's bound, begin at k = 1."""
        state, sample = first_state(problem, as_variable(x0))
        a = (
            1 / state.beta
            if self.a is None
            else tree.cast(self.a, state.beta) / self._scale(state.beta)
        )
        backtracks = problem.f is not None and problem.f.lipschitz is None
        one = jnp.ones_like(a)
        memory = PrismaMemory(state.x, one, a, one * jnp.inf, sample if backtracks else None)
        return state._replace(beta=self._beta(state.steps + 1, a), memory=memory)

    def _beta(self, k: Array, a: Array) -> Array:
        if self.beta is None:
            return 1 / (a * k.astype(a.dtype))
        return tree.cast(self.beta(k - 1) if callable(self.beta) else self.beta, a) * self._scale(a)

    def _scale(self, like: Array) -> Array:
        return tree.cast(self._unit, like)

    def in_application(self, default_a: ArrayLike, unit: ArrayLike = 1.0) -> Self:
        """This method for a rescaled problem, in which β is ``unit`` times the user's β.

        ``default_a`` is the paper's choice, in the user's units.
        """
        chosen = self.a is not None or self.beta is not None
        return self._replace(a=self.a if chosen else default_a, _unit=unit)

    def _numbers(self) -> dict[str, Any]:
        given = {"a": self.a, "beta": self.beta, "change_tol": self.change_tol}
        return {name: v for name, v in given.items() if v is not None and not callable(v)}

    def is_valid(self) -> ArrayLike:
        valid: Any = True
        for name, value in self._numbers().items():
            valid = valid & inputs.require_positive(value, name)
        return valid

    def stalled(self, state: State) -> Array:
        if self.change_tol is None:
            return super().stalled(state)
        return state.memory.change < tree.cast(self.change_tol, state.beta)


def _total(problem: Problem, state: State, beta: Array) -> Array:
    """L = L_f + ‖K‖²/β. With no g that is L_f, unless f is flat too."""
    if problem.g:
        return state.smoothness + sum(state.norms) / beta
    return jnp.where(state.smoothness > 0, state.smoothness, 1 / beta)
