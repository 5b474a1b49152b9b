"""Iterative refinement of the dual point, for an answer whose gap has stopped closing.

The gap is small only if −Aᵀθ is a subgradient of the penalty to within rounding. A model's θ can
miss that although x is right: x is rounded, and a Gram matrix squares the condition number. The
least move of θ that removes the miss is a least-squares problem, which CGLS solves from A itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.linalg.krylov import Budget, least_squares
from prisma_jax.methods.working_set.gap import Gaps
from prisma_jax.methods.working_set.problem import Regression

# A move can violate the condition of a column that is zero, which the next one then holds too.
_MOVES = 3

# k columns take k steps of CGLS, or several times that under rounding. The next move goes on.
_MOST_STEPS = 100


class _Dual(NamedTuple):
    theta: Array
    held: Array  # the entries whose conditions a move keeps as equations
    best: tuple[Gaps, Array]  # so far, and the gradient at that θ
    left: Array  # evaluations


def refined_gap(
    problem: Regression,
    point: tuple[Array, Array, Array],
    gap_at: Callable[[Array, Array], Gaps],
    enough: Array,
    refines: Array | None,
) -> tuple[Gaps, Array]:
    """``gap_at(θ, gradient)`` and that gradient, at the ``point`` x, z and θ.

    If it ``refines``, θ is moved while the gap exceeds ``enough``, and the best one counts. If that
    is None, no move is compiled.
    """
    x, z, theta = point
    if refines is None:
        return gap_at(theta, gradient := problem.gradient(x, theta)), gradient

    def evaluate(old: _Dual) -> _Dual:
        gradient = problem.gradient(x, old.theta)
        gaps = gap_at(old.theta, gradient)
        best = tree.where(gaps.tested > old.best[0].tested, old.best, (gaps, gradient))
        left = jnp.where(best[0].tested > enough, old.left - 1, 0)
        same = old.theta, old.held
        theta, held = lanes.when(left > 0, lambda: _moved(problem, x, z, *same, gradient), same)
        return _Dual(theta, held, best, left)

    far = tree.cast(jnp.inf, x)
    left = jnp.where(refines, jnp.int32(1 + _MOVES), 1)
    first = _Dual(theta, problem.penalty.is_smooth(x), (Gaps(far, far, far), x), left)
    return kernels.while_loop(lambda dual: dual.left > 0, evaluate, first).best


def _moved(
    problem: Regression, x: Array, z: Array, theta: Array, held: Array, gradient: Array
) -> tuple[Array, Array]:
    """θ after the move that is shortest in the loss's metric, and the entries that it held."""
    design, penalty = problem.design, problem.penalty
    along, own = penalty.nearest_subgradient(x, -gradient)
    miss, sizes = -gradient - along - own, design.size[:, None]
    held |= (miss != 0) & (penalty.violation(x, gradient, sizes) > 0)
    units = jnp.where(held, tree.reciprocal(sizes), 0)
    curvature = problem.loss.curvature(z, tree.cast(rounding.eps(z), z))
    roots = tree.reciprocal(jnp.sqrt(curvature.diagonal))  # H·roots is a square root of H
    fit = least_squares(
        lambda move: units * design.adjoint(curvature.times(roots * move)),
        lambda r: roots * curvature.times(design.times(units * r)),
        units * miss,
        rounding.eps(z) * jnp.sqrt(kernels.dot(theta, theta)) / 4,
        Budget(_MOST_STEPS, 0.0),
    )
    return problem.loss.admissible(theta + curvature.times(roots * fit.x)), held
