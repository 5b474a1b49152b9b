"""``basis_pursuit``: its arguments and its result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit import arguments
from prisma_jax.applications.basis_pursuit.forms import Dense
from prisma_jax.applications.basis_pursuit.problem import PursuitState
from prisma_jax.applications.basis_pursuit.task import BasisPursuitTask
from prisma_jax.core import inputs
from prisma_jax.methods.method import Method, as_method
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.parts import total
from prisma_jax.solver.solution import Solution, deliver
from prisma_jax.solver.status import Status


class PursuitSolution(Solution):
    """The result of ``basis_pursuit``. ``violation`` is by how much ‖Ax − b‖ exceeds sigma."""

    def advice(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return (
                "No x satisfies the constraints: the equations Ax = b are inconsistent, or have no "
                "non-negative solution, or sigma is too small. If b is noisy, give or raise sigma."
            )
        return status.message


@inputs.with_transfers
def basis_pursuit(
    A: Any,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    nonnegative: bool = False,
    shape: int | tuple[int, ...] | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | PursuitState | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimise Σ weightsᵢ·|xᵢ| subject to Ax = b, or to ‖Ax − b‖ ≤ sigma.

    Args:
        A: A real or complex matrix, dense or sparse, or a linear function of x. Its rows may be
            dependent.
        b: The right-hand side. An extra last axis holds several, each solved by itself; x then has
            that axis too, and the value and the gap are sums.
        weights: Non-negative: a scalar, or one for each entry of x. Zero leaves an entry free.
        sigma: A bound on the noise in b: a scalar, or one for each right-hand side.
        nonnegative: Also require x ≥ 0.
        shape: The shape of x, if A is a function.
        method: ``Prisma()`` or ``Recentred()`` to run that on the paper's split, with a dense A.
        tol: The relative duality gap to reach: by default 1e-6 in float64 and 1e-4 in float32.
        warm_start: An earlier result with the same shapes, or its ``state``.
        max_steps, history, progress, throw: As in ``solve``.

    Returns:
        A ``Solution``. Its ``violation`` is by how much ‖Ax − b‖ exceeds sigma.

    Example:
        >>> import prisma_jax as pj
        >>> sol = pj.basis_pursuit([[1, 0, 1], [0, 1, 1]], [2, 2])
        >>> print(sol.x.round(3))
        [0. 0. 2.]
    """
    problem, shapes, valid = arguments.read(A, b, weights, sigma, nonnegative, shape)
    if method is not None:
        method = as_method(method)
        if not isinstance(problem.A, Dense):
            raise ValueError("an explicit method projects on the constraint, so A must be dense")
    settings = options(
        problem.b.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress
    )
    task = BasisPursuitTask(problem, method, None, shapes, PursuitSolution)
    if not shapes.several:
        return drive(task, warm_start, settings, valid, throw)

    def solve(side: Any) -> Solution:
        return drive(task._replace(side=side), warm_start, settings, valid, False)

    return deliver(_joined(jax.vmap(solve)(np.arange(shapes.b[-1], dtype=np.int32))), throw)


@jax.jit
def _joined(sides: Solution) -> Solution:
    """One result from those of the right-hand sides, which go to the last axis."""
    x, state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (sides.x, sides.state))
    return total(sides)._replace(x=x, state=state)
