"""Max-norm completion as a regressor on (user, item) pairs."""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from prisma_jax.applications.completion import max_norm_factorization
from prisma_jax.core import inputs
from prisma_jax.sklearn.common import solve_quietly, warn
from prisma_jax.solver.options import MAX_STEPS


@dataclasses.dataclass(eq=False, repr=False)
class MaxNormCompletion(RegressorMixin, BaseEstimator):
    """Predict a rating from a user id and an item id, by ``pj.max_norm_factorization``.

    X has two columns, of ids of any hashable type. The ratings are centred on their mean, which
    is also the prediction for a user or an item that ``fit`` did not see. A pair whose rating
    is masked is left out.

    Args:
        alpha: The weight of the max norm beside the mean squared error, so λ = alpha·n_samples.
            It is in the units of the ratings.
        rank: Search at this rank alone. By default the rank grows as the certificate demands.
        tol: The relative duality gap to reach. Predictions settle long before the gap closes.
        max_iter: The most steps to take.

    Attributes:
        users_, items_: The ids, in order of first appearance.
        user_factors_, item_factors_: A row for each; their inner product plus ``mean_`` predicts.
        mean_: The mean rating.
        dual_gap_: An upper bound on the distance of the objective from its minimum.
        n_iter_: The number of steps taken.
    """

    alpha: float = 0.2
    _: dataclasses.KW_ONLY
    rank: int | None = None
    tol: float = 1e-4
    max_iter: int = MAX_STEPS

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from the pairs ``X``, of shape (n_samples, 2), and their ratings ``y``."""
        rated = ~np.ma.getmaskarray(y).ravel() if np.ma.is_masked(y) else None
        y = validate_data(self, y=y if rated is None else y.filled(0), y_numeric=True)
        users, items = self._columns(X, reset=True)
        if len(y) != len(users):
            raise ValueError(f"X has {len(users)} pairs, but y has {len(y)} ratings")
        if rated is not None:
            if not rated.any():
                raise ValueError("every rating in y is masked")
            users, items = (list(itertools.compress(ids, rated)) for ids in (users, items))
            y = y[rated]
        y = y.astype(np.float64)
        self.users_, self.items_ = _distinct(users), _distinct(items)
        self.mean_ = float(y.mean())
        with jax.enable_x64(True):
            alpha = inputs.as_scalar(self.alpha, "alpha", y.dtype)
            inputs.require_nonnegative(alpha, "alpha")
            solution = solve_quietly(
                max_norm_factorization,
                _positions(users, self.users_),
                _positions(items, self.items_),
                y - self.mean_,
                shape=(len(self.users_), len(self.items_)),
                lam=alpha * len(y),
                rank=self.rank,
                tol=self.tol,
                max_steps=self.max_iter,
                static=("shape", "rank"),
            )
        if not solution.converged:
            warn(solution.message)
        left, right = solution.left, solution.right
        used = left.any(axis=0)
        self.user_factors_, self.item_factors_ = left[:, used], right[:, used]
        self.dual_gap_, self.n_iter_ = float(solution.gap), int(solution.steps)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The rating of each pair."""
        check_is_fitted(self)
        users, items = self._columns(X, reset=False)
        rows, cols = _positions(users, self.users_), _positions(items, self.items_)
        products = np.einsum("ik,ik->i", self.user_factors_[rows], self.item_factors_[cols])
        return self.mean_ + np.where((rows >= 0) & (cols >= 0), products, 0)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over the ratings that are not masked."""
        if np.ma.is_masked(y):
            weights = 1.0 if sample_weight is None else np.asarray(sample_weight)
            y, sample_weight = y.filled(0), weights * ~np.ma.getmaskarray(y).ravel()
        return super().score(X, y, sample_weight)

    def _columns(self, X: Any, reset: bool) -> tuple[list[Hashable], list[Hashable]]:
        """The two columns. Each keeps its own type, so that no id is rounded or made a string."""
        if hasattr(X, "toarray"):
            raise TypeError("X must be pairs of ids, not a sparse matrix")
        if hasattr(X, "columns"):
            columns = [list(X[name]) for name in X.columns]
        elif isinstance(X, list | tuple) and all(isinstance(row, list | tuple) for row in X):
            columns = [list(column) for column in zip(*X, strict=True)]
        else:  # a masked id becomes None
            columns = np.asanyarray(X).T.tolist() if np.ndim(X) == 2 else []
        if len(columns) != 2 or not columns[0]:
            raise ValueError("X must have at least one row, and two columns: user and item ids")
        if any(_is_missing(label) for column in columns for label in set(column)):
            raise ValueError("X has a missing id: None, NaN or a masked entry")
        validate_data(self, X, reset=reset, skip_check_array=True)
        return columns[0], columns[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _is_missing(label: Any) -> bool:
    """None, or anything that is not plainly equal to itself: NaN, NaT and pandas' NA."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def _distinct(labels: list[Hashable]) -> np.ndarray:
    return np.fromiter(dict.fromkeys(labels), dtype=object)


def _positions(labels: list[Hashable], known: np.ndarray) -> np.ndarray:
    """Where each label is in ``known``, or −1."""
    position = {label: index for index, label in enumerate(known)}
    return np.array([position.get(label, -1) for label in labels])
