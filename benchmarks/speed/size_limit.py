"""Where Newton's factorisations stop paying: the small route beside the large one, by size."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks.harness import Case, Experiment, Table, seconds
from prisma_jax.solver import routing
from prisma_jax.terms import L1, Box, Composed

SIZES = 128, 256, 512


def _three_terms(A: Any, b: Any) -> pj.Solution:
    def f(x: Any) -> Any:
        return jnp.mean((A @ x - b) ** 2)

    return pj.solve(jnp.zeros(A.shape[1]), f=f, g=L1(0.03), h=Box(0.0, 1.0))


def _programme(A: Any, b: Any) -> pj.Solution:
    costs = jnp.geomspace(1e-2, 1, A.shape[1])
    rows = Composed(Box(upper=b), A)
    return pj.solve(jnp.zeros_like(costs), f=lambda x: costs @ x**2 - x.sum(), g=rows)


def _times(solve: Any, most_small: int, *data: Any) -> tuple[float, float]:
    """The seconds of a compiled call, and of the first."""
    compiled, start = jax.jit(lambda *data: solve(*data)), time.perf_counter()
    with mock.patch.object(routing, "MOST_SMALL", most_small):
        if not compiled(*data).converged:
            raise RuntimeError("a solve did not converge")
    first = time.perf_counter() - start
    return seconds(compiled, *data), first


def _table() -> Iterator[Table]:
    rows = []
    for name, solve in (("least squares, ℓ1 and a box", _three_terms), ("QP", _programme)):
        for size in SIZES:
            rng = np.random.default_rng(0)
            data = rng.normal(size=(2 * size // 3, size)), rng.normal(size=2 * size // 3)
            small, large = (_times(solve, most, *jax.device_put(data)) for most in (size, 0))
            rows.append([name, size, small[0], large[0], small[1], large[1]])
    header = "Problem", "Unknowns", "Small (s)", "Large (s)", "First call, small", "Large"
    yield Table(header, rows)


def cases() -> list[Case]:
    return [Experiment("the small route beside the large one", _table)]
