"""Long proximal steps, solved by Newton's method, for problems on which short steps crawl.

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

from prisma_jax.applications.basis_pursuit.halpern import Halpern, HalpernState
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem
from prisma_jax.core import lanes, tree
from prisma_jax.core.jax_internals import turns
from prisma_jax.core.pytree import static
from prisma_jax.core.tree import times
from prisma_jax.linalg import dense
from prisma_jax.linalg.operators import DenseMap
from prisma_jax.methods.line_search import step_length

# Each long step is this many times longer than the last, up to eps to the minus this power: the
# Newton system's condition number is the square of the length.
_GROWTH, _LONGEST = 5.0, 0.4

# A long step is solved well enough when its error is this share of its own length.
_ACCURACY = 0.5

# Rounding is reached long before this many long steps. One takes at most this many iterations, and
# one more for each row: on correlated columns the support may change by one entry at a time.
_MOST_STEPS = 60


class HalpernThenNewton(Halpern):
    """From step ``switch`` on, ``every`` so many steps are followed by a long one."""

    switch: Array
    every: int = static()

    def long_steps(self, state: HalpernState) -> Array:
        """How many have been taken."""
        return state.steps // self.every - self.switch // self.every

    def step(self, problem: BasisPursuitProblem, state: HalpernState) -> HalpernState:
        state = super().step(problem, state)
        number = self.long_steps(state)
        due = (state.steps % self.every == 0) & (number > 0) & (number <= _MOST_STEPS)

        def if_due(given: tuple) -> HalpernState:
            return lax.cond(given[0], _long_step, lambda _, state, number: state, *given[1:])

        def in_turn() -> HalpernState:  # one lane at a time, since each takes several copies of A
            return turns.call(if_due, (due, problem, state, number), everywhere=True)

        return lax.cond(lanes.any_lane(due), in_turn, lambda: state)

    def stalled(self, state: HalpernState) -> Array:
        return self.long_steps(state) >= _MOST_STEPS


class _Trial(NamedTuple):
    y: Array
    x: Array
    gradient: Array
    solved: Array
    taken: Array


def _long_step(problem: BasisPursuitProblem, state: HalpernState, number: Array) -> HalpernState:
    """Long step ``number``, from 1. The problem is whitened."""
    x0, y0 = state.point.x, state.point.y
    length = jnp.minimum(_GROWTH ** tree.cast(number, x0), problem.eps**-_LONGEST)
    balance = tree.positive_or(tree.ratio(tree.norm(x0), tree.norm(y0)), 1)
    t, s = length * balance, length / balance
    r0 = problem.allowed(problem.b - problem.A(x0))

    def at(y: Array, taken: Array) -> _Trial:
        x = problem.primal_prox(x0 + times(t, problem.A.adjoint(y)), t)
        r = problem.allowed(r0 + times(t, y))
        gradient = problem.A(x) + r - problem.b + times(1 / s, y - y0)
        moved = tree.norm((x - x0, r - r0)) ** 2 / t + tree.norm(y - y0) ** 2 / s
        enough = _ACCURACY * jnp.sqrt(moved / s) + problem.eps * (t * tree.norm(y) + tree.norm(x))
        return _Trial(y, x, gradient, ~(tree.norm(gradient) > enough) & (taken > 0), taken)

    def improve(now: _Trial) -> _Trial:
        u, v = x0 + times(t, problem.A.adjoint(now.y)), r0 + times(t, now.y)
        dy = -_solve(problem, u, v, t, s, now.gradient)
        du = problem.A.adjoint(dy)

        def slope(a: Array) -> tuple[Array, None]:
            x = problem.primal_prox(u + times(a * t, du), t)
            r = problem.allowed(v + times(a * t, dy))
            rest = r - problem.b + times(1 / s, now.y + times(a, dy) - y0)
            return tree.dot(du, x) + tree.dot(dy, rest), None

        a, _ = step_length(slope, None, -tree.dot(dy, now.gradient), 0 * t)
        return at(now.y + times(a, dy), now.taken + 1)

    last = lax.while_loop(
        lambda now: ~now.solved & (now.taken < _MOST_STEPS + y0.size), improve, at(y0, jnp.int32(0))
    )
    # Short of the root, y has come nearer, but x holds its error times t and would grow for ever.
    x = jnp.where(last.solved, last.x, x0)
    return Halpern().init(problem, (x, last.y, state.beta))._replace(steps=state.steps)


def _solve(
    problem: BasisPursuitProblem, u: Array, v: Array, t: Array, s: Array, gradient: Array
) -> Array:
    """Solve with the Jacobian t·(A·shrink′(u)·Aᴴ + allowed′(v)) + I/s, over the reals."""
    assert isinstance(problem.A, DenseMap)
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
    solution = dense.substitute(dense.factorise(curvature, 1 / (s * t)), real(gradient)) / t
    solution = jnp.where(jnp.isfinite(solution), solution, 0)
    return lax.complex(*jnp.split(solution, 2)) if is_complex else solution
