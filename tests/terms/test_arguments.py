"""Pytrees, odd input, bad input and units."""

import pickle
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax import prox
from prisma_jax import terms as T
from prisma_jax.core.jax_internals.staging import stage
from tests.terms.catalogue import CASES, SETS, SPECTRAL

TREE = {"w": np.array([[3.0, -1.0], [0.0, 4.0]]), "b": np.array(-2.0)}


def test_every_name_is_in_the_suite_and_in_the_manual():
    tested = {name.split("-")[0] for name in CASES}
    without_prox = {"Composed", "PenaltyForm", "Term", "WithIntercept"}
    assert set(T.__all__) - tested == without_prox
    manual = (Path(__file__).parents[2] / "docs/operators.md").read_text(encoding="utf-8")
    assert set(T.__all__) | set(prox.__all__) <= set(re.findall(r"`(\w+)", manual))


def test_parameters_may_be_trees():
    term = T.L1({"w": [1, 2], "b": 0}, center=1)
    chex.assert_trees_all_close(term.prox(TREE, 1), {"w": np.array([[2.0, 1], [1, 2]]), "b": -2.0})
    assert term(TREE) == 13
    assert term.lipschitz(TREE) == pytest.approx(10**0.5)


def test_a_norm_takes_all_the_leaves_together():
    x = (np.array([3.0]), {"z": np.array([4j])})
    assert T.L2()(x) == pytest.approx(5)
    p = T.L2Ball(2.5).prox(x, 1)
    chex.assert_trees_all_close(p, (np.array([1.5]), {"z": np.array([2j])}))
    chex.assert_trees_all_equal_dtypes(p, x)


def test_a_term_for_each_leaf():
    term = T.PerLeaf({"w": T.L1(2.0), "b": None})
    chex.assert_trees_all_close(term.prox(TREE, 1), {"w": np.array([[1.0, 0], [0, 2]]), "b": -2.0})
    assert (term(TREE), term.lipschitz(TREE)) == (16, 4)
    assert not term.is_indicator
    assert T.PerLeaf({"w": T.Box(0, 1), "b": None}).is_indicator


def test_lists_tuples_and_integers():
    np.testing.assert_array_equal(T.Box((0, 0), (1, 3)).prox([2, 2], 1), [1, 2])
    assert T.Nuclear()([[3, 0], [0, -4]]) == pytest.approx(7)
    assert (np.float64(2) * T.L1())(np.array([1, 2], np.uint8)) == 6


def test_single_entries():
    assert T.TotalVariation().prox([2.0], 1) == 2
    assert T.Simplex(3).prox(5.0, 1) == 3
    assert T.SecondOrderCone().prox([-1.0], 1) == 0
    assert T.Nuclear().prox([[-3.0]], 1) == pytest.approx(-2)


