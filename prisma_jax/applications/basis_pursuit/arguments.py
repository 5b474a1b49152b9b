"""Reading what the user passed: one dtype, vectors throughout, and every check made."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR

from prisma_jax.applications.basis_pursuit.forms import Dense, Form, Function, Sparse
from prisma_jax.applications.basis_pursuit.problem import BasisPursuitProblem, Shapes
from prisma_jax.core import inputs
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.linalg import maps


def read(
    A: Any, b: Any, weights: Any, sigma: Any, nonnegative: Any, shape: Any
) -> tuple[BasisPursuitProblem, Shapes, Any]:
    """The problem, with a last axis on b, weights and sigma if there are several; and validity."""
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

    shapes = Shapes(domain + sides, b.shape, bool(sides))
    b, weights = b.astype(dtype).reshape(-1, *sides), weights.reshape(-1, *sides)
    return (
        BasisPursuitProblem(A, b, weights, sigma, None, bool(nonnegative), weighted),
        shapes,
        valid,
    )


Read = tuple[Form, Any, tuple[tuple[int, ...], tuple[int, ...]], Any]


def _matrix(A: Any, dtype: Any) -> Read:
    if hasattr(A, "tocoo"):  # SciPy's sparse formats
        A = BCOO.from_scipy_sparse(A)
    A = A.to_bcoo() if isinstance(A, BCSR) else A
    if not isinstance(A, BCOO):
        A = inputs.as_matrix(A, "A", complex_ok=True)
        dtype, shapes = _common(A.dtype, dtype), (A.shape[1:], A.shape[:1])
        matrix = A if A.dtype == dtype else A.astype(dtype)
        # On the device once, or each stage would copy it there.
        return Dense(jax.device_put(matrix)), dtype, shapes, inputs.require_finite(A, "A")
    if A.ndim != 2 or A.n_sparse != 2 or 0 in A.shape:
        raise ValueError(f"a sparse A must be a matrix, not empty and sparse in both axes: {A}")
    data = inputs.as_inexact(A.data, "A", complex_ok=True)
    dtype, shapes = _common(data.dtype, dtype), (A.shape[1:], A.shape[:1])
    matrix = BCOO((data.astype(dtype), A.indices), shape=A.shape)
    return Sparse(matrix), dtype, shapes, inputs.require_finite(data, "A")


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
    dtype = _common(image.dtype, dtype)
    fun, valid = maps.staged_linear(A, jax.ShapeDtypeStruct(shape, dtype), "A")
    ones: Any = np.ones(image.size, dtype)
    return Function(fun, ones, shape), dtype, (shape, image.shape), valid


def _common(first: Any, second: Any) -> np.dtype:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(first, second)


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
