"""Turning what users pass into arrays, and saying what is wrong with it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def with_transfers(fun: Function) -> Function:
    """Let a public function send options to the device, and read checks and statuses back.

    ``jax.transfer_guard`` cannot tell these few numbers from a user's stray array.
    """

    @functools.wraps(fun)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.transfer_guard("allow"):
            return fun(*args, **kwargs)

    return cast(Function, wrapped)


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read now."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def stays(value: Any) -> bool:
    """Whether ``value`` is a JAX array that must not go to the host: traced, placed, or far away.

    Any other is read through NumPy, which on a CPU copies nothing and compiles nothing.
    """
    if not isinstance(value, Array):
        return False
    if isinstance(value, jax.core.Tracer) or value.committed or len(value.devices()) > 1:
        return True
    return value.ndim > 0 and next(iter(value.devices())).platform != "cpu"


def unboxed(tree: Any) -> Any:
    """``tree``, with the contents in place of each box that acts as an array, as ``nnx.Param``."""

    def is_box(node: Any) -> bool:
        return hasattr(type(node), "__jax_array__") and not jax.tree_util.all_leaves([node])

    def contents(node: Any) -> Any:
        if not is_box(node):
            return node
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
        return unboxed(children[0]) if len(children) == 1 else node.__jax_array__()

    has_box = any(map(is_box, jax.tree.leaves(tree, is_leaf=is_box)))
    return jax.tree.map(contents, tree, is_leaf=is_box) if has_box else tree


def as_inexact(value: Any, name: str, *, complex_ok: bool = False, masked_ok: bool = False) -> Any:
    """``value`` as a floating array of at least 32 bits that is not weakly typed.

    What does not ``stay`` comes back as a NumPy array, so that it can be checked even inside a
    user's ``jit``. Integers become JAX's default float. ``masked_ok`` makes masked entries NaN.
    """
    value = unboxed(value)
    if isinstance(value, list | tuple) and any(map(stays, jax.tree.leaves(value))):
        value = jnp.asarray(value)
    if not stays(value):
        value = _as_numpy(value, name, masked_ok)
    if jnp.issubdtype(value.dtype, jnp.complexfloating) and not complex_ok:
        raise TypeError(f"{name} must be real, but has dtype {value.dtype}")
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else np.dtype(float)
    dtype = jax.dtypes.canonicalize_dtype(dtype if dtype.itemsize >= 4 else np.float32)
    if isinstance(value, np.ndarray):
        return value.astype(dtype, copy=False)
    return jnp.asarray(value, dtype)


def _as_numpy(value: Any, name: str, masked_ok: bool) -> np.ndarray:
    if value is None or isinstance(value, str | bytes | dict) or callable(value):
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be a dense array; convert the {type(value).__name__} first")
    if np.ma.is_masked(value):
        if not masked_ok:
            raise ValueError(f"{name} has masked entries, but cannot have missing values")
        return np.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value)
        if array.dtype == object:  # pandas' nullable columns, or None for a missing entry
            to_numpy = getattr(value, "to_numpy", None)
            array = to_numpy(dtype=float, na_value=np.nan) if to_numpy else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers, but has dtype {array.dtype}")
    return array


def refuse_keys(tree: Any, name: str) -> None:
    """Raise if a leaf is a PRNG key: a typed one, or the pair of uint32 that ``PRNGKey`` gives."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        dtype: Any = getattr(leaf, "dtype", None)
        if isinstance(leaf, jax.Array | np.ndarray) and (
            jnp.issubdtype(dtype, jax.dtypes.prng_key)
            or (dtype == np.uint32 and leaf.shape[-1:] == (2,))
        ):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a PRNG key, which cannot be optimised: "
                f"take it out of {name}, or put None there. If it holds numbers, make them floats"
            )


def as_matrix(value: Any, name: str, *, no_rows_ok: bool = False, **kinds: bool) -> Any:
    """As ``as_inexact``, and with two dimensions, neither of them empty."""
    matrix = as_inexact(value, name, **kinds)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    if 0 in matrix.shape[no_rows_ok:]:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}")
    return matrix


def as_scalar(value: Any, name: str, dtype: Any = None) -> Any:
    """A real scalar of ``dtype``, so that 1, 1.0 and ``np.float64(1)`` share one compilation."""
    scalar = as_inexact(value, name)
    if scalar.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {scalar.shape}")
    return scalar if dtype is None else scalar.astype(dtype)


def common_dtype(*values: Any) -> np.dtype:
    """The dtype that holds all these arrays or dtypes, even under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*values)


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any value ``stays``, else NumPy: what to write a check in."""
    return jnp if any(map(stays, jax.tree.leaves(values))) else np


def require(condition: Any, message: str) -> Array | np.bool_:
    """Raise ``ValueError(message)`` if ``condition`` is known to fail anywhere.

    Returns whether it holds everywhere, which is all that can be done under tracing: the
    caller hands that flag to the loop, which reports ``INVALID_INPUT``.
    """
    holds = namespace(condition).all(condition)
    if is_traced(holds):
        return holds
    if not holds:
        raise ValueError(message)
    return np.True_


def require_finite(value: Any, name: str) -> Array | np.bool_:
    """``require`` that no entry is NaN or infinite."""
    return require(namespace(value).isfinite(value), f"{name} contains NaN or inf")


def require_nonnegative(value: Any, name: str) -> Array | np.bool_:
    """``require`` that every entry is finite and at least zero."""
    return require((value >= 0) & (value < np.inf), f"{name} must be finite and non-negative")


def require_positive(value: Any, name: str) -> Array | np.bool_:
    """``require`` that every entry is finite and above zero."""
    return require((value > 0) & (value < np.inf), f"{name} must be finite and positive")


def with_missing(M: Any, mask: Any, name: str = "M") -> tuple[Any, Any, Array | np.bool_]:
    """Read a matrix with holes: its values (zero in the holes), what is observed, and validity.

    An entry is missing if it is NaN, masked in a NumPy masked array, or false in ``mask``.
    """
    M = as_matrix(M, name, masked_ok=True)
    observed = ~namespace(M).isnan(M)
    valid: Array | np.bool_ = np.True_
    if mask is not None:
        mask = as_inexact(mask, "mask")
        if mask.shape != M.shape:
            raise ValueError(f"mask has shape {mask.shape}, but {name} has shape {M.shape}")
        valid = require((mask == 0) | (mask == 1), "mask must hold only True and False, or 1 and 0")
        observed = observed & (mask != 0)
    values = namespace(M, observed).where(observed, M, 0)
    finite = namespace(values).isfinite(values)
    return values, observed, valid & require(finite, f"{name} has an infinite observed entry")
