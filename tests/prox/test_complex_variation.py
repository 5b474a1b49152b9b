"""Total variation of complex signals with long flat runs."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import TotalVariation


def signal():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300, 2)) @ [0.3, 0.3j]
    return np.repeat([0, 2 + 1j, 2 - 1j, 0.1j, 5], [100, 20, 150, 29, 1]) + noise


def reference(x, weight, l1):
    p = cp.Variable(len(x), complex=True)
    cost = weight * cp.norm1(p[1:] - p[:-1]) + l1 * cp.norm1(p) + cp.sum_squares(p - x) / 2
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return p.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("weight", "l1"), [(3.0, 0.0), (3.0, 0.3), (1e3, 0.0), (0.0, 0.3)])
@pytest.mark.slow
def test_the_prox_matches_cvxpy_in_both_precisions(weight, l1):
    x, term = signal(), TotalVariation(weight, l1=l1)
    expected = reference(x, weight, l1)
    np.testing.assert_allclose(term.prox(x, 1.0), expected, atol=1e-4)
    np.testing.assert_allclose(term.prox(x.astype(np.complex64), 1.0), expected, atol=1e-3)


@pytest.mark.slow
def test_a_solve_with_it():
    y = signal()
    sol = pj.solve(0 * y, f=lambda x: jnp.sum(abs(x - y) ** 2) / 2, g=TotalVariation(3.0))
    assert sol.converged
    np.testing.assert_allclose(sol.x, reference(y, 3.0, 0.0), atol=1e-4)
