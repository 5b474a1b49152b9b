"""The derivatives of a small problem's solution, from the factors of Newton's last step."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense
from prisma_jax.methods.dense_newton.scale import Scale
from prisma_jax.methods.dense_newton.step import Factors, Tested
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Stacked
from prisma_jax.solver import sensitivity, ties
from prisma_jax.solver.derivative import optimal_value, stationary_point, with_tangent
from prisma_jax.solver.sensitivity import Balanced


def differentiable(
    problem: Problem, like: Tree, end: Tested, scale: Scale, factors: Factors, trusted: Array
) -> tuple[Tree, tuple[Tree, ...], Array]:
    """x, the multipliers of each term and the value, with the exact solution's derivatives."""
    fixed = Stacked(lax.stop_gradient(problem), like)
    units, roots = lax.rsqrt(scale.weights), jnp.sqrt(scale.steps)
    freed, tied = ties.settled(problem, fixed.like, end.x, end.y, scale.steps, units)
    balanced, x, y = Balanced(problem, fixed.like, units, roots), end.x / units, end.y * roots
    signs = np.repeat([1, -1], [len(x), len(y)]).astype(x.dtype)
    moving = stationary_point(
        _gradient,
        (balanced, factors, tied),
        jnp.concatenate([x, freed]),  # one vector compiles to fewer kernels
        trusted,
        precondition=_by_factors,
        reduce=functools.partial(sensitivity.to_the_last_digits, signs),
    )
    moving = moving[: len(x)], moving[len(x) :]
    point = with_tangent((x, y), moving)
    value = optimal_value(sensitivity.lagrangian, balanced, point, end.value, trusted)
    x, y = with_tangent((end.x, end.y), (moving[0] * units, moving[1] / roots))
    return fixed.variable(x), fixed.split(y), value


def _gradient(params: tuple[Balanced, Factors, Array], point: Array) -> Array:
    count = len(params[0].units)
    return jnp.concatenate(sensitivity.gradient(params[0], (point[:count], point[count:])))


def _by_factors(params: tuple[Balanced, Factors, Array], _: Array, r: Array) -> Array:
    """A preconditioner that leaves eigenvalues near ±1 (Greif and Schötzau, 2006)."""
    balanced, (W, factor), tied = params
    units, roots = balanced.units, balanced.roots
    first, second = r[: len(units)], r[len(units) :]
    stiff = jnp.where(tied, 0, roots * dense.block_product(W, roots * second))
    return jnp.concatenate([dense.solve(factor, first / units) / units, second + stiff])
