"""The saddle point of ``sensitivity.py``, and the ways to solve with its Hessian.

Each way takes the problem, the point, whether that is ``trusted`` and whether it is ``reversible``,
and returns what ``stationary_point`` does.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense, preconditioning
from prisma_jax.linalg.krylov import Operator
from prisma_jax.linalg.probes import scattered
from prisma_jax.methods.newton.model import Factorisation
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Stacked
from prisma_jax.solver.derivatives.implicit import (
    LinearSolver,
    Strategy,
    stationary_point,
    to_the_last_digits,
)
from prisma_jax.solver.options import residual_tol

Pair = tuple[Array, Array]


class Balanced(NamedTuple):
    """A problem whose saddle point is (x / units, y·roots)."""

    problem: Problem
    like: Tree
    units: Array
    roots: Array  # √β


def _envelope(balanced: Balanced, point: Pair) -> tuple[Stacked, Array, Array, Array]:
    """The problem, x, the prox at the envelope's argument, and the envelope's gradient times √β."""
    problem, like, units, roots = balanced
    stacked, x = Stacked(problem, like), units * point[0]
    w = stacked.image(x) + roots * point[1]
    z = stacked.prox(w, roots**2)
    return stacked, x, z, (w - z) / roots


def lagrangian(balanced: Balanced, point: Pair) -> Array:
    """Without −Σ βᵢyᵢ²/2, which holds none of the problem's numbers."""
    stacked, x, z, away = _envelope(balanced, point)
    pairs = zip(stacked.terms, stacked.split(z), strict=True)
    smooth = stacked.problem.smooth_value(stacked.variable(x))
    return smooth + sum(term.value_at_prox(block) for term, block in pairs) + away @ away / 2


def _gradient(balanced: Balanced, point: Pair) -> Pair:
    """The Lagrangian's gradient, written out so that no prox is differentiated for it."""
    stacked, x, _, away = _envelope(balanced, point)
    along_x = stacked.smooth(x)[1] + stacked.adjoint(away / balanced.roots)
    return balanced.units * along_x, away - point[1]


def by_products(
    is_scaled: bool, balanced: Balanced, point: Pair, trusted: Array, reversible: Array
) -> Pair:
    """MINRES alone if the problem ``is_scaled`` well; else a factorisation stands behind it."""
    reduce: Strategy = _on_active_set if has_only_h(balanced.problem) else operator.call
    may_factorise = len(point[0]) <= preconditioning.MOST_DENSE or bool(balanced.problem.g)
    if may_factorise and not is_scaled:
        reduce = functools.partial(_factorising_if_slow, reduce)
    return stationary_point(
        _gradient, balanced, point, trusted, reversible=reversible, reduce=reduce
    )


def has_only_h(problem: Problem) -> bool:
    """Then the units of x must be the roots of β."""
    return problem.h is not None and not problem.g


def by_factors(
    factors: Factorisation,
    released: Array,
    balanced: Balanced,
    point: Pair,
    trusted: Array,
    reversible: Array,
) -> Pair:
    """With the factors of Newton's last step, and one vector, which compiles to fewer kernels."""
    count = len(point[0])

    def gradient(params: tuple[Balanced, Factorisation, Array], point: Array) -> Array:
        return jnp.concatenate(_gradient(params[0], (point[:count], point[count:])))

    def precondition(params: tuple[Balanced, Factorisation, Array], _: Array, r: Array) -> Array:
        """It leaves eigenvalues near ±1 (Greif and Schötzau, 2006)."""
        balanced, (W, factor), released = params
        units, roots = balanced.units, balanced.roots
        first, second = r[:count], r[count:]
        held = jnp.where(released, 0, roots * dense.block_product(W, roots * second))
        return jnp.concatenate([dense.solve(factor, first / units) / units, second + held])

    signs = np.repeat([1, -1], list(map(len, point))).astype(point[0].dtype)
    moving = stationary_point(
        gradient,
        (balanced, factors, released),
        jnp.concatenate(point),
        trusted,
        reversible=reversible,
        precondition=precondition,
        reduce=functools.partial(to_the_last_digits, signs),
    )
    return moving[:count], moving[count:]


def _factorising(minres: LinearSolver, hessian: Operator, b: Pair) -> Pair:
    """The preconditioner of ``by_factors``, from products. Without a factor there is none."""
    (first, second), eps = b, rounding.eps(b)
    none, noise = tree.zeros_like(b), scattered(second)
    is_held = abs(hessian((none[0], noise))[1]) <= rounding.cancellation(b) * abs(noise)
    weights = tree.cast(jnp.where(is_held, eps**-0.5, 0), first)

    def augmented(x: Array) -> Array:
        along_x, along_y = hessian((x, none[1]))
        return along_x + hessian((none[0], weights * along_y))[0]

    shift = jnp.full_like(first, eps**0.75)
    solve, is_factor = preconditioning.best(augmented, shift, lambda: jnp.ones_like(first))
    rows = 1 + jnp.where(is_factor, weights, 0)
    solver = functools.partial(minres, precondition=lambda r: (solve(r[0]), rows * r[1]))  # type: ignore[call-arg]
    return to_the_last_digits((1, -1), solver, hessian, b, is_factor)


def _factorising_if_slow(first: Strategy, minres: LinearSolver, hessian: Operator, b: Pair) -> Pair:
    """A system that ``first`` is slow to solve is ill-conditioned, so its residual says little."""
    if len(b[0]) <= preconditioning.FEW:
        return _factorising(minres, hessian, b)
    budget = preconditioning.break_even(len(b[0]))
    move = first(functools.partial(minres, max_steps=budget), hessian, b)  # type: ignore[call-arg]
    left = tree.sub(b, hessian(move))
    slow = ~(kernels.dot(left, left) <= (3 * residual_tol(b[0].dtype)) ** 2 * kernels.dot(b, b))
    return lanes.when(slow, lambda: _factorising(minres, hessian, b), move)


def _on_active_set(minres: LinearSolver, hessian: Operator, b: Pair) -> Pair:
    """Solve the system of f + h through a semidefinite one, in a fraction of the steps.

    Let P be the Jacobian of the prox, H that of ∇f, and a move the prox's argument. Then x moves
    by P·a + b₂, where (H·P + I − P)·a = b₁ − H·b₂. Times P, that matrix is symmetric; and on the
    directions that P then loses, it is the identity.
    """
    first, second = b

    def P(a: Array) -> Array:
        return -hessian((jnp.zeros_like(a), a))[1]

    def H(x: Array) -> Array:
        return hessian((x, -x))[0]

    def system(a: Array) -> Array:
        kept = P(a)
        return H(kept) + a - kept

    target = first - H(second)
    a = minres(lambda a: P(system(a)), P(target))
    a += target - system(a)
    x = P(a) + second
    return x, a - x
