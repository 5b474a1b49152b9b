"""Regressions on many shapes of data, beside the fastest of celer, skglm, adelie and scikit-learn.

Run ``python -m benchmarks.regressions``. All rows share one process, so that the peers compile
once. docs/benchmarks/sweeps.md describes the method.
"""

import argparse
import functools
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.baselines import regression as peers
from benchmarks.baselines.regression import GROUP, Fit
from benchmarks.harness.timing import once

ACCURACY, FOLDS = 1e-6, 5
LADDER = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)

# As shares of the least λ at which x = 0.
LAMS = {"λmax/5": [1 / 5], "λmax/30": [1 / 30], "path": np.geomspace(1, 1 / 50, 30)}

# For each design: the model that is fitted singly, and the one that is fitted along a path.
MODELS = {
    "golub": ("logistic", "lasso"),
    "basehock": ("lasso", "logistic"),
    "relathe": ("logistic", "elastic net"),
    "pie": ("elastic net", "group"),
    "orl": ("group", "lasso"),
    "adult": ("logistic", "elastic net"),
    "wide": ("lasso", "logistic"),
    "tall": ("lasso", "group"),
    "correlated": ("elastic net", "lasso"),
}

# Samples, columns, and the correlation of neighbouring columns.
GENERATED = {"wide": (200, 10_000, 0.6), "tall": (2600, 500, 0.3), "correlated": (500, 2000, 0.95)}


@functools.cache
def design(name: str) -> tuple[Any, np.ndarray]:
    """Features and a response. Text is sparse, with columns of length 1; the rest standardised."""
    if name in GENERATED:
        (n, p, rho), rng = GENERATED[name], np.random.default_rng(0)
        X = rng.normal(size=(n, p))
        for j in range(1, p):
            X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
        signal = X[:, rng.choice(p, 40, replace=False)] @ rng.normal(size=40)
        y = signal + signal.std() / 3 * rng.normal(size=n)
    else:
        X, y = (datasets.arrays(name)[key].astype(float) for key in "Xy")
    if name in ("basehock", "relathe"):
        return scipy.sparse.csc_matrix(X / np.maximum(np.linalg.norm(X, axis=0), 1)), y
    return (X - X.mean(0)) / np.where(X.std(0) > 0, X.std(0), 1), y


def problem(name: str, model: str, shares: Any) -> Fit:
    A, y = design(name)
    y = np.sign(y) if model == "logistic" else (y - y.mean()) / y.std()
    fit = Fit(A, y, None, model)
    return fit._replace(lams=fit.lam_max() * np.array(shares))


