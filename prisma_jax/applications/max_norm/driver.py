"""Running a general method until an application's own certificate is met."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import State
from prisma_jax.solver.loop import Check, Run, iterate
from prisma_jax.solver.options import Options
from prisma_jax.solver.sensitivity import Saddle, differentiate
from prisma_jax.solver.solution import earlier_state

# A check costs about one step.
_CHECK_EVERY = 10


def read_warm_start(warm_start: Any, shape: tuple[int, ...]) -> State | None:
    """Check the ``warm_start`` keyword, for a variable of this ``shape``."""
    state = earlier_state(warm_start, State, "this function")
    if state is not None and getattr(state.x, "shape", None) != shape:
        raise ValueError("warm_start comes from another function, or a matrix of another shape")
    return state


def drive(
    problem: Problem,
    check: Callable[[State], Check],
    x0: Array,
    method: Method,
    earlier: State | None,
    settings: Options,
    valid: Array,
) -> tuple[Run, Saddle]:
    """Solve ``problem``, and attach its derivatives. ``check`` must capture none."""
    fixed, x0, method, earlier, settings = lax.stop_gradient(
        (problem, x0, method, earlier, settings)
    )
    if earlier is not None:
        previous = earlier.x.astype(x0.dtype)
        x0 = jnp.where((earlier.beta > 0) & jnp.isfinite(tree.norm(previous)), previous, x0)
        x0 = fixed.h.prox(x0, 1.0)  # the certificates count on this from step 0
    run = iterate(
        functools.partial(method.step, fixed),
        check,
        method.start(fixed, x0, earlier),
        settings,
        every=_CHECK_EVERY,
        valid=valid & method.is_valid(),
        stalled=method.stalled,
    )
    # Bad input was replaced by zeros: what came of it is no bound, and no start for another solve.
    value, gap = tree.where(valid, (run.check.value, run.check.gap), (jnp.inf, jnp.inf))
    saddle = differentiate(problem, run.state, value, run.trusted)
    state = run.state._replace(beta=jnp.where(valid, run.state.beta, 0))
    return run._replace(check=run.check._replace(value=value, gap=gap), state=state), saddle
