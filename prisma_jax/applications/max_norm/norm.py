"""The max norm itself."""

import functools
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.max_norm.driver import drive, read_warm_start
from prisma_jax.core import inputs, tree
from prisma_jax.linalg.spectral_routines import singular_values
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.derivative import with_tangent
from prisma_jax.solver.loop import Check
from prisma_jax.solver.options import MAX_STEPS, Options, options
from prisma_jax.solver.solution import Solution, deliver


@overload
def max_norm(W: ArrayLike, *, full_output: Literal[False] = False, **keywords: Any) -> Array: ...
@overload
def max_norm(W: ArrayLike, *, full_output: Literal[True], **keywords: Any) -> Solution: ...
def max_norm(  # type: ignore[misc]
    W: ArrayLike,
    *,
    full_output: bool = False,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | State | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> Array | Solution:
    """The least maxᵢ‖Lᵢ‖·maxⱼ‖Rⱼ‖ over the factorisations W = LRᵀ; also called γ₂.

    The result is differentiable, and above the norm by at most a relative ``tol``. If that could
    not be proved, it is NaN.

    Args:
        W: A real m×n matrix. A step decomposes an (m + n)×(m + n) one.
        full_output: Return a ``Solution``, whose ``value`` is an upper bound at any step, and
            whose ``x`` is [[LLᵀ, W], [Wᵀ, RRᵀ]] up to the tolerance.
        method: ``Recentred()``, the default, or ``Prisma()``.
        tol: The relative duality gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: The most steps to take.
        warm_start: The ``Solution`` for another matrix of this shape, or its ``state``.
        history: Record value, residual and gap after each step.
        progress: Show a progress bar.
        throw: Raise unless the solve converges, under ``jit`` too.

    Example:
        >>> import prisma_jax as pj
        >>> print(f"{pj.max_norm([[1, 1], [1, -1]]):.3f}")
        1.414
    """
    W = inputs.as_matrix(W, "W")
    valid = inputs.require_finite(W, "W")
    method = Recentred() if method is None else as_method(method)
    settings = options(W.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    earlier = read_warm_start(warm_start, (sum(W.shape),) * 2)
    solution = deliver(_solve(W, method, earlier, settings, valid), throw)
    if full_output:
        return solution
    return solution.value * jnp.where(solution.converged, 1, float("nan")).astype(W.dtype)


class _Objective(terms.Term):
    """The largest diagonal entry, on the matrices whose off-diagonal blocks are W and Wᵀ."""

    W: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.all(x == _with_corners(x, self.W)), self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return _with_corners(prox.max_diag(x, step), self.W)

    def value_at_prox(self, p: Array) -> Array:
        return jnp.max(jnp.diagonal(p))


def _with_corners(x: Array, W: Array) -> Array:
    m = len(W)
    return jnp.block([[x[:m, :m], W], [W.T, x[m:, m:]]])


@jax.jit
@tree.precise
def _solve(
    W: Array, method: Method, earlier: State | None, settings: Options, valid: Array
) -> Solution:
    W = jnp.where(valid, W, 0)
    peak = lax.stop_gradient(jnp.max(jnp.abs(W)))
    unit = jnp.where(peak == 0, 1, peak)
    W, size = W / unit, sum(W.shape)
    if isinstance(method, Prisma):
        method = method.in_application(1 / (size * unit), 1 / unit)  # a = ρ_g / ‖x*‖
    problem = Problem(g=_Objective(W), h=terms.PSD())
    check = functools.partial(_check, lax.stop_gradient(W), unit)
    x0 = jnp.zeros((size, size), W.dtype)
    run, saddle = drive(problem, check, x0, method, earlier, settings, valid)
    value = with_tangent(run.check.value, unit * saddle.value)
    return Solution.from_run(run, x=unit * saddle.x, value=value)


def _check(W: Array, unit: Array, state: State) -> Check:
    """Bounds on the norm from both sides, for a ``W`` whose largest entry is ±1 or 0."""
    m, diagonal = len(W), jnp.maximum(jnp.diagonal(state.x), 0)
    # The iterate is positive semidefinite, which bounds the norm of its own corner. The rest of W
    # has a factorisation with the identity on either side.
    rest = W - state.x[:m, m:]
    lengths = [jnp.sqrt(jnp.max(jnp.sum(rest**2, axis=axis))) for axis in (0, 1)]
    upper = jnp.sqrt(jnp.max(diagonal[:m]) * jnp.max(diagonal[m:])) + jnp.minimum(*lengths)

    # ‖W‖max is the largest ‖Diag(p)·W·Diag(q)‖tr over the unit vectors p and q.
    weights = jnp.maximum(jnp.diagonal(state.u[0]), 0)
    p, q = (jnp.sqrt(tree.ratio(part, jnp.sum(part))) for part in (weights[:m], weights[m:]))
    lower = jnp.sum(singular_values(p[:, None] * W * q[None, :]))
    lower = jnp.maximum(lower, jnp.max(jnp.abs(W)))

    rounding = float(jnp.finfo(W.dtype).eps) * (16 + 4 * len(diagonal) ** 0.5) * upper
    gap = jnp.maximum(upper - lower, 0) + rounding
    upper, gap = tree.where(lower == 0, (0, 0), (upper, gap))  # W = 0, whatever the warm start
    residual = tree.ratio(tree.norm(rest), tree.norm(W))
    return Check(None, unit * upper, unit * gap, residual, tree.ratio(gap, lower))
