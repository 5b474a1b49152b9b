import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.csgraph import connected_components

import prisma_jax as pj
from prisma_jax.applications.covariance import components
from tests.compilations import no_compilation

LAM = 0.5


def grouped(sizes, seed=0):
    """A covariance in mixed units, whose shuffled groups are linked by less than λ."""
    rng = np.random.default_rng(seed)
    factors = scipy.linalg.block_diag(*(rng.uniform(0.8, 2, (1, size)) for size in sizes))
    data = rng.normal(size=(4000, len(sizes))) @ factors + rng.normal(size=(4000, sum(sizes)))
    return np.cov(rng.permutation(data.T))


S = grouped([45, 30, 9, 5, 2] + [1] * 100)


def assert_optimal(sol, S, lam):
    """By the result's own primal and dual points, judged in NumPy on the whole problem."""
    X, U = np.asarray(sol.x), np.asarray(sol.state.u)
    log_dets = [2 * np.log(np.diag(np.linalg.cholesky(A))).sum() for A in (X, S + U)]
    value = np.sum(S * X) + np.sum(np.where(X == 0, 0, lam) * abs(X)) - log_dets[0]
    assert np.all(abs(U) <= lam * (1 + 1e-14)) and sol.value == pytest.approx(value, rel=1e-12)
    assert sol.converged and value - len(S) - log_dets[1] - 1e-11 <= sol.gap <= 1.01e-7 * len(S)
    units = np.sqrt(np.diag(S))
    identity = (np.asarray(sol.covariance) @ X) * units / units[:, None]
    np.testing.assert_allclose(identity, np.eye(len(S)), atol=1e-10)


@pytest.mark.parametrize("density", [0.0, 0.002, 0.006, 0.1])
def test_labels_are_scipys_components(density):
    linked = np.random.default_rng(0).random((200, 200)) < density
    ours, theirs = components._labels(linked), connected_components(linked, directed=False)[1]
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


def test_blocks_solve_the_whole_problem_and_share_one_compilation():
    sol = pj.sparse_inverse_covariance(S, LAM)
    assert_optimal(sol, S, LAM)
    assert isinstance(sol.x, jax.Array) and np.count_nonzero(sol.x) > 2 * len(S)

    other = grouped([20] * 9, seed=1)
    lam = np.where(np.random.default_rng(0).random(other.shape) < 0.02, np.inf, LAM)
    with no_compilation():
        found = pj.sparse_inverse_covariance(other, lam, False)
        again = pj.sparse_inverse_covariance(S, LAM, warm_start=sol)
        nearby = pj.sparse_inverse_covariance(S, 1.5 * LAM, warm_start=sol.state)
    assert_optimal(found, other, np.where(np.eye(len(other)), 0, (lam + lam.T) / 2))
    assert_optimal(nearby, S, 1.5 * LAM)
    assert again.steps == 0


def test_one_bad_component_decides_the_status():
    constant = S * np.outer(np.arange(len(S)) > 0, np.arange(len(S)) > 0)
    with pytest.warns(pj.ConvergenceWarning, match="UNBOUNDED"):
        assert pj.sparse_inverse_covariance(constant, LAM, False).status == pj.Status.UNBOUNDED
    with pytest.raises(pj.ConvergenceError, match="MAX_STEPS"):
        pj.sparse_inverse_covariance(S, LAM, max_steps=1, throw=True)
    with pytest.raises(ValueError, match="warm_start has shape"):
        pj.sparse_inverse_covariance(
            S[1:, 1:], LAM, warm_start=pj.sparse_inverse_covariance(S, LAM)
        )


def test_inside_jit_the_problem_stays_whole():
    assert jax.eval_shape(lambda: pj.sparse_inverse_covariance(S, LAM)).x.shape == S.shape
