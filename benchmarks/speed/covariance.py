"""Sparse inverse covariance beside R's glassoFast, and a path beside scikit-learn."""

import functools
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.baselines.covariance import objective
from benchmarks.harness import Case, Contender, Growth, Mean, Race, Ratio, Target, Timed, seconds

# Reading the matrix and starting R are left out of its time.
_R_PROGRAM = """
arguments <- commandArgs(TRUE)
number <- as.numeric(arguments[2:4])
S <- matrix(readBin(arguments[1], "double", number[1]^2), number[1])
for (run in 1:2) {  # the second, like ours, finds its code and its memory ready
  began <- Sys.time()
  fit <- glassoFast::glassoFast(S, number[2], thr = number[3])
  time <- as.numeric(Sys.time() - began, units = "secs")
  if (time > 0.1) break
}
writeBin(c(time, fit$wi), arguments[1])
"""

# Each tolerance is on the solver's own scale, and each ladder starts where 1e-6 is first in reach.
_OUR_LADDER = (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)
_SKLEARN_LADDER = ((1e-1, 1e-4), (1e-2, 1e-5), (1e-3, 1e-7), (1e-5, 1e-9))  # tol and enet_tol
_R_LADDER = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)

# From many small components to one dense one.
_LAMS = {
    "er": (0.7, 0.4, 0.2),
    "lymph": (0.6, 0.4, 0.2),
    "leukemia": (0.75, 0.6, 0.4),
    "sp500": (0.5, 0.3, 0.15),
}


class Sweep(NamedTuple):
    """Samples, their covariance, falling values of λ, and a lower bound on each optimum."""

    samples: np.ndarray
    S: np.ndarray
    lams: np.ndarray
    bounds: np.ndarray


def _ours(lam: float, S: Any, tol: float) -> Any:
    return pj.sparse_inverse_covariance(S, lam, tol=tol).x


def _in_r(lam: float, S: np.ndarray, threshold: float) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        file, program = Path(folder, "matrix"), Path(folder, "program.R")
        S.tofile(file)
        program.write_text(_R_PROGRAM)
        arguments = program, file, len(S), lam, threshold
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        output = np.fromfile(file)
    return Timed(output[1:].reshape(S.shape), output[0])


def _instance(name: str, lam: float) -> tuple[np.ndarray, datasets.Interval]:
    """S and the optimum: the published one if there is one, else one that a tight gap proves."""
    S = datasets.covariance(name)
    if (name, lam) in datasets.COVARIANCE_OPTIMA:
        return S, datasets.COVARIANCE_OPTIMA[name, lam]
    return S, datasets.Interval.proved_by(pj.sparse_inverse_covariance(S, lam, tol=1e-10))


def _row(name: str, lam: float) -> Race:
    ours, theirs = functools.partial(_ours, lam), functools.partial(_in_r, lam)
    return Race(
        f"covariance, {name}, λ = {lam}",
        problem=functools.partial(_instance, name, lam),
        error=lambda instance, X: instance[1].error(objective(instance[0], lam, X)),
        accuracy=1e-6,
        contenders=[
            Contender("prisma_jax", ours, _OUR_LADDER, lambda each: jnp.asarray(each[0]), cap=120),
            Contender("glassoFast", theirs, _R_LADDER, lambda each: each[0], ["R:glassoFast"]),
        ],
        targets=[Target("glassoFast", None, Mean("covariance", 1))],
    )


def _samples(n: int, count: int) -> np.ndarray:
    """Standardised draws from a Gaussian whose graph has about four edges at each node."""
    rng = np.random.default_rng(0)
    factor = np.eye(n) + np.tril(rng.uniform(-0.9, 0.9, (n, n)) * (rng.random((n, n)) < 3 / n), -1)
    draws = np.linalg.solve(factor, rng.normal(size=(n, count))).T
    return (draws - draws.mean(axis=0)) / draws.std(axis=0)


def _synthetic(n: int) -> np.ndarray:
    return np.corrcoef(_samples(n, 400).T)


