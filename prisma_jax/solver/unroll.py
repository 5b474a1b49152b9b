"""Differentiation through the steps themselves."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import devices
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method, as_method
from prisma_jax.methods.prisma import Prisma
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable
from prisma_jax.solver import report
from prisma_jax.solver.chosen import Chosen
from prisma_jax.solver.loop import run_stage
from prisma_jax.solver.options import Options, options, residual_tol
from prisma_jax.solver.prepare import prepare
from prisma_jax.solver.solution import Solution
from prisma_jax.terms.base import Term


@inputs.with_transfers
def unroll(
    x0: Tree,
    *,
    steps: int,
    f: Callable[[Tree], ArrayLike] | None = None,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
    method: Method | None = None,
) -> Solution:
    """Take exactly ``steps`` steps, by default of ``Prisma()``, and differentiate through them.

    Derivatives reach ``x0``, the problem, a ``Smooth``'s constant, and the method's ``a``, ``beta``
    or schedule. What a method chooses for itself counts as a constant. Each step is
    checkpointed, so reverse mode stores one state a step.

    Args:
        x0, f, g, h, method: As in ``solve``.
        steps: A concrete integer.

    Returns:
        A ``Solution``. Stopping short is the point here, so ``MAX_STEPS`` gives no warning.
    """
    steps = operator.index(steps)
    inputs.require(steps >= 0, "steps must not be negative")
    x0 = as_variable(x0)
    method = Prisma() if method is None else as_method(method)
    problem, valid = prepare(method.arrange(Problem(f=f, g=g, h=h)), x0)
    dtype = tree.real_dtype(x0)
    settings = options(dtype, tol=residual_tol(dtype), max_steps=0)
    run = functools.partial(_unroll, steps=steps)
    return devices.automatic(run, problem, method, x0, settings, valid, like=x0)


@functools.partial(jax.jit, static_argnames="steps")
@tree.precise
def _unroll(
    problem: Problem, method: Method, x0: Tree, settings: Options, valid: Array, steps: int
) -> Solution:
    step = jax.checkpoint(lambda state, _: (method.step(problem, state), None), prevent_cse=False)
    state, _ = lax.scan(step, method.init(problem, x0), length=steps)

    task, last = lax.stop_gradient((Chosen(problem, method, x0, None), state))
    run = run_stage(task.final_check(last, steps), settings, valid=valid & method.is_valid())
    value, violation = report.objective(problem, state)
    return Solution.from_run(
        report.with_value(run, value),
        x=state.x,
        violation=lax.stop_gradient(violation),
        steps=state.steps,
        state=state,
    )
