"""Krylov methods: for symmetric operators, and for least squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import kernels, tree
from prisma_jax.core.stall import Progress
from prisma_jax.core.sums import sums
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.probes import scattered
from prisma_jax.linalg.spectral_routines import eigenvalues

Operator = Callable[[Tree], Tree]

# On an inconsistent system the residual levels off. MINRES gives up after this many steps in
# which it has not fallen by this factor.
_PATIENCE, _LEAST_GAIN = 1000, 1.02


class _Minres(NamedTuple):
    steps: Array
    x: Tree
    basis: Tree  # the newest Lanczos vector, not yet normalised
    basis_before: Tree
    preconditioned: Tree
    length: Array
    length_before: Array
    direction: Tree
    direction_before: Tree
    cos: Array
    sin: Array
    above: Array  # the entries that earlier rotations left above the next diagonal one
    far_above: Array
    remaining: Array  # the norm of the residual
    progress: Progress  # of that norm


def minres(
    matvec: Operator,
    b: Tree,
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    precondition: Operator = lambda r: r,
) -> Tree:
    """Solve A·x = b to a relative residual of ``tol`` (Paige and Saunders, 1975).

    A is symmetric. It may be indefinite, and singular if the system is consistent; without a
    preconditioner, which must be positive definite, the answer then has the least norm. The
    caller checks the residual: the last iterate comes back whether or not it is good.
    """
    zeros, first = tree.zeros_like(b), precondition(b)
    size = jnp.sqrt(kernels.dot(b, first))
    zero = jnp.zeros_like(size)

    def step(s: _Minres) -> _Minres:
        q = tree.scale(1 / s.length, s.preconditioned)
        basis = tree.add(matvec(q), s.basis_before, -tree.ratio(s.length, s.length_before))
        diagonal = kernels.dot(q, basis)
        basis = tree.add(basis, s.basis, -diagonal / s.length)
        preconditioned = precondition(basis)
        length = jnp.sqrt(jnp.maximum(kernels.dot(basis, preconditioned), 0))

        near = s.cos * s.above + s.sin * diagonal
        rotated = s.sin * s.above - s.cos * diagonal
        pivot = jnp.hypot(rotated, length)
        cos, sin = tree.ratio(rotated, pivot), tree.ratio(length, pivot)
        direction = tree.add(tree.add(q, s.direction, -near), s.direction_before, -s.far_above)
        direction = tree.scale(tree.ratio(1 + zero, pivot), direction)
        return _Minres(
            steps=s.steps + 1,
            x=tree.add(s.x, direction, cos * s.remaining),
            basis=basis,
            basis_before=s.basis,
            preconditioned=preconditioned,
            length=length,
            length_before=s.length,
            direction=direction,
            direction_before=s.direction,
            cos=cos,
            sin=sin,
            above=-s.cos * length,
            far_above=s.sin * length,
            remaining=sin * s.remaining,
            progress=s.progress.after(s.remaining, factor=_LEAST_GAIN),
        )

    def unfinished(s: _Minres) -> Array:
        return (s.remaining > tol * size) & (s.steps < max_steps) & (s.progress.idle < _PATIENCE)

    start = _Minres(
        jnp.int32(0), zeros, b, zeros, first, size, zero, zeros, zeros,
        zero - 1, zero, zero, zero, size, Progress.start(size),
    )  # fmt: skip
    return kernels.while_loop(unfinished, step, start).x


def largest_eigenvalue(matvec: Operator, like: Tree, *, steps: int) -> Array:
    """Lanczos' estimate for a positive semidefinite operator. It errs low, so it is no bound."""

    def step(carry: tuple[Tree, Tree, Array], _: None) -> tuple[tuple[Tree, Tree, Array], Array]:
        q, before, length = carry
        image = tree.add(matvec(q), before, -length)
        diagonal = tree.dot(q, image)
        image = tree.add(image, q, -diagonal)
        # Scaling first keeps the square of a tiny or huge operator within range.
        length = diagonal * tree.norm(tree.scale(tree.ratio(one, diagonal), image))
        return (tree.scale(tree.ratio(one, length), image), q, length), jnp.stack(
            [diagonal, length]
        )

    start = scattered(like)
    one = jnp.ones((), tree.real_dtype(like))
    carry = tree.scale(1 / tree.norm(start), start), tree.zeros_like(like), 0 * one
    diagonal, below = lax.scan(step, carry, length=steps)[1].T
    return eigenvalues(jnp.diag(diagonal) + jnp.diag(below[:-1], -1) + jnp.diag(below[:-1], 1))[-1]


