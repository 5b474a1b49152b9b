"""What every estimator does with masks and warnings."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import prisma_jax as pj
from prisma_jax.sklearn import GraphicalLasso, GraphicalLassoCV, MaxNormCompletion, RobustPCA
from prisma_jax.sklearn import covariance as module

FILL = 9.97e36  # netCDF's
X = np.random.default_rng(0).normal(size=(20, 4)) + np.random.default_rng(1).normal(size=(20, 1))
PAIRS = np.indices((6, 4)).reshape(2, -1).T
RATINGS = 3 + 2.0 * (-1) ** PAIRS.sum(axis=1)


def masked(array, index):
    array = array.copy()
    array[index] = FILL
    return np.ma.masked_equal(array, FILL)


@pytest.mark.slow
def test_robust_pca_takes_a_masked_entry_for_missing():
    M = np.outer(np.linspace(1, 2, 20), np.linspace(1, 2, 10))
    model = RobustPCA().fit(masked(M, (3, 4)))
    np.testing.assert_allclose(model.low_rank_, M, atol=0.05)
    most = masked(M[:1], (0, slice(2)))
    np.testing.assert_array_equal(model.transform(most), model.transform(most.filled(np.nan)))


@pytest.mark.slow
def test_completion_leaves_out_a_masked_rating():
    ratings = masked(RATINGS, -1)
    model = MaxNormCompletion(1.0, rank=3).fit(PAIRS, ratings)
    assert model.mean_ == RATINGS[:-1].mean()
    assert model.score(PAIRS, ratings) == pytest.approx(model.score(PAIRS[:-1], RATINGS[:-1]))
    with pytest.raises(ValueError, match="missing id"):
        model.predict(np.ma.masked_equal(PAIRS, 5))


def test_a_covariance_refuses_masked_entries():
    model = GraphicalLasso().fit(np.ma.array(X))
    for use in (model.fit, model.score, model.mahalanobis, GraphicalLassoCV().fit):
        with pytest.raises(ValueError, match="masked"):
            use(masked(X, (3, 2)))


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (GraphicalLasso(max_iter=1), (X,)),
        (GraphicalLassoCV(alphas=[0.01], max_iter=1), (X,)),
        pytest.param(RobustPCA(max_iter=1), (X,), marks=pytest.mark.slow),
        pytest.param(
            MaxNormCompletion(rank=3, max_iter=1), (PAIRS, RATINGS), marks=pytest.mark.slow
        ),
    ],
)
def test_an_unfinished_fit_gives_one_warning_of_both_kinds(estimator, data):
    with pytest.warns(ConvergenceWarning) as caught:
        estimator.fit(*data)
    (warning,) = caught
    assert isinstance(warning.message, pj.ConvergenceWarning) and warning.filename == __file__


def test_the_warning_filters_are_the_users_during_a_solve(monkeypatch):
    """They are global, so another thread would see any change."""
    solve, seen = module.sparse_inverse_covariance, []

    def spy(*args, **keywords):
        seen.append(list(warnings.filters))
        return solve(*args, **keywords)

    monkeypatch.setattr(module, "sparse_inverse_covariance", spy)
    GraphicalLassoCV(alphas=[0.1], cv=2).fit(X)
    assert seen == [warnings.filters] * 3
