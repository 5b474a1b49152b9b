"""What users' functions and trees may be: own adjoints, extra outputs, None, foreign objects."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg

import prisma_jax as pj
from prisma_jax.linalg import maps
from prisma_jax.terms import L1, Box, Composed, PerLeaf, SquaredL2
from tests.solver.problems import LAM, X0, A, B, lasso, loss


def on_the_host(M, transposed=None):
    """x ↦ M·x as an imaging library would give it: two opaque routines."""

    def routine(M):
        like = jax.ShapeDtypeStruct(M.shape[:1], M.dtype)
        return lambda x: jax.pure_callback(lambda x: M @ np.asarray(x), like, x)

    K = jax.custom_vjp(routine(M))
    back = routine(M.T if transposed is None else transposed)
    K.defvjp(lambda x: (K(x), None), lambda _, c: (back(c),))
    return K


@jax.custom_vjp
def weighted_sums(w, x):
    return jnp.cumsum(w * x)


weighted_sums.defvjp(
    lambda w, x: (weighted_sums(w, x), (w, x)),
    lambda wx, c: (wx[1] * jnp.cumsum(c[::-1])[::-1], wx[0] * jnp.cumsum(c[::-1])[::-1]),
)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("M", [A, A * np.exp(1j * np.arange(8))], ids=["real", "complex"])
def test_an_opaque_map_has_both_modes_and_lanes(mode, M):
    x = np.ones(8, M.dtype)
    K, _ = maps.staged_linear(on_the_host(M), x, "K")
    np.testing.assert_allclose(jax.jit(mode(K, holomorphic=np.iscomplexobj(M)))(x), M)
    np.testing.assert_allclose(maps.adjoint(K, x)(B.astype(M.dtype)), M.conj().T @ B)


def test_an_adjoint_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="K does not fit its adjoint"):
        pj.solve(X0, g=Composed(L1(1.0), on_the_host(A, 1.01 * A.T)))
    with pytest.raises(ValueError, match="K is not linear"):
        pj.solve(X0, g=Composed(L1(1.0), lambda x: weighted_sums(np.ones(8), x).clip(-99, 99)))


@pytest.mark.slow
def test_a_solve_differentiates_through_a_map_with_its_own_adjoint():
    def fit(w):
        g = Composed(SquaredL2(1.0, B[:3]), lambda x: weighted_sums(w, x))
        return pj.solve(np.zeros(3), g=g, h=SquaredL2(1.0), tol=1e-10).x

    def exact(w):
        K = jnp.tril(jnp.ones((3, 3))) * w[None]
        return jnp.linalg.solve(K.T @ K + jnp.eye(3), K.T @ B[:3])

    w = np.array([1.0, 2.0, 0.5])
    for found in jax.jit(lambda w: (jax.jacfwd(fit)(w), jax.jacrev(fit)(w)))(w):
        np.testing.assert_allclose(found, jax.jit(jax.jacfwd(exact))(w), atol=1e-6)


@pytest.mark.slow
def test_basis_pursuit_with_its_own_adjoint():
    truth = np.eye(12)[3] - 2 * np.eye(12)[7]
    sol = pj.basis_pursuit(on_the_host(A.T), A.T @ truth, shape=(12,))
    np.testing.assert_allclose(sol.x, truth, atol=1e-5)


def test_aux_is_taken_at_the_answer():
    def fit(lam):
        return pj.solve(X0, f=lambda x: (loss()(x), {"fit": A @ x}), g=L1(lam), has_aux=True)

    sol = pickle.loads(pickle.dumps(fit(LAM)))
    np.testing.assert_allclose(sol.aux["fit"], A @ lasso().x)
    assert lasso().aux is None and len(jax.tree.leaves(sol)) == len(jax.tree.leaves(lasso())) + 1
    with pytest.raises(TypeError, match="pass has_aux=True"):
        pj.solve(X0, f=lambda x: (loss()(x), "note"))
    with pytest.raises(TypeError, match="must return a pair"):
        pj.solve(X0, f=loss(), has_aux=True)


@pytest.mark.slow
def test_trees_may_hold_none():
    x0 = {"w": np.zeros(2), "activation": None, "layers": [None, np.zeros(1)], "rest": [None]}
    like = lambda value: jax.tree.map(lambda _: value, x0)  # noqa: E731
    sol = pj.solve(
        x0,
        f=lambda p: sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(p)) / 2,
        g=L1(like(np.ones(1))),
        h=PerLeaf(like(Box(0.0, 5.0)) | {"layers": Box(upper=1.0)}),
    )
    assert jax.tree.structure(sol.x) == jax.tree.structure(x0)
    np.testing.assert_allclose(np.concatenate(jax.tree.leaves(sol.x)), [1, 2, 2], atol=1e-5)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_is_refused_by_name(make):
    def solve(key):
        return pj.solve({"w": X0, "rng": key}, f=lambda p: loss()(p["w"]))

    for call in (solve, jax.jit(solve)):
        with pytest.raises(TypeError, match=r"x0\['rng'\] is a PRNG key"):
            call(make(0))
    np.testing.assert_allclose(lasso(x0=np.zeros(8, np.uint32)).x, lasso().x)


@pytest.mark.parametrize(
    ("M", "advice"),
    [
        (scipy.sparse.csr_matrix(A), "BCOO.from_scipy_sparse"),
        (scipy.sparse.csc_array(A), "BCOO.from_scipy_sparse"),
        (scipy.sparse.linalg.aslinearoperator(A), "pure_callback"),
        (pd.DataFrame(A), "to_numpy"),
    ],
)
def test_foreign_objects_get_advice(M, advice):
    for K in (lambda x: M @ x, lambda x: x @ M.T, lambda x: jnp.dot(M, x)):
        with pytest.raises(TypeError, match=advice):
            pj.solve(X0, f=lambda x, K=K: jnp.sum(K(x) ** 2))
        with pytest.raises(TypeError, match=advice):
            pj.solve(X0, g=Composed(L1(1.0), K))


def test_a_column_of_a_data_frame_gets_advice():
    with pytest.raises(TypeError, match="to_numpy"):
        pj.solve(X0, f=loss(pd.Series(B)))


@pytest.mark.slow
def test_a_function_that_returns_a_solution_is_serialised():
    stored = jax.export.export(jax.jit(lasso))(LAM).serialize()
    sol = jax.export.deserialize(stored).call(LAM)
    assert jax.tree.structure(sol) == jax.tree.structure(lasso())
    np.testing.assert_allclose(sol.x, lasso().x)


def test_lam_max_multiplies_at_full_precision():
    text = jax.jit(lambda A: pj.lam_max_l1(loss(B, A), X0)).lower(A).as_text()
    products = [row for row in text.splitlines() if "dot_general" in row]
    assert products and all("HIGHEST" in row for row in products)
