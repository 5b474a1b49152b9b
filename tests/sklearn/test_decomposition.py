import pickle

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from prisma_jax.sklearn import RobustPCA

RNG = np.random.default_rng(0)
SCORES = RNG.normal(size=(120, 2))
CLEAN = SCORES @ RNG.normal(size=(2, 30))
DIRTY = CLEAN + 10 * RNG.normal(size=CLEAN.shape) * (RNG.random(CLEAN.shape) < 0.03)


def test_recovers_the_subspace_and_cleans_new_samples():
    model = pickle.loads(pickle.dumps(RobustPCA().fit(DIRTY[:60])))
    assert model.n_components_ == 2
    np.testing.assert_allclose(model.low_rank_, CLEAN[:60], atol=1e-3)
    np.testing.assert_allclose(model.low_rank_ + model.sparse_, DIRTY[:60], atol=1e-12)
    new = DIRTY[60:].copy()
    new[:, 3] = np.nan
    np.testing.assert_allclose(model.inverse_transform(model.transform(new)), CLEAN[60:], atol=1e-3)


def test_training_rows_get_the_coordinates_of_the_low_rank_part():
    noisy = DIRTY[:60] + 0.3 * np.random.default_rng(1).normal(size=(60, 30))
    model = RobustPCA(3, tol=1e-9)
    np.testing.assert_allclose(
        model.fit_transform(noisy), model.low_rank_ @ model.components_.T, atol=1e-3
    )


@pytest.mark.slow
def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(RobustPCA(), LinearRegression())
    search = GridSearchCV(pipeline, {"robustpca__n_components": [1, 2]}, cv=2, refit=False)
    search.fit(DIRTY, SCORES[:, 0] + SCORES[:, 1])
    assert search.best_params_ == {"robustpca__n_components": 2} and search.best_score_ > 0.999


@pytest.mark.parametrize("keywords", [{"n_components": 31}, {"n_components": 1.5}, {"lam": -1}])
def test_bad_parameters(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        RobustPCA(**keywords).fit(DIRTY)


@pytest.mark.slow
def test_scikit_learns_checks():
    check_estimator(RobustPCA(), on_skip=None)
