"""One suite for every term."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax import terms
from tests.terms.catalogue import CASES

STEP = 0.7
# Sizes of input that reach each branch of a formula, and some that are far from every set.
SIZES = np.repeat([0.05, 0.5, 1.0, 3.0, 1e3, 1e7], 4)
NEAR = np.flatnonzero(SIZES <= 3)

pytestmark = pytest.mark.parametrize("name", CASES)


def draw(case, rng, *batch):
    x = rng.normal(size=(*batch, *case.shape))
    return x + 1j * rng.normal(size=x.shape) if case.complex else x


def tied(case, rng):
    """A point with tied and zero entries, singular values or eigenvalues."""
    if len(case.shape) == 1:
        return np.array([1.9, 1.9, 0, 0, -0.9, -0.9], complex if case.complex else float)
    left, _, right = np.linalg.svd(draw(case, rng), full_matrices=False)
    if case.hermitian:
        return left * [2, 2, -1, -1] @ left.conj().T
    return left * [2, 2, 0, 0][: len(right)] @ right


def inner(a, b):
    return np.real(np.conj(a) * b).reshape(len(a), -1).sum(axis=1)


@functools.cache
def inputs(name):
    case = CASES[name]
    x = (draw(case, np.random.default_rng(1), len(SIZES)).T * SIZES).T
    x[0], x[4] = 0, tied(case, np.random.default_rng(2))
    return x


@functools.cache
def outputs(name):
    """Every number that the tests need, from one function under jit and vmap."""

    def evaluate(term, x):
        p = term.prox(x, STEP)
        out = {"p": p, "value": term(x), "at_p": term(p), "trusted": term.value_at_prox(p)}
        out["cached"] = term.cached_prox(x, STEP, term.new_cache(x))[0]
        if name != "Custom":
            dual = terms.Conjugate(term)
            out["u"] = dual.prox(x / STEP, 1 / STEP)
            out["at_u"], out["dual"] = dual(out["u"]), dual(x)
        return out | {"lipschitz": term.lipschitz(x)}

    batched = jax.jit(jax.vmap(evaluate, (None, 0)))
    return jax.tree.map(np.asarray, batched(CASES[name].make(1.0), inputs(name)))


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    return problem.value


def variable(case):
    if case.hermitian:
        return cp.Variable(case.shape, **{"hermitian" if case.complex else "symmetric": True})
    return cp.Variable(case.shape, complex=case.complex)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_prox_and_value_match_cvxpy(name):
    case, x, out = CASES[name], inputs(name), outputs(name)
    for i in (1, 4, 8, 12):
        p = variable(case)
        value, *constraints = case.model(p)
        best = solve(value + cp.sum_squares(p - x[i]) / (2 * STEP), constraints)
        np.testing.assert_allclose(out["p"][i], p.value, atol=1e-4)
        ours = out["at_p"][i] + np.sum(np.abs(out["p"][i] - x[i]) ** 2) / (2 * STEP)
        np.testing.assert_allclose(ours, best, rtol=1e-7, atol=1e-7)
    if case.hermitian:
        assert np.isinf(out["value"][12])
        np.testing.assert_array_equal(out["p"], out["p"].conj().swapaxes(1, 2))
    elif name == "Affine":  # which Clarabel cannot prove infeasible
        assert np.isinf(out["value"][12])
    else:
        np.testing.assert_allclose(out["value"][12], solve(value, [*constraints, p == x[12]]), 1e-6)


def test_prox_lands_in_the_domain(name):
    out = outputs(name)
    # Far from it, the least eigenvalue of the answer is below the rounding of the largest.
    kept = SIZES < 1e7 if name.startswith("NegLogDet") else SIZES > 0
    assert np.all(np.isfinite(out["at_p"][kept]))
    np.testing.assert_allclose(out["trusted"], out["at_p"], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(out["cached"][NEAR], out["p"][NEAR], atol=1e-12)
    assert CASES[name].make(1.0).is_indicator == np.all(out["at_p"] == 0)


def test_optimality_condition(name):
    """u = (x − p)/step is a subgradient at p, so the Fenchel-Young inequality is tight there."""
    x, out = inputs(name)[NEAR], {key: value[NEAR] for key, value in outputs(name).items()}
    p, at_p = out["p"], out["at_p"]
    u = (x - p) / STEP
    for other, at_other in zip(p, at_p, strict=True):
        assert np.all(at_other >= at_p + inner(u, other - p) - 1e-10)
    if "u" in out:
        np.testing.assert_allclose(out["u"], u, atol=1e-11)
        np.testing.assert_allclose(at_p + out["at_u"], inner(u, p), atol=1e-9)


def test_conjugate_is_above_every_affine_minorant(name):
    """Far points make this fail for a conjugate that is finite outside its domain."""
    x, out = inputs(name), outputs(name)
    if name == "Custom":
        with pytest.raises(TypeError, match="no known value"):
            terms.Conjugate(CASES[name].make(1.0))(x[0])
        return
    for y, dual in zip(x[NEAR], out["dual"][NEAR], strict=True):
        lower = inner(np.broadcast_to(y, x.shape), out["p"]) - out["at_p"]
        assert np.all(lower <= dual + 1e-9 * (1 + np.abs(out["p"]).max()))


def test_prox_is_firmly_non_expansive(name):
    x, p = inputs(name)[NEAR], outputs(name)["p"][NEAR]
    for y, q in zip(x, p, strict=True):
        assert np.all(inner(p - q, p - q) <= inner(p - q, x - y) + 1e-11)


def test_lipschitz_constant_bounds_the_subgradients(name):
    case, x, out = CASES[name], inputs(name), outputs(name)
    x = (x + x.conj().swapaxes(1, 2)) / 2 if case.hermitian else x
    slopes = np.sqrt(inner(x - out["p"], x - out["p"])) / STEP
    assert np.all(slopes <= out["lipschitz"] * (1 + 1e-6))
    if np.isfinite(out["lipschitz"][0]):
        assert slopes.max() >= out["lipschitz"][0] / 2
    elif name not in ("Custom", "Conjugate-set"):  # whose constants are not known
        assert slopes.max() > 100


@pytest.mark.slow
def test_single_precision(name):
    case, double = CASES[name], outputs(name)

    def evaluate(term, x):
        p = term.prox(x, STEP)
        return p, term(p)

    x = inputs(name).astype(np.complex64 if case.complex else np.float32)
    p, value = jax.jit(jax.vmap(evaluate, (None, 0)))(case.make(1.0), x)
    assert (p.dtype, value.dtype) == (x.dtype, np.float32)
    np.testing.assert_allclose(p[NEAR], double["p"][NEAR], atol=2e-5)
    np.testing.assert_allclose(value[NEAR], double["at_p"][NEAR], rtol=1e-4, atol=1e-4)
    if not name.startswith("NegLogDet"):
        assert np.all(np.isfinite(value))


@pytest.mark.slow
def test_two_derivatives_match_finite_differences(name):
    """Of the prox and of the value there, in x, the step and the parameters, in both modes."""
    case, rng = CASES[name], np.random.default_rng(3)
    probe = draw(case, rng)

    def fun(x, step, s):
        term = case.make(s)
        p = term.prox(x, step)
        return jnp.sum(jnp.sin(jnp.real(probe * p))) + term.value_at_prox(p)

    @jax.jit
    def derivatives(point, move):
        return jax.jvp(jax.value_and_grad(fun, (0, 1, 2)), point, move)

    move, h = (draw(case, rng), 0.6, -0.4), 1e-6
    points = [inputs(name)[i] for i in (1, 8, 12, 4)[: 3 + case.smooth_at_ties]]
    for point in [(x, STEP, 1.0) for x in points]:
        (_, gradient), (forward, curvature) = derivatives(point, move)
        ahead, behind = (
            derivatives(tuple(a + sign * h * b for a, b in zip(point, move, strict=True)), move)[0]
            for sign in (1, -1)
        )
        slope, bend = jax.tree.map(lambda a, b: np.asarray(a - b) / (2 * h), ahead, behind)
        backward = sum(
            np.sum(np.real(np.asarray(g) * m)) for g, m in zip(gradient, move, strict=True)
        )
        np.testing.assert_allclose([forward, backward], slope, rtol=1e-6, atol=1e-7)
        for exact, estimate in zip(curvature, bend, strict=True):
            np.testing.assert_allclose(exact, estimate, rtol=1e-5, atol=1e-6)

    edges = [(0 * probe, STEP, 1.0), (probe, 0.0, 1.0)]
    if not name.startswith(("Scaled", "Moreau", "Hyperplane", "BoxSection")):  # s may be zero
        edges += [(probe, STEP, 0.0), (0 * probe, STEP, 0.0)]
    for point in edges:
        (_, gradient), (forward, _) = derivatives(point, move)
        assert all(np.all(np.isfinite(part)) for part in (*gradient, forward)), point
