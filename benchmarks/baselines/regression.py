"""Penalised regressions as celer, skglm, adelie and scikit-learn take them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

GROUP = 10


class Fit(NamedTuple):
    """Σ loss(Ax, y) + λ·penalty(x) for each λ.

    ``model`` is "lasso", "logistic" (with ‖x‖₁), "elastic net" (‖x‖₁ + ‖x‖²/2) or "group" (the
    norms of runs of ``GROUP`` columns).
    """

    A: Any
    y: Any
    lams: Any
    model: str

    @property
    def starts(self) -> np.ndarray:
        """The first column of each group."""
        return np.arange(0, self.A.shape[1], GROUP if self.model == "group" else 1)

    def norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(x**2, self.starts, axis=-1))

    def lam_max(self) -> float:
        return self.norms(self.y @ self.A).max() / (2 if self.model == "logistic" else 1)

    def values(self, x: np.ndarray) -> np.ndarray:
        z = x @ self.A.T
        losses = np.logaddexp(0, -self.y * z) if self.model == "logistic" else (z - self.y) ** 2 / 2
        ridge = (x**2).sum(1) / 2 if self.model == "elastic net" else 0
        return losses.sum(1) + self.lams * (self.norms(x).sum(1) + ridge)

    def by_columns(self) -> "Fit":
        """In the layout that the peers prefer."""
        return self if scipy.sparse.issparse(self.A) else self._replace(A=np.asfortranarray(self.A))

    def sample(self) -> "Fit":
        """A small problem of the same types."""
        small = self._replace(A=self.A[:, : 2 * GROUP]).by_columns()
        return small._replace(lams=np.array([small.lam_max() / 2]))

    def mixture(self) -> tuple[np.ndarray, float]:
        """The strengths for a mean loss, and the share of them that is ℓ1."""
        share = 0.5 if self.model == "elastic net" else 1.0
        return self.lams / len(self.y) / share, share


def celer(fit: Fit, tol: float) -> np.ndarray:
    from celer import celer_path

    kind = {"logistic": "logreg", "group": "grouplasso"}.get(fit.model, "lasso")
    alphas, share = (fit.lams, 1.0) if kind == "logreg" else fit.mixture()
    groups = np.diff([*fit.starts, fit.A.shape[1]]).tolist() if fit.model == "group" else None
    options = {"l1_ratio": share, "tol": tol, "groups": groups, "prune": 1, "max_iter": 100}
    return celer_path(fit.A, fit.y, kind, alphas=alphas, **options)[1].T


def skglm(fit: Fit, tol: float) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    (n, size), (alphas, share), answers = fit.A.shape, fit.mixture(), []
    x, z = np.zeros(size), np.zeros(n)
    starts, columns = np.array([*fit.starts, size], np.int32), np.arange(size, dtype=np.int32)
    for alpha in alphas:
        method, loss = solvers.AndersonCD, datafits.Quadratic()
        penalty = penalties.L1_plus_L2(alpha, share)
        if fit.model == "logistic":
            method, loss = solvers.ProxNewton, datafits.Logistic()
        elif fit.model == "group":
            method, loss = solvers.GroupBCD, datafits.QuadraticGroup(starts, columns)
            penalty = penalties.WeightedGroupL2(alpha, np.ones(len(starts) - 1), starts, columns)
        solver = method(tol=tol * alpha, fit_intercept=False, max_iter=100)
        x = solver.solve(fit.A, fit.y, loss, penalty, x, z)[0]
        z = fit.A @ x
        answers.append(x.copy())
    return np.array(answers)


def adelie(fit: Fit, tol: float) -> Any:
    import adelie as ad

    (alphas, share), y = fit.mixture(), fit.y
    return ad.grpnet(
        ad.matrix.sparse(fit.A) if scipy.sparse.issparse(fit.A) else fit.A,
        ad.glm.binomial((y + 1) / 2) if fit.model == "logistic" else ad.glm.gaussian(y),
        groups=fit.starts,
        alpha=share,
        penalty=np.ones(len(fit.starts)),
        lmda_path=alphas,
        intercept=False,
        early_exit=False,
        progress_bar=False,
        tol=tol,
    ).betas


def scikit_learn(fit: Fit, tol: float) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression, enet_path

    if fit.model == "logistic":
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": tol}
        models = [LogisticRegression(C=1 / lam, random_state=0, **options) for lam in fit.lams]
        return np.array([model.fit(fit.A, fit.y).coef_[0] for model in models])
    alphas, share = fit.mixture()
    # A Gram matrix pays along a path on tall data, which is the default, but not for one fit.
    gram = "auto" if len(alphas) > 1 else False
    options = {"l1_ratio": share, "alphas": alphas, "tol": tol, "max_iter": 10**5}
    return enet_path(fit.A, fit.y, precompute=gram, **options)[1].T


# Each with its tolerances, loosest first.
_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8, 1e-9)
PEERS = {
    "adelie": (adelie, tuple(10.0**-digits for digits in range(6, 17))),
    "celer": (celer, _TOLERANCES),
    "skglm": (skglm, (0.1, 3e-2, *_TOLERANCES)),
    "scikit-learn": (scikit_learn, _TOLERANCES),
}


def offers(peer: str, model: str) -> bool:
    return (peer, model) != ("scikit-learn", "group")
