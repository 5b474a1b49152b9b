"""``basis_pursuit``: its arguments and its result."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike

from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, PursuitState
from prisma_jax.applications.basis_pursuit.task import BasisPursuitTask
from prisma_jax.core import inputs
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.linalg import maps
from prisma_jax.linalg.operators import DenseMap, FunctionMap, LinearMap, SparseMap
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
        return super().advice(status)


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
    problem, shapes, valid = read(A, b, weights, sigma, nonnegative, shape)
    if method is not None:
        method = as_method(method)
        if not isinstance(problem.A, DenseMap):
            raise ValueError("an explicit method projects on the constraint, so A must be dense")
    settings = options(
        problem.b.dtype, tol=tol, max_steps=max_steps, history=history, progress=progress
    )
    task = BasisPursuitTask(problem, method, None, shapes, PursuitSolution)
    if problem.b.ndim == 1:
        return drive(task, warm_start, settings, valid, throw)

    def solve(side: Any) -> Solution:
        return drive(task._replace(side=side), warm_start, settings, valid, False)

    return deliver(_joined(jax.vmap(solve)(np.arange(problem.b.shape[1], dtype=np.int32))), throw)


@jax.jit
def _joined(sides: Solution) -> Solution:
    """One result from those of the right-hand sides, which go to the last axis."""
    x, state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (sides.x, sides.state))
    return total(sides)._replace(x=x, state=state)


def read(
    A: Any, b: Any, weights: Any, sigma: Any, nonnegative: Any, shape: Any
) -> tuple[BasisPursuitProblem, tuple, Any]:
    """The problem, the shapes of x and b, and validity. Several sides lie along a last axis."""
    b = inputs.as_inexact(b, "b", complex_ok=True)
    if b.size == 0:
        raise ValueError(f"b is empty: its shape is {b.shape}")
    if callable(A):
        A, dtype, (domain, image), valid = _function(A, b.dtype, shape)
    elif shape is not None:
        raise ValueError("shape is only for a function A; a matrix has its own")
    else:
        A, dtype, (domain, image), valid = _matrix(A, b.dtype)
    if image not in (b.shape, b.shape[:-1]) or not b.shape:
        raise ValueError(f"b has shape {b.shape}, but A·x has shape {image}")
    sides = b.shape[len(image) :]
    valid &= inputs.require_finite(b, "b")

    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
    if nonnegative and jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            "nonnegative=True needs real A and b: stack their real and imaginary parts as rows"
        )
    real, weighted = np.finfo(dtype).dtype, weights is not None
    weights = _spread(weights if weighted else 1.0, "weights", domain, sides, real)
    valid &= inputs.require_nonnegative(weights, "weights")
    if sigma is not None:
        sigma = _spread(sigma, "sigma", (), sides, real)
        valid &= inputs.require_nonnegative(sigma, "sigma")

    shapes = domain + sides, b.shape
    b, weights = b.astype(dtype).reshape(-1, *sides), weights.reshape(-1, *sides)
    problem = BasisPursuitProblem(A, b, weights, sigma, None, bool(nonnegative), weighted)
    return problem, shapes, valid


Read = tuple[LinearMap, Any, tuple[tuple[int, ...], tuple[int, ...]], Any]


def _matrix(A: Any, dtype: Any) -> Read:
    A = maps.as_matrix(A, "A")
    numbers = inputs.as_inexact(maps.entries(A), "A", complex_ok=True)
    dtype, shapes = inputs.common_dtype(numbers.dtype, dtype), (A.shape[1:], A.shape[:1])
    valid, numbers = inputs.require_finite(numbers, "A"), numbers.astype(dtype, copy=False)
    if not isinstance(A, BCOO):  # on the device once, or each stage would copy it there
        return DenseMap(jax.device_put(numbers)), dtype, shapes, valid
    if A.n_sparse != 2 or 0 in A.shape:
        raise ValueError(f"a sparse A must not be empty, and must be sparse in both axes: {A}")
    return SparseMap(BCOO((numbers, A.indices), shape=A.shape)), dtype, shapes, valid


def _function(A: Any, dtype: Any, shape: Any) -> Read:
    try:
        shape = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise TypeError(f"a function A needs shape, the shape of x; got {shape!r}") from None
    if math.prod(shape) == 0 or min(shape, default=1) < 0:
        raise ValueError(f"shape must hold positive lengths, not {shape}")
    like = jax.ShapeDtypeStruct(shape, dtype)
    image = jax.eval_shape(stage(A, like), like)
    if not isinstance(image, jax.ShapeDtypeStruct):
        raise TypeError("a function A must return one array")
    dtype = inputs.common_dtype(image.dtype, dtype)
    fun, valid = maps.staged_linear(A, jax.ShapeDtypeStruct(shape, dtype), "A")
    ones: Any = np.ones(image.size, dtype)
    return FunctionMap(fun, ones, shape), dtype, (shape, image.shape), valid


def _spread(
    value: Any, name: str, shape: tuple[int, ...], sides: tuple[int, ...], dtype: Any
) -> Any:
    """A scalar, or an array of ``shape``, or one for each right-hand side, as the last of these."""
    value = inputs.as_inexact(value, name).astype(dtype)
    if value.shape not in ((), shape, shape + sides):
        allowed = " or ".join(map(str, dict.fromkeys([(), shape, shape + sides])))
        raise ValueError(f"{name} has shape {value.shape}, but must have shape {allowed}")
    value = value.reshape(value.shape + (1,) * (len(shape + sides) - value.ndim))
    return inputs.namespace(value).broadcast_to(value, shape + sides)
