"""The dense and Krylov solvers, and the maps that they take, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCSR
from numpy.testing import assert_allclose

from prisma_jax.linalg import dense, krylov, maps
from prisma_jax.linalg.spectral_routines import gram_root
from tests.compilations import compilations

RNG = np.random.default_rng(0)
K, B = RNG.normal(size=(4, 6)), RNG.normal(size=6)
GRAM = K.T @ K  # singular


def test_cholesky_solves_in_any_units_and_factors_a_singular_matrix():
    solve = jax.jit(lambda A, shift, b: dense.substitute(dense.factorise(A, shift), b))
    units, exact = np.logspace(-8, 8, 6), np.linalg.solve(GRAM + np.eye(6), B)
    found = solve(units[:, None] * GRAM * units, units**2, units * B)
    assert_allclose(units * found, exact, rtol=1e-11)
    assert_allclose(GRAM @ np.asarray(solve(GRAM, 0 * B, GRAM @ B)), GRAM @ B, rtol=1e-11)


def test_minres_gives_the_shortest_solution_of_a_singular_indefinite_system():
    A = K.T @ np.diag([1.0, -1, 2, -3]) @ K
    found = krylov.minres(lambda x: A @ x, jnp.asarray(A @ B), tol=1e-12, max_steps=50)
    assert_allclose(found, np.linalg.pinv(A) @ A @ B, atol=1e-9)


def test_conjugate_gradients_bracket_the_quadratic_form_at_every_step():
    @jax.jit
    def solve(steps):
        shift, b = jnp.full(6, 0.1), jnp.asarray(B)
        return krylov.conjugate_gradients(
            lambda x: GRAM @ x, shift, b, lambda r: r, tol=1e-12, max_steps=steps
        )[:2]

    exact = np.linalg.solve(GRAM + 0.1 * np.eye(6), B)
    for x, left in map(solve, (1, 2, 3)):
        assert B @ x < B @ exact <= B @ x + left
    assert_allclose(solve(50)[0], exact, rtol=1e-9)


def test_a_complex_map_has_its_hermitian_adjoint_and_a_bound_on_its_norm():
    A, u = K + 1j * K[::-1], B[:4] + 2j

    @jax.jit
    def both(x):
        return maps.adjoint(lambda x: A @ x, x)(u), maps.squared_norm(lambda x: A @ x, x)

    image, bound = both(np.zeros(6, complex))
    assert_allclose(image, A.conj().T @ u, rtol=1e-13)
    assert 1 <= bound / np.linalg.norm(A, 2) ** 2 < 1.2


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, scipy.sparse.csc_array, BCSR.from_scipy_sparse]
)
def test_every_form_of_a_matrix_is_read_alike(form):
    given = form(scipy.sparse.csr_array(K) if form == BCSR.from_scipy_sparse else K)
    assert_allclose(np.sort(maps.entries(maps.as_matrix(given, "K")), None), np.sort(K, None))


def test_two_gram_matrices_resolve_singular_values_that_one_cannot():
    rng, values = np.random.default_rng(0), np.logspace(0, -12, 5)
    left, right = (np.linalg.qr(rng.normal(size=(n, 5)))[0] for n in (5, 40))
    x = left * values @ right.T
    root = gram_root(x, np.linalg.eigh(x @ x.T)[1])
    np.testing.assert_allclose(
        np.linalg.svd(root)[1], values, rtol=0, atol=40 * np.finfo(float).eps
    )


@pytest.mark.parametrize("unroll", [False, True])
def test_elimination_leaves_out_an_unknown_that_depends_on_earlier_ones(unroll):
    columns = np.array([[1.0, 2, 0, 0], [1, 2, 0, 1], [0, 0, 0, 3]])  # a multiple, and zeros
    matrix = columns.T @ columns
    found = dense.eliminate(jnp.asarray(matrix), matrix @ [1, 1, 1, 1], 1e-10, unroll)
    np.testing.assert_allclose(found, [3, 0, 0, 1], atol=1e-14)


def test_a_function_is_tested_for_linearity_in_one_compilation_even_inside_jit():
    def check(K):
        return jax.make_jaxpr(lambda x: maps.staged_linear(K, x, "K")[1])(np.zeros(11))

    with compilations(1):
        assert not check(lambda x: 3 * jnp.diff(x)).eqns
    with pytest.raises(ValueError, match="not linear"):
        check(lambda x: jnp.diff(x) + 1)