def solve(fit: Fit, lam: Any, weight: Any = 1.0, **options: Any) -> pj.Solution:
    T, size = pj.terms, fit.A.shape[1]
    loss = (
        T.Logistic(weight, labels=fit.y) if fit.model == "logistic" else T.SquaredL2(weight, fit.y)
    )
    g: Any = T.ElasticNet(lam, lam) if fit.model == "elastic net" else T.L1(lam)
    if fit.model == "group":
        g = T.GroupLasso(np.arange(size) // GROUP, lam)
    return pj.solve(jnp.zeros(size), f=T.Composed(loss, fit.A), g=g, **options)


@jax.jit(static_argnums=3)
def _compiled(A: Any, y: Any, lams: Any, model: str, tol: float) -> Any:
    solver = functools.partial(solve, Fit(A, y, lams, model), tol=tol)
    return solver(lams[0]).x[None] if len(lams) == 1 else pj.regularization_path(solver, lams).x


def ours(fit: Fit) -> Callable[[float], Any]:
    """One compiled call, of which the data are arguments."""
    A = pj.terms.Composed(pj.terms.Zero(), fit.A).K
    return functools.partial(_compiled, *jax.device_put((A, fit.y, fit.lams)), fit.model)


class Row(NamedTuple):
    name: str
    make: Callable[[], Fit]


def rows() -> Iterator[Row]:
    for name, (single, along_path) in MODELS.items():
        for label, shares in LAMS.items():
            model = along_path if label == "path" else single
            yield Row(f"{name}, {model}, {label}", functools.partial(problem, name, model, shares))


def fold_rows() -> Iterator[Row]:
    for name in "golub", "orl", "tall", "correlated":
        yield Row(name, functools.partial(problem, name, "elastic net", LAMS["path"]))


def time_to_accuracy(
    run: Callable[[Any], Any], ladder: Any, error: Callable[[Any], float], to_beat: float = np.inf
) -> float:
    """The median time at the first setting that is accurate; ``inf`` once it cannot be fastest."""
    time.sleep(0.1)  # the last contender's threads stop spinning
    for setting in ladder:
        answer, seconds = once(run, setting)
        if seconds > 1.5 * to_beat + 0.01:
            break
        if error(answer) <= ACCURACY:
            repeats = 6 if seconds < 0.1 else 2
            return statistics.median([seconds, *(once(run, setting)[1] for _ in range(repeats))])
    return np.inf


def error_of(fit: Fit, best: np.ndarray, x: Any) -> float:
    """The worst relative error along the path, from objectives that NumPy computes."""
    x = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
    errors = fit.values(x) / best - 1 if len(x) == len(best) else np.array(np.inf)
    if errors.min() < -ACCURACY / 100:
        raise ArithmeticError("an answer is below the reference, which is therefore no optimum")
    return float(errors.max())


def fastest_peer(fit: Fit, error: Callable[[Any], float]) -> tuple[str, float]:
    best, by_columns = ("none", np.inf), fit.by_columns()
    for name, (run, ladder) in peers.PEERS.items():
        if peers.offers(name, fit.model):
            run(by_columns.sample(), ladder[0])  # imports, and Numba's compilation
            seconds = time_to_accuracy(functools.partial(run, by_columns), ladder, error, best[1])
            best = min(best, (name, seconds), key=lambda pair: pair[1])
    return best


def race(fit: Fit) -> tuple[float, str, float]:
    """Our time, the fastest peer, and its time."""
    run = ours(fit)
    error = functools.partial(error_of, fit, fit.values(np.asarray(run(1e-11))))
    return time_to_accuracy(run, LADDER, error), *fastest_peer(fit, error)


@jax.jit
def _folds(A: Any, y: Any, lams: Any, masks: Any, tol: float) -> tuple[Any, Any]:
    """Every fold's path for a mean loss, and the λ with the least held-out error."""

    def path(mask: Any) -> Any:
        fit = Fit(A, y, lams, "elastic net")
        solver = functools.partial(solve, fit, weight=mask / mask.mean(), tol=tol)
        return pj.regularization_path(solver, lams).x

    x = jax.vmap(path)(masks)
    return x, lams[jnp.argmin(jnp.einsum("fln,fn->l", (x @ A.T - y) ** 2, 1 - masks))]


def cross_validation(fit: Fit) -> tuple[float, str, float]:
    """Folds × λ under ``vmap`` and a last fit on all the samples, beside ``ElasticNetCV``."""
    from sklearn.linear_model import ElasticNetCV

    masks = np.arange(len(fit.y)) % FOLDS != np.arange(FOLDS)[:, None]
    parts = [Fit(fit.A[m], fit.y[m], fit.lams * m.mean(), fit.model).by_columns() for m in masks]
    A, y, *rest = jax.device_put((fit.A, fit.y, fit.lams, 1.0 * masks))

    def run(tol: float) -> Any:
        x, lam = _folds(A, y, *rest, tol)
        return x, _compiled(A, y, lam[None], fit.model, tol)

    best = [part.values(x) for part, x in zip(parts, np.asarray(run(1e-11)[0]), strict=True)]

    def error(paths: Any) -> float:
        return max(map(error_of, parts, best, paths))

    # ElasticNetCV keeps no fold's coefficients, so its tolerance is found on the same paths.
    ladder = peers.PEERS["scikit-learn"][1]
    tol = next(t for t in ladder if error(peers.scikit_learn(p, t) for p in parts) <= ACCURACY)
    (alphas, share), splits = fit.mixture(), [(*np.nonzero(m), *np.nonzero(~m)) for m in masks]
    options = {"alphas": alphas, "cv": splits, "fit_intercept": False, "max_iter": 10**5}
    model = ElasticNetCV(l1_ratio=share, tol=tol, **options)
    theirs = statistics.median(once(model.fit, fit.by_columns().A, fit.y)[1] for _ in range(3))
    return time_to_accuracy(run, LADDER, lambda found: error(found[0])), "ElasticNetCV", theirs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regressions", description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the rows' names; default: all")
    parser.add_argument("--data", help="the folder that docs/data.md describes")
    parser.add_argument("--folds", action="store_true", help="time cross-validation instead")
    parser.add_argument("--first-call", action="store_true", help="time that instead, with no peer")
    options = parser.parse_args()
    if options.data:
        os.environ[datasets.FOLDER_VARIABLE] = options.data
    every = list(fold_rows() if options.folds else rows())
    chosen = [row for row in every if any(part in row.name for part in options.names or [""])]
    if not chosen:
        parser.error(f"no row matches; they are: {'; '.join(row.name for row in every)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # a loose setting makes most solvers warn
    if options.first_call:
        for row in chosen:
            jax.clear_caches()
            print(f"{row.name}: {once(ours(row.make()), ACCURACY).seconds:.1f} s")
        return
    print(
        "| Problem | prisma_jax, ms | Fastest peer | Its time, ms | Speed-up |\n" + "|---" * 5 + "|"
    )
    ratios = []
    for row in chosen:
        try:
            fit = row.make()
        except datasets.MissingData as missing:
            print(f"| {row.name} | skipped: {missing} | | | |")
            continue
        seconds, peer, theirs = cross_validation(fit) if options.folds else race(fit)
        ratios.append(theirs / seconds)
        cells = row.name, f"{1e3 * seconds:.1f}", peer, f"{1e3 * theirs:.1f}", f"{ratios[-1]:.2f}×"
        print("|", " | ".join(cells), "|", flush=True)
    if ratios:
        mean = np.exp(np.mean(np.log(ratios)))
        print(f"\nGeometric mean {mean:.2f}×, from {min(ratios):.2f}× to {max(ratios):.2f}×.")


if __name__ == "__main__":
    main()
