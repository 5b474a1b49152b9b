"""``max_norm``, and its input checks."""

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.max_norm.task import MaxNormTask
from prisma_jax.core import inputs
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.recentred import Recentred
from prisma_jax.methods.state import State
from prisma_jax.solver.driver import drive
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
