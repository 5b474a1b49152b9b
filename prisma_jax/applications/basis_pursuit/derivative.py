"""Derivatives of the answer, from the optimality conditions on its support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, Estimate
from prisma_jax.core import tree
from prisma_jax.core.tree import times
from prisma_jax.prox.arguments import direction
from prisma_jax.solver.derivatives.implicit import optimal_value, stationary_point, with_tangent


class _Face(NamedTuple):
    """The problem, and which parts of the primal and dual points are free to move."""

    problem: BasisPursuitProblem
    support: Array
    binding: Array

    def restrict(self, point: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(self.support, point[0], 0), jnp.where(self.binding, point[1], 0)


def _lagrangian(face: _Face, point: tuple[Array, Array]) -> Array:
    problem, (x, y) = face.problem, face.restrict(point)
    return problem.value(x) + tree.dot(y, problem.b - problem.A(x)) - problem.radius * tree.norm(y)


def _gradient(face: _Face, point: tuple[Array, Array]) -> tuple[Array, Array]:
    problem, (x, y) = face.problem, face.restrict(point)
    in_x = times(problem.weights, direction(x)) - problem.A.adjoint(y)
    in_y = problem.b - problem.A(x) - times(tree.ratio(problem.radius, tree.norm(y)), y)
    return face.restrict((in_x, in_y))


def differentiate(
    problem: BasisPursuitProblem, found: Estimate, value: Array, trusted: Array
) -> tuple[Array, Array]:
    """x and the value, moving with the problem's numbers."""
    equations = problem.radius == 0
    face = _Face(problem, found.support, equations | jnp.any(found.y != 0))
    # A linear programme's unique solution has at most m entries. With more, the support is wrong
    # or the solution is not unique, and either way x has no derivative to give.
    linear = equations & (not jnp.iscomplexobj(found.x))
    unique = ~linear | (jnp.count_nonzero(found.support) <= found.y.size)
    point = stationary_point(_gradient, face, (found.x, found.y), trusted & unique)
    x = with_tangent(found.x, face.restrict(point)[0])
    return x, optimal_value(_lagrangian, face, point, value, trusted)
