"""Derivatives of a solution from the equation that it satisfies, not from the steps taken.

Solve under ``stop_gradient``, then pass the answer through these functions. Each is the identity
with a JVP rule that can itself be transposed and differentiated, so reverse mode and higher
orders follow. The functions that they take must capture no tracer: put every array in ``params``.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import kernels, lanes, rounding, tree
from prisma_jax.core.jax_internals.borrowing import borrowed
from prisma_jax.core.jax_internals.identity import with_derivative
from prisma_jax.core.jax_internals.linear import Mode, linear
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import Operator, minres
from prisma_jax.solver.options import residual_tol

Equation = Callable[[Tree, Tree], Tree]
Precondition = Callable[[Tree, Tree, Tree], Tree]
LinearSolver = Callable[[Operator, Tree], Tree]
Strategy = Callable[[LinearSolver, Operator, Tree], Tree]

# MINRES ends in n steps in exact arithmetic; rounding stretches that on ill-conditioned systems.
_STEPS_PER_UNKNOWN, _FEWEST_STEPS, MOST_STEPS = 50, 1_000, 20_000

# A true residual within the first factor of its target is done; within the second, good enough.
_AIM, _SLACK = 3.0, 30.0

# A solve that missed is repeated on its residual, as long as each pass leaves under this share.
_REFINEMENT = 0.01

# A derivative is NaN if rounding it would move the balanced system's right side by over this share.
# A residual does not show that, since nearly collinear columns cancel in it.
_MOST_ROUNDING = {4: 3e-3, 8: 1e-5}  # by the bytes of a number, in step with the promise


class _At(NamedTuple):
    """Where a derivative is taken."""

    params: Tree
    point: Tree
    trusted: Array
    reversible: ArrayLike


class _Refinement(NamedTuple):
    x: Tree
    residual: Tree
    square: Array  # of that
    before: Array  # the same, a pass earlier


def stationary_point(
    gradient: Equation,
    params: Tree,
    point: Tree,
    trusted: Array,
    *,
    reversible: ArrayLike = True,
    precondition: Precondition | None = None,
    reduce: Strategy | None = None,
    tol: float | None = None,
) -> Tree:
    """``point``, moving with ``params`` so that ``gradient(params, point)`` stays zero.

    ``gradient`` is that of a Lagrangian, so its Jacobian is symmetric; it may be singular. The
    derivative is NaN unless ``trusted`` holds and the linear solve meets the relative residual
    ``tol``. Reverse mode also needs it to be ``reversible``, since it cannot see that a move of
    ``params`` makes the system inconsistent.
    ``precondition(params, point, r)`` is linear in r and positive definite.
    ``reduce(minres, matvec, b)`` solves the system by handing ``minres`` an easier one.
    """
    if tol is None:
        tol = residual_tol(tree.real_dtype(point))

    like = tree.shapes(point)

    def real_gradient(params: Tree, real: Tree) -> Tree:
        """A Hessian is symmetric over the reals only."""
        return tree.to_real(gradient(params, tree.from_real(real, like)))

    def hessian(params: Tree, point: Tree) -> Operator:
        return jax.linearize(functools.partial(real_gradient, params), tree.to_real(point))[1]

    @tree.precise
    def apply_inverse(backwards: bool, at: _At, b: Tree) -> Tree:
        params, point, trusted = at.params, at.point, at.trusted
        trusted = trusted & at.reversible if backwards else trusted

        def real_precondition(r: Tree) -> Tree:
            if precondition is None:
                return r
            return tree.to_real(precondition(params, point, tree.from_real(r, like)))

        return _solve(trusted, real_precondition, reduce, tol, hessian(params, point), b)

    @tree.precise
    def drift(at: _At, b: Tree, move: Tree, push: Callable) -> Tree:
        return tree.scale(-1, push(lambda at: hessian(at.params, at.point)(move)))

    @tree.precise
    def rule(point: Tree, at: _At, push: Callable) -> Tree:
        """The move that cancels the change in the gradient."""
        change = push(lambda at: real_gradient(at.params, tree.to_real(point)))
        forth, back = (
            Mode(functools.partial(apply_inverse, flag), drift, tree.shapes(change), True)
            for flag in (False, True)
        )
        move = linear(forth, back, at._replace(point=point), jax.tree.map(jnp.negative, change))
        return tree.from_real(move, like)

    return with_derivative(rule, point, _At(params, None, trusted, reversible))


def _solve(
    trusted: Array,
    precondition: Operator,
    reduce: Strategy | None,
    tol: float,
    matvec: Operator,
    b: Tree,
) -> Tree:
    """MINRES, checked: NaN unless the true residual is small."""
    leaves = jax.tree.leaves(b)
    unknowns = sum(leaf.size for leaf in leaves)
    limit = min(max(_STEPS_PER_UNKNOWN * unknowns, _FEWEST_STEPS), MOST_STEPS)
    steps = jnp.where(trusted, limit, 0)
    solver: LinearSolver = functools.partial(
        minres, tol=tol, max_steps=steps, precondition=precondition
    )
    if reduce is not None:
        solver = functools.partial(reduce, solver)
    peak = jnp.max(jnp.stack([jnp.max(abs(leaf), initial=0) for leaf in leaves]))
    b = jax.tree.map(lambda leaf: tree.ratio(leaf, peak), b)  # squares must stay in range
    size = kernels.dot(b, b)

    def refine(old: _Refinement) -> _Refinement:
        x = tree.add(old.x, solver(matvec, old.residual))
        residual = tree.sub(b, matvec(x))
        new = _Refinement(x, residual, kernels.dot(residual, residual), old.square)
        return tree.where(new.square < old.square, new, old._replace(before=old.square))

    def worth_refining(last: _Refinement) -> Array:
        is_gaining = last.square < _REFINEMENT**2 * last.before
        return trusted & is_gaining & (last.square > (_AIM * tol) ** 2 * size)

    last = kernels.while_loop(
        worth_refining, refine, _Refinement(tree.zeros_like(b), b, size, size + jnp.inf)
    )
    is_solved = last.square <= (_SLACK * tol) ** 2 * size
    return tree.scale(jnp.where(is_solved, peak, jnp.nan), last.x)


def to_the_last_digits(
    signs: Tree, minres: LinearSolver, hessian: Operator, b: Tree, is_factor: ArrayLike = True
) -> Tree:
    """A ``Strategy``: those take few steps after a factorisation, and a derivative may need them.

    A redundant row makes the Hessian singular. Two roundings on its diagonal, with ``signs`` of +1
    for x and −1 for y, keep the rounding of b from carrying the move far along that direction.
    """
    eps, width = rounding.eps(b), tree.real_dtype(b).itemsize
    tol = jnp.where(is_factor, eps**0.85 if width == 8 else eps, residual_tol(tree.real_dtype(b)))

    def shifted(move: Tree) -> Tree:
        return tree.add(hessian(move), jax.tree.map(jnp.multiply, signs, move), 2 * eps)

    move = minres(shifted, b, tol=tree.cast(tol, b))  # type: ignore[call-arg]
    is_lost = eps**2 * kernels.dot(move, move) > _MOST_ROUNDING[width] ** 2 * kernels.dot(b, b)
    return tree.scale(jnp.where(is_lost, jnp.nan, 1), move)


def optimal_value(
    lagrangian: Equation, params: Tree, point: Tree, value: Array, trusted: Array
) -> Array:
    """``value``, with the envelope theorem's derivative: that of ``lagrangian`` in ``params``.

    It needs no linear solve. For second derivatives, ``point`` comes from ``stationary_point``.
    """

    @tree.precise
    def rule(value: Array, inputs: tuple[Tree, Tree, Array], push: Callable) -> Array:
        _, point, trusted = inputs
        slope = push(lambda inputs: lagrangian(inputs[0], point)).astype(value.dtype)
        return _nan_unless(trusted, slope, slope)

    return with_derivative(rule, value, (params, point, trusted))


def on_demand(fun: Callable[..., Tree], value: Tree, arguments: tuple[Tree, ...]) -> Tree:
    """``value``, with the derivatives of ``fun(*arguments)``, which is traced only for them."""
    return with_derivative(lambda _, __, push: push(lambda given: fun(*given)), value, arguments)


def with_tangent(value: Tree, carrier: Tree) -> Tree:
    """``value``, with the derivatives of ``carrier``: a polished estimate and its fixed point."""
    return on_demand(lambda same: same, value, (carrier,))


def maskable(trusted: Array, value: Tree, fun: Callable[[Tree], Tree], params: Tree) -> Tree:
    """``value``, which is ``fun(params)``, with its derivative wherever it is ``trusted``.

    Elsewhere the derivative is meaningless but finite: ``undefined_unless`` must follow.
    """

    def rule(value: Tree, inputs: tuple[Array, Tree], push: Callable) -> Tree:
        return push(lambda inputs: fun(borrowed(*inputs)), only_if=lanes.any_lane(inputs[0]))

    return with_derivative(rule, value, (trusted, params))


def undefined_unless(trusted: Array, value: Tree, params: Tree) -> Tree:
    """``value``, whose derivative in every number of ``params`` is NaN unless it is ``trusted``.

    The NaN of a linear solve would not get past the zero that an inactive constraint selects. A
    cotangent of zero gives zero, so a loss can leave out a failed lane.
    """

    def rule(value: Tree, inputs: tuple[Tree, Tree, Array], push: Callable) -> Tree:
        def total(inputs: tuple[Tree, Tree, Array]) -> Array:
            floats = [a for a in jax.tree.leaves(inputs[1]) if jnp.issubdtype(a.dtype, jnp.inexact)]
            return sum((tree.cast(jnp.sum(a).real, value) for a in floats), tree.cast(0, value))

        return _nan_unless(inputs[2], push(lambda inputs: inputs[0]), push(total))

    return with_derivative(rule, value, (value, params, trusted))


def _nan_unless(trusted: Array, moves: Tree, source: Array) -> Tree:
    """The tangents ``moves``, or NaN that reverse mode sends to the scalar tangent ``source``.

    It sends none for a cotangent of zero. That select is not linear, so JAX cannot transpose it.
    """
    like, dtype = tree.shapes(moves), source.dtype

    def forth(trusted: Array, source: Array) -> Tree:
        fill = jnp.where(trusted, 0, jnp.nan)
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, fill, leaf.dtype), like)

    def back(trusted: Array, cotangents: Tree) -> Array:
        unused = jnp.stack([jnp.all(leaf == 0) for leaf in jax.tree.leaves(cotangents)]).all()
        return jnp.where(trusted | unused, 0, jnp.nan).astype(dtype)

    def no_drift(trusted: Array, x: Tree, y: Tree, push: Callable) -> Tree:
        return tree.zeros_like(y)

    directions = Mode(forth, no_drift, like), Mode(back, no_drift, tree.shapes(source))
    return tree.add(moves, linear(*directions, trusted, source))