def test_new_numbers_do_not_recompile_and_terms_pickle():
    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda term: term.prox(np.ones(3), 0.1), 1))
    for weight in (1, 2.0, np.float64(3)):
        term = pickle.loads(pickle.dumps(T.GroupLasso([0, 0, 1], weight)))
        assert apply(term)[2] == pytest.approx(1 - weight / 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: T.L1(-1), "weight must be non-negative"),
        (lambda: T.L1(np.nan), "weight must be non-negative"),
        (lambda: T.L2(np.inf), "weight must be finite and non-negative"),
        (lambda: T.L1("one"), "weight must be an array"),
        (lambda: T.L1(None), "weight must be an array"),
        (lambda: T.L1(1, np.nan), "center contains NaN"),
        (lambda: T.L1(np.ones((3, 1)))(np.ones(3)), "weight has shape"),
        (lambda: T.L1({"a": 1})(TREE), "weight has structure"),
        (lambda: T.L1(1, 1j)(np.ones(3)), "center is complex"),
        (lambda: T.L1().prox(np.ones(3), -1), "step must be non-negative"),
        (lambda: T.L2([1, 2]), "weight must be a scalar"),
        (lambda: T.Box(1, 0), "lower must not exceed upper"),
        (lambda: T.Box([0, 0], [1, 1, 1]), "lower and upper"),
        (lambda: T.Box(0, 1)(np.array([1j])), "x must be real"),
        (lambda: T.BoxSection(0, 0.1).prox(np.ones(3), 1), "set is empty"),
        (lambda: T.Hyperplane([0, 0]), "normal must not be zero"),
        (lambda: T.Pinball(1.5), "quantile"),
        (lambda: T.Hinge(labels=[0, 1]), "labels"),
        (lambda: T.SortedL1([1, 2]), "must not increase"),
        (lambda: T.GroupLasso([[0, 1], [1, 2]]), "overlap"),
        (lambda: T.GroupLasso([[0, 5]])(np.ones(3)), "groups cover"),
        (lambda: T.GroupLasso([0, 1], [1, 2, 3]), "weight has shape"),
        (lambda: T.Quadratic([[1, 0], [0, -1]]), "positive semidefinite"),
        (lambda: T.LeastSquares(np.eye(2), [1, 2])(np.ones(3)), "x has 3 entries"),
        (lambda: T.Affine(np.eye(2), [1, 2, 3]), "b has shape"),
        (lambda: T.Affine(np.eye(2), [1, 2])(np.ones(3)), "x has shape"),
        (lambda: T.PSD()(np.ones((2, 3))), "square"),
        (lambda: T.Distance(T.L1()), "must be a set"),
        (lambda: T.Scaled(abs), "term must be a term"),
        (lambda: T.PerLeaf({"w": T.L1()})(TREE), "terms has structure"),
        (lambda: T.Custom(1.0, abs), "value must be a function"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_traced_bad_numbers_are_flagged_through_the_calculus():
    valid = jax.vmap(lambda w: T.PerLeaf([T.Shifted(T.L1(w), 1.0), None]).is_valid())
    np.testing.assert_array_equal(valid(np.array([1.0, -1.0, np.nan])), [True, False, False])


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_an_inconsistent_system_is_empty(unit):
    A = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 0]])
    for b, empty in ([1, 2, 0], False), ([1, 2.0001, 0], True), ([1, 2, 1e-30], True):
        assert (2 * T.Affine(A, unit * np.array(b))).is_empty() == empty


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_membership_does_not_depend_on_units(unit):
    for term, edge, outward in [
        (T.Box(0, unit), [0, 1], [0, 1]),
        (T.NonNegative(), [0, 1], [-1, 0]),
        (T.Simplex(unit), [0.3, 0.7], [1, 0]),
        (T.L2Ball(5 * unit), [3, 4], [1, 0]),
        (T.Affine([[1, 2]], [unit]), [-1, 1], [1, 0]),
        (T.HalfSpace([1, 2], unit), [-1, 1], [1, 0]),
        (T.PSD(), np.diag([1, 0]), np.diag([0, -1])),
        (T.PSD(), np.eye(2), [[0, 1], [0, 0]]),
    ]:
        assert term(unit * (edge + 2e-16 * np.array(outward))) == 0
        assert term(unit * (edge + 1e-8 * np.array(outward))) == np.inf


def test_projections_that_cancel_count_as_inside():
    ones = np.ones(3)
    for term, x in [
        (T.Affine([ones], [0]), 0.1 * ones),
        (T.Hyperplane(ones), 0.1 * ones),
        (T.Shifted(T.Simplex(1e-3), 1e9 * np.pi), ones),
        (T.Conjugate(T.L2(1e-3)), 1e9 * np.array([0.3, 0.7, 0.1])),
    ]:
        assert term(term.prox(x, 0.7)) == 0


def test_conjugation_swaps_norms_and_sets():
    assert T.Conjugate(2 * T.Nuclear()).is_indicator
    assert T.Conjugate(T.Conjugate(T.Simplex())).is_indicator
    assert not T.Conjugate(T.Simplex()).is_indicator
    assert T.Conjugate(T.Conjugate(T.L1(2, 1)))([0, 3]) == 6


def test_an_envelope_does_not_differentiate_the_prox_for_its_gradient():
    opaque = T.Custom(T.L1(), lambda x, step: prox.l1(x, step) + jnp.sqrt(0 * x))  # a NaN slope
    envelope, x = T.MoreauEnvelope(opaque, 2.0), jnp.array([0.0, 1.0, 2.0, -5.0])
    np.testing.assert_allclose(jax.grad(envelope)(x), [0, 0.5, 1, -1])
    np.testing.assert_allclose(envelope.grad(x), [0, 0.5, 1, -1])


def test_values_have_derivative_zero_at_zero():
    for term in (T.L1(), T.L2(), T.LInf(), T.L21(), T.Nuclear(), T.SpectralNorm(), T.Pinball(0.2)):
        np.testing.assert_array_equal(jax.jit(jax.grad(term))(np.zeros((2, 3))), 0)


def test_good_input_makes_no_nan_and_lowers_for_accelerators():
    cases = [
        case
        for name, case in (SETS | SPECTRAL).items()
        if not case.complex and name.startswith(("Nuclear", "PSD", "Box", "Mono", "Affine"))
    ]
    terms = [case.make(1.0) for case in cases]

    @jax.jit
    def run(terms, points):
        return [term(term.prox(x, 0.5)) for term, x in zip(terms, points, strict=True)]

    points = [np.zeros(case.shape, np.float32) for case in cases]
    with jax.debug_nans():
        assert np.all(np.isfinite(run(terms, points)))
    for platform in ("cuda", "tpu"):
        jax.export.export(jax.jit(lambda points: run(terms, points)), platforms=[platform])(points)


def test_an_envelope_with_new_numbers_is_the_same_program():
    x = jnp.ones(3)
    first, second = (stage(T.MoreauEnvelope(T.L1(w, 1.0), w), x) for w in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
