import inspect

import numpy as np
import pytest
from sklearn import config_context
from sklearn import covariance as theirs
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator

from prisma_jax.sklearn import GraphicalLasso, GraphicalLassoCV

RAW = load_wine().data
X = scale(RAW) + 0.5
TIGHT = {"tol": 1e-10, "enet_tol": 1e-12, "max_iter": 1000}
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize("estimator", [GraphicalLasso(), GraphicalLassoCV(n_refinements=1, cv=2)])
def test_follows_the_conventions(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("centered", [False, True])
def test_agrees_with_scikit_learn(centered):
    ours = GraphicalLasso(0.1, assume_centered=centered, tol=1e-12).fit(X)
    peer = theirs.GraphicalLasso(0.1, assume_centered=centered, **TIGHT).fit(X)
    for name in ("location_", "precision_", "covariance_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), atol=1e-4)
    np.testing.assert_array_equal(ours.precision_ == 0, peer.precision_ == 0)
    assert ours.costs_[-1][0] == pytest.approx(peer.costs_[-1][0])
    assert ours.score(X[::2]) == pytest.approx(peer.score(X[::2]), rel=1e-5)


def test_precomputed_covariance():
    fitted = GraphicalLasso(0.1, covariance="precomputed").fit(np.cov(X.T, bias=True))
    np.testing.assert_allclose(fitted.precision_, GraphicalLasso(0.1).fit(X).precision_, atol=1e-8)


@pytest.mark.parametrize("alphas", [4, [0.05, 0.03, 0.02, 0.012]])
def test_cross_validation_agrees_with_scikit_learn(alphas):
    ours = GraphicalLassoCV(alphas=alphas if alphas == 4 else alphas[::-1], cv=FOLDS).fit(X)
    peer = theirs.GraphicalLassoCV(alphas=alphas, cv=FOLDS, **TIGHT).fit(X)
    assert ours.alpha_ == pytest.approx(peer.alpha_)
    assert ours.cv_results_.keys() == peer.cv_results_.keys()
    for key, column in ours.cv_results_.items():  # scikit-learn appends alpha = 0
        np.testing.assert_allclose(column, peer.cv_results_[key][:-1], atol=2e-3)


def test_in_a_pipeline_and_a_search():
    pipeline = make_pipeline(StandardScaler(), GraphicalLasso())
    search = GridSearchCV(pipeline, {"graphicallasso__alpha": [0.02, 2.0]}, cv=FOLDS).fit(RAW)
    assert search.best_params_ == {"graphicallasso__alpha": 0.02}


@pytest.mark.slow
def test_failures_are_explained():
    constant = np.column_stack([X, np.full(len(X), 0.1)])
    for estimator in (GraphicalLasso(), GraphicalLassoCV()):
        with pytest.raises(ValueError, match="constant"):
            estimator.fit(constant)
    with pytest.raises(ValueError, match="alpha must be"):
        GraphicalLasso(-1.0).fit(X)
    with pytest.raises(ValueError, match="symmetric"):
        GraphicalLasso(covariance="precomputed").fit(X[:13])


@pytest.mark.parametrize("ours", [GraphicalLasso, GraphicalLassoCV])
def test_scikit_learns_arguments_are_taken(ours):
    peer = getattr(theirs, ours.__name__)
    assert set(inspect.signature(peer).parameters) == set(inspect.signature(ours).parameters)
    fitted, expected = ours(**peer().get_params()).fit(X), ours().fit(X)
    assert fitted.score(X) == pytest.approx(expected.score(X), abs=0.05)


def test_groups_reach_the_splitter():
    groups = np.arange(len(X)) % 7
    folds = list(GroupKFold(3).split(X, groups=groups))
    expected = GraphicalLassoCV(alphas=[0.1, 0.3], cv=folds).fit(X).cv_results_["mean_test_score"]

    def check(cv, fit):
        model = GraphicalLassoCV(alphas=[0.1, 0.3], cv=cv, n_jobs=2)
        fit(model)
        np.testing.assert_allclose(model.cv_results_["mean_test_score"], expected)

    check(GroupKFold(3), lambda model: model.fit(X, groups=groups))
    with config_context(enable_metadata_routing=True):
        check(GroupKFold(3), lambda model: model.fit(X, groups=groups))
        check(GroupKFold(3), lambda model: make_pipeline(model).fit(X, groups=groups))
        alias = GroupKFold(3).set_split_request(groups="site")
        check(alias, lambda model: make_pipeline(model).fit(X, site=groups))
        check(
            folds,
            lambda model: make_pipeline(model.set_fit_request(groups=True)).fit(X, groups=groups),
        )
