"""What the operators share: reading their arguments, and a safe modulus."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prisma_jax.core import inputs, tree

Shape = Literal["array", "vector", "matrix", "square matrix"]

_NON_NEGATIVE = ("step", "radius", "delta")
_PROX = "The p that minimises step times that function, plus ‖p − x‖² / 2."
_PROJECTION = "The point of the set nearest to x."


def as_array(value: Any, name: str, *, complex_ok: bool = True) -> Array:
    """A floating JAX array; one that already is stays on its device."""
    if isinstance(value, jax.Array) and value.dtype in (np.float32, np.float64):
        return value
    return jnp.asarray(inputs.as_inexact(value, name, complex_ok=complex_ok))


def cast(value: Any, x: Array, name: str) -> Array:
    """A parameter in the precision of ``x``."""
    value = as_array(value, name)
    if not jnp.iscomplexobj(value):
        return value.astype(tree.real_dtype(x))
    if not jnp.iscomplexobj(x):
        raise TypeError(f"{name} is complex, but x is real")
    return value.astype(x.dtype)


def spread(value: Any, x: Array, name: str) -> Array:
    """A parameter in the precision and the shape of ``x``."""
    value = cast(value, x, name)
    trailing = zip(value.shape[::-1], x.shape[::-1], strict=False)
    if value.ndim > x.ndim or any(size not in (1, full) for size, full in trailing):
        raise ValueError(f"{name} has shape {value.shape}, which does not fit x's {x.shape}")
    return jnp.broadcast_to(value, x.shape)


def scalar(value: Any, x: Any, name: str) -> Array:
    """A real scalar in the precision of ``x``."""
    return jnp.asarray(inputs.as_scalar(value, name, tree.real_dtype(x)))


def as_shaped(x: Any, shape: Shape, *, complex_ok: bool = True) -> Array:
    """``x`` as an array of that kind. A vector or a matrix may not be empty."""
    x = as_array(x, "x", complex_ok=complex_ok)
    fits = x.size > 0 and x.ndim == (1 if shape == "vector" else 2)
    if shape != "array" and not (fits and (shape != "square matrix" or len(x) == x.shape[1])):
        raise ValueError(f"x must be a {shape}, but has shape {x.shape}")
    return x


def operator(
    shape: Shape = "array", *, complex_ok: bool = False, entrywise: bool = False
) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Compile an operator, check its arguments, and state those checks in its docstring.

    It is handed ``x`` and its parameters as arrays of one precision. Parameters are scalars or, if
    ``entrywise``, are spread to the shape of ``x``.
    """

    def decorate(fun: Callable[..., Array]) -> Callable[..., Array]:
        compiled, signature = jax.jit(tree.precise(fun)), inspect.signature(fun)

        @functools.wraps(fun)
        def wrapped(*args: Any, **kwargs: Any) -> Array:
            bound = signature.bind(*args, **kwargs)
            x = as_shaped(bound.arguments.pop("x"), shape, complex_ok=complex_ok)
            parameters = []
            for name, given in bound.arguments.items():
                value = inputs.as_inexact(given, name)
                if name in _NON_NEGATIVE and not inputs.is_traced(value):
                    inputs.require(~(value < 0), f"{name} must be non-negative")
                parameters.append((spread if entrywise else scalar)(value, x, name))
            return compiled(x, *parameters)

        names = list(signature.parameters)[1:]
        each = ": one, or one for each entry of x" * entrywise
        lines = [
            f"{fun.__doc__}\n\nArgs:",
            f"x: A real {'or complex ' * complex_ok}{shape}.",
            *(
                f"{name}: A {'non-negative ' * (name in _NON_NEGATIVE)}number{each}."
                for name in names
            ),
        ]
        answer = _PROX if "step" in names else _PROJECTION
        # The reference reads the inner function's docstring, and ``help`` the outer one's.
        fun.__doc__ = wrapped.__doc__ = "\n    ".join(lines) + f"\n\nReturns:\n    {answer}"
        return wrapped

    return decorate


def modulus(x: Array) -> Array:
    """|x|, with every derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def direction(x: Array) -> Array:
    """x / |x|, and zero at zero."""
    return tree.ratio(x, modulus(x).astype(x.dtype)) if jnp.iscomplexobj(x) else jnp.sign(x)
