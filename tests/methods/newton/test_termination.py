"""The four quantities of the termination test, held to values worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.methods import kkt
from prisma_jax.methods.newton.explicit import Explicit
from prisma_jax.methods.newton.residuals import PrimalDualPoint, residuals
from prisma_jax.methods.newton.scale import Scale
from prisma_jax.terms import L1, Box, Composed

K = jnp.array([[1.0, -2.0]])


def measured(term, x, z, y):
    """For f = ‖x‖²/2 − 3·x₀, with a scale so light that its floors vanish."""
    problem = pj.Problem(f=lambda x: x @ x / 2 - 3 * x[0], g=Composed(term, K))
    model, x = Explicit(problem, jnp.zeros(2)), jnp.array(x)
    scale = Scale(jnp.full(2, 1e-12), jnp.ones(1), jnp.ones(()))
    point = PrimalDualPoint(
        x, *model.smooth(x), model.hessian(x, scale.weights), jnp.array([z]), jnp.array([y])
    )
    return residuals(model, scale, point)


def test_the_residuals_are_backward_errors_entry_by_entry():
    found = measured(Box(upper=1.0), [4.0, 1.0], z=1.0, y=0.5)
    # Kx = 2 and |K||x| = 6. ∇f = (1, 1) and Kᵀy = (0.5, −1), while |∇²f||x| = (4, 1).
    assert found.errors.primal == pytest.approx(1 / 6)
    assert found.errors.dual == pytest.approx(1.5 / (4 + 1 + 0.5))
    assert found.violation == 1 and found.value == -3.5


def test_a_penalty_has_a_fenchel_young_gap_in_place_of_a_primal_residual():
    found = measured(L1(2.0), [4.0, 1.0], z=0.0, y=0.5)
    assert found.errors.primal == 0 and found.value == 0.5
    assert found.gap == pytest.approx(2 * 2 - 0 - 0.5 * 2)
    assert found.errors.fenchel_young == pytest.approx(found.gap / 0.5)


def test_a_solution_passes_at_one_rounding():
    assert measured(Box(upper=1.0), [2.6, 0.8], z=1.0, y=0.4).errors.worst < 1e-15


def test_the_decrement_sees_a_near_null_direction_that_the_residuals_miss():
    curvatures, turn = np.array([1.0, 1e-10]), np.array([[1.0, 1.0], [1.0, -1.0]])

    def f(x):
        return curvatures @ (turn @ x - np.array([2.0, 1e3])) ** 2 / 2 + 1e-4

    with pytest.warns(pj.ConvergenceWarning):
        sol = pj.solve(jnp.ones(2), f=f, max_steps=0, tol=1e-6)
    assert sol.stats["dual_residual"] < 1e-6 and sol.stats["newton_decrement"] > 1e-2
    np.testing.assert_allclose(pj.solve(jnp.ones(2), f=f).x, [501, -499], rtol=1e-4)


def test_a_huge_entry_elsewhere_does_not_excuse_a_violated_row():
    """The start is optimal but for its first entry, which is under a billionth of its last."""
    start, row = np.array([1e-4, 0, 2e5]), Composed(Box(upper=0.0), np.array([[1.0, 1.0, 0.0]]))
    parts = {"f": lambda x: jnp.sum((x - start) ** 2) + 1, "g": row}
    with pytest.warns(pj.ConvergenceWarning):
        assert pj.solve(start, **parts, max_steps=0).stats["primal_residual"] > 1e-7  # tol
    sol = pj.solve(start, **parts)
    assert sol.converged
    np.testing.assert_allclose(sol.x, [5e-5, -5e-5, 2e5], rtol=1e-4)


def test_an_error_counts_only_beyond_its_rounding():
    errors = kkt.relative(jnp.array([-3.0, 0.5, 1.0]), jnp.array([4.0, 0.0, 0.0]), jnp.array(0.5))
    np.testing.assert_array_equal(errors, [2.5 / 4, 0, np.inf])
