import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.applications.max_norm import MaxNormTask

RNG = np.random.default_rng(0)
NOISE, DIRECTION = RNG.normal(size=(2, 6, 4))
W = np.sign(NOISE) + 0.1 * NOISE  # entries of one size, so that the norm exceeds the largest
HADAMARD = np.kron([[1.0, 1], [1, -1]], [[1, 1], [1, -1]])


def by_cvxpy(W):
    X = cp.Variable((10, 10), PSD=True)
    return cp.Problem(cp.Minimize(cp.max(cp.diag(X))), [X[:6, 6:] == W]).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("matrix", [W, NOISE, np.sign(W), np.tri(6, 4), W * np.logspace(0, -4, 4)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_the_norm_lies_within_the_gap_at_any_step(matrix, dtype, tol):
    exact = by_cvxpy(matrix)
    for steps in (0, 1, 7, 25, 10_000):
        sol = pj.max_norm(matrix.astype(dtype), max_steps=steps, full_output=True)
        value = float(sol.value)
        assert value - float(sol.gap) - 1e-7 <= exact <= value + tol / 10
    assert sol.converged and value == pytest.approx(exact, rel=tol)
    for unit in (1e-8, 1e8):
        scaled = pj.max_norm((unit * matrix).astype(dtype))
        assert scaled.dtype == dtype and float(scaled) == pytest.approx(unit * exact, rel=tol)


def test_closed_forms():
    assert pj.max_norm(np.vstack([HADAMARD, np.zeros((2, 4))])) == pytest.approx(2, rel=1e-6)
    rank_one = np.outer(W[:, 0], W[0])
    assert pj.max_norm(rank_one) == pytest.approx(abs(rank_one).max(), rel=1e-6)
    assert pj.max_norm(0 * W) == 0


def test_an_unproved_value_is_not_returned():
    with pytest.warns(pj.ConvergenceWarning):
        assert np.isnan(pj.max_norm(W, max_steps=3))
    with pytest.raises(ValueError, match="W contains NaN"):
        pj.max_norm(W * np.nan)


def test_vmapped_gradient_beside_a_bad_lane():
    precise = jax.jit(jax.vmap(jax.value_and_grad(lambda W: pj.max_norm(W, tol=1e-11))))
    values, gradients = precise(
        np.stack([W, W + 1e-4 * DIRECTION, W - 1e-4 * DIRECTION, W * np.nan])
    )
    assert values[0] == pytest.approx(by_cvxpy(W), rel=1e-7) and np.isnan(values[3])
    slope = float(values[1] - values[2]) / 2e-4
    assert jnp.vdot(gradients[0], DIRECTION) == pytest.approx(slope, rel=1e-5)
    assert jnp.vdot(gradients[0], W) == pytest.approx(
        float(values[0]), rel=1e-6
    )  # it is homogeneous


def test_new_numbers_do_not_recompile(monkeypatch):
    pj.max_norm(W)
    monkeypatch.setattr(MaxNormTask, "certify", lambda *_: pytest.fail("traced again"))
    with jax.debug_nans(True):
        pj.max_norm(DIRECTION.tolist(), tol=1e-3, max_steps=999)


def test_a_warm_start_is_kept_only_if_it_helps():
    cold = pj.max_norm(W, full_output=True)
    other = pj.max_norm(-W, full_output=True).state
    huge = cold.state._replace(u=(1e9 * cold.state.u[0],))
    steps = [pj.max_norm(W, warm_start=s, full_output=True).steps for s in (cold, other, huge)]
    assert steps[0] <= 10 < cold.steps and all(abs(s - cold.steps) <= 10 for s in steps[1:])


def test_prisma_from_a_warm_start_with_a_history():
    rough = pj.max_norm(W, tol=0.1, full_output=True)
    with pytest.warns(pj.ConvergenceWarning):
        sol = pj.max_norm(
            W, method=pj.Prisma(), warm_start=rough, max_steps=500, history=True, full_output=True
        )
    exact = by_cvxpy(W)
    assert (
        np.all(sol.history.value - sol.history.gap <= exact) and exact <= sol.value < 1.02 * exact
    )
