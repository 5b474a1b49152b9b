"""How the solution of a ``Problem`` moves with the problem's numbers.

With G and M as in ``Stacked``, a solution and its multipliers y are a saddle point of

    f(x) + [envelope of G at Mx + βy] − Σ βᵢyᵢ²/2,

for any steps β. That function is differentiable even where the terms are indicators, and its
Hessian is symmetric, which lets MINRES solve for the derivative. Its variables here are x and y in
units that balance that Hessian.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import kernels, rounding, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import dense
from prisma_jax.linalg.krylov import Operator
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.scaling import magnitude
from prisma_jax.methods.stacked import Stacked
from prisma_jax.methods.state import State
from prisma_jax.solver import ties
from prisma_jax.solver.derivative import LinearSolver, optimal_value, stationary_point, with_tangent
from prisma_jax.solver.termination.errors import Multipliers

# Up to this many unknowns, a factorisation costs less than the steps of MINRES that it saves.
_MOST_DENSE = 256

# A derivative is NaN if rounding it would move the balanced system's right side by over this share.
# A residual does not show that, since nearly collinear columns cancel in it.
_MOST_BLUR = {4: 3e-3, 8: 1e-5}  # by the bytes of a number, in step with the promise


class Saddle(NamedTuple):
    """A solution whose fields carry derivatives."""

    x: Tree
    u: tuple[Tree, ...]
    v: Tree
    value: Array


class Balanced(NamedTuple):
    """A problem whose saddle point is (x / units, y·roots)."""

    problem: Problem
    like: Tree
    units: Array
    roots: Array  # √β


def differentiate(
    problem: Problem, state: State, value: Array, trusted: Array, found: Multipliers | None = None
) -> Saddle:
    """Attach the derivatives of the exact solution to ``state`` and its objective ``value``.

    ``problem`` carries the tangents, and is split as the method's ``arrange`` splits it. A problem
    that is well scaled needs no multipliers ``found`` by a verdict: the state's own will do.
    """
    state, value, found = lax.stop_gradient((state, value, found))
    stacked = Stacked(problem, state.x)
    if found is None:
        y, steps, units = _from_state(stacked, state)
    else:
        y, steps, units = _settled(Stacked(lax.stop_gradient(problem), state.x), state.x, found)
    balanced = Balanced(problem, stacked.like, units, jnp.sqrt(steps))
    reduce = None
    if stacked.unknowns <= _MOST_DENSE and found is not None:
        reduce = _preconditioned
    elif problem.h is not None and not problem.g:
        balanced, reduce = balanced._replace(units=balanced.roots), _on_active_set
    point = tree.to_vector(state.x) / balanced.units, y * balanced.roots
    x = tree.to_vector(state.x)
    freed = point[0], ties.settled(problem, stacked.like, x, y, steps, units)[0]
    point = with_tangent(point, stationary_point(gradient, balanced, freed, trusted, reduce=reduce))
    value = optimal_value(lagrangian, balanced, point, value, trusted)
    duals = stacked.split(point[1] / balanced.roots)
    return Saddle(
        x=stacked.variable(point[0] * balanced.units),
        u=duals[: len(state.u)],
        v=state.v if problem.h is None else duals[-1],
        value=value,
    )


def _settled(stacked: Stacked, x: Tree, found: Multipliers) -> Multipliers:
    """The verdict's multipliers, made to agree with x about which kinks are active.

    Its steps are long, so a little noise in y can hold at a kink an entry that is far from it. Here
    each step is as short as the force needs to move Mx, if rounding leaves that visible.
    """
    (y, steps, units), point = found, tree.to_vector(x)
    yielding, reach = jax.vmap(lambda sizes: magnitude(stacked.image, sizes))(
        jnp.stack([units, point])
    )
    least = tree.ratio(rounding.visible(y) * reach, abs(y))
    short = stacked.tied(jnp.minimum(tree.positive_or(yielding**2 + least, jnp.inf), steps))
    w = stacked.image(point) + short * y
    of_g = jnp.arange(stacked.rows) < stacked.smoothed
    steps = jnp.where(of_g, rounding.visible(y) ** 0.5 * steps, steps)
    return Multipliers((w - stacked.prox(w, short)) / short, steps, units)


def _from_state(stacked: Stacked, state: State) -> Multipliers:
    has_h = stacked.problem.h is not None
    duals, norms = state.u + (state.v,) * has_h, state.norms + (jnp.ones_like(state.beta),) * has_h
    # A method may end with a tiny β, at which a prox cannot tell its active set from the error.
    force = tree.norm(tuple(map(tree.scale, map(jnp.sqrt, norms), duals)))
    stiffness = jnp.minimum(1 / state.beta, tree.ratio(force, tree.norm(state.x), jnp.inf))
    L = state.smoothness + (stiffness if stacked.problem.g else 0)
    step = tree.ratio(jnp.ones_like(L), L, state.beta)
    steps = [
        jnp.full(tree.to_vector(u).size, step * norm) for u, norm in zip(duals, norms, strict=True)
    ]
    units = jnp.full(stacked.unknowns, jnp.sqrt(step))
    return Multipliers(stacked.join(duals), jnp.concatenate(steps), units)


def _envelope(balanced: Balanced, point: Tree) -> tuple[Stacked, Array, Array, Array]:
    """The problem, x, the prox at the envelope's argument, and the envelope's gradient times √β."""
    problem, like, units, roots = balanced
    stacked, x = Stacked(problem, like), units * point[0]
    w = stacked.image(x) + roots * point[1]
    z = stacked.prox(w, roots**2)
    return stacked, x, z, (w - z) / roots


def lagrangian(balanced: Balanced, point: Tree) -> Array:
    """Without −Σ βᵢyᵢ²/2, which holds none of the problem's numbers."""
    stacked, x, z, away = _envelope(balanced, point)
    pairs = zip(stacked.terms, stacked.split(z), strict=True)
    smooth = stacked.problem.smooth_value(stacked.variable(x))
    return smooth + sum(term.value_at_prox(block) for term, block in pairs) + away @ away / 2


