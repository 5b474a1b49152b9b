"""Robust PCA as a transformer."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from prisma_jax import terms
from prisma_jax.applications.robust_pca import robust_pca
from prisma_jax.applications.robust_pca.problem import LARGEST_LAM
from prisma_jax.core import tree
from prisma_jax.sklearn.common import masked_as_nan, solve_quietly, unmasked, warn
from prisma_jax.solver.options import MAX_STEPS, default_tol
from prisma_jax.solver.solve import solve

_INPUT: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}

# A matrix of up to this many entries takes longer to compile for than to solve. Its sides are
# padded to powers of two, from the shortest here, so that folds and batches share a compilation.
_SMALL, _SHORTEST_SIDE = 2**16, 32


@dataclasses.dataclass(eq=False, repr=False)
class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components of the low-rank part that ``pj.robust_pca`` finds.

    NaN, or a masked entry, means missing. The data are not centred, so a non-zero mean takes one
    component.

    Args:
        n_components: How many coordinates ``transform`` returns; by default the rank found.
        lam: The weight on the sparse part; by default 1/√max(n_samples, n_features).
        tol: The relative duality gap to reach; by default that of ``pj.robust_pca``.
        max_iter: The most steps to take.

    Attributes:
        low_rank_: The low-rank part of the training data.
        sparse_: The rest of it, with zero where it is missing.
        components_: The leading right singular vectors of ``low_rank_``, one a row.
        singular_values_: Their singular values.
        n_components_: Their number.
        lam_: The weight that was used.
        dual_gap_: An upper bound on the distance of the objective from its minimum.
        n_iter_: The number of steps taken, counting the first thresholding.
    """

    n_components: int | None = None
    _: dataclasses.KW_ONLY
    lam: float | None = None
    tol: float | None = None
    max_iter: int = MAX_STEPS

    def fit(self, X: Any, y: Any = None) -> Self:
        """Split ``X``, of shape (n_samples, n_features). ``y`` is ignored."""
        X = validate_data(self, masked_as_nan(X), **_INPUT)
        wanted, most = self.n_components, min(X.shape)
        if wanted is not None and not (isinstance(wanted, int | np.integer) and 0 < wanted <= most):
            raise ValueError(f"n_components must be an integer from 1 to {most}, not {wanted!r}")
        lam = max(X.shape) ** -0.5 if self.lam is None else self.lam
        with jax.enable_x64(X.dtype == np.float64):
            solution = solve_quietly(
                robust_pca, _padded(X), lam, tol=self.tol, max_steps=self.max_iter
            )
        if not solution.converged:
            warn(solution.message)
        m, n = X.shape
        self.low_rank_, self.sparse_ = (np.array(a)[:m, :n] for a in (solution.x, solution.sparse))
        self.lam_, self.dual_gap_ = float(lam), float(solution.gap)
        self.n_iter_ = int(solution.steps) + 1

        _, values, rows = np.linalg.svd(self.low_rank_, full_matrices=False)
        rows *= np.sign(rows[np.arange(most), np.abs(rows).argmax(axis=1)])[:, None]
        # What is below rounding, or adds less to the objective than the gap, is not resolved.
        noise = values[0] * np.finfo(X.dtype).eps * max(X.shape) ** 0.5
        certain = self.dual_gap_ if solution.converged else 0
        values[values <= max(noise, certain)] = 0
        rank = max(int(np.count_nonzero(values)), 1)
        self.n_components_ = rank if wanted is None else int(wanted)
        self._basis, self._spectrum = rows, values
        self.components_ = rows[: self.n_components_]
        self.singular_values_ = values[: self.n_components_]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The coordinates of each sample's low-rank part, whatever its corrupted entries hold.

        They minimise Σ cᵢ²/(2σᵢ) + λ‖P(x − c·components)‖₁, as those of the training rows do.
        """
        check_is_fitted(self)
        X = validate_data(self, masked_as_nan(X), reset=False, **_INPUT)
        lam, tol = min(self.lam_, LARGEST_LAM), default_tol(X.dtype)
        basis = _padded(self._basis)
        spectrum = np.pad(self._spectrum, (0, len(basis) - len(self._spectrum)))
        X = np.pad(X, [(0, 0), (0, basis.shape[1] - X.shape[1])])
        with jax.enable_x64(X.dtype == np.float64):
            span = _Span(jnp.asarray(basis, X.dtype), jnp.asarray(spectrum, X.dtype))
            # Row by row, so that no number of samples needs a compilation of its own.
            rows = ((np.nan_to_num(x), np.where(np.isnan(x), 0, lam).astype(x.dtype)) for x in X)
            found = [_coordinates(span, x, weights, tol) for x, weights in rows]
        coordinates, converged = map(np.array, zip(*found, strict=True))
        if not converged.all():
            warn(f"the coordinates of {np.sum(~converged)} samples did not converge")
        return coordinates[:, : self.n_components_]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The low-rank samples that have the coordinates ``X``."""
        check_is_fitted(self)
        X = check_array(unmasked(X, self), dtype=_INPUT["dtype"])
        if X.shape[1] != self.n_components_:
            raise ValueError(f"X has {X.shape[1]} columns, not {self.n_components_}")
        return X @ self.components_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _padded(matrix: np.ndarray) -> np.ndarray:
    """``matrix``, with rows and columns of zeros if it is small. They change no solution."""
    m, n = (max(_SHORTEST_SIDE, 1 << (side - 1).bit_length()) for side in matrix.shape)
    if m * n > _SMALL:
        return matrix
    return np.pad(matrix, [(0, m - matrix.shape[0]), (0, n - matrix.shape[1])])


class _Span(terms.Term):
    """Σ cᵢ²/(2σᵢ) at the point c·basis, in the span of the rows that have σᵢ > 0."""

    basis: Array
    spectrum: Array

    def __call__(self, x: Array) -> Array:
        return jnp.sum(tree.ratio((self.basis @ x) ** 2, 2 * self.spectrum))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return (self.basis @ x * self.spectrum / (self.spectrum + step)) @ self.basis


@jax.jit
@tree.precise
def _coordinates(span: _Span, x: Array, weights: Array, tol: float) -> tuple[Array, Array]:
    misfit = terms.L1(weights, x)
    solution = solve(jnp.zeros_like(x), g=misfit, h=span, tol=tol)
    return span.basis @ solution.x, solution.converged
