"""Small solves as models use them: constrained layers in float32, and a closed control loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import prisma_jax as pj
from prisma_jax.terms import Box, Composed, Simplex

SIZE = 30

_rng = np.random.default_rng(0)
_FACTORS, _ROWS = 0.3 * _rng.normal(size=(SIZE, 4)), _rng.normal(size=(5, SIZE))
_RISK = _FACTORS @ _FACTORS.T + np.diag(_rng.uniform(0.02, 0.1, SIZE))
_SECTORS, _NO_ROWS, _SUM = np.kron(np.eye(5), np.ones(6)), np.zeros((0, SIZE)), np.ones((1, SIZE))


class Layer(NamedTuple):
    """Minimise xᵀ·risk·x/2 − scores·x over ``h``, with ``rows``·x within ``sides``."""

    h: Callable[[], Any]
    rows: np.ndarray
    sides: tuple[float, float] = (-np.inf, np.inf)

    def solve(self, scores: Array) -> pj.Solution:
        risk, rows = (jnp.asarray(part, scores.dtype) for part in (_RISK, self.rows))
        g = Composed(Box(*self.sides), rows) if len(rows) else None
        start = jnp.zeros_like(scores)
        return pj.solve(start, f=lambda x: x @ (risk @ x / 2 - scores), g=g, h=self.h())

    def active(self, x: np.ndarray, slack: float) -> np.ndarray:
        """The normals of the constraints that x is within ``slack`` of."""
        h = self.h()
        bounds, own = ((0, np.inf), _SUM) if isinstance(h, Simplex) else ((-1, 1), _NO_ROWS)

        def near(image: np.ndarray, sides: tuple[float, float]) -> np.ndarray:
            return np.minimum(image - sides[0], sides[1] - image) <= slack

        rows = self.rows[near(self.rows @ x, self.sides)]
        return np.vstack([own, np.eye(SIZE)[near(x, bounds)], rows])


LAYERS = {
    "simplex": Layer(Simplex, _NO_ROWS),
    "simplex with caps": Layer(Simplex, _SECTORS, (-np.inf, 0.3)),
    "box": Layer(lambda: Box(-1.0, 1.0), _NO_ROWS),
    "box with equalities": Layer(lambda: Box(-1.0, 1.0), _ROWS, (0.5, 0.5)),
}


class Audit(NamedTuple):
    """Counts of solves."""

    converged: int
    vertices: int
    compared: int
    undefined: int
    wrong: int


def audit(name: str, count: int, batch: int | None) -> Audit:
    """Solve in float32, alone or in batches, and hold each gradient to the closed form.

    That comes from the active set of a float64 solve. Within 1e-4 of a change of that set, in x or
    in a multiplier, the gradient of either side is right, so none is compared.
    """
    layer, rng = LAYERS[name], np.random.default_rng(1)
    scores = (rng.normal(size=(count, SIZE)) * 10 ** rng.uniform(-1, 1, (count, 1))).astype("f4")
    weights = np.cos(np.arange(SIZE))

    def loss(scores: Array) -> tuple[Array, Array]:
        sol = layer.solve(scores)
        return sol.x @ weights.astype(scores.dtype), sol.converged

    with jax.enable_x64(False):
        one = jax.grad(loss, has_aux=True)
        slopes, converged = jax.device_get(lax.map(one, scores, batch_size=batch))
    with jax.enable_x64(True):
        exact = np.asarray(lax.map(lambda row: layer.solve(row).x, scores.astype(float)))
    vertices = compared = wrong = 0
    for x, row, slope in zip(exact, scores, slopes, strict=True):
        normals = layer.active(x, 1e-7)
        _, values, basis = np.linalg.svd(np.vstack([normals, np.zeros(SIZE)]))
        free = basis[np.count_nonzero(values > 1e-9) :]
        vertices += not len(free)
        prices = np.linalg.lstsq(normals.T, row - _RISK @ x)[0]
        if len(layer.active(x, 1e-4)) == len(normals) and np.all(abs(prices) > 1e-4):
            right = free.T @ np.linalg.solve(free @ _RISK @ free.T, free @ weights)
            compared += 1
            wrong += bool(abs(slope - right).max() > 1e-3 * max(abs(right).max(), 1))
    undefined = int(np.isnan(slopes).any(axis=1).sum())
    return Audit(int(converged.sum()), vertices, compared, undefined, wrong)


def control_loop(start: Array, *, warm: bool, length: int = 40) -> pj.Solution:
    """Steer two double integrators to rest, planning 15 steps ahead. Returns every plan.

    A warm start is the last plan and its multipliers, shifted by one tick.
    """
    horizon = 15
    A, B = np.kron(np.eye(2), [[1, 0.2], [0, 1]]), np.kron(np.eye(2), [[0.02], [0.2]])
    moves = np.eye(4 * horizon) - np.kron(np.eye(horizon, k=-1), A)
    dynamics = np.hstack([moves, -np.kron(np.eye(horizon), B)])
    limit = np.r_[np.tile([10.0, 1, 10, 1], horizon), np.ones(2 * horizon)]
    cost = np.exp(np.r_[np.tile([0.0, -1, 0, -1], horizon), np.full(2 * horizon, -2.0)])

    def plan(position: Array, **options: Any) -> pj.Solution:
        b = jnp.zeros(4 * horizon).at[:4].set(A @ position)
        g, h = Composed(Box(b, b), dynamics), Box(-limit, limit)
        return pj.solve(jnp.zeros(6 * horizon), f=lambda z: cost @ z**2, g=g, h=h, **options)

    def shifted(z: Array) -> Array:
        """By one tick: the states, and then the forces if there are any."""
        ticks = (part.reshape(horizon, -1) for part in jnp.split(z, [4 * horizon]))
        return jnp.concatenate([jnp.concatenate([part[1:], part[-1:]]).ravel() for part in ticks])

    def advance(carry: tuple[Array, Any], _: None) -> tuple[Any, pj.Solution]:
        position, last = carry
        sol = plan(position, warm_start=last if warm else None)
        x, u, v = jax.tree.map(shifted, (sol.state.x, sol.state.u, sol.state.v))
        position = A @ position + B @ sol.x[4 * horizon : 4 * horizon + 2]
        return (position, sol.state._replace(x=x, u=u, v=v)), sol

    first = jax.jit(lambda start: plan(start, max_steps=0).state)(start)  # for its shapes
    return lax.scan(advance, (start, first), length=length)[1]
