"""``solve``: it reads its arguments, and hands the driver the task that routing chose."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.staging import stage
from prisma_jax.core.tree import Tree
from prisma_jax.methods.method import Method
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.start import as_variable
from prisma_jax.methods.state import State
from prisma_jax.solver.auxiliary import split_aux
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import MAX_STEPS, options
from prisma_jax.solver.routing import plan
from prisma_jax.solver.solution import Solution
from prisma_jax.terms.base import Term


@inputs.with_transfers
def solve(
    x0: Tree,
    *,
    f: Callable[[Tree], Any] | None = None,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array = MAX_STEPS,
    warm_start: Solution | State | None = None,
    history: bool = False,
    record: Callable[[Tree], Tree] | None = None,
    progress: bool = False,
    throw: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Minimise f(x) + g(x) + h(x), all convex.

    Args:
        x0: The start: any pytree of real or complex arrays. Its precision is the solve's.
        f: A smooth function of x. It may close over arrays, and derivatives reach them.
        g: A term, or several to be summed. Each may be ``Composed`` with a linear map.
        h: A term. The estimate always lies in its domain, so put hard constraints here.
        method: ``Newton()``, ``Recentred()``, ``Prisma()`` or a ``Method`` of your own, to run that
            alone. The default depends on the problem's size and structure: ``route`` tells.
        tol: The relative accuracy. By default the objective is within 1e-4 of the optimum in
            float64, and 1e-2 in float32. On the regression and denoising routes it bounds the gap.
        max_steps: The most steps to take.
        warm_start: An earlier result, whose x and multipliers replace ``x0``; or its
            ``state``, to resume the same problem exactly where it stopped.
        history: Record value, residual and gap after each step.
        record: A function of x, such as a distance or a PSNR, whose value after each step goes to
            ``history.recorded``. It implies ``history``.
        progress: Show a progress bar.
        throw: Raise unless the solve converges, under ``jit`` too.
        has_aux: f returns a pair, as for ``jax.grad``. Its second part at the answer is ``aux``.

    Returns:
        A ``Solution``. Its ``x``, ``value`` and ``dual`` have the exact solution's derivatives.

    Example:
        >>> import jax.numpy as jnp, prisma_jax as pj
        >>> y = jnp.array([3.0, 0.5, -1.5])
        >>> sol = pj.solve(jnp.zeros(3), f=lambda x: jnp.sum((x - y) ** 2) / 2, g=pj.terms.L1(1.0))
        >>> print(sol.x.round(3))
        [ 2.   0.  -0.5]
    """
    x0 = as_variable(x0)
    f, attach_aux = split_aux(f, has_aux)
    task, valid, default, _ = plan(Problem(f=f, g=g, h=h), x0, method, tol is not None)
    settings = options(
        tree.real_dtype(x0),
        tol=default if tol is None else tol,
        max_steps=max_steps,
        history=history if record is None else True,
        progress=progress,
    )
    if record is not None:
        if not callable(record):
            raise TypeError(f"record must be a function of x, not {type(record).__name__}")
        settings = settings._replace(record=stage(record, x0))
    return attach_aux(drive(task, warm_start, settings, valid, throw))
