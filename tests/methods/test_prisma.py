"""``Prisma`` is the paper's Algorithm 1, and keeps the paper's promises."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Box
from tests.solver.problems import BOUND, LAM, SMOOTHNESS, X0, A, B, boxed, loss, optimum

STEPS = 300
SMOOTH = pj.Smooth(loss(), lipschitz=SMOOTHNESS)
PROBLEM = pj.Problem(f=SMOOTH, g=L1(LAM), h=Box(-BOUND, BOUND))


def states(method, problem=PROBLEM, steps=STEPS):
    def step(state, _):
        state = method.step(problem, state)
        return state, state

    return jax.jit(lambda: jax.lax.scan(step, method.init(problem, X0), length=steps)[1])()


def soft(x, t):
    return np.sign(x) * np.maximum(abs(x) - t, 0)


def algorithm_1(beta):
    x = y = X0
    theta, L = 1.0, SMOOTHNESS + 1 / beta(1)
    for k in range(1, STEPS + 1):
        next_L = SMOOTHNESS + 1 / beta(k + 1)
        next_theta = 2 / (1 + np.sqrt(1 + 4 * next_L / (theta**2 * L)))
        share = 1 / (L * beta(k))
        target = (1 - share) * y - A.T @ (A @ y - B) / L + share * soft(y, LAM * beta(k))
        next_x = np.clip(target, -BOUND, BOUND)
        y = next_x + next_theta * (1 / theta - 1) * (next_x - x)
        x, theta, L = next_x, next_theta, next_L
        yield x


def errors(xs):
    return np.sum((xs @ A.T - B) ** 2, axis=1) / 2 + LAM * abs(xs).sum(axis=1) - optimum()[0]


def constants():
    distance = np.linalg.norm(optimum()[1])
    return {"smoothness": SMOOTHNESS, "lipschitz": LAM * len(X0) ** 0.5, "distance": distance}


@pytest.mark.parametrize(
    ("keywords", "beta"),
    [
        ({"a": 2.0}, lambda k: 1 / (2 * k)),
        ({"beta": 0.05}, lambda k: 0.05),
        (
            {"beta": optax.piecewise_constant_schedule(0.5, {9: 0.25})},
            lambda k: 0.5 / (1 + 3 * (k > 9)),
        ),
    ],
)
def test_iterates_equal_a_transcription_and_obey_the_theorem(keywords, beta):
    xs = np.asarray(states(pj.Prisma(**keywords)).x)
    np.testing.assert_allclose(xs, list(algorithm_1(beta)), atol=1e-11)
    bound = pj.bounds.schedule([beta(k) for k in range(1, STEPS + 1)], **constants())
    assert np.all(errors(xs) <= bound)


def test_the_corollaries_hold_and_follow_from_the_theorem():
    k, known = np.arange(1, STEPS + 1), constants()
    dynamic = pj.bounds.dynamic(k, a=2.0, **known)
    assert np.all(errors(np.array(list(algorithm_1(lambda k: 1 / (2 * k))))) <= dynamic)
    theorem = pj.bounds.schedule(1 / (2 * k), **known)
    assert np.all(theorem <= dynamic * (1 + 1e-12))
    assert dynamic[0] == pytest.approx(float(theorem[0]))  # nothing is given away at k = 1

    for T in (1, 10, STEPS):
        beta = 2 * known["distance"] / (known["lipschitz"] * (T + 1))
        error = errors(np.array(list(algorithm_1(lambda k, beta=beta: beta))))[T - 1]
        assert error <= pj.bounds.fixed(T, **known)
    assert pj.bounds.fixed(3, smoothness=2.0, lipschitz=5.0, distance=4.0) == 4 + 10


def test_without_g_it_is_fista():
    x, y, t, expected = X0, X0, 1.0, []
    for _ in range(50):
        next_x = soft(y - A.T @ (A @ y - B) / SMOOTHNESS, LAM / SMOOTHNESS)
        next_t = (1 + np.sqrt(1 + 4 * t**2)) / 2
        x, y, t = next_x, next_x + (t - 1) / next_t * (next_x - x), next_t
        expected.append(x)
    xs = states(pj.Prisma(a=1.0), pj.Problem(f=SMOOTH, h=L1(LAM)), 50).x
    np.testing.assert_allclose(xs, expected, atol=1e-12)


def test_without_f_theta_is_one_over_k():
    found = states(pj.Prisma(a=3.0), pj.Problem(g=L1(LAM), h=Box(1.0, 2.0)), 50)
    np.testing.assert_allclose(found.memory.theta, 1 / np.arange(2, 52), rtol=1e-13)


def test_backtracking_and_the_default_a_reach_the_optimum():
    sol = boxed(method=pj.Prisma(), tol=1e-3)
    assert sol.value == pytest.approx(optimum()[0], rel=1e-4)


@pytest.mark.slow
def test_the_papers_rule_stops_at_its_step_and_is_not_convergence():
    xs = np.array(list(algorithm_1(lambda k: 1 / (2 * k))))
    change = np.linalg.norm(np.diff(xs, axis=0), axis=1) / np.linalg.norm(xs[:-1], axis=1)
    method = pj.Prisma(a=2.0, change_tol=1e-3)
    with pytest.warns(pj.ConvergenceWarning, match="STALLED"):
        sol = pj.solve(X0, f=SMOOTH, g=PROBLEM.g, h=PROBLEM.h, method=method)
    assert int(sol.steps) == np.argmax(change < 1e-3) + 2


def test_unrolled_derivatives_reach_the_method_and_the_start():
    def error(a, smoothness, shift):
        f, method = (
            pj.Smooth(loss(), lipschitz=smoothness),
            pj.Prisma(beta=lambda k: 1 / (a + k.astype(float))),
        )
        sol = pj.unroll(
            jnp.asarray(X0) + shift, f=f, g=L1(LAM), h=PROBLEM.h, method=method, steps=7
        )
        return sol.value + jnp.sum(sol.x**2)

    at, value_and_grad = (
        np.array([2.0, 40.0, 0.1]),
        jax.jit(jax.value_and_grad(lambda p: error(*p))),
    )
    central = [
        (value_and_grad(at + e)[0] - value_and_grad(at - e)[0]) / 2e-6 for e in 1e-6 * np.eye(3)
    ]
    assert np.all(np.abs(central) > 1e-5)
    np.testing.assert_allclose(value_and_grad(at)[1], central, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"a": 0}, "a must be"), ({"beta": -1}, "beta must be"), ({"a": 1, "beta": 1}, "not both")],
)
def test_bad_parameters_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        pj.Prisma(**keywords)


@pytest.mark.parametrize("name", ["steps", "a", "smoothness", "lipschitz", "distance"])
def test_a_bad_constant_is_named_or_makes_the_bound_infinite(name):
    good = {"steps": 3, "a": 1.0, "smoothness": 1.0, "lipschitz": 1.0, "distance": 1.0}
    with pytest.raises(ValueError, match=f"^{name} must be"):
        pj.bounds.dynamic(**good | {name: -1.0})
    assert jax.jit(lambda value: pj.bounds.dynamic(**good | {name: value}))(-1.0) == np.inf


@pytest.mark.slow
def test_the_default_a_uses_the_lipschitz_constant_of_a_custom_term():
    plain, x0 = pj.terms.L1(1e-3), np.arange(4.0)
    custom = pj.terms.Custom(plain, plain.prox, lipschitz=2e-3)
    expected, found = (pj.unroll(x0, steps=1, f=lambda x: x @ x, g=g) for g in (plain, custom))
    assert found.state.beta == pytest.approx(expected.state.beta)
