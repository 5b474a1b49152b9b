"""The termination test's share of a default solve on the large route.

Each problem is solved twice: as it is, and for as many steps with a check that does nothing.
Newton's stage is left out of both, and none of these problems reaches it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks.harness import Case, Experiment, Table, seconds
from benchmarks.harness.cases import Item
from benchmarks.models import MODELS
from benchmarks.models.images import RESTORATIONS, photograph
from benchmarks.models.semidefinite import Semidefinite
from prisma_jax.core import tree
from prisma_jax.solver.large import Large
from prisma_jax.solver.status import RUNNING
from prisma_jax.solver.termination import checks

Solve = Callable[..., pj.Solution]


def _image(name: str) -> Solve:
    problem = RESTORATIONS[name](photograph(128), np.float64)
    return partial(problem.solve, problem.data)


def _model(name: str) -> Solve:
    build, size = MODELS[name]
    return build(size, 0).solve


PROBLEMS: dict[str, Callable[[], Solve]] = {
    **{f"{name}, 128×128": partial(_image, name) for name in RESTORATIONS},
    "mcp100": lambda: Semidefinite.load("sdp_mcp100").solve,
    **{name: partial(_model, name) for name in ("fused lasso", "nearest correlation matrix")},
}


def _blind(check: Callable[..., Any], *arguments: Any) -> Any:
    nothing = tree.zeros_like(jax.eval_shape(lambda: check(*arguments)))
    return nothing._replace(error=nothing.error + jnp.inf, status=jnp.int32(RUNNING))


def _timed(solve: Solve, limit: int) -> tuple[pj.Solution, float]:
    jax.clear_caches()
    run = jax.jit(lambda limit: solve(max_steps=limit)._replace(state=None))
    return run(limit), seconds(run, limit)


def _share(name: str) -> Iterator[Item]:
    solve = PROBLEMS[name]()
    with mock.patch.object(Large, "_has_newton", False):
        sol, whole = _timed(solve, 10_000)
        with mock.patch.object(checks, "first_order", partial(_blind, checks.first_order)):
            blind, bare = _timed(solve, int(sol.steps))
    if not sol.converged or blind.steps != sol.steps:
        raise RuntimeError(f"the two solves of {name} do not compare: {sol}, {blind}")
    row = [name, int(sol.steps), whole, bare, f"{1 - bare / whole:.0%}"]
    yield Table(["Problem", "Steps", "Seconds", "With no test", "The test's share"], [row])


def cases() -> list[Case]:
    return [Experiment(f"termination: {n}", partial(_share, n), ["skimage"]) for n in PROBLEMS]
