"""Least-squares fits that make a rough primal or dual point exact on a set of columns.

An iteration finds the support long before it converges. These fits then end the solve.
"""

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, Estimate
from prisma_jax.applications.basis_pursuit.whitening import Whitened, feasibility_tol
from prisma_jax.core import lanes, rounding, tree
from prisma_jax.core.tree import times
from prisma_jax.linalg.krylov import Budget, least_squares
from prisma_jax.linalg.operators import DenseMap
from prisma_jax.prox.arguments import direction

# A fit on few columns is well conditioned, so a residual that is nearly orthogonal to them means
# that a column is missing.
QUICK = Budget(steps=200, cosine=1e-2)

# A column joins the support if its cosine with the residual is above this; at most two can be.
_STANDS_OUT = 0.7

# The most fits of either point in ``polish``, each of which costs about as much as ten steps.
_ROUNDS = 4


def primal(
    problem: BasisPursuitProblem, x: Array, columns: Array, budget: Budget
) -> tuple[Array, Array]:
    """Zero x off ``columns``, and move it on them until it meets the constraint.

    Also returns what is left of the residual, as a dual direction.
    """
    x, metric = jnp.where(columns, x, 0), problem.metric
    move, left, *_ = least_squares(
        lambda z: times(metric, problem.A(z)),
        lambda r: jnp.where(columns, problem.A.adjoint(times(metric, r)), 0),
        times(metric, problem.b - problem.A(x)),
        jnp.maximum(problem.radius, problem.eps * tree.norm(times(metric, problem.b))),
        budget,
    )
    return jnp.maximum(x + move, 0) if problem.nonnegative else x + move, times(metric, left)


def dual(problem: BasisPursuitProblem, y: Array, x: Array, columns: Array, budget: Budget) -> Array:
    """The nearest y at which Aᴴy is the objective's gradient at x, on ``columns``."""

    def forward(y: Array) -> Array:
        return jnp.where(columns, problem.A.adjoint(y), 0)

    missing = jnp.where(columns, times(problem.weights, direction(x)), 0) - forward(y)
    return y + least_squares(forward, problem.A, missing, problem.eps * tree.norm(y), budget).x


def _sparsest(
    problem: BasisPursuitProblem, white: Whitened | None, x: Array, support: Array, budget: Budget
) -> tuple[Array, Array, Array]:
    """``primal``, then again without the negligible entries; and whether x is then feasible."""

    def fit(on: BasisPursuitProblem, x: Array, support: Array) -> tuple[tuple, tuple]:
        x, ray = primal(on, x, support, budget)
        kept = abs(x) > rounding.slack(x) * jnp.max(abs(x))
        return (x, kept), (x, ray, problem.violation(x))

    if white is None:  # a loop, so that the fit is compiled once
        _, both = lax.scan(lambda start, _: fit(problem, *start), (x, support), length=2)
    else:  # whitening magnifies the rounding in b, so finish on the original
        pruned, first = fit(white.problem, x, support)
        both = tuple(zip(first, fit(problem, *pruned)[1], strict=True))
    xs, rays, violations = both
    sparser = violations[1] <= violations[0] + rounding.accumulation(x) * tree.norm(xs[0])
    x, violation = tree.where(sparser, (xs[1], violations[1]), (xs[0], violations[0]))
    return x, rays[0], violation <= feasibility_tol(problem, white, x)


def on_support(
    problem: BasisPursuitProblem, white: Whitened | None, rough: Estimate, budget: Budget
) -> tuple[Estimate, Array, Array]:
    """Both points, fitted on their support; what is left of the residual; and whether x fits.

    If it does not, ``rough`` comes back. y is the whitened problem's, if there is one.
    """
    x, ray, fitted = _sparsest(problem, white, rough.x, rough.support, budget)
    easy = problem if white is None else white.problem
    y = lanes.when(fitted, lambda: dual(easy, rough.y, x, x != 0, budget), rough.y)
    found = tree.where(fitted, Estimate(x, y, x != 0, rough.beta), rough)
    return found, jnp.where(fitted, 0, ray), fitted


def polish(problem: BasisPursuitProblem, rough: Estimate, width: int, due: Array) -> Estimate:
    """Fit both points on a copy of at most ``width`` columns of a dense A, which is cheap.

    x stays as it is unless the fit is ``due`` and makes it feasible.
    """
    if problem.sigma is None:
        x, fitted = _grow_support(problem, rough.x, width, due)
        y = _fit_dual(problem, x, rough.y, width, fitted & due)
    else:  # any support fits noisy data, so there is no missing column to search for
        part, index = _columns(problem, rough.support, width)
        few = rough._replace(x=rough.x[index], support=rough.support[index])
        few, _, fitted = on_support(part, None, few, QUICK)
        x, y = jnp.zeros_like(rough.x).at[index].set(few.x), few.y
    x = jnp.where(fitted & due, x, rough.x)
    return Estimate(x, y, x != 0, rough.beta)


def _columns(
    problem: BasisPursuitProblem, chosen: Array, width: int
) -> tuple[BasisPursuitProblem, Array]:
    """The problem on ``width`` columns, the ``chosen`` ones first; and their indices."""
    assert isinstance(problem.A, DenseMap)
    _, index = lax.top_k(chosen.astype(jnp.float32), width)
    part = problem._replace(A=DenseMap(problem.A.matrix[:, index]), weights=problem.weights[index])
    return part, index


def _grow_support(
    problem: BasisPursuitProblem, rough: Array, width: int, due: Array
) -> tuple[Array, Array]:
    """Fit x, and add the columns that stand out in the residual, until it fits or none does.

    The steps need time in proportion to 1/|xᵢ| to find an entry, so the smallest would hold up the
    whole solve. Once it alone is missing, the residual of the fit to the others points at it.
    """

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, support, rounds = carry
        part, index = _columns(problem, support, width)
        x, ray, fitted = _sparsest(part, None, rough[index], support[index], QUICK)
        missing = ~support & (problem.correlation(ray) > _STANDS_OUT * tree.norm(ray))
        rounds = jnp.where(due & ~fitted & jnp.any(missing), rounds - 1, 0)
        return jnp.zeros_like(rough).at[index].set(x), fitted, support | missing, rounds

    first: tuple = rough, jnp.asarray(False), rough != 0, jnp.int32(_ROUNDS)
    x, fitted, _, _ = lax.while_loop(lambda carry: carry[3] > 0, attempt, first)
    return x, fitted


def _fit_dual(problem: BasisPursuitProblem, x: Array, y: Array, width: int, due: Array) -> Array:
    """An active-set search: fit y on the support, then also on each constraint that it violates."""

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, active, violated, rounds = carry
        active |= violated
        part, index = _columns(problem, active, width)
        signs = jnp.where(x[index] != 0, x[index], part.A.adjoint(y))
        y = dual(part, y, signs, active[index], QUICK)
        violated = ~active & (problem.correlation(y) > problem.weights * (1 + rounding.slack(y)))
        return y, active, violated, rounds - 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, active, violated, rounds = carry
        fits = jnp.count_nonzero(active | violated) <= width
        return due & jnp.any(violated) & (rounds > 0) & fits

    first: tuple = y, x != 0, x != 0, jnp.int32(1 + _ROUNDS)
    return lax.while_loop(unfinished, attempt, first)[0]
