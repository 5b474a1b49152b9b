import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import pdist, squareform

import prisma_jax as pj
from prisma_jax.applications.clustering.linkage import best_cut

N = 12
RNG = np.random.default_rng(0)
LABELS = np.array([0, 1, 0, 2, 1, 0, 2, 2, 1, 0, 0, 1])
PLANTED = (LABELS[:, None] == LABELS[None, :]).astype(float)
FLIPPED = PLANTED.copy()
FLIPPED[[0, 1, 2, 5], [1, 0, 5, 2]] = [1, 1, 0, 0]
UNIFORM, DIRECTION, WEIGHTS = (x + x.T for x in RNG.random((3, N, N)) / 2)
SOFT = abs(PLANTED - 0.5 * UNIFORM)


def by_cvxpy(A):
    """The problem as stated, with no use of symmetry."""
    X = cp.Variable((2 * N, 2 * N), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(A - X[:N, N:]))), [cp.diag(X) <= 1]).solve(
        "CLARABEL"
    )


@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("A", [FLIPPED, SOFT, UNIFORM, np.round(UNIFORM), 9 * UNIFORM - 4])
def test_the_gap_is_true_at_any_step_and_closes(A):
    exact = by_cvxpy(A)
    for dtype, tol, floor in (np.float32, 1e-4, 0.1), (np.float64, 1e-6, 0.01):
        for steps in (0, 1, 7, 25, 10_000):
            sol = pj.max_norm_clustering(A.astype(dtype), max_steps=steps)
            value = float(sol.value)
            # Casting A moves each term by a rounding of its entry, however small the term is. Each
            # of the N² subtractions and additions then errs by a rounding of at most the value.
            rounding = np.finfo(dtype).eps * (abs(A).sum() + N**2 * value) / 2
            assert abs(value - abs(A - np.asarray(sol.x, float)).sum()) <= rounding
            assert value - float(sol.gap) - 1e-6 <= exact <= value * (1 + tol / 10)
        assert sol.converged and value - exact <= tol * max(value, floor * abs(A).sum())


@pytest.mark.parametrize("A", [PLANTED, PLANTED.astype(bool), FLIPPED, SOFT, 1e8 * (PLANTED - 0.5)])
def test_planted_clusters_are_found(A):
    np.testing.assert_array_equal(pj.max_norm_clustering(A).labels, LABELS)


def test_a_tight_relaxation_gives_the_clustering_exactly():
    np.testing.assert_array_equal(pj.max_norm_clustering(FLIPPED).x, PLANTED)
    np.testing.assert_array_equal(pj.max_norm_clustering(np.ones((N, N))).labels, 0)
    np.testing.assert_array_equal(pj.max_norm_clustering(np.zeros((N, N))).labels, np.arange(N))


@pytest.mark.parametrize("seed", range(4))
def test_the_cut_is_the_best_level_of_scipys_hierarchy(seed):
    points = np.random.default_rng(seed).normal(size=(N, 2))
    distances = squareform(pdist(points))
    cost = distances - 1.2

    def total(labels):
        return cost[labels[:, None] == labels[None, :]].sum()

    best = min(map(total, cut_tree(linkage(points, "single")).T))
    assert total(np.asarray(jax.jit(best_cut)(distances, cost))) == pytest.approx(best)


def test_bad_input_is_named():
    for A, message in [(SOFT[1:], "square"), (np.tri(N), "symmetric"), (SOFT * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            pj.max_norm_clustering(A)
    with pytest.raises(ValueError, match="warm_start"):
        pj.max_norm_clustering(np.eye(2), warm_start=pj.max_norm_clustering(SOFT))


def test_vmapped_derivatives_beside_a_bad_lane():
    def figures(A):
        sol = pj.max_norm_clustering(A, tol=1e-11)
        return jnp.stack([sol.value, jnp.vdot(WEIGHTS, sol.x)]), sol.status

    A = UNIFORM + 3 * np.eye(N)
    lanes = np.stack([A, A + 1e-5 * DIRECTION, A - 1e-5 * DIRECTION, np.tri(N)])
    along = jax.jit(jax.vmap(lambda A: jax.jvp(figures, (A,), (DIRECTION,), has_aux=True)))
    values, slopes, status = along(lanes)
    assert list(status) == [pj.Status.CONVERGED] * 3 + [pj.Status.INVALID_INPUT]
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("value", [pj.max_norm, lambda A: pj.max_norm_clustering(A).value])
def test_solve_and_gradient_lower_for_accelerators(value):
    export = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])
    assert export(SOFT.astype(np.float32)).platforms == ("cuda", "tpu")
