"""Sweeps over the columns of a large graph."""

import jax
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.applications.covariance import columns
from prisma_jax.applications.covariance.problem import LARGE
from tests.applications.covariance.test_components import assert_optimal

rng, SIZE = np.random.default_rng(0), LARGE + 4
UNITS = 10 ** rng.uniform(-2, 2, SIZE)
# Fewer samples than variables, of a chain, in mixed units.
NOISE = rng.normal(size=(SIZE + 1, 120))
S = np.cov(NOISE[1:] + 0.9 * NOISE[:-1]) * np.outer(UNITS, UNITS)


def test_a_sparse_graph_takes_a_few_sweeps_and_a_warm_start_none():
    lam = 0.4 * np.outer(UNITS, UNITS)
    lam[0, 1] = lam[1, 0] = np.inf
    sol = pj.sparse_inverse_covariance(S, lam)
    assert_optimal(sol, S, lam)
    assert sol.steps <= 10 and sol.x[0, 1] == 0 and sol.x[1, 2] != 0
    assert pj.sparse_inverse_covariance(S, lam, warm_start=sol).steps == 0

    with pytest.warns(pj.ConvergenceWarning):
        early = pj.sparse_inverse_covariance(S, lam, max_steps=1)
    assert 0 < early.value - sol.value <= early.gap and early.residual > 0


def test_a_dense_graph_is_left_to_the_ascent(monkeypatch):
    W = np.float32(np.corrcoef(NOISE[:60] + 3 * NOISE[-1]))
    for work, gives_up in [(columns._MOST_WORK, False), (0.5, True)]:
        monkeypatch.setattr(columns, "_MOST_WORK", work)
        precisions = jax.jit(lambda *a: columns._sweep(a))(W, 0 * W + 0.5, W, 0 * W, W[0])[2]
        assert np.isnan(precisions).all() == gives_up
    sol = pj.sparse_inverse_covariance(S + np.diag(UNITS**2), np.zeros_like(S))
    assert_optimal(sol, S + np.diag(UNITS**2), 0.0)
