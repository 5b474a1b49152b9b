"""What ``solve`` and every application promise alike."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from tests.applications.subjects import REFERENCE_ERROR, SUBJECTS, optimum

pytestmark = pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])

# What CONVERGED promises of the objective, relative to it, where there is a gap and where not.
ACCURACY = {np.float64: (1e-6, 1e-4), np.float32: (1e-4, 1e-2)}


def everyone(names=SUBJECTS):
    """The applications share their compilations with their own tests, and ``solve`` does not."""
    marks = dict.fromkeys(["solve", "regression"], pytest.mark.slow)
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks.get(n, ())) for n in names])


def solve(name, data=None, unit=1.0, **keywords):
    subject = SUBJECTS[name]
    return subject.solve(subject.data() if data is None else data, unit, **keywords)


def assert_optimal(name, sol, dtype=np.float64):
    accuracy = ACCURACY[dtype][not SUBJECTS[name].has_gap] + REFERENCE_ERROR
    size = max(abs(optimum(name)), SUBJECTS[name].floor(SUBJECTS[name].data()))
    assert sol.converged and abs(float(sol.value) - optimum(name)) <= accuracy * size


@everyone()
@both_precisions
def test_the_gap_is_true_at_any_step_and_closes(name, dtype):
    data, best = SUBJECTS[name].data(), optimum(name)
    rounding = 64 * float(np.finfo(dtype).eps)  # of the data, and of the value's sum
    for steps in (0, 1, 2, 7, 23, 10_000):
        sol = solve(name, data.astype(dtype), max_steps=steps)
        value = SUBJECTS[name].objective(data, sol)
        assert sol.x.dtype == sol.value.dtype == sol.gap.dtype == dtype
        assert sol.steps == steps if sol.status == pj.Status.MAX_STEPS else sol.steps <= steps
        assert float(sol.value) == pytest.approx(value, rel=rounding)
        assert value - best <= float(sol.gap) + (REFERENCE_ERROR + rounding) * abs(best)
    assert_optimal(name, sol, dtype)
    assert np.isfinite(sol.gap) or not SUBJECTS[name].has_gap


@everyone(name for name in SUBJECTS if SUBJECTS[name].power)
@both_precisions
def test_other_units_give_the_same_answer(name, dtype):
    data = SUBJECTS[name].data()
    plain = solve(name, data.astype(dtype))
    for unit in (1e-8, 1e8):
        scaled = solve(name, (unit * data).astype(dtype), unit)
        x = np.asarray(scaled.x, float) / unit ** SUBJECTS[name].power
        assert scaled.converged and scaled.steps <= 2 * plain.steps + 10
        # An objective within δ leaves x within about √δ.
        np.testing.assert_allclose(x, plain.x, atol=ACCURACY[dtype][0] ** 0.5 * abs(x).max())


@everyone()
def test_nan_and_masks_mean_missing_or_are_refused(name):
    data = SUBJECTS[name].data()
    hole = np.arange(data.size).reshape(data.shape) == 0
    with_nan, filled = np.where(hole, np.nan, data), np.where(hole, 9.97e36, data)
    masked = np.ma.array(filled, mask=hole)
    if SUBJECTS[name].has_holes:
        sol = solve(name, with_nan)
        assert sol.converged and sol.value < optimum(name)
        for same in solve(name, masked), solve(name, filled, mask=~hole):
            np.testing.assert_array_equal(same.x, sol.x)
    elif name == "solve":  # the data is hidden inside f
        assert solve(name, with_nan).status == pj.Status.NONFINITE
    else:
        for bad in with_nan, masked:
            with pytest.raises(ValueError, match="NaN|finite|masked"):
                solve(name, bad)


@everyone()
def test_a_result_or_its_state_is_a_warm_start(name):
    cold, rough = solve(name), solve(name, tol=1e-3)
    for earlier in cold, rough:
        restored = pickle.loads(pickle.dumps(jax.tree.map(np.asarray, earlier.state)))
        sols = [solve(name, warm_start=start) for start in (earlier, earlier.state, restored)]
        for sol in sols:
            assert_optimal(name, sol)
            assert earlier is rough or sol.steps <= max(cold.steps // 2, 1)
        np.testing.assert_array_equal(sols[1].x, sols[2].x)
    with pytest.raises(TypeError, match="warm_start must be"):
        solve(name, warm_start=cold.x)


@everyone()
def test_a_harmful_warm_start_costs_little(name):
    cold, other = solve(name), SUBJECTS[name].data(1)
    broken = jax.tree.map(lambda a: a * np.nan if a.dtype == float else a, cold)
    foreign = [
        solve(name, unit * other, unit, max_steps=steps)
        for unit in (1e-6, 1.0, 1e6)
        for steps in (30, 1000)
    ]
    for earlier in broken, *foreign:
        for start in earlier, earlier.state:
            sol = solve(name, warm_start=start)
            assert_optimal(name, sol)
            assert sol.steps <= 2 * cold.steps + 20


@everyone()
def test_a_problem_with_a_solution_is_solved_or_stalls(name):
    subject = SUBJECTS[name]
    for size in (1e2, 1e3, 1e4, 1e7):
        data = subject.awkward(size) if subject.awkward else subject.data() + size
        sol = solve(name, data.astype(np.float32))
        assert sol.status in (pj.Status.CONVERGED, pj.Status.STALLED), (size, sol)


@pytest.mark.slow
@everyone()
def test_lanes_equal_solo_runs_beside_a_bad_one(name):
    first, second = SUBJECTS[name].data(), SUBJECTS[name].data(1)
    swept = jax.vmap(lambda data: solve(name, data))(np.stack([first, first + np.inf, second]))
    assert swept.status[1] in (pj.Status.INVALID_INPUT, pj.Status.NONFINITE)
    accuracy = ACCURACY[np.float64][0]
    for lane, data in (0, first), (2, second):
        solo = solve(name, data)
        assert swept.converged[lane]
        assert float(swept.value[lane]) == pytest.approx(float(solo.value), rel=2 * accuracy)
        np.testing.assert_allclose(swept.x[lane], solo.x, atol=accuracy**0.5 * abs(solo.x).max())


@pytest.mark.slow
@everyone()
def test_both_modes_match_differences_and_an_unfinished_solve_has_none(name):
    data, direction = SUBJECTS[name].data(), SUBJECTS[name].data(2)

    def figures(t, **keywords):
        sol = solve(name, data + t * direction, tol=1e-12, **keywords)
        probe = np.cos(np.arange(sol.x.size)).reshape(sol.x.shape)
        return jnp.stack([sol.value, jnp.vdot(probe, sol.x)])

    @jax.jit
    def slopes(max_steps):
        _, forward = jax.linearize(lambda t: figures(t, max_steps=max_steps), 0.0)
        return forward(1.0), jax.vmap(jax.linear_transpose(forward, 0.0))(jnp.eye(2))[0]

    expected = (figures(1e-4) - figures(-1e-4)) / 2e-4
    for found in slopes(10_000):
        np.testing.assert_allclose(found, expected, rtol=1e-2)
    assert np.isnan(slopes(0)).all()


def test_a_completion_names_the_function_that_was_called():
    calls = {
        "max_norm_completion": lambda lam: pj.max_norm_completion(np.eye(2), lam, rank=1),
        "max_norm_factorization": lambda lam: pj.max_norm_factorization(
            [0], [0], [1.0], (2, 2), lam, rank=1
        ),
    }
    assert [jax.eval_shape(call, 1.0).route for call in calls.values()] == list(calls)
