"""Small solves as layers: QPs with gradients beside Moreau and qpax, warm starts, and float32."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import prisma_jax as pj
from benchmarks.harness import Case, Contender, Experiment, Race, Ratio, Table, Target, seconds
from benchmarks.models import layers
from prisma_jax.terms import Box, Composed

LAYERS_OF_A_KIND = 2528  # 79 batches of 32, and over 10,000 for the four kinds
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Batch(NamedTuple):
    """Minimise xᵀQx/2 + q·x subject to Ax = b and Gx ≤ h, for each entry of the first axis."""

    Q: Any
    q: Any
    A: Any
    b: Any
    G: Any
    h: Any

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.sum(x * (np.einsum("bij,bj->bi", self.Q, x) / 2 + self.q), 1)


def _exact(one: Batch) -> float:
    import cvxpy as cp

    x = cp.Variable(len(one.q))
    rows = [one.G @ x <= one.h] + ([one.A @ x == one.b] if len(one.b) else [])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(one.Q)) / 2 + one.q @ x), rows)
    return float(problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11))


def draw(count: int, unknowns: int, equalities: int, inequalities: int) -> Batch:
    """Strictly convex programmes that the origin is feasible for."""
    rng = np.random.default_rng(0)
    B, G = (rng.normal(size=(count, rows, unknowns)) for rows in (unknowns, inequalities))
    Q = B.mT @ B / unknowns + 0.1 * np.eye(unknowns)
    q, h = rng.normal(size=(count, unknowns)), rng.random((count, inequalities))
    A = rng.normal(size=(count, equalities, unknowns))
    return Batch(Q, q, A, np.zeros((count, equalities)), G, h)


def _problem(*shape: int) -> tuple[Batch, np.ndarray]:
    batch = draw(*shape)
    return batch, np.array([_exact(Batch(*one)) for one in zip(*batch, strict=True)])


def _error(problem: tuple[Batch, np.ndarray], answer: Any) -> float:
    (batch, optima), (x, gradients) = problem, jax.device_get(answer)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)):
        return np.inf
    rows, upper = np.hstack([batch.G, batch.A, -batch.A]), np.hstack([batch.h, batch.b, -batch.b])
    image, size = (np.einsum("bij,bj->bi", *pair) for pair in ((rows, x), (abs(rows), abs(x))))
    return max(abs(batch.values(x) / optima - 1).max(), ((image - upper) / size).max())


def ours(one: Batch, tol: Any = None) -> Array:
    rows = [Composed(Box(upper=one.h), one.G)]
    rows += [Composed(Box(one.b, one.b), one.A)] if len(one.b) else []
    return pj.solve(
        jnp.zeros_like(one.q), f=lambda x: x @ (one.Q @ x / 2 + one.q), g=rows, tol=tol
    ).x


def by_qpax(one: Batch, tol: float = 1e-6) -> Array:
    import qpax

    return qpax.solve_qp_primal(*one, solver_tol=tol)


def _in_jax(solve: Callable[..., Array], static: bool, problem: Any) -> Callable[[float], Any]:
    def layer(batch: Batch, tol: Any) -> Any:
        x, pull_back = jax.vjp(jax.vmap(lambda one: solve(one, tol)), batch)
        return x, pull_back(jnp.cos(x))

    return partial(jax.jit(layer, static_argnums=(1,) * static), jax.device_put(problem[0]))


def _moreau(problem: Any) -> Callable[[float], Any]:
    """Its default for small programmes is an active-set method, which is exact."""
    import moreau

    batch = problem[0]
    matrix, sides = np.hstack([batch.A, batch.G]), np.hstack([batch.b, batch.h])
    count, rows, unknowns = matrix.shape
    pattern = [
        part
        for height in (unknowns, rows)
        for part in (unknowns * np.arange(height + 1), np.tile(np.arange(unknowns), height))
    ]
    settings = moreau.Settings(device="cpu", batch_size=count, enable_grad=True)
    cones = moreau.Cones(num_zero_cones=batch.b.shape[1], num_nonneg_cones=batch.h.shape[1])
    solver = moreau.CompiledSolver(unknowns, rows, *pattern, cones, settings)

    def layer(_: Any) -> Any:
        solver.setup(batch.Q.reshape(count, -1), matrix.reshape(count, -1))
        x = solver.solve(batch.q, sides).x
        return x, solver.backward(np.cos(x))

    return layer


def _call(layer: Callable[[float], Any], tol: float) -> Any:
    return layer(tol)


def _control_times(length: int) -> tuple[float, float]:
    loop = partial(layers.control_loop, length=length)
    warm, cold = (jax.jit(partial(loop, warm=warm)) for warm in (True, False))
    start = jnp.array([3.0, 0.0, -2.0, 0.5])
    if not (warm(start).converged.all() and cold(start).converged.all()):
        raise RuntimeError("a plan did not converge")
    return seconds(warm, start), seconds(cold, start)


def _single_precision() -> Iterator[Table]:
    rows = []
    for name in layers.LAYERS:
        for batch in (None, 32):
            found = layers.audit(name, LAYERS_OF_A_KIND, batch)
            rows.append([name, batch or "alone", LAYERS_OF_A_KIND, *found])
    header = "Layer, Batch, Solves, Converged, On a vertex, Gradients compared, NaN, Wrong"
    yield Table(header.split(", "), rows)


def cases() -> list[Case]:
    contenders = [
        Contender("prisma_jax", _call, TOLERANCES, partial(_in_jax, ours, False), cap=120),
        Contender("Moreau", _call, prepare=_moreau, needs=["moreau"]),
        Contender("qpax", _call, TOLERANCES, partial(_in_jax, by_qpax, True), ["qpax"]),
    ]

    def race(name: str, shape: tuple[int, ...], target: float) -> Race:
        peers = Target(["Moreau", "qpax"], target)
        return Race(name, partial(_problem, *shape), _error, 1e-6, contenders, [peers])

    return [
        race("128 QPs with gradients, 50 unknowns and 30 rows", (128, 50, 0, 30), 1.5),
        race("64 QPs with gradients, 30 unknowns, 10 equalities and 60 rows", (64, 30, 10, 60), 1),
        Ratio("a control loop of 90 unknowns: warm / cold", partial(_control_times, 40), 0.5),
        Ratio("its first 10 plans, in which bounds are active", partial(_control_times, 10)),
        Experiment("layers in float32", _single_precision),
    ]
