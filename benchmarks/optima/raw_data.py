"""Regressions with an intercept on raw features, against Clarabel; and trend filters."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks.harness import Case, Experiment, Growth, Table
from benchmarks.harness.cases import Item
from prisma_jax.terms import L1, Composed, PerLeaf, Pinball

LAMS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
PROMISE = {"float64": 1e-4, "float32": 1e-2}
QUANTILE = 0.5


def _fits() -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    from sklearn import datasets

    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield from (("diabetes", loss, X, y) for loss in ("lasso", "quantile"))
    for name, load in (("wine", datasets.load_wine), ("tumours", datasets.load_breast_cancer)):
        X, y = load(return_X_y=True)
        yield from ((name, loss, X, y) for loss in ("lasso", "quantile"))
        yield name, "logistic", X, np.where(y == 1, 1.0, -1.0)


def _solve(loss: str, X: Any, y: Any, lam: Any) -> pj.Solution:
    def predict(p: Any) -> Any:
        return X @ p["w"] + p["b"]

    parts: dict[str, Any] = {
        "lasso": {"f": lambda p: jnp.mean((predict(p) - y) ** 2) / 2},
        "logistic": {"f": lambda p: jnp.mean(jnp.logaddexp(0, -y * predict(p)))},
        "quantile": {"g": Composed(Pinball(QUANTILE, weight=1 / len(y), center=y), predict)},
    }
    x0 = {"w": np.zeros(X.shape[1], X.dtype), "b": np.zeros((), X.dtype)}
    return pj.solve(x0, **parts[loss], h=PerLeaf({"w": L1(lam), "b": None}))


def _errors(loss: str, X: np.ndarray, y: np.ndarray, lam: float, answers: list[Any]) -> list[float]:
    import cvxpy as cp

    w, b = cp.Variable(X.shape[1]), cp.Variable()
    z = X @ w + b
    losses = {
        "lasso": cp.square(z - y) / 2,
        "logistic": cp.logistic(-cp.multiply(y, z)),
        "quantile": cp.maximum(QUANTILE * (z - y), (QUANTILE - 1) * (z - y)),
    }
    objective = cp.sum(losses[loss]) / len(y) + lam * cp.norm1(w)
    best, errors = cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), []
    for x in answers:
        w.value, b.value = np.asarray(x["w"], float), float(x["b"])
        errors.append(abs(objective.value / best - 1))
    return errors


def _regressions() -> Iterator[Item]:
    found: dict[str, list[tuple[bool, float]]] = {dtype: [] for dtype in PROMISE}
    for _, loss, X, y in _fits():
        for lam in LAMS:
            with warnings.catch_warnings(action="ignore"):
                sols = [_solve(loss, X.astype(dtype), y.astype(dtype), lam) for dtype in PROMISE]
            errors = _errors(loss, X, y, lam, [sol.x for sol in sols])
            for dtype, sol, error in zip(PROMISE, sols, errors, strict=True):
                found[dtype].append((bool(sol.converged), error))
        jax.clear_caches()
    rows = []
    for dtype, outcomes in found.items():
        errors = [error for converged, error in outcomes if converged]
        false = sum(error > PROMISE[dtype] for error in errors)
        rows.append([dtype, f"{len(errors)} of {len(outcomes)}", int(false), float(max(errors))])
    yield Table(["Precision", "Converged", "Falsely", "Largest error among them"], rows)


def _walk(size: int) -> np.ndarray:
    return 7 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=size))


def _trend(y: np.ndarray) -> pj.Solution:
    g = Composed(L1(50.0), lambda x: jnp.diff(x, 2))
    return pj.solve(y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g, throw=True)


def cases() -> list[Case]:
    walks = {f"{size:,} points": partial(_walk, size) for size in (2_000, 20_000)}
    return [
        Experiment("regressions on raw features", _regressions, needs=["cvxpy", "sklearn"]),
        Growth("trend filter", walks, _trend),
    ]
