"""A layer of small quadratic programmes, with its gradients, beside Moreau and qpax."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import prisma_jax as pj
from benchmarks.harness import Case, Contender, Race, Target

COUNT, UNKNOWNS, ROWS = 128, 50, 30
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Batch(NamedTuple):
    """Minimise xᵀQx/2 + q·x subject to Gx ≤ h, for each entry of the first axis."""

    Q: Any
    q: Any
    G: Any
    h: Any

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.sum(x * (np.einsum("bij,bj->bi", self.Q, x) / 2 + self.q), 1)


def _exact(Q: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The dual is a non-negative least-squares problem."""
    from scipy.optimize import nnls

    free, moves = -np.linalg.solve(Q, q), np.linalg.solve(Q, G.T)
    root = np.linalg.cholesky(G @ moves)
    return free - moves @ nnls(root.T, np.linalg.solve(root, G @ free - h))[0]


def _problem() -> tuple[Batch, np.ndarray]:
    rng = np.random.default_rng(0)
    B, G = (rng.normal(size=(COUNT, rows, UNKNOWNS)) for rows in (UNKNOWNS, ROWS))
    Q = B.mT @ B / UNKNOWNS + 0.1 * np.eye(UNKNOWNS)
    batch = Batch(Q, rng.normal(size=(COUNT, UNKNOWNS)), G, rng.random((COUNT, ROWS)))
    return batch, batch.values(np.array(list(map(_exact, *batch))))


def _error(problem: tuple[Batch, np.ndarray], answer: Any) -> float:
    (batch, optima), (x, gradients) = problem, jax.device_get(answer)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)):
        return np.inf
    image, size = (
        np.einsum("bij,bj->bi", *pair) for pair in ((batch.G, x), (abs(batch.G), abs(x)))
    )
    return max(abs(batch.values(x) / optima - 1).max(), ((image - batch.h) / size).max())


def _ours(one: Batch, tol: Array) -> Array:
    rows = pj.terms.Composed(pj.terms.Box(upper=one.h), one.G)
    start = jnp.zeros_like(one.q)
    return pj.solve(start, f=lambda x: x @ (one.Q @ x / 2 + one.q), g=rows, tol=tol).x


def _qpax(one: Batch, tol: float) -> Array:
    import qpax

    none = jnp.zeros((0, UNKNOWNS)), jnp.zeros(0)
    return qpax.solve_qp_primal(one.Q, one.q, *none, one.G, one.h, solver_tol=tol)


def _in_jax(solve: Callable[..., Array], static: bool, problem: Any) -> Callable[[float], Any]:
    def layer(batch: Batch, tol: Any) -> Any:
        x, pull_back = jax.vjp(jax.vmap(lambda one: solve(one, tol)), batch)
        return x, pull_back(jnp.cos(x))

    return partial(jax.jit(layer, static_argnums=(1,) * static), jax.device_put(problem[0]))


def _moreau(problem: Any) -> Callable[[float], Any]:
    """Its default for small programmes is an active-set method, which is exact."""
    import moreau

    batch, columns = problem[0], np.arange(UNKNOWNS)
    pattern = [
        part
        for rows in (UNKNOWNS, ROWS)
        for part in (UNKNOWNS * np.arange(rows + 1), np.tile(columns, rows))
    ]
    settings = moreau.Settings(device="cpu", batch_size=COUNT, enable_grad=True)
    cones = moreau.Cones(num_nonneg_cones=ROWS)
    solver = moreau.CompiledSolver(UNKNOWNS, ROWS, *pattern, cones, settings)

    def layer(_: Any) -> Any:
        solver.setup(batch.Q.reshape(COUNT, -1), batch.G.reshape(COUNT, -1))
        x = solver.solve(batch.q, batch.h).x
        return x, solver.backward(np.cos(x))

    return layer


def _call(layer: Callable[[float], Any], tol: float) -> Any:
    return layer(tol)


def cases() -> list[Case]:
    contenders = [
        Contender("prisma_jax", _call, TOLERANCES, partial(_in_jax, _ours, False), cap=120),
        Contender("Moreau", _call, prepare=_moreau, needs=["moreau"]),
        Contender("qpax", _call, TOLERANCES, partial(_in_jax, _qpax, True), ["qpax"]),
    ]
    name = f"{COUNT} QPs with gradients"
    return [Race(name, _problem, _error, 1e-6, contenders, [Target(["Moreau", "qpax"], 1.5)])]