class _ConjugateGradients(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    search: Array
    square: Array  # of the residual before, in the preconditioner's norm
    goal: Array
    left: Array  # a bound on the rise of ⟨b, x⟩ that is still wanted


def conjugate_gradients(
    matvec: Callable[[Array], Array],
    shift: Array,
    b: Array,
    precondition: Callable[[Array], Array],
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    enough: ArrayLike = 0.0,
    plenty: ArrayLike | None = None,
) -> tuple[Array, Array, Array]:
    """Solve (A + diag(shift))·x = b, for a semidefinite A and a positive ``shift``.

    ⟨b, x⟩ rises with every step, so it bounds its final value from below wherever this stops:
    at the relative residual ``tol``, once the rise that is left cannot exceed ``enough``, or once
    it has itself passed ``plenty``. With x come a bound on the rise that ``max_steps`` cut off, and
    the number of steps.
    """

    def step(s: _ConjugateGradients) -> _ConjugateGradients:
        preconditioned = precondition(s.residual)
        (square,) = sums(s.residual * preconditioned)
        search = preconditioned + tree.ratio(square, s.square) * s.search
        image = matvec(search)
        curved, shifted = sums(search * image, shift * search**2)
        # Rounding can make the curvature of a flat direction negative.
        length = tree.ratio(square, jnp.maximum(curved, 0) + shifted)
        x, residual = s.x + length * search, s.residual - length * (image + shift * search)
        goal = jnp.where(s.steps == 0, tol**2 * square, s.goal)
        bound, risen = sums(residual * (residual / shift), b * x)
        rough = (square > goal) & (bound > enough)
        left = jnp.where(rough if plenty is None else rough & (risen <= plenty), bound, 0)
        return _ConjugateGradients(s.steps + 1, x, residual, search, square, goal, left)

    def unfinished(s: _ConjugateGradients) -> Array:
        return (s.steps < max_steps) & ((s.steps == 0) | (s.left > 0))

    zeros, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
    first = _ConjugateGradients(jnp.int32(0), zeros, b, zeros, zero, zero, zero)
    end = kernels.while_loop(unfinished, step, first)
    return end.x, end.left, end.steps


class Budget(NamedTuple):
    """When a least-squares solve gives up."""

    steps: Array | int
    cosine: Array | float  # between the residual and the columns, at which the fit is done


class LeastSquaresFit(NamedTuple):
    """Where a least-squares solve stands."""

    x: Array
    residual: Array
    search: Array
    slope: Array  # the squared norm of the gradient
    done: Array
    steps: Array


def least_squares(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    b: Array,
    radius: Array,
    budget: Budget,
) -> LeastSquaresFit:
    """Lower ‖b − forward(x)‖ from x = 0, but not below ``radius``.

    This is CGLS, which unlike conjugate gradients on AᴴA does not square the condition number.
    """

    def step(s: LeastSquaresFit) -> LeastSquaresFit:
        gradient = adjoint(s.residual)
        slope, square = tree.dot(gradient, gradient), tree.dot(s.residual, s.residual)
        search = tree.add(gradient, s.search, tree.ratio(slope, s.slope))
        image = forward(search)
        best = tree.ratio(slope, tree.dot(image, image))
        # Along the search the squared residual falls by a·slope·(2 − a/best).
        share = tree.ratio(square - radius**2, best * slope, jnp.inf)
        # The search descends at ``slope`` until the gradient is only rounding; then it diverges.
        astray = abs(tree.dot(gradient, search) - slope) > slope / 2
        stuck = (slope <= budget.cosine**2 * square) | astray
        done, share = (share <= 1) | stuck, jnp.clip(share, 0, 1)
        length = jnp.where(stuck, 0, best * share / (1 + jnp.sqrt(1 - share)))
        x, residual = tree.add(s.x, search, length), tree.add(s.residual, image, -length)
        return LeastSquaresFit(x, residual, search, slope, done, s.steps + 1)

    zeros = tree.zeros_like(jax.eval_shape(adjoint, b))
    first = LeastSquaresFit(
        zeros, b, zeros, jnp.zeros_like(radius), tree.norm(b) <= radius, jnp.int32(0)
    )
    return lax.while_loop(lambda s: ~s.done & (s.steps < budget.steps), step, first)
