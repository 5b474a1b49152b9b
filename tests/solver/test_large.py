"""The route for large problems: images, semidefinite programmes, and what bounds its cost."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import prisma_jax as pj
from benchmarks.hunt.planted import SHAPES
from benchmarks.hunt.search import families, hunt
from benchmarks.models.images import differences
from prisma_jax import terms as T
from prisma_jax.core import lanes, tree
from prisma_jax.methods.scaling import Scaling
from prisma_jax.solver.termination import errors

slow, unfinished = (
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning"),
)
SIDE, RNG = 33, np.random.default_rng(0)
MASK = RNG.random((SIDE, SIDE)) < 0.6
PICTURE = np.kron(RNG.random((3, 3)), np.ones((11, 11))) + RNG.normal(size=MASK.shape) / 20


def inpaint(lam=0.05, dtype=np.float32, **options):
    mask, y = MASK.astype(dtype), PICTURE.astype(dtype)
    options = {"h": T.Box(0.0, 1.0)} | options
    g = T.Composed(T.L21(lam, axis=0), differences)
    return pj.solve(0 * y, f=lambda x: jnp.sum(mask * (x - y) ** 2) / 2, g=g, **options)


@pytest.fixture(scope="module")
def inpainted():
    """The optimum, and the total variation there, which is its derivative in λ."""
    step, eye = sp.csr_matrix(np.roll(np.eye(SIDE), 1, 1) - np.eye(SIDE)), sp.eye(SIDE)
    x = cp.Variable(SIDE**2)
    edges = cp.sum(cp.norm(cp.vstack([sp.kron(step, eye) @ x, sp.kron(eye, step) @ x]), axis=0))
    fit = cp.sum_squares((x - PICTURE.ravel())[MASK.ravel()]) / 2
    best = cp.Problem(cp.Minimize(fit + 0.05 * edges), [x >= 0, x <= 1]).solve("CLARABEL")
    return best, edges.value


@unfinished
def test_an_image_has_a_true_gap_at_any_step_and_a_small_state(inpainted):
    for steps in (1, 7, 40, 1000):
        sol = inpaint(max_steps=steps)
        assert sol.route == "large" and sol.steps <= steps
        assert float(sol.value) - inpainted[0] <= float(sol.gap) < np.inf
    assert sol.converged and sol.gap <= 1e-2 * sol.value
    assert tree.size(sol.state) < 4.1 * SIDE**2  # x, v and the two planes of u


def test_an_image_in_lanes_with_derivatives_and_a_warm_start(inpainted):
    def value(lam):
        sol = inpaint(lam, np.float64)
        return sol.value, sol

    slopes, sols = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(np.array([0.05, 0.2]))
    assert sols.converged.all() and sols.value[0] == pytest.approx(inpainted[0], rel=1e-5)
    assert slopes[0] == pytest.approx(inpainted[1], rel=1e-3)
    state = jax.tree.map(lambda leaf: leaf[0], sols.state)
    assert inpaint(0.05, np.float64, warm_start=state).steps <= 40


@slow
def test_an_image_whose_f_is_not_finite_outside_h():
    y, x = np.maximum(PICTURE - 0.5, 0), cp.Variable(MASK.shape, nonneg=True)
    g = T.Composed(T.L1(0.05), jnp.diff), T.Composed(T.L1(0.05), lambda x: jnp.diff(x, axis=0))
    sol = pj.solve(y, f=lambda x: jnp.sum(x**2.5 + (0.1 - y) * x), g=g, h=T.NonNegative())
    edges = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    best = cp.Problem(cp.Minimize(cp.sum(x**2.5 + cp.multiply(0.1 - y, x)) + 0.05 * edges))
    assert sol.value == pytest.approx(best.solve("CLARABEL"), rel=1e-4)


@slow
def test_an_image_under_a_strong_penalty():
    """The multipliers then drift without end, and once drew β down until x stood still."""
    x, y = cp.Variable(MASK.shape), np.kron(RNG.random((11, 11)), np.ones((3, 3))) + PICTURE
    rolled = [cp.vstack([x[1:], x[:1]]) - x, cp.hstack([x[:, 1:], x[:, :1]]) - x]
    edges = cp.sum(cp.norm(cp.vstack([cp.vec(part, "C") for part in rolled]), axis=0))
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + edges)).solve("CLARABEL")

    def value(lam):
        g = T.Composed(T.L21(lam, axis=0), differences)
        sol = pj.solve(0 * y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g, max_steps=5000)
        return sol.value, sol.converged

    (found, converged), slope = jax.value_and_grad(value, has_aux=True)(1.0)
    assert converged and found == pytest.approx(best, rel=1e-5)
    assert slope == pytest.approx(edges.value, rel=1e-3)


@slow
def test_a_constant_in_f_hides_no_error_in_an_image_with_an_offset():
    findings = hunt("image", "float64", [100, 102, 120, 122], size="larger", gradients=False)
    assert all(found.status == pj.Status.CONVERGED and found.error <= 1e-4 for found in findings)


@slow
def test_the_derivative_of_an_ill_conditioned_fit():
    """Without a factorisation two were NaN, and a small residual hid an error of 2e-3 in one."""
    findings = hunt("non-negative least squares", "float64", [206, 207, 209], size="larger")
    assert all(found.slope_error <= 1e-4 for found in findings)


@slow
def test_the_derivative_of_a_long_trend_filter():
    """It is the projection on the lines that are broken only at the solution's knots."""
    y, weights = np.cumsum(RNG.normal(size=3000)) / 30, RNG.normal(size=3000)

    def total(y):
        g = T.Composed(T.L1(200.0), lambda x: jnp.diff(x, 2))
        sol = pj.solve(0 * y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g, tol=1e-9)
        return weights @ sol.x, sol.x

    slope, x = jax.grad(total, has_aux=True)(y)
    knots = np.r_[0, 1 + np.flatnonzero(abs(np.diff(x, 2)) > 1e-9), 2999]
    hats = np.stack([np.interp(np.arange(3000), knots, e) for e in np.eye(len(knots))], axis=1)
    np.testing.assert_allclose(slope, hats @ np.linalg.lstsq(hats, weights)[0], atol=1e-5)