@jax.jit
def _our_path(S: Any, lams: Any, tol: float) -> Any:
    solver = functools.partial(pj.sparse_inverse_covariance, S, penalize_diagonal=False, tol=tol)
    return pj.regularization_path(solver, lams).x


def _sweep() -> Sweep:
    from sklearn.covariance import graphical_lasso

    samples = _samples(50, 100)
    S = np.corrcoef(samples.T)
    lams = float(pj.lam_max_covariance(S)) * np.geomspace(1, 0.03, 64)
    bounds = []
    for lam in lams:  # any positive definite W within λ of S gives a bound
        W = graphical_lasso(S, lam, tol=1e-5, enet_tol=1e-8)[0]
        W = S + np.clip(W - S, -lam, lam) * (1 - np.eye(len(S)))
        bounds.append(len(S) + 2 * np.log(np.diag(np.linalg.cholesky(W))).sum())
    return Sweep(samples, S, lams, np.array(bounds))


def _sweep_error(sweep: Sweep, path: Any) -> float:
    off_diagonal = 1 - np.eye(len(sweep.S))
    pairs = zip(sweep.lams, np.asarray(path), strict=True)
    values = np.array([objective(sweep.S, lam * off_diagonal, X) for lam, X in pairs])
    return float(np.max((values - sweep.bounds) / abs(sweep.bounds)))


def _sklearn_path(sweep: Sweep, tols: tuple[float, float]) -> Any:
    from sklearn.covariance._graph_lasso import graphical_lasso_path

    with warnings.catch_warnings(action="ignore"):
        return graphical_lasso_path(sweep.samples, sweep.lams, tol=tols[0], enet_tol=tols[1])[1]


def _step_and_decomposition() -> tuple[float, float]:
    """A step's time is the difference between two run lengths, so it includes the loop's checks."""
    S, short, long = jnp.asarray(datasets.covariance("er")), 5, 25
    solve = functools.partial(pj.sparse_inverse_covariance, S, 0.1, method=pj.Prisma())
    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        times = [seconds(functools.partial(solve, max_steps=steps)) for steps in (short, long)]
    step, W = (times[1] - times[0]) / (long - short), S + 0.1 * jnp.eye(len(S))
    return step, seconds(jax.jit(_rebuilt), W)


def _rebuilt(A: Any) -> Any:
    values, vectors = jnp.linalg.eigh(A)
    return vectors * values @ vectors.T


def _gradient_and_solve() -> tuple[float, float]:
    S = jnp.asarray(datasets.covariance("sp500"))
    held_out = jnp.asarray(_synthetic(len(S)))

    def loss(S: Any, lam: float) -> Any:
        return jnp.vdot(held_out, pj.sparse_inverse_covariance(S, lam).x)

    gradient = jax.jit(jax.grad(loss, argnums=(0, 1)))
    if not np.isfinite(gradient(S, 0.1)[1]):
        raise FloatingPointError("the gradient failed, so its time means nothing")
    return seconds(gradient, S, 0.1), seconds(jax.jit(loss), S, 0.1)


def cases() -> list[Case]:
    return [
        *(_row(name, lam) for name, lams in _LAMS.items() for lam in lams),
        Race(
            "covariance, 64 values of λ at n = 50",
            problem=_sweep,
            error=_sweep_error,
            accuracy=1e-6,
            contenders=[
                Contender("prisma_jax", lambda p, tol: _our_path(p.S, p.lams, tol), _OUR_LADDER),
                Contender(
                    "scikit-learn", _sklearn_path, _SKLEARN_LADDER, needs=["sklearn.covariance"]
                ),
            ],
            targets=[Target("scikit-learn", 2)],
        ),
        Ratio("covariance, er: Prisma step / eigh and its product", _step_and_decomposition, 1.3),
        Ratio("covariance, sp500: gradient / solve", _gradient_and_solve, 3),
        Growth(
            "covariance, sparse graph, λ = 0.2",
            problems={f"n = {n}": functools.partial(_synthetic, n) for n in (150, 1500)},
            solve=lambda S: pj.sparse_inverse_covariance(S, 0.2, throw=True),
        ),
    ]
