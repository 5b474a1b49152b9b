"""Regressions and their paths, beside celer, skglm and adelie."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.special import expit, xlogy

import prisma_jax as pj
from benchmarks import datasets
from benchmarks.harness import Case, Contender, Growth, Race, Ratio, Target, seconds

ACCURACY = 1e-6
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8, 1e-9)
ADELIE_TOLERANCES = tuple(10.0**-digits for digits in range(6, 17))
PATH, GROUP, FOLDS = np.logspace(0, -2, 64), 10, 5


class Sweep(NamedTuple):
    """Σ loss(Ax, y) + λ·Σ ‖x_g‖ for each λ, over groups of ``group`` neighbouring columns."""

    A: Any
    y: Any
    lams: Any
    logistic: bool = False
    group: int = 1
    optima: Any = None  # lower bounds, which NumPy computes

    def sizes(self, x: np.ndarray) -> np.ndarray:
        starts = np.arange(0, x.shape[-1], self.group)
        return np.sqrt(np.add.reduceat(x**2, starts, axis=-1))

    def values(self, x: np.ndarray) -> np.ndarray:
        z = x @ self.A.T
        losses = np.logaddexp(0, -self.y * z) if self.logistic else (z - self.y) ** 2 / 2
        return losses.sum(1) + self.lams * self.sizes(x).sum(1)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        z = x @ self.A.T
        return self.y * expit(-self.y * z) if self.logistic else self.y - z

    def dual_values(self, x: np.ndarray) -> np.ndarray:
        r = self.residuals(x)
        r /= np.maximum(self.sizes(r @ self.A).max(1) / self.lams, 1)[:, None]
        if self.logistic:
            return -(xlogy(self.y * r, self.y * r) + xlogy(1 - self.y * r, 1 - self.y * r)).sum(1)
        return (r * (self.y - r / 2)).sum(1)

    def solve(self, lam: Any, weight: Any = 1.0, **options: Any) -> pj.Solution:
        terms, size = pj.terms, self.A.shape[1]
        loss = (
            terms.Logistic(weight, labels=self.y)
            if self.logistic
            else terms.SquaredL2(weight, self.y)
        )
        g = (
            terms.GroupLasso(np.arange(size) // self.group, lam)
            if self.group > 1
            else terms.L1(lam)
        )
        return pj.solve(jnp.zeros(size), f=terms.Composed(loss, self.A), g=g, **options)


def _with_lams(sweep: Sweep, shares: Any) -> Sweep:
    """λ is given as shares of the least one at which x = 0."""
    pull = sweep.residuals(np.zeros((1, sweep.A.shape[1]))) @ sweep.A
    return sweep._replace(lams=sweep.sizes(pull).max() * np.array(shares))


def _with_optima(sweep: Sweep, weight: Any = 1.0) -> Sweep:
    """Any x gives a true lower bound. Ours is used because it gives a tight one."""
    sol: Any = None
    answers = []
    for lam in sweep.lams:
        for _ in range(2):
            sol = sweep.solve(lam, weight, warm_start=sol, tol=1e-12)
        answers.append(np.asarray(sol.x))
    kept = np.broadcast_to(weight, sweep.y.shape) > 0
    sweep = sweep._replace(A=sweep.A[kept], y=sweep.y[kept])
    return sweep._replace(optima=sweep.dual_values(np.array(answers)))


def _golub(shares: Any = PATH, logistic: bool = False, group: int = 1) -> Sweep:
    X, y = (datasets.arrays("golub")[name].astype(float) for name in "Xy")
    y = y if logistic else y - y.mean()
    return _with_lams(Sweep((X - X.mean(0)) / X.std(0), y, None, logistic, group), shares)


def _basehock() -> Sweep:
    X, y = (datasets.arrays("basehock")[name].astype(float) for name in "Xy")
    A = scipy.sparse.csc_matrix(X / np.maximum(np.linalg.norm(X, axis=0), 1))
    return _with_lams(Sweep(A, y - y.mean(), None), [1 / 50])


def _known(make: Callable[..., Sweep], **keywords: Any) -> Callable[[], Sweep]:
    return cache(lambda: _with_optima(make(**keywords)))


def _error(sweep: Sweep, x: Any) -> float:
    x = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
    return np.max(sweep.values(x) / sweep.optima - 1) if len(x) == len(sweep.lams) else np.inf


def _compiled(run: Callable[..., Array], sweep: Sweep) -> Callable[[float], Array]:
    """``run(sweep, tol)`` as one call of which the data are arguments."""

    @jax.jit
    def call(A: Any, y: Array, lams: Array, tol: float) -> Array:
        return run(sweep._replace(A=A, y=y, lams=lams), tol)

    A = pj.terms.Composed(pj.terms.Zero(), sweep.A).K
    return partial(call, *jax.device_put((A, sweep.y, sweep.lams)))


def _path(sweep: Sweep, tol: float, **options: Any) -> Array:
    if len(sweep.lams) == 1:
        return sweep.solve(sweep.lams[0], tol=tol, **options).x[None]
    return pj.regularization_path(partial(sweep.solve, tol=tol, **options), sweep.lams).x


def _lanes(sweep: Sweep, tol: float, **options: Any) -> Array:
    return jax.vmap(lambda lam: sweep.solve(lam, tol=tol, **options).x)(sweep.lams)


def _ours(
    run: Callable[..., Array], name: str = "prisma_jax", ladder: Any = TOLERANCES
) -> Contender:
    return Contender(name, lambda call, tol: call(tol), ladder, partial(_compiled, run))


def _by_columns(sweep: Sweep) -> Sweep:
    return sweep if scipy.sparse.issparse(sweep.A) else sweep._replace(A=np.asfortranarray(sweep.A))


def _celer(sweep: Sweep, tol: float) -> np.ndarray:
    from celer import celer_path

    kind = "logreg" if sweep.logistic else "grouplasso" if sweep.group > 1 else "lasso"
    alphas, size = sweep.lams / (1 if sweep.logistic else len(sweep.y)), sweep.A.shape[1]
    groups = np.diff([*range(0, size, sweep.group), size]).tolist() if sweep.group > 1 else None
    return celer_path(
        sweep.A, sweep.y, kind, alphas=alphas, tol=tol, groups=groups, prune=1, max_iter=100
    )[1].T


def _skglm(sweep: Sweep, tol: float) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    (n, size), answers = sweep.A.shape, []
    x, z = np.zeros(size), np.zeros(n)
    starts = np.array([*range(0, size, sweep.group), size], np.int32)
    columns = np.arange(size, dtype=np.int32)
    for lam in sweep.lams / n:
        method, fit, penalty = solvers.AndersonCD, datafits.Quadratic(), penalties.L1(lam)
        if sweep.logistic:
            method, fit = solvers.ProxNewton, datafits.Logistic()
        elif sweep.group > 1:
            method, fit = solvers.GroupBCD, datafits.QuadraticGroup(starts, columns)
            penalty = penalties.WeightedGroupL2(lam, np.ones(len(starts) - 1), starts, columns)
        solver = method(tol=tol * lam, fit_intercept=False, max_iter=100)
        x = solver.solve(sweep.A, sweep.y, fit, penalty, x, z)[0]
        z = sweep.A @ x
        answers.append(x.copy())
    return np.array(answers)


def _adelie(sweep: Sweep, tol: float) -> Any:
    import adelie

    (n, size), y = sweep.A.shape, sweep.y
    glm = adelie.glm.binomial((y + 1) / 2) if sweep.logistic else adelie.glm.gaussian(y)
    starts = np.arange(0, size, sweep.group)
    return adelie.grpnet(
        adelie.matrix.sparse(sweep.A) if scipy.sparse.issparse(sweep.A) else sweep.A,
        glm,
        groups=starts,
        penalty=np.ones(len(starts)),
        lmda_path=sweep.lams / n,
        intercept=False,
        early_exit=False,
        progress_bar=False,
        tol=tol,
    ).betas


CELER = Contender("celer", _celer, TOLERANCES, _by_columns, ["celer"], cap=4)
ADELIE = Contender("adelie", _adelie, ADELIE_TOLERANCES, _by_columns, ["adelie"], cap=4)
SKGLM = Contender("skglm", _skglm, (0.1, 3e-2, *TOLERANCES), _by_columns, ["skglm"], compiles=True)


def _race(name: str, problem: Callable[[], Sweep], ratio: float, *peers: Contender) -> Race:
    target = Target([peer.name for peer in peers], ratio)
    return Race(name, problem, _error, ACCURACY, [_ours(_path), *peers], [target])


def _masks(n: int) -> np.ndarray:
    return 1.0 * (np.arange(n) % FOLDS != np.arange(FOLDS)[:, None])


def _folds() -> tuple[Sweep, list[Sweep]]:
    whole = _golub()
    return whole, [_with_optima(whole, mask) for mask in _masks(len(whole.y))]


def _all_folds(sweep: Sweep, tol: float) -> Array:
    return jax.vmap(lambda mask: _path(sweep, tol, weight=mask))(_masks(len(sweep.y)))


def _fold_by_fold(peer: Contender) -> Contender:
    return replace(
        peer,
        solve=lambda folds, tol: [peer.solve(fold, tol) for fold in folds],
        prepare=lambda problem: list(map(_by_columns, problem[1])),
    )


def _cross_validation() -> Race:
    ours = replace(_ours(_all_folds), prepare=lambda problem: _compiled(_all_folds, problem[0]))
    return Race(
        "lasso path with five folds, golub",
        _folds,
        lambda problem, answers: max(map(_error, problem[1], answers)),
        ACCURACY,
        [ours, _fold_by_fold(CELER), _fold_by_fold(ADELIE)],
        [Target(["celer", "adelie"])],
    )


def _random_path(size: int) -> Callable[[], Array]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(72, size))
    sweep = _with_lams(Sweep(A, A[:, :10].sum(1) + rng.normal(size=72), None), PATH)
    return partial(_compiled(partial(_path, throw=True), sweep), ACCURACY)


def _gradient_times() -> tuple[float, float]:
    def outcome(sweep: Sweep, tol: float) -> Array:
        return jnp.sum(jnp.sin(_path(sweep, tol)))

    def gradient(sweep: Sweep, tol: float) -> Array:
        return jax.grad(lambda data: outcome(sweep._replace(**data), tol))(
            {"A": sweep.A, "y": sweep.y, "lams": sweep.lams}
        )

    sweep = _golub([0.01])
    return seconds(_compiled(gradient, sweep), ACCURACY), seconds(
        _compiled(outcome, sweep), ACCURACY
    )


def cases() -> list[Case]:
    lasso = _known(_golub)
    general = _ours(partial(_lanes, method=pj.Recentred()), "Recentred", (1e-4, 1e-5, 1e-6))
    sizes = {f"72×{size:,}": partial(_random_path, size) for size in (7_000, 70_000)}
    return [
        replace(_race("lasso path, golub", lasso, 1.5, CELER, ADELIE), pictured=True),
        Race(
            "64 lassos under vmap, golub",
            lasso,
            _error,
            ACCURACY,
            [_ours(_lanes), general],
            [Target("Recentred", 15)],
        ),
        _race("one lasso, golub", _known(_golub, shares=[0.01]), 2, CELER, ADELIE),
        _race("one lasso, sparse basehock", _known(_basehock), 1, CELER, ADELIE, SKGLM),
        _race("logistic path, golub", _known(_golub, logistic=True), 1, CELER, ADELIE),
        _race("group lasso path, golub", _known(_golub, group=GROUP), 1, CELER, ADELIE),
        _cross_validation(),
        Growth("lasso path, Gaussian", sizes, lambda call: call()),
        Ratio("lasso gradient in A, y and λ, over its solve, golub", _gradient_times, 2),
    ]
