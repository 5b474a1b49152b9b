"""The keywords that every solve takes."""

import operator
from typing import Any

import numpy as np
from jax import Array

from prisma_jax.core import inputs
from prisma_jax.core.pytree import Pytree, static

MAX_STEPS = 10_000

# A gap of this many times ``default_tol`` is just within what CONVERGED promises.
WITHIN_PROMISE = 90.0

# A history is allocated whole before the first step; this many entries take 240 MB.
_LONGEST_HISTORY = 10**7


def default_tol(dtype: Any) -> float:
    """A relative duality gap that ``dtype`` can certify with room to spare."""
    return 1e-6 if np.finfo(dtype).bits == 64 else 1e-4


def accepted_gap(dtype: Any, has_tol: bool) -> Any:
    """The default tol asks for digits that are usually cheap. Where not, this gap is enough."""
    return np.asarray(0 if has_tol else WITHIN_PROMISE * default_tol(dtype), dtype)


def residual_tol(dtype: Any) -> float:
    """The default where there is no gap. A residual bounds the error less tightly."""
    return 1e-7 if np.finfo(dtype).bits == 64 else 3e-5


class Options(Pytree):
    """When the loop stops and what it reports. Only the static fields cause a compilation."""

    tol: Array
    max_steps: Array
    history_size: int | None = static()
    progress: bool = static()
    record: Any = None  # a staged function of x, whose values join the history


def options(
    dtype: Any,
    *,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    history: bool = False,
    progress: bool = False,
) -> Options:
    """Check the user's keywords. Call it outside ``jit``; the loop flags traced bad values."""
    real = np.finfo(dtype).dtype
    tol = inputs.as_scalar(default_tol(real) if tol is None else tol, "tol", real)
    inputs.require_nonnegative(tol, "tol")
    for name, flag in (("history", history), ("progress", progress)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")

    if inputs.is_traced(max_steps):
        if history:
            raise TypeError("history=True needs a concrete max_steps, which is its length")
        return Options(tol, max_steps.astype(np.int32), None, bool(progress))
    try:
        max_steps = operator.index(max_steps)
    except TypeError:
        raise TypeError(f"max_steps must be an integer, not {max_steps!r}") from None
    inputs.require(max_steps >= 0, "max_steps must not be negative")
    if history and max_steps > _LONGEST_HISTORY:
        raise ValueError(f"history=True needs max_steps of at most {_LONGEST_HISTORY}")
    limit: Any = np.int32(min(max_steps, np.iinfo(np.int32).max))
    return Options(tol, limit, max_steps if history else None, bool(progress))
