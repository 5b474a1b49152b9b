"""How the solution moves with M and λ.

At a solution z = W/β + v, the subgradients of the two terms cancel. With the set of corrupted
entries held fixed, and the equation's sign flipped off that set, its Jacobian in z is symmetric.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax import prox
from prisma_jax.applications.robust_pca.problem import RobustPCAProblem, RobustPCAState
from prisma_jax.core import tree
from prisma_jax.solver.derivatives.implicit import optimal_value, stationary_point, with_tangent

# The equation holds for any β. This share of the natural one makes the linear solve quickest.
_BETA_SHARE = 0.1


class _Equation(NamedTuple):
    problem: RobustPCAProblem
    beta: Array
    free: Array  # the entries in which W need not equal M
    signs: Array  # of M − W there; zero where M is missing

    def dual(self, low_rank: Array, v: Array) -> Array:
        """The dual point from the side of the ℓ1 term, which is exactly ±λ on corrupted entries."""
        return jnp.where(
            self.free, self.problem.lam * self.signs, v + self.problem.M / self.beta - low_rank
        )

    def misfit(self, x: Array) -> Array:
        """‖P(M − x)‖₁."""
        return tree.dot(self.signs, self.problem.M - x)


def differentiate(
    problem: RobustPCAProblem, state: RobustPCAState, value: Array, trusted: Array
) -> tuple[Array, Array]:
    """The estimate and ``value``, with the derivatives of the exact solution."""
    fixed = lax.stop_gradient(problem)
    beta = _BETA_SHARE * fixed.natural_beta
    w = state.v + (fixed.M - state.x) / beta
    free = ~problem.observed | (jnp.abs(w) >= fixed.lam)
    equation = _Equation(problem, beta, free, jnp.where(free & problem.observed, jnp.sign(w), 0))

    z = stationary_point(_imbalance, equation, state.x / beta + state.v, trusted)
    low_rank = with_tangent(state.x / beta, prox.nuclear(z, 1.0))
    x = problem.estimate(with_tangent(state.x, beta * low_rank))
    slopes = equation.dual(low_rank, z - low_rank), equation.misfit(x)
    return x, optimal_value(_tangent_plane, (problem.M, problem.lam), slopes, value, trusted)


def _imbalance(equation: _Equation, z: Array) -> Array:
    low_rank = prox.nuclear(z, 1.0)
    difference = z - low_rank - equation.dual(low_rank, z - low_rank)
    return jnp.where(equation.free, difference, -difference)


def _tangent_plane(params: tuple[Array, Array], slopes: tuple[Array, Array]) -> Array:
    """By the envelope theorem, the slope in M is the dual point, and that in λ is the misfit."""
    return tree.dot(params, slopes)
