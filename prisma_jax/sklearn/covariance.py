"""The graphical lasso as scikit-learn estimators."""

import dataclasses
import numbers
from typing import Any, Self

import jax
import joblib
import numpy as np
from sklearn import get_config
from sklearn.covariance import EmpiricalCovariance, log_likelihood
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_scalar, validate_data

from prisma_jax.applications.covariance.api import CovarianceSolution, sparse_inverse_covariance
from prisma_jax.sklearn.common import solve_quietly, unmasked, warn
from prisma_jax.solver.options import MAX_STEPS
from prisma_jax.solver.status import Status

# Problems are padded to a multiple of this size with independent variables, so that a search over
# the number of features does not compile once for each.
_PADDING = 16

# As in scikit-learn, the first grid reaches down to this share of the largest useful alpha.
_GRID_DEPTH = 1e-2


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _GraphicalLassoBase(EmpiricalCovariance):
    """An estimator that was pickled before one of these was an argument reads its default."""

    tol: float = 1e-8
    max_iter: int = MAX_STEPS
    assume_centered: bool = False
    mode: str = "cd"
    enet_tol: float = 1e-4
    eps: float = float(np.finfo(np.float64).eps)
    verbose: int = False
    store_precision = True

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows of ``X_test``. ``y`` is ignored."""
        return super().score(unmasked(X_test, self), y)

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row from ``location_``."""
        return super().mahalanobis(unmasked(X, self))

    def _check_parameters(self) -> None:
        check_scalar(self.tol, "tol", numbers.Real, min_val=0)
        check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=0)
        check_scalar(self.assume_centered, "assume_centered", (bool, np.bool_))
        if self.mode not in ("cd", "lars"):
            raise ValueError(f"mode must be 'cd' or 'lars', not {self.mode!r}")

    def _moments(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location and the maximum-likelihood covariance."""
        if self.assume_centered:
            return np.zeros(X.shape[1]), X.T @ X / len(X)
        # Measured from the first sample, a constant feature has a variance of exactly zero.
        centred = X - X[0]
        centred -= centred.mean(axis=0)
        return X.mean(axis=0), centred.T @ centred / len(X)

    def _solve(self, S: np.ndarray, alpha: float, earlier: Any = None) -> CovarianceSolution:
        """The padded problem's solution, in float64 whatever JAX's default is."""
        n = len(S)
        padded = np.eye(n + -n % _PADDING)
        padded[:n, :n] = S
        tol = float(self.tol) * n / len(padded)
        with jax.enable_x64():
            return solve_quietly(
                sparse_inverse_covariance,
                padded,
                alpha,
                penalize_diagonal=False,
                tol=tol,
                max_steps=self.max_iter,
                warm_start=earlier,
                static=("penalize_diagonal",),
            )

    def _fit_covariance(self, S: np.ndarray, alpha: float) -> str | None:
        """Set the attributes, and return what to warn of."""
        solution, n = self._solve(S, alpha), len(S)
        status = Status(int(solution.status))
        if status > Status.STALLED:
            raise ValueError(
                f"The graphical lasso has no solution at alpha={alpha}. Remove constant features; "
                "if the covariance is singular or indefinite, raise alpha."
            )
        self.precision_ = np.array(solution.x[:n, :n])
        self.covariance_ = np.array(solution.covariance[:n, :n])
        self.n_iter_ = int(solution.steps)
        # Each padding variable adds 1 to the objective. The constant is scikit-learn's.
        cost = solution.value - (len(solution.x) - n) + 2 * n * np.log(2 * np.pi)
        self.costs_ = [(float(cost), float(solution.gap))]
        if self.verbose:
            print(f"[{type(self).__name__}] alpha={alpha:.4g}, gap={solution.gap:.1e}")
        advice = f"Stopped with a duality gap of {solution.gap:.1e}: raise max_iter or tol."
        return None if status == Status.CONVERGED else advice


@dataclasses.dataclass(eq=False, repr=False)
class GraphicalLasso(_GraphicalLassoBase):
    """A Gaussian model whose precision matrix is sparse.

    Args:
        alpha: The ℓ1 weight on the precision's off-diagonal entries.
        covariance: ``"precomputed"`` if ``fit`` gets a covariance matrix instead of samples.
        tol: The duality gap to reach, per feature.
        max_iter: The most steps to take.
        assume_centered: Take the mean as zero.
        verbose: Print what was found.
        mode, enet_tol, eps: Settings of scikit-learn's inner solver, which have no effect here.

    Attributes:
        location_: The mean.
        precision_: The estimate, with exact zeros.
        covariance_: Its inverse.
        n_iter_: The number of steps taken.
        costs_: A list that holds the last step's objective and duality gap.
    """

    alpha: float = 0.01
    covariance: str | None = dataclasses.field(default=None, kw_only=True)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of ``X``. ``y`` is ignored."""
        self._check_parameters()
        alpha = _as_alphas(check_scalar(self.alpha, "alpha", numbers.Real), "alpha").item()
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f"covariance must be None or 'precomputed', not {self.covariance!r}")
        X = validate_data(
            self,
            unmasked(X, self),
            dtype=np.float64,
            ensure_min_samples=1 if self.covariance else 2,
        )
        if self.covariance and X.shape[0] != X.shape[1]:
            raise ValueError(f"a precomputed covariance must be square, but X has shape {X.shape}")
        location, S = (np.zeros(len(X)), X) if self.covariance else self._moments(X)
        if trouble := self._fit_covariance(S, alpha):
            warn(trouble)
        self.location_ = location
        return self


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GraphicalLassoCV(_GraphicalLassoBase):
    """``GraphicalLasso`` with the alpha that gives the best held-out likelihood.

    Args:
        alphas: The values to try; or the size of a grid that is refined around its best point.
        n_refinements: The number of such grids.
        cv: Anything that ``sklearn.model_selection.check_cv`` takes; five folds by default.
        n_jobs: The number of threads that share the folds.
        tol: The duality gap to reach, per feature.
        max_iter: The most steps for each solve.
        assume_centered: Take the mean as zero.
        verbose: Print what was found.
        mode, enet_tol, eps: Settings of scikit-learn's inner solver, which have no effect here.

    Attributes:
        alpha_: The chosen value. The attributes of ``GraphicalLasso`` describe its fit.
        cv_results_: ``alphas`` in falling order, and for each its ``split<k>_test_score``,
            ``mean_test_score`` and ``std_test_score``. A fold with no solution scores −inf.
    """

    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    n_jobs: int | None = None
    __metadata_request__fit = {"groups": False}  # it is the splitter that asks for them

    def fit(self, X: Any, y: Any = None, groups: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit all the rows of ``X``. The other arguments go to the splitter."""
        self._check_parameters()
        check_scalar(self.n_refinements, "n_refinements", numbers.Integral, min_val=1)
        X = validate_data(self, unmasked(X, self), dtype=np.float64, ensure_min_samples=2)
        if params and not get_config()["enable_metadata_routing"]:
            raise TypeError(f"fit takes {sorted(params)} only with enable_metadata_routing=True")
        routed = dict(process_routing(self, "fit", **params).splitter.split) if params else {}
        splits = list(check_cv(self.cv).split(X, y, routed.pop("groups", groups), **routed))
        location, S = self._moments(X)

        scores: dict[float, np.ndarray] = {}
        refine = isinstance(self.alphas, numbers.Integral)
        for _ in range(self.n_refinements if refine else 1):
            grid = self._next_grid(S, scores) if refine else _as_alphas(self.alphas, "alphas")
            falling = np.unique(grid)[::-1].tolist()
            path = joblib.delayed(self._path_scores)
            folds = joblib.Parallel(self.n_jobs, require="sharedmem")(
                path(X[train], X[test], falling) for train, test in splits
            )
            scores.update(zip(falling, np.transpose(folds), strict=True))

        alphas, best = _ranked(scores)
        table = np.array([scores[alpha] for alpha in alphas])
        if np.isneginf(table[best].mean()):
            raise ValueError("No alpha has a solution in every fold. Is a feature constant in one?")
        if trouble := self._fit_covariance(S, alphas[best]):
            warn(trouble)
        self.location_, self.alpha_ = location, alphas[best]
        with np.errstate(invalid="ignore"):
            self.cv_results_ = {
                "alphas": np.array(alphas),
                **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
                "mean_test_score": table.mean(axis=1),
                "std_test_score": table.std(axis=1),
            }
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What ``fit`` is given goes to the splitter, so a ``Pipeline`` can pass ``groups`` on."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _next_grid(self, S: np.ndarray, scores: dict[float, np.ndarray]) -> np.ndarray:
        """Values between the neighbours of the best so far; at first, below the largest useful."""
        size = check_scalar(self.alphas, "alphas", numbers.Integral, min_val=2)
        if not scores:
            top = abs(S - np.diag(np.diag(S))).max() or 1.0  # a diagonal S ignores alpha
            return np.geomspace(top, _GRID_DEPTH * top, size)
        alphas, best = _ranked(scores)
        below = alphas[best + 1] if best + 1 < len(alphas) else _GRID_DEPTH * alphas[best]
        return np.geomspace(alphas[max(best - 1, 0)], below, size + 2)[1:-1]

    def _path_scores(self, train: np.ndarray, test: np.ndarray, alphas: list[float]) -> list[float]:
        S, held_out, n = self._moments(train)[1], self._moments(test)[1], train.shape[1]
        scores, solution = [], None
        for alpha in alphas:
            solution = self._solve(S, alpha, solution)
            solved = solution.status <= Status.STALLED
            scores.append(log_likelihood(held_out, solution.x[:n, :n]) if solved else -np.inf)
        return scores


def _ranked(scores: dict[float, np.ndarray]) -> tuple[list[float], int]:
    """The alphas in falling order, and the index of the one with the best mean score."""
    alphas = sorted(scores, reverse=True)
    return alphas, int(np.argmax([scores[alpha].mean() for alpha in alphas]))


def _as_alphas(value: Any, name: str) -> np.ndarray:
    alphas = np.asarray(value, dtype=float)
    if alphas.size == 0 or not np.all(np.isfinite(alphas) & (alphas >= 0)):
        raise ValueError(f"{name} must be finite and non-negative, not {value!r}")
    return alphas
