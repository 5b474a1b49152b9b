"""``proximal_optimizer`` on batches of 32, against the optimum that ``solve`` finds."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.harness import Case, Experiment, Table
from prisma_jax.terms import L1, Box, L2Ball, PerLeaf

BATCH, EPOCHS, WEIGHT = 32, 20, 1e-3
SETTINGS: dict[str, tuple[float, dict[str, Any]]] = {
    "SGD": (0.1, {}),
    "with momentum": (0.1, {"momentum": 0.99}),
    "Adam's metric": (0.01, {"momentum": 0.99, "adaptive": True}),
}


def _loss(params: dict[str, Array], X: Array, y: Array) -> Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ params["w"] + params["b"])))


def _train(optimizer: Any, start: Any, X: Array, y: Array, batches: np.ndarray) -> Any:
    def step(carry: Any, rows: Any) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(_loss)(params, X[rows], y[rows]), state, params)
        return (optax.apply_updates(params, updates), state), None

    params, state = jax.lax.scan(step, (start, optimizer.init(start)), batches)[0]
    return pj.feasible_params(state, params)


def _adult() -> Iterator[str | Table]:
    data = datasets.arrays("adult")
    X, y = jnp.asarray(data["X"], float), jnp.asarray(data["y"], float)
    start = {"w": jnp.zeros(X.shape[1]), "b": jnp.zeros(())}
    rng, whole = np.random.default_rng(0), len(y) // BATCH * BATCH
    batches = np.stack([rng.permutation(len(y))[:whole] for _ in range(EPOCHS)]).reshape(-1, BATCH)
    g, rows = PerLeaf({"w": L1(WEIGHT), "b": None}), []
    for label, constraint in {"box of 0.5": Box(-0.5, 0.5), "ball of 2": L2Ball(2.0)}.items():
        h = PerLeaf({"w": constraint, "b": None})
        best = pj.solve(start, f=lambda params: _loss(params, X, y), g=g, h=h, throw=True)
        rows.append([label, "`solve`", "", int(jnp.sum(abs(best.x["w"]) < 1e-6)), ""])
        for name, (rate, options) in SETTINGS.items():
            schedule = optax.cosine_decay_schedule(rate, len(batches))
            optimizer = pj.proximal_optimizer(schedule, g=g, h=h, **options)
            found = _train(optimizer, start, X, y, batches)
            error = float((_loss(found, X, y) + g(found)) / best.value - 1)
            inside = "yes" if jnp.isfinite(h(found)) else "no"
            rows.append([label, name, error, int(jnp.sum(found["w"] == 0)), inside])
    yield f"Logistic regression with an ℓ1 weight of {WEIGHT}, after {EPOCHS} epochs."
    yield Table(["Constraint", "Method", "Relative error", "Zeros of 122", "Meets h"], rows)


def cases() -> list[Case]:
    return [Experiment("minibatches, adult", _adult)]
