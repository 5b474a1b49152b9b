"""Random regressions on raw features, each with its objective in NumPy and its optimum by CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp, xlogy

import prisma_jax as pj
from prisma_jax import terms as T

CLASSES, GROUP = 3, 3


class Fit(NamedTuple):
    """Every array is exact in float32, so that both precisions solve the same problem."""

    A: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    group: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def astype(self, dtype):
        return Fit(*(part.astype(dtype) for part in self))


def draw(seed, loss, shape, *, raw=True, rich=False):
    """``rich`` adds groups, a ridge and bounds to the weighted ℓ1 penalty."""
    rng, (n, p) = np.random.default_rng(seed), shape
    Z = rng.normal(size=shape) + rng.uniform(0, 2) * rng.normal(size=(n, 1))
    units = 10 ** rng.uniform(-3, 5, p) if raw else np.ones(p)
    A = (Z + raw * 10 ** rng.uniform(-1, 2, p) * (rng.random(p) < 0.3)) * units
    signal = Z[:, :4] @ rng.normal(size=(4, CLASSES)) / 2
    y = {
        "squares": signal[:, 0] + 0.3 * rng.normal(size=n) + raw * 100 * rng.integers(2),
        "huber": signal[:, 0] + 0.3 * rng.standard_cauchy(size=n) + raw * 100 * rng.integers(2),
        "logistic": np.sign(signal[:, 0] + rng.logistic(size=n)),
        "poisson": rng.poisson(np.exp(signal[:, 0].clip(-3, 3) + rng.uniform(0, 4))),
        "softmax": np.argmax(signal + rng.gumbel(size=signal.shape), 1),
    }[loss]
    weight = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.9) / n
    strength = 10 ** rng.uniform(-2.5, -0.5)
    l1 = strength * (units if n < p or rng.random() < 0.5 else np.ones(p))
    l1[4 + rng.integers(p - 4)], l1[rng.integers(p)] = 0, np.inf
    zeros, widths = np.zeros(p), np.where(rng.random((2, p)) < 0.3, rng.random((2, p)), np.inf)
    l2 = rich * rng.integers(2) * strength * units**2 * (rng.random(p) < 0.5)
    group = rich * strength * np.exp(np.log(units).reshape(-1, GROUP).mean(1))
    lower = np.where(rng.random(p) < 0.2, 0, -widths[0] / units) if rich else zeros - np.inf
    upper = widths[1] / units if rich else zeros + np.inf
    l1 = np.where(rich and rng.random() < 0.5, 0, l1)
    return Fit(A, y, weight, l1, l2, group, lower, upper).astype(np.float32).astype(float)


def solve(fit, loss, *, rich=False, intercept=True, **options):
    A, y, weight = fit[:3]
    term = {
        "squares": lambda: T.SquaredL2(weight, y),
        "huber": lambda: T.Huber(0.5, weight=weight, center=y),
        "logistic": lambda: T.Logistic(weight, labels=y),
        "poisson": lambda: T.Poisson(weight, counts=y),
        "softmax": lambda: T.Softmax(weight, labels=y),
    }[loss]()
    tasks = (CLASSES,) if loss == "softmax" else ()
    l1, l2, lower, upper = (v[:, None] if tasks else v for v in (fit.l1, fit.l2, *fit[-2:]))
    x0, parts = np.zeros((A.shape[1], *tasks), y.dtype), [T.L1(l1)]
    if rich:
        labels = np.arange(x0.size) // (GROUP * x0[0].size)
        parts = [T.GroupLasso(labels, fit.group, l1=l1), T.SquaredL2(l2), T.Box(lower, upper)]
    if intercept:
        x0, A = (x0, np.zeros(tasks, y.dtype)), T.WithIntercept(A)
        parts = [T.PerLeaf((part, None)) for part in parts]
    return pj.solve(x0, f=T.Composed(term, A), g=parts, **options)


def objective(fit, loss, x):
    w, b = (np.asarray(part, float) for part in (x if isinstance(x, tuple) else (x, 0.0)))
    z, y = fit.A @ w + b, fit.y
    if loss == "softmax":
        parts = logsumexp(z, 1) - z[np.arange(len(y)), y.astype(int)]
    elif loss == "poisson":
        parts = np.exp(np.where(fit.weight > 0, z, 0)) - y * z
    else:
        r = abs(z - y)
        huber = np.where(r < 0.5, r**2 / 2, (r - 0.25) / 2)
        parts = {"squares": r**2 / 2, "huber": huber, "logistic": np.logaddexp(0, -y * z)}[loss]
    w = w.reshape(len(w), -1)
    assert np.all((fit.lower <= w.T) & (fit.upper >= w.T))
    size = abs(w).sum(1)
    penalty = fit.l1[size > 0] @ size[size > 0] + fit.l2 @ (w**2).sum(1) / 2
    return (
        fit.weight @ parts
        + penalty
        + fit.group @ np.linalg.norm(w.reshape(len(fit.group), -1), axis=1)
    )


def infimum(fit, loss):
    """Of the loss alone, from which the tolerance is measured."""
    return fit.weight @ (fit.y - xlogy(fit.y, fit.y)) if loss == "poisson" else 0.0


def optimum(fit, loss, *, intercept=True):
    """The objective at Clarabel's answer, which it finds on standardised features."""
    (n, p), y, m = fit.A.shape, fit.y, CLASSES if loss == "softmax" else 1
    mean = fit.A.mean(0) * intercept
    units, allowed = np.linalg.norm(fit.A - mean, axis=0) / n**0.5, np.isfinite(fit.l1)
    v, b = cp.Variable((p, m)), cp.Variable((1, m))
    z = (fit.A - mean) / units @ v + intercept * np.ones((n, 1)) @ b
    parts = {
        "squares": lambda: cp.square(z[:, 0] - y) / 2,
        "huber": lambda: cp.huber(z[:, 0] - y, 0.5) / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(y, z[:, 0])),
        "poisson": lambda: cp.exp(z[:, 0]) - cp.multiply(y, z[:, 0]),
        "softmax": lambda: cp.log_sum_exp(z, axis=1) - z[np.arange(n), y.astype(int)],
    }[loss]()
    total = fit.weight @ parts + np.where(allowed, fit.l1, 0) / units @ cp.sum(cp.abs(v), 1)
    if fit.group.any():
        w = cp.multiply((np.repeat(fit.group, GROUP) / units)[:, None], v)
        total += cp.sum(cp.norm(cp.reshape(w, (p // GROUP, GROUP * m), order="C"), axis=1))
        total += fit.l2 / units**2 @ cp.sum(cp.square(v), 1) / 2
    lower, upper = (np.where(allowed, bound, 0)[:, None] for bound in (fit.lower, fit.upper))
    limits = [
        sign * v[rows] <= sign * (bound * units[:, None])[rows]
        for sign, bound in ((-1, lower), (1, upper))
        if (rows := np.flatnonzero(np.isfinite(bound))).size
    ]
    problem = cp.Problem(cp.Minimize(total), limits)
    problem.solve(cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    w = np.clip(v.value / units[:, None], lower, upper)
    b = b.value[0] - mean @ w if intercept else np.zeros(m)
    return objective(fit, loss, (w, b) if m > 1 else (w[:, 0], b[0]))
