"""max_norm_factorization, and the sparse products behind it."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.applications.completion import sphere, triplets

SHAPE = (9, 7)
RNG = np.random.default_rng(0)
ROWS, COLS, VALUES = RNG.integers(8, size=60), RNG.integers(7, size=60), RNG.normal(size=60)


@jax.jit
def solve(rows, cols, values, lam):
    return pj.max_norm_factorization(rows, cols, values, SHAPE, lam)


@pytest.mark.parametrize("lam", [50.0, 5.0, 0.1])
def test_unsorted_and_repeated_triplets(optimum, lam):
    assert len(set(zip(ROWS, COLS, strict=True))) < len(ROWS)
    sol = solve(ROWS, COLS, VALUES, lam)
    best = optimum(np.zeros(SHAPE), lam, (ROWS, COLS, VALUES))
    assert sol.converged and -1e-7 * best <= sol.value - best <= sol.gap + 1e-7 * best
    norm = np.prod([np.linalg.norm(factor, axis=1).max() for factor in sol.x])
    loss = np.sum((sol.predict(ROWS, COLS) - VALUES) ** 2)
    np.testing.assert_allclose(sol.value, lam * norm + loss, rtol=1e-12)
    assert not sol.left[8].any()


def test_repeats_are_averaged_at_zero_lam():
    sol = solve(ROWS, COLS, VALUES, 0.0)
    means = [VALUES[(i == ROWS) & (j == COLS)].mean() for i, j in zip(ROWS, COLS, strict=True)]
    assert sol.converged
    np.testing.assert_allclose(sol.predict(ROWS, COLS), means, atol=1e-9)


@pytest.mark.parametrize("bad", [-1, 9, 2**32])
def test_an_index_out_of_range(bad):
    rows = np.append(ROWS[1:], bad)
    with pytest.raises(ValueError, match="rows"):
        pj.max_norm_factorization(rows, COLS, VALUES, SHAPE, 1.0)
    assert solve(rows, COLS, VALUES, 1.0).status == pj.Status.INVALID_INPUT
    sol = solve(ROWS, COLS, VALUES, 5.0)
    with pytest.raises(ValueError, match="cols"):
        sol.predict(0, bad)
    predicted = jax.jit(sol.predict)(np.array([1, bad]), 2)
    np.testing.assert_allclose(predicted, [sol.left[1] @ sol.right[2], np.nan])


@pytest.mark.parametrize(
    ("change", "error", "name"),
    [
        ({"rows": ROWS * 1.0}, TypeError, "rows"),
        ({"cols": COLS[1:]}, ValueError, "length"),
        ({"values": VALUES * np.nan}, ValueError, "values"),
        ({"rows": [], "cols": [], "values": []}, ValueError, "empty"),
        ({"shape": (9,)}, TypeError, "shape"),
        ({"shape": (9, 0)}, ValueError, "shape"),
    ],
)
def test_bad_input_is_named(change, error, name):
    good = {"rows": ROWS, "cols": COLS, "values": VALUES, "shape": SHAPE, "lam": 1.0}
    with pytest.raises(error, match=name):
        pj.max_norm_factorization(**(good | change))


@pytest.mark.slow
def test_too_small_a_rank_is_an_open_gap_with_a_true_history():
    best = solve(ROWS, COLS, VALUES, 3.0).value
    with pytest.warns(pj.ConvergenceWarning, match="raise rank"):
        sol = pj.max_norm_factorization(ROWS, COLS, VALUES, SHAPE, 3.0, rank=1, history=True)
    assert sol.status == pj.Status.STALLED and sol.left.shape == (9, 1)
    assert sol.gap >= sol.value - best > 1e-2
    assert np.all(sol.history.value - sol.history.gap <= best)
    assert sol.history.value[0] > sol.history.value[-1] == sol.value


@pytest.mark.slow
def test_no_array_is_as_large_as_the_matrix():
    def largest(jaxpr):
        inner = [largest(sub) for sub in jax.extend.core.subjaxprs(jaxpr)]
        return max([0, *inner, *(v.aval.size for eqn in jaxpr.eqns for v in eqn.outvars)])

    shape = (4000, 9000)
    traced = jax.make_jaxpr(lambda *data: pj.max_norm_factorization(*data, shape, 1.0))
    assert largest(traced(ROWS, COLS, VALUES).jaxpr) == min(shape) ** 2


def test_a_light_nodes_block_inverts_its_curvature():
    m, n, k, t = 3, 4, 5, 2.0
    rows, cols = np.int32(
        [[0, 0, 0, 0, 1, 1], [0, 1, 2, 3, 3, 1]]
    )  # row 0 is heavy; row 2 is empty
    point, gradient = np.random.default_rng(1).normal(size=(2, m + n, k))

    @jax.jit
    def precondition(point):
        packed, _ = triplets.pack(*map(jnp.asarray, (rows, cols, np.ones(6))), (m, n))
        parts = sphere.GradientParts(sphere.factors_of(point), None, t, None, 1.0)
        plain = sphere.NodePreconditioner(jnp.ones_like(point), jnp.eye(k), jnp.ones((m + n, 2, k)))
        here = sphere.Evaluation(point, None, None, parts)
        return plain.downdated(here, packed.neighbours(2), jnp.int32(2)).apply(gradient)

    X, step = np.asarray(sphere.factors_of(point)), precondition(point)
    for node, far in {0: [], 1: [4, 6], 2: [], 3: [0], 6: [0, 1]}.items():
        moves = np.stack([sphere.factors_of(point[[node]] + e)[0] for e in 1e-7 * np.eye(k)])
        J = X[far] @ (moves - X[node]).T / 1e-7
        np.testing.assert_allclose(
            (np.eye(k) + t * J.T @ J) @ step[node], gradient[node], atol=1e-5
        )


def test_products_match_dense_ones():
    m, n = 5, 600  # rows span several chunks, and columns several panels
    rows, cols = np.divmod(np.sort(RNG.choice(m * n, 400, replace=False)), n)
    values, X, weights = RNG.normal(size=400), RNG.normal(size=(m + n, 11)), RNG.random(m + n)

    @jax.jit
    def products(rows, cols):
        packed, _ = triplets.pack(rows, cols, jnp.asarray(values), (m, n))
        R, factors = packed.values, jnp.asarray(X)
        return (
            packed.entries(factors),
            packed.times(R, factors),
            packed.gram(R, jnp.asarray(weights)),
        )

    entries, times, gram = products(rows.astype("i4"), cols.astype("i4"))
    R = np.zeros((m, n))
    R[rows, cols] = values
    B = weights[:m, None] * R * weights[m:]
    np.testing.assert_allclose(entries, (X[:m] @ X[m:].T)[rows, cols], atol=1e-12)
    np.testing.assert_allclose(times, np.vstack([R @ X[m:], R.T @ X[:m]]), atol=1e-12)
    np.testing.assert_allclose(gram, B @ B.T, atol=1e-12)
