"""The saddle point of ``sensitivity.py``, and the ways to solve with its Hessian.

Each way takes the problem, the point, whether that is ``trusted`` and whether it is ``reversible``,
and returns what ``stationary_point`` does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.krylov import Operator
from prisma_jax.methods.dense_newton.step import Factors
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.stacked import Stacked
from prisma_jax.solver.derivative import LinearSolver, Reduction, stationary_point

Pair = tuple[Array, Array]

# Up to this many unknowns, a factorisation costs less than the steps of MINRES that it saves.
MOST_DENSE = 256

# A derivative is NaN if rounding it would move the balanced system's right side by over this share.
# A residual does not show that, since nearly collinear columns cancel in it.
_MOST_ROUNDING = {4: 3e-3, 8: 1e-5}  # by the bytes of a number, in step with the promise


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
    along_x = stacked.smooth(x)[1] + stacked.pull(away / balanced.roots)
    return balanced.units * along_x, away - point[1]


def by_products(
    balanced: Balanced,
    point: Pair,
    trusted: Array,
    reversible: Array,
    reduce: Reduction | None = None,
) -> Pair:
    """MINRES, on the system as it is or as ``reduce`` makes it."""
    return stationary_point(
        _gradient, balanced, point, trusted, reversible=reversible, reduce=reduce
    )


def by_factors(
    factors: Factors,
    released: Array,
    balanced: Balanced,
    point: Pair,
    trusted: Array,
    reversible: Array,
) -> Pair:
    """With the factors of Newton's last step, and one vector, which compiles to fewer kernels."""
    count = len(point[0])

    def gradient(params: tuple[Balanced, Factors, Array], point: Array) -> Array:
        return jnp.concatenate(_gradient(params[0], (point[:count], point[count:])))

    def precondition(params: tuple[Balanced, Factors, Array], _: Array, r: Array) -> Array:
        """It leaves eigenvalues near ±1 (Greif and Schötzau, 2006)."""
        (_, _, units, roots), (W, factor), released = params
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
        reduce=functools.partial(_to_the_last_digits, signs),
    )
    return moving[:count], moving[count:]


def _factorising(minres: LinearSolver, hessian: Operator, b: Pair) -> Pair:
    """Precondition with the Hessian's block in x, after which ∇²f's conditioning is gone."""
    first, second = b
    matrix = dense.matrix_of(lambda x: hessian((x, jnp.zeros_like(second)))[0], first)
    # In float64 a shift keeps the rounding along a singular direction below the tolerance.
    shift = rounding.eps(first) ** 0.5 if first.dtype.itemsize == 8 else 0.0
    solve = dense.cholesky_solver(matrix, shift * jnp.diagonal(matrix))
    solver = functools.partial(minres, precondition=lambda r: (solve(r[0]), r[1]))  # type: ignore[call-arg]
    return _to_the_last_digits((1, -1), solver, hessian, b)


def _to_the_last_digits(signs: Tree, minres: LinearSolver, hessian: Operator, b: Tree) -> Tree:
    """They take few steps after a factorisation, and a derivative may hang on them.

    A redundant row makes the Hessian singular. Two roundings on its diagonal, with ``signs`` of +1
    for x and −1 for y, keep the rounding of b from carrying the move far along that direction.
    """
    eps, width = rounding.eps(b), tree.real_dtype(b).itemsize
    tol = eps**0.85 if width == 8 else eps

    def shifted(move: Tree) -> Tree:
        return tree.add(hessian(move), jax.tree.map(jnp.multiply, signs, move), 2 * eps)

    move = minres(shifted, b, tol=tol)  # type: ignore[call-arg]
    is_lost = eps**2 * kernels.dot(move, move) > _MOST_ROUNDING[width] ** 2 * kernels.dot(b, b)
    return tree.scale(jnp.where(is_lost, jnp.nan, 1), move)


def _on_active_set(minres: LinearSolver, hessian: Operator, b: Pair) -> Pair:
    """Solve the system of f + h through a semidefinite one, in a fraction of the steps.

    Let P be the Jacobian of the prox, H that of ∇f, and a move the prox's argument. Then x moves
    by P·a + b₂, where (H·P + I − P)·a = b₁ − H·b₂. Times P, that matrix is symmetric; and on the
    directions that P then loses, it is the identity. The units of x must be the roots of β.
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


by_factorising = functools.partial(by_products, reduce=_factorising)
on_active_set = functools.partial(by_products, reduce=_on_active_set)
