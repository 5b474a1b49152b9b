"""A long proximal step, solved by Newton's method, for problems on which short steps crawl.

This is Rockafellar's proximal method of multipliers, with the semismooth Newton solve of Li, Sun
and Toh (2018). With the residual r as a second variable the constraint is Ax + r = b, and the new
dual point is the root of

    y ↦ A·shrink(x + t·Aᴴy) + allowed(r + t·y) − b + (y − y₀) / s,

which is the gradient of a strongly convex function. t and s are the primal and dual step sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from prisma_jax.applications.basis_pursuit.forms import Dense
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, times
from prisma_jax.core import tree

# Each leap is this many times longer than the last, up to eps to the minus this power: the
# Newton system's condition number is the square of the length.
_GROWTH, _LONGEST = 5.0, 0.4

# A leap is solved well enough when its error is this share of its own length.
_ACCURACY = 0.5
_MOST_ITERATIONS = 30
_BISECTIONS = 30


class _Iterate(NamedTuple):
    y: Array
    x: Array
    gradient: Array
    solved: Array
    taken: Array


def leap(problem: BasisPursuitProblem, x0: Array, y0: Array, number: Array) -> tuple[Array, Array]:
    """The primal and dual points after leap ``number``, from 1. The problem is whitened."""
    length = jnp.minimum(_GROWTH ** tree.cast(number, x0), problem.eps**-_LONGEST)
    balance = tree.ratio(tree.norm(x0), tree.norm(y0))
    balance = jnp.where(balance > 0, balance, 1)
    t, s = length * balance, length / balance
    r0 = problem.allowed(problem.b - problem.A(x0))

    def at(y: Array, taken: Array) -> _Iterate:
        x = problem.primal_prox(x0 + times(t, problem.A.adjoint(y)), t)
        r = problem.allowed(r0 + times(t, y))
        gradient = problem.A(x) + r - problem.b + times(1 / s, y - y0)
        moved = tree.norm((x - x0, r - r0)) ** 2 / t + tree.norm(y - y0) ** 2 / s
        enough = _ACCURACY * jnp.sqrt(moved / s) + problem.eps * (t * tree.norm(y) + tree.norm(x))
        return _Iterate(y, x, gradient, ~(tree.norm(gradient) > enough) & (taken > 0), taken)

    def improve(now: _Iterate) -> _Iterate:
        u, v = x0 + times(t, problem.A.adjoint(now.y)), r0 + times(t, now.y)
        dy = -_solve(problem, u, v, t, s, now.gradient)
        du = problem.A.adjoint(dy)

        def slope(a: Array) -> Array:
            x, r = (
                problem.primal_prox(u + times(a * t, du), t),
                problem.allowed(v + times(a * t, dy)),
            )
            rest = r - problem.b + times(1 / s, now.y + times(a, dy) - y0)
            return tree.dot(du, x) + tree.dot(dy, rest)

        def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return tree.where(slope(middle) > 0, (ends[0], middle), (middle, ends[1]))

        _, a = lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(t), jnp.ones_like(t)))
        return at(now.y + times(a, dy), now.taken + 1)

    last = lax.while_loop(
        lambda now: ~now.solved & (now.taken < _MOST_ITERATIONS), improve, at(y0, jnp.int32(0))
    )
    # Short of the root, y has come nearer, but x holds its error times t and would grow for ever.
    return jnp.where(last.solved, last.x, x0), last.y


def _solve(
    problem: BasisPursuitProblem, u: Array, v: Array, t: Array, s: Array, gradient: Array
) -> Array:
    """Solve with the Jacobian t·(A·shrink′(u)·Aᴴ + allowed′(v)) + I/s, over the reals."""
    assert isinstance(problem.A, Dense)
    is_complex = jnp.iscomplexobj(u)

    def real(z: Array) -> Array:
        return jnp.concatenate([z.real, z.imag], axis=-1) if is_complex else z

    def with_imaginary(rows: Array) -> Array:
        return jnp.concatenate([rows, 1j * rows]) if is_complex else rows

    images = with_imaginary(problem.A.matrix.conj())  # Aᴴ of each basis vector
    _, shrink = jax.linearize(lambda u: problem.primal_prox(u, t), u)
    curvature = real(images) @ real(jax.vmap(shrink)(images)).T
    if problem.sigma is not None:
        _, allowed = jax.linearize(problem.allowed, v)
        curvature += real(jax.vmap(allowed)(with_imaginary(jnp.eye(v.size, dtype=v.dtype))))
    # The second term outweighs the rounding of the product, so that the factor exists.
    ridge = 1 / (s * t) + problem.eps * len(curvature) ** 0.5
    factor = cho_factor(curvature + ridge * jnp.eye(len(curvature), dtype=t.dtype))
    solution = cho_solve(factor, real(gradient)) / t
    solution = jnp.where(jnp.isfinite(solution), solution, 0)
    return lax.complex(*jnp.split(solution, 2)) if is_complex else solution
