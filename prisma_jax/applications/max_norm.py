"""The max norm of a matrix, as g + h, with bounds on it from both sides.

‖W‖max is the least t for which some positive semidefinite [[A, W], [Wᵀ, B]] has diagonal ≤ t.
"""

from typing import Any, ClassVar, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax import prox, terms
from prisma_jax.applications.semidefinite import SemidefiniteTask
from prisma_jax.core import inputs, rounding, tree
from prisma_jax.linalg.spectral_routines import singular_values
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.derivatives.implicit import with_tangent
from prisma_jax.solver.driver import drive
from prisma_jax.solver.loop import Check, Run
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.solution import Solution
from prisma_jax.solver.status import Status


@overload
def max_norm(W: ArrayLike, *, full_output: Literal[False] = False, **keywords: Any) -> Array: ...
@overload
def max_norm(W: ArrayLike, *, full_output: Literal[True], **keywords: Any) -> Solution: ...
@inputs.with_transfers  # type: ignore[misc]
def max_norm(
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
        warm_start: The ``Solution`` for another matrix of this shape, or its ``state``.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        The norm, as a scalar; or a ``Solution``, with ``full_output``.

    Example:
        >>> import prisma_jax as pj
        >>> print(f"{pj.max_norm([[1, 1], [1, -1]]):.3f}")
        1.414
    """
    W = inputs.as_matrix(W, "W")
    valid = inputs.require_finite(W, "W")
    method = Recentred() if method is None else as_method(method)
    settings = options(W.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress)
    solution = drive(MaxNormTask(method, valid, W), warm_start, settings, valid, throw)
    if full_output:
        return solution
    return _if_proved(solution.value, solution.status)


@jax.jit
def _if_proved(value: Array, status: Array) -> Array:
    return value + jnp.where(status == int(Status.CONVERGED), 0, jnp.nan).astype(value.dtype)


class _Objective(terms.Term):
    """The largest diagonal entry, on the matrices whose off-diagonal blocks are W and Wᵀ."""

    W: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(jnp.all(x == self._with_corners(x)), self.value_at_prox(x), jnp.inf)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return self._with_corners(prox.max_diag(x, step))

    def value_at_prox(self, p: Array) -> Array:
        return jnp.max(jnp.diagonal(p))

    def _with_corners(self, x: Array) -> Array:
        m = len(self.W)
        return jnp.block([[x[:m, :m], self.W], [self.W.T, x[m:, m:]]])


class MaxNormTask(SemidefiniteTask):
    """Its data is the user's W."""

    name: ClassVar[str] = "max_norm"

    @property
    def scaled(self) -> tuple[Array, Array]:
        """W in units of its largest entry, and that unit."""
        unit = tree.positive_or(lax.stop_gradient(jnp.max(jnp.abs(self.matrix))), 1)
        return self.matrix / unit, unit

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.data.shape),) * 2

    def split(self) -> tuple[Problem, Method]:
        (W, unit), method = self.scaled, self.method
        if isinstance(method, Prisma):
            method = method.in_application(1 / (sum(W.shape) * unit), 1 / unit)  # a = ρ_g / ‖x*‖
        return Problem(g=_Objective(W), h=terms.PSD()), method

    def certify(self, state: State) -> Check:
        W, unit = self.scaled
        m, diagonal = len(W), jnp.maximum(jnp.diagonal(state.x), 0)
        # The iterate is positive semidefinite, which bounds the norm of its own corner. The rest of
        # W has a factorisation with the identity on either side.
        rest = W - state.x[:m, m:]
        lengths = [jnp.sqrt(jnp.max(jnp.sum(rest**2, axis=axis))) for axis in (0, 1)]
        upper = jnp.sqrt(jnp.max(diagonal[:m]) * jnp.max(diagonal[m:])) + jnp.minimum(*lengths)

        # ‖W‖max is the largest ‖Diag(p)·W·Diag(q)‖tr over the unit vectors p and q.
        weights = jnp.maximum(jnp.diagonal(state.u[0]), 0)
        p, q = (jnp.sqrt(tree.ratio(part, jnp.sum(part))) for part in (weights[:m], weights[m:]))
        lower = jnp.sum(singular_values(p[:, None] * W * q[None, :]))
        lower = jnp.maximum(lower, jnp.max(jnp.abs(W)))

        # x is a product of factors, so semidefinite whatever eigh's error: only ``lower`` suffers.
        share = (4 + len(diagonal) ** 0.5) * rounding.accumulation(W)
        share += min(W.shape) ** 0.5 * rounding.eigh_tolerance(W)
        gap = jnp.maximum(upper - lower, 0) + share * upper
        upper, gap = tree.where(lower == 0, (0, 0), (upper, gap))  # W = 0, from any start
        residual = tree.ratio(tree.norm(rest), tree.norm(W))
        return Check(None, unit * upper, unit * gap, residual, tree.ratio(gap, lower))

    def is_near(self, x: Array) -> Array:
        W, _ = self.scaled
        return tree.norm(W - x[: len(W), len(W) :]) < tree.norm(W)

    def result(self, run: Run) -> Solution:
        saddle, (_, unit) = self.saddle(run), self.scaled
        value = with_tangent(run.check.value, unit * saddle.value)
        return Solution.from_run(run, x=unit * saddle.x, value=value, state=run.state[0])