def gradient(balanced: Balanced, point: Tree) -> Tree:
    """The Lagrangian's gradient, written out so that no prox is differentiated for it."""
    stacked, x, _, away = _envelope(balanced, point)
    along_x = stacked.smooth(x)[1] + stacked.pull(away / balanced.roots)
    return balanced.units * along_x, away - point[1]


def _preconditioned(minres: LinearSolver, hessian: Operator, b: Tree) -> Tree:
    """Precondition with the Hessian's block in x, after which ∇²f's conditioning is gone."""
    first, second = b
    matrix = dense.matrix_of(lambda x: hessian((x, jnp.zeros_like(second)))[0], first)
    # In float64 a shift keeps the rounding along a singular direction below the tolerance.
    shift = rounding.eps(first) ** 0.5 if first.dtype.itemsize == 8 else 0.0
    solve = dense.cholesky_solver(matrix, shift * jnp.diagonal(matrix))
    solver = functools.partial(minres, precondition=lambda r: (solve(r[0]), r[1]))  # type: ignore[call-arg]
    return to_the_last_digits((1, -1), solver, hessian, b)


def to_the_last_digits(signs: Tree, minres: LinearSolver, hessian: Operator, b: Tree) -> Tree:
    """They take few steps after a factorisation, and a derivative may hang on them.

    A redundant row makes the Hessian singular. Two roundings on its diagonal, with ``signs`` of +1
    for x and −1 for y, keep the rounding of b from carrying the move far along that direction.
    """
    eps, width = rounding.eps(b), tree.real_dtype(b).itemsize
    tol = eps**0.85 if width == 8 else eps

    def shifted(move: Tree) -> Tree:
        return tree.add(hessian(move), jax.tree.map(jnp.multiply, signs, move), 2 * eps)

    move = minres(shifted, b, tol=tol)  # type: ignore[call-arg]
    blurred = eps**2 * kernels.dot(move, move) > _MOST_BLUR[width] ** 2 * kernels.dot(b, b)
    return tree.scale(jnp.where(blurred, jnp.nan, 1), move)


def _on_active_set(minres: LinearSolver, hessian: Operator, b: Tree) -> Tree:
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