@slow
def test_a_semidefinite_programme_with_an_uneven_diagonal():
    for rng in map(np.random.default_rng, range(3)):
        W = np.triu(rng.random((20, 20)) < 0.4, 1) * 1.0
        C, b = W + W.T - np.diag((W + W.T).sum(1)), 10 ** rng.uniform(-2, 2, 20)
        X = cp.Variable((20, 20), PSD=True)
        best = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == b]).solve("CLARABEL")
        g = T.Composed(T.Box(b, b), jnp.diag)
        sol = pj.solve(0 * C, f=lambda X, C=C: jnp.sum(C * X), g=g, h=T.PSD())
        assert sol.value == pytest.approx(best, rel=1e-4)
        np.testing.assert_allclose(np.diag(sol.x), b, rtol=1e-4)


def trend(y, **options):
    units = np.logspace(-2, 2, y.size)
    g = T.Composed(T.L1(20.0), lambda x: jnp.diff(units * x, 2))
    return pj.solve(0 * y, f=lambda x: jnp.sum((units * x - y) ** 2) / 2, g=g, **options)


@slow
@unfinished
def test_newtons_stage_counts_its_work_and_hands_on_no_worse_a_point():
    y = np.cumsum(RNG.normal(size=1100)) / 30
    sol = trend(y, max_steps=4000, record=lambda x: x[-3:])
    first = int(sol.stats["first_order_steps"])
    assert sol.converged and 0 < sol.stats["newton_steps"] == sol.steps - first
    assert sol.history.residual[first + 3] <= sol.history.residual[first - 1]
    assert np.isfinite(sol.history.value).all()
    np.testing.assert_allclose(sol.history.recorded[sol.steps - 1], sol.x[-3:])


def trips(op):
    """The bound of each loop within ``op`` that only counts up to a constant."""
    blocks = [block for region in op.regions for block in region]
    found = [n for block in blocks for child in block for n in trips(child.operation)]
    if op.name == "stablehlo.while":
        test = list(blocks[0])[-1].operands[0].owner
        limit = test.operands[1].owner if getattr(test, "name", "") == "stablehlo.compare" else None
        if getattr(limit, "name", None) == "stablehlo.constant":
            found.append(int(np.asarray(limit.attributes["value"])))
    return found


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(trend, marks=slow, id="a band"),
        pytest.param(T.TotalVariation(1.0, l1=0.1).conjugate, id="a conjugate"),
        pytest.param(lambda y: T.TotalVariation(1.0).prox(y, 1.0), id="a prox"),
    ],
)
def test_no_loop_on_a_gpu_makes_a_trip_for_each_entry(call):
    size, traced = 3001, jax.jit(call).trace(np.zeros(3001))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)) for name in ("cpu", "cuda"))
    assert max(trips(gpu.compiler_ir().operation), default=0) < 100
    assert call is not trend or size in trips(cpu.compiler_ir().operation)


@slow
def test_lanes_share_their_tests_and_keep_their_own_steps(monkeypatch):
    A, tests, test = RNG.normal(size=(30, 150)), [], errors.test

    def counted(problem, state, *rest):
        jax.debug.callback(lambda _: tests.append(None), lanes.largest(state.steps))
        return test(problem, state, *rest)

    def fit(lam):
        def f(x):
            return jnp.sum((A @ x - A[:, 0] - A[:, 1]) ** 2) / 2

        return pj.solve(jnp.zeros(150), f=f, h=T.L1(lam), method=pj.Recentred())

    monkeypatch.setattr(errors, "test", counted)
    lams = jnp.geomspace(20, 0.2, 8)
    swept = jax.block_until_ready(jax.vmap(fit)(lams))
    jax.effects_barrier()
    assert swept.converged.all() and 0 < len(tests) < len(np.unique(swept.steps))
    assert abs(swept.steps[0] - fit(lams[0]).steps) <= 10 < swept.steps[-1] - swept.steps[0]


@unfinished
def test_an_inflated_unit_does_not_excuse_a_violated_row(monkeypatch):
    """Equilibration has no fixed point on some linear programmes, and then gives such units."""
    inflated = Scaling(np.array([1, 1e6, 1]), np.array([1e6]), np.zeros(3))
    monkeypatch.setattr(errors, "equilibrate", lambda *_: inflated)
    row = T.Composed(T.Box(upper=0.0), np.array([[1.0, 1.0, 0.0]]))
    for first, converged in ((1e-4, False), (-1e-4, True)):
        sol = pj.solve(np.array([first, 0, 1e4]), g=row, method=pj.Prisma(), max_steps=0)
        assert sol.converged == converged


@slow
@unfinished
def test_newtons_stage_keeps_no_point_that_has_run_away():
    """So far out a logistic loss has no curvature, and relative residuals fall as x grows."""
    family, place = families("larger")["logistic"], list(families("larger")).index("logistic")
    data = family.draw(np.random.default_rng([303, place]), SHAPES["larger"])
    sol = pj.solve(data["x0"], **family.parts(data, 0.0), max_steps=1200)
    assert sol.stats["newton_steps"] > 100
    assert family.objective(data, np.asarray(sol.x)) < family.objective(data, data["x0"])
