"""Less effort from the compiler where a small problem is solved outside ``jit``.

Such a solve runs in milliseconds and compiles for seconds. Only an outermost ``jit`` takes options,
and they hold for that one compilation: no global setting changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prisma_jax.core import inputs
from prisma_jax.core.jax_internals import hints, placement, slices
from prisma_jax.core.jax_internals.eager import is_eager

# Up to this many numbers in a problem, a step's time is overhead and not arithmetic.
_SMALL = 2**15

# With more numbers than this a solve can last long enough for a user to want to stop it.
_BRIEF = 2**10

# XLA's older code generator is a third quicker. Its library kernels only gain on large arrays.
_LOOPS = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_experimental_ynn_fusion_type", "")

# Code that runs once is not worth optimising at all.
_ONCE = *_LOOPS, ("xla_backend_optimization_level", 0)


def suited(fun: Callable[..., Any], problem: Any, *rest: Any, once: bool = False) -> Any:
    """``jax.jit(fun)(problem, *rest)``. ``once`` says that ``fun`` has no long loop."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))
    is_small = hints.ALLOWED and size <= _SMALL and jax.default_backend() == "cpu"
    is_outermost = is_eager() and not inputs.is_traced(problem, rest)
    jit = _compiler((_ONCE if once else _LOOPS) if is_small and is_outermost else ())
    # Hosts would end their slices at different steps, and then wait for each other.
    if is_outermost and size > _BRIEF and not once and placement.mesh_of(problem, rest).empty:
        return slices.call(fun, jit, problem, *rest)
    return _jitted(fun, jit)(problem, *rest)


def unoptimised(fun: Callable[..., Any]) -> Callable[..., Any]:
    """An outermost ``jax.jit(fun)`` that trades run time for the time to compile."""
    return _jitted(fun, _compiler(_ONCE if hints.ALLOWED else ()))


@functools.cache
def _jitted(fun: Callable[..., Any], jit: Callable[..., Any]) -> Callable[..., Any]:
    return jit(fun)


@functools.cache
def _compiler(options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return functools.partial(jax.jit, compiler_options=dict(filter(_is_known, options)))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
