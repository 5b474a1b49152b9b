"""What the regression route takes from its terms, and the multipliers and derivatives it gives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax import terms as T

RNG = np.random.default_rng(0)
A, Y, C = RNG.normal(size=(20, 6)), RNG.normal(size=20), RNG.normal(size=6)
SQUARES, X0 = T.Composed(T.SquaredL2(1.0, Y), A), np.zeros(6)
slow = pytest.mark.slow


class Berhu(T.Term):
    """weight·|x| up to |x| = 0.1, and then a parabola."""

    weight: float

    def excess(self, x):
        return self.weight * jnp.maximum(abs(x) - 0.1, 0) ** 2 / 0.2

    def as_penalty(self, shape):
        return T.PenaltyForm(l1=self.weight, smooth=self.excess)

    def prox(self, x, step):
        pulled = jnp.sign(x) * jnp.maximum(abs(x) - step * self.weight, 0)
        return jnp.where(abs(pulled) <= 0.1, pulled, x / (1 + step * self.weight / 0.1))


def assert_solves(sol, objective, size=6, constraints=lambda x: []):
    x = cp.Variable(size)
    best = cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve("CLARABEL")
    assert sol.route == "regression" and sol.converged and sol.gap <= 1e-8 * abs(best)
    np.testing.assert_allclose(sol.value, best, rtol=1e-7)
    np.testing.assert_allclose(sol.x, x.value, atol=1e-3)


@slow
@pytest.mark.parametrize("size", [6, 600])
def test_a_users_own_penalty_takes_the_route_and_has_derivatives(size):
    B = np.random.default_rng(1).normal(size=(20, size))

    def fit(weight):
        return pj.solve(np.zeros(size), f=T.Composed(T.SquaredL2(1.0, Y), B), g=Berhu(weight))

    def objective(x):
        return cp.sum_squares(B @ x - Y) / 2 + cp.sum(
            cp.abs(x) + cp.pos(cp.abs(x) - 0.1) ** 2 / 0.2
        )

    sol = fit(1.0)
    assert_solves(sol, objective, size)
    assert np.any(abs(sol.x) > 0.1)
    slope = (fit(1.0001).x - fit(0.9999).x) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(lambda w: fit(w).x)(1.0), slope, atol=1e-3)


def test_a_record_sees_the_users_coefficients_and_intercept():
    f = T.Composed(T.SquaredL2(1.0, Y), T.WithIntercept(A + 7))
    sol = pj.solve((X0, 0.0), f=f, g=T.PerLeaf((T.L1(1.0), None)), record=lambda x: x[1])
    np.testing.assert_allclose(sol.history.recorded[sol.steps - 1], sol.x[1])


def test_a_subclass_does_not_inherit_the_route():
    class Doubled(T.L1):
        def _value(self, x):
            return 2 * super()._value(x)

    assert pj.route(X0, f=SQUARES, g=Doubled()).name != "regression"
    assert pj.route(X0, f=SQUARES, g=2.0 * Doubled()).name != "regression"


@slow
def test_centres_and_factors_keep_the_route_when_they_are_traced():
    f = T.Composed(T.Scaled(T.Shifted(T.SquaredL2(), Y), 3.0, factor=-0.5), A)
    g, h = T.Scaled(T.L1(2.0, C), 1.5, factor=-2.0), T.Scaled(T.Box(-0.2, 1.0), factor=-2.0)
    sol = jax.jit(lambda f, g, h: pj.solve(X0, f=f, g=g, h=h))(f, g, h)

    def objective(x):
        return 1.5 * cp.sum_squares(A @ x / 2 + Y) + 3 * cp.norm1(2 * x + C)

    assert_solves(sol, objective, constraints=lambda x: [x >= -0.5, x <= 0.1])
    assert np.any(sol.x == -C / 2) and np.all((sol.x >= -0.5) & (sol.x <= 0.1))


def test_a_ridge_may_have_its_own_centre_and_be_an_argument():
    weight = np.array([1.0, 2, np.inf, 1, 0, 3])
    sol = jax.jit(lambda g: pj.solve(X0, f=SQUARES, g=g))([T.L1(2.0), T.SquaredL2(weight, C)])

    def objective(x):
        ridge = np.nan_to_num(weight, posinf=0) @ (x - C) ** 2 / 2
        return cp.sum_squares(A @ x - Y) / 2 + 2 * cp.norm1(x) + ridge

    assert_solves(sol, objective, constraints=lambda x: [x[2] == C[2]])


@slow
@pytest.mark.parametrize(("second", "size"), [("l1", 6), ("group", 6), ("l1", 300)])
def test_l1_terms_may_be_arguments_and_have_any_centres_beside_other_kinks(second, size):
    rng, labels = np.random.default_rng(1), np.arange(size) // 2
    B, weight = rng.normal(size=(20, size)), np.r_[np.inf, 0, rng.uniform(0.5, 4, size - 2)]
    f, x0 = T.Composed(T.SquaredL2(1.0, Y), B), np.zeros(size)

    def penalties(center):
        other = T.L1(1.5) if second == "l1" else T.GroupLasso(labels, 1.5)
        return [other, T.L1(weight, center)]

    @jax.jit
    def fit(g, rate):
        def outputs(g):
            sol = pj.solve(x0, f=f, g=g, tol=1e-13)
            return (sol.x, sol.value), sol

        return jax.jvp(outputs, (g,), (rate,), has_aux=True)[1:]

    def objective(x):
        other = cp.norm1(x) if second == "l1" else cp.sum(cp.norm(x.reshape((-1, 2), "C"), axis=1))
        return cp.sum_squares(B @ x - Y) / 2 + 1.5 * other + weight[1:] @ cp.abs(x - center)[1:]

    for center in x0, rng.normal(size=size) / 5 * (rng.random(size) < 0.8):
        g, direction = penalties(center), rng.normal(size=size)
        rate = jax.tree.map(np.zeros_like, g)
        rate[1] = rate[1]._replace(center=direction)
        (slope, _), sol = fit(g, rate)
        assert pj.route(x0, f=f, g=g).name == sol.route
        assert_solves(sol, objective, size, lambda x, c=center: [x[0] == c[0]])
        np.testing.assert_allclose(sum(sol.dual), (Y - B @ sol.x) @ B, atol=1e-7)
        for term, dual in zip(g, sol.dual, strict=True):
            np.testing.assert_allclose(term.prox(sol.x + dual, 1.0), sol.x, atol=1e-6)
        if center.any():  # then with no move where kinks coincide, x has a derivative
            rate[1] = rate[1]._replace(center=direction * (center != 0))
            sides = [fit(penalties(center + t * rate[1].center), rate)[1] for t in (1e-6, -1e-6)]
            for found, name in zip(fit(g, rate)[0], ("x", "value"), strict=True):
                ahead, behind = (getattr(side, name) for side in sides)
                np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-4)
        else:
            assert np.all(np.isfinite(slope)) and slope[0] == direction[0]


@slow
def test_an_entry_follows_the_stronger_of_two_kinks_that_meet():
    f, weight = (
        T.Composed(T.SquaredL2(1.0, np.array([0.5, 0.5, 9])), np.eye(3)),
        np.array([3.0, 0.2, 3]),
    )

    def outputs(center):
        sol = pj.solve(np.zeros(3), f=f, g=[T.L1(1.0), T.L1(weight, center)])
        return jnp.append(sol.x, sol.value)

    slopes = jax.jacrev(outputs)(np.zeros(3))
    np.testing.assert_allclose(slopes[:3], np.diag([1.0, 0, 0]), atol=1e-12)
    assert slopes[3, 2] == pytest.approx(-3)


@pytest.mark.parametrize("name", ["Poisson", pytest.param("Logistic", marks=slow)])
def test_an_offset_keeps_the_route_and_the_gap(name):
    counts, offset = np.arange(20.0) % 5, np.log(np.arange(1.0, 21))
    loss, twin = {
        "Poisson": (
            T.Poisson(counts=counts, offset=offset),
            lambda z: cp.sum(cp.exp(z)) - counts @ z,
        ),
        "Logistic": (
            T.Logistic(labels=np.sign(Y), offset=offset),
            lambda z: cp.sum(cp.logistic(-cp.multiply(np.sign(Y), z))),
        ),
    }[name]
    sol = pj.solve(X0, f=T.Composed(loss, A), g=T.L1(2.0))
    assert_solves(sol, lambda x: twin(A @ x + offset) + 2 * cp.norm1(x))


@pytest.mark.parametrize("make", [T.Logistic, T.Poisson, pytest.param(T.Softmax, marks=slow)])
def test_an_offset_is_a_shift(make):
    data = {"counts": 2.0} if make is T.Poisson else {"labels": 1}
    x, offset = A[:4, :3], A[4:8, :3]
    term, twin = make(**data, offset=offset), T.Shifted(make(**data), -offset)
    y = jax.grad(twin)(x)
    for use in (lambda t: t(x), lambda t: t.prox(x, 0.7), lambda t: t.conjugate(y)[0]):
        np.testing.assert_allclose(use(term), use(twin))
    np.testing.assert_allclose(term.as_loss(jnp.asarray(x)).gradient(x), y)
    assert len(jax.tree.leaves(make(**data))) == 2


@slow
def test_the_largest_useful_weight_allows_for_an_intercept_and_free_features():
    weights, y = np.array([0, 1, 2, 0.5, np.inf, 1]), Y + 100
    f, x0 = T.Composed(T.SquaredL2(1.0, y), T.WithIntercept(A + 7)), (X0, 0.0)
    np.testing.assert_allclose(pj.lam_max_l1(f, x0), abs((y - y.mean()) @ A).max())
    free = np.c_[A[:, 0], np.ones(20)]
    force = abs((y - free @ np.linalg.lstsq(free, y)[0]) @ A)
    top = pj.lam_max_l1(f, x0, weights=weights)
    np.testing.assert_allclose(top, np.max(force[1:] / weights[1:]))
    for share, count in (1.001, 1), (0.999, 2):
        w = pj.solve(x0, f=f, g=T.PerLeaf((T.L1(share * float(top) * weights), None))).x[0]
        assert np.count_nonzero(w) == count


@slow
def test_each_multiplier_is_a_subgradient_and_together_they_balance_the_loss():
    def fit(scale):
        g = [T.GroupLasso([0, 0, 1, 1, 2, 2], np.array([1.0, 30, 1])), T.SquaredL2(0.5)]
        f = T.Composed(T.SquaredL2(1.0, scale * Y), A)
        return pj.solve(X0, f=f, g=g, h=T.Box(-0.05, 0.05), tol=1e-13), [*g, T.Box(-0.05, 0.05)]

    sol, parts = fit(1.0)
    np.testing.assert_allclose(sum(sol.dual), (Y - A @ sol.x) @ A, atol=1e-9)
    for term, dual in zip(parts, sol.dual, strict=True):
        assert np.any(dual != 0)
        np.testing.assert_allclose(term.prox(sol.x + dual, 1.0), sol.x, atol=1e-8)
    slope = (np.array(fit(1.0001)[0].dual) - np.array(fit(0.9999)[0].dual)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(lambda s: fit(s)[0].dual)(1.0), slope, atol=1e-5)
    assert sol.stats == {"working_set_steps": sol.steps, "duality_gap": sol.gap}


@slow
def test_on_small_integers_derivatives_agree_with_both_one_sided_differences():
    """Ties abound: bounds at kinks, equal bounds, zero data. Where the sides agree, so must we."""

    def outputs(numbers, B):
        y, l1, lower, width = numbers
        f = T.Composed(T.SquaredL2(1.0, y), B)
        sol = pj.solve(jnp.zeros(3), f=f, g=T.L1(l1), h=T.Box(lower, lower + width), tol=1e-13)
        return jnp.append(sol.x, sol.value)

    @jax.jit
    def with_slope(numbers, direction, B):
        return jax.jvp(lambda numbers: outputs(numbers, B), (numbers,), (direction,))

    rng, step, compared = np.random.default_rng(0), 1e-5, 0
    for _ in range(400):
        B = np.eye(3) + np.triu(rng.integers(-1, 2, (3, 3)) * (rng.random((3, 3)) < 0.5), 1)
        numbers = rng.integers([[-3], [0], [-1], [0]], [[4], [3], [2], [3]], (4, 3)) * 1.0
        numbers[0] *= rng.random() < 0.9
        direction = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.4)
        direction[[1, 3]] *= numbers[[1, 3]] > 0
        (here, slope), *sides = (
            with_slope(numbers + t * direction, direction, B) for t in (0, step, -step)
        )
        ahead, behind = (sides[0][0] - here) / step, (here - sides[1][0]) / step
        assert np.all(np.isfinite(slope))
        for part in slice(3), slice(3, 4):
            if np.allclose(ahead[part], behind[part], atol=1e-3):
                np.testing.assert_allclose(slope[part], ahead[part], atol=2e-3)
                compared += 1
    assert compared > 500


@pytest.mark.parametrize(("l1", "price"), [(0.0, -2.0), (0.5, -1.5)])
@slow
def test_the_upper_bound_holds_a_closed_capacity_that_is_pulled_upwards(l1, price):
    f = T.Composed(T.SquaredL2(1.0, np.array([-3.0, 2.0])), np.eye(2))

    def value(top):
        return pj.solve(np.zeros(2), f=f, g=T.L1(l1), h=T.Box(0.0, jnp.array([5.0, top]))).value

    np.testing.assert_allclose(jax.grad(value)(0.0), price)
