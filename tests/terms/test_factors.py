"""Terms with a matrix: their leaves are their parameters, and no solve uses stale factors."""

import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax import terms as T

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(2, 4)), RNG.normal(size=2), RNG.normal(size=4)
Z, W = A + 1j * RNG.normal(size=(2, 4)), B + 1j * RNG.normal(size=2)

# Each term from a matrix and a vector, and its prox at C with a step of 1.
TERMS = {
    "Affine": (T.Affine, lambda A, b: C - np.linalg.pinv(A) @ (A @ C - b)),
    "LeastSquares": (
        T.LeastSquares,
        lambda A, b: np.linalg.solve(np.eye(4) + A.T @ A, C + A.T @ b),
    ),
    "Quadratic": (
        lambda A, b: T.Quadratic(A.conj().T @ A, -(A.conj().T @ b).real),
        lambda A, b: np.linalg.solve(np.eye(4) + A.T @ A, C + A.T @ b),
    ),
}
each = pytest.mark.parametrize("name", TERMS)


def prox_by_solving(term):
    sol = pj.solve(np.zeros(4), f=lambda x: jnp.sum((x - C) ** 2) / 2, h=term)
    assert sol.converged
    return sol.x


def decompositions(fun):
    text = str(jax.make_jaxpr(fun)(C))
    return text.count("prisma_jax_in_turn")


@pytest.mark.slow
@each
def test_edited_leaves_are_the_new_term(name):
    make, expected = TERMS[name]
    old, new = make(A[::-1] ** 2, B), make(A, B)
    assert len(jax.tree.leaves(old)) == 2 + (name == "LeastSquares")
    edited = jax.tree.map(lambda _, leaf: leaf, old, new)
    np.testing.assert_allclose(edited.prox(C, 1.0), expected(A, B), atol=1e-12)
    stale = new._replace(**{k: v for k, v in vars(old.factorised()).items() if k.startswith("_")})
    np.testing.assert_allclose(prox_by_solving(stale), expected(A, B), atol=1e-6)


@each
def test_a_factorised_term_decomposes_nothing_even_inside_others(name):
    make, expected = TERMS[name]
    term = T.PerLeaf((T.AlongAxis(1.0 * make(A, B)), None))
    held = term.factorised()
    assert decompositions(lambda x: term.prox((x, x), 1.0))
    assert not decompositions(lambda x: held.prox((x, x), 1.0))
    np.testing.assert_allclose(held.prox((C, C), 1.0)[0], expected(A, B), atol=1e-12)

    optimizer = pj.proximal_optimizer(1.0, h=make(A, B))
    assert not decompositions(lambda x: optimizer.update(x, optimizer.init(x), x))


@pytest.mark.slow
@each
def test_a_complex_matrix_on_real_values(name):
    make, expected = TERMS[name]
    term, wanted = make(Z[:1], W[:1]), expected(np.r_[A[:1], Z[:1].imag], np.r_[B[0], W[0].imag])
    for form in term, term.factorised(), term.factorised(C):
        np.testing.assert_allclose(form.prox(C, 1.0), wanted, atol=1e-12)
        assert np.isfinite(form(wanted))
    np.testing.assert_allclose(prox_by_solving(term), wanted, atol=1e-6)
    with pytest.raises(TypeError, match="all real or all complex"):
        term.prox((C[:2], 1j * C[2:]), 1.0)


def test_a_complex_system_may_have_no_real_solution():
    term = T.Affine([[1.0]], [1j])
    assert not term.is_empty() and term.factorised(np.zeros(1)).is_empty()


@pytest.mark.parametrize("make", [T.Affine, T.LeastSquares])
def test_no_rows_constrain_nothing(make):
    term = make(A[:0], B[:0])
    assert term(C) == 0 and not term.is_empty()
    np.testing.assert_allclose(term.prox(C, 1.0), C)
    np.testing.assert_allclose(pj.prox.affine(C, A[:0], B[:0]), C)


@each
def test_a_pickle_with_stale_factors_opens_as_its_parameters(name):
    """Written by afe5e40, with factors of another matrix: see tests/stored/make_terms.py."""
    path = pathlib.Path(__file__).parents[1] / "stored/format_1/terms.pickle"
    term = pickle.loads(path.read_bytes())[name]
    assert jax.tree.structure(term) == jax.tree.structure(TERMS[name][0](A, B))
    np.testing.assert_allclose(term.prox(C, 1.0), TERMS[name][1](A, B), atol=1e-12)
