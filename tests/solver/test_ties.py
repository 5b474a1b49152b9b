"""Derivatives where a prox sits on its kink. Small integers put it there often."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from benchmarks.hunt.search import hunt
from prisma_jax.solver.derivatives import ties
from prisma_jax.terms import L1, L21, Affine, Box, Composed, Pinball

N, COUNT, STEP = 4, 120, 1e-3


def draw(rng):
    def integers(low, high, *shape):
        return rng.integers(low, high + 1, (COUNT, *shape)).astype(float)

    lower = integers(-1, 0, N)
    return {
        "target": integers(-2, 2, N) * integers(0, 1, 1),  # all zero, half of the time
        "lam": integers(0, 1) + 1,
        "lower": lower,
        "upper": lower + integers(1, 2, N),
        "row": integers(0, 1, 1, N) + np.eye(1, N),
        "side": np.zeros((COUNT, 1)),
    }


def penalty_and_bounds(d):
    return {"g": L1(d["lam"]), "h": Box(d["lower"], d["upper"])}


def equality_row(d):
    return {"g": Composed(Box(d["side"], d["side"]), d["row"]), "h": Box(-5.0, d["upper"] + 1)}


def penalty_beside_an_equality(d):
    return {"g": L1(d["lam"] / 4), "h": Affine(d["row"], d["side"])}


def two_penalties(d):
    return {"g": Pinball(0.5, weight=d["lam"] * 3, center=d["lower"]), "h": L1(1.0)}


def inequality_row(d):
    return {"g": Composed(Box(upper=d["side"]), d["row"]), "h": L1(d["lam"] / 2)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "keys"),
    [
        (penalty_and_bounds, "target lower upper"),
        (equality_row, "target upper side"),
        (penalty_beside_an_equality, "side"),
        (penalty_beside_an_equality, "target lam"),
        (two_penalties, "target lower lam"),
        (inequality_row, "target side lam"),
    ],
)
def test_where_both_one_sided_differences_agree_so_does_the_derivative(parts, keys):
    """One number moves at a time, as for an entry of a gradient. x is piecewise linear in it."""
    rng = np.random.default_rng(0)
    data = draw(rng)
    rates = {key: np.zeros_like(data[key]) for key in keys.split()}
    for index, key in enumerate(rng.choice(keys.split(), COUNT)):
        rates[key].reshape(COUNT, -1)[index, rng.integers(rates[key][0].size)] = 1

    @jax.jit
    @jax.vmap
    def moving(d, rate):
        def solution(t):
            e = d | {key: d[key] + t * rate[key] for key in rate}
            return pj.solve(
                jnp.zeros(N), f=lambda x: jnp.sum((x - e["target"]) ** 2) / 2, **parts(e)
            ).x

        return solution(0.0), jax.jacrev(solution)(0.0)

    (x, slope), (ahead, _), (behind, _) = (
        moving(data | {key: data[key] + t * rates[key] for key in rates}, rates)
        for t in (0, STEP, -STEP)
    )
    right, left = (ahead - x) / STEP, (x - behind) / STEP
    smooth = abs(right - left).max(axis=1) < 1e-3  # x is within 1e-7, and so a difference 2e-4
    assert smooth.sum() > COUNT // 2 and abs(right[smooth]).max() > 0.1
    np.testing.assert_allclose(slope[smooth], right[smooth], atol=1e-3, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(("size", "dtype"), [(3, "float32"), (3, "float64"), (300, "float64")])
def test_the_entry_that_is_cheapest_to_move_leaves_zero(mode, size, dtype):
    """Beside ‖x‖₁, a·x = b is met by the entry with the largest coefficient alone."""
    row = np.linspace(0.5, 2, size, dtype=dtype)[None] ** 3

    def solution(side):
        h = Affine(row, side)
        return pj.solve(jnp.zeros(size, dtype), f=lambda x: x @ x / 2, g=L1(1.0), h=h).x

    slope = jax.jit(mode(solution))(jnp.zeros(1, dtype))
    np.testing.assert_allclose(slope[:, 0], np.eye(size)[-1] / 8, atol=1e-4)


@pytest.mark.slow
def test_a_hundred_kinks_give_way_among_thousands_of_unknowns():
    """Each of 100 rows of X has an equation of its own, which its largest coefficient meets."""
    rng = np.random.default_rng(0)
    a, weights = rng.uniform(0.5, 2, (100, 45)), rng.normal(size=(100, 45))

    def loss(side):
        g = Composed(Box(side, side), lambda X: jnp.sum(a * X, axis=1))
        return jnp.sum(weights * pj.solve(0 * a, f=lambda X: jnp.sum(X**2), g=g, h=L1(1.0)).x)

    expected = np.take_along_axis(weights / a, a.argmax(axis=1)[:, None], axis=1)[:, 0]
    np.testing.assert_allclose(jax.grad(loss)(jnp.zeros(100)), expected, atol=1e-4)


@pytest.mark.slow
def test_ties_among_the_rows_of_one_large_term():
    """|x − c| + 2·|x| holds x at 0, and 2·|x − c| + |x| holds it at c."""
    follows = np.arange(300) % 3 == 0

    def total(c):
        term = L1(np.stack([1.0 + follows, 2.0 - follows]), jnp.stack([c, 0 * c]))
        g = Composed(term, lambda x: jnp.stack([x, x]))
        return pj.solve(jnp.zeros(300), f=lambda x: x @ x, g=g).x.sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.zeros(300)), follows, atol=1e-4)


@pytest.mark.slow
def test_a_choice_among_groups_is_nan_and_no_compromise():
    """Only the second group would move, and a move of f's data alone moves nothing."""

    def first(side, target):
        g, h = L21(1.0, axis=1), Affine(np.array([[1.0, 0, 2, 1]]), side)
        g = Composed(g, lambda x: x.reshape(2, 2))
        return pj.solve(jnp.zeros(4), f=lambda x: jnp.sum((x - target) ** 2), g=g, h=h).x[0]

    assert np.isnan(jax.grad(first)(jnp.zeros(1), jnp.zeros(4)))
    np.testing.assert_allclose(jax.grad(first, 1)(jnp.zeros(1), jnp.zeros(4)), 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_moving_map_does_not_hide_a_tie(dtype):
    """‖x‖₁ and K·x = 0 both hold x₀ at 0. It follows the equation, however that moves."""
    rng = np.random.default_rng(0)
    target = np.c_[np.zeros(40), rng.choice([-1, 0, 1], (40, 2)) * 10 ** rng.uniform(0, 4, (40, 2))]
    K = rng.choice([-3, -1, 0.5, 2], (40, 1, 1)) * np.eye(1, 3)

    def first(side, K, target):
        f, g = lambda x: jnp.sum((x - target) ** 2) / 2, Composed(Box(side, side), K)
        return pj.solve(0 * target, f=f, g=g, h=L1(0.5)).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(first, (0, 1)), (None, 0, 0)))
    by_side, by_map = slopes(*(a.astype(dtype) for a in (np.zeros(1), K, target)))
    x = np.sign(target) * np.maximum(abs(target) - 0.5, 0)
    np.testing.assert_allclose(by_side, 1 / K[:, :, 0], rtol=1e-3)
    np.testing.assert_allclose(by_map[:, 0], -x / K[:, :, 0], rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "offset"), [("float32", 3e3), ("float64", 1e9)])
def test_an_offset_does_not_put_rows_at_their_kink(dtype, offset):
    """A median regression passes through three samples, and moves with these alone."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(43, 2)), np.ones(43)]
    X[:3, :2] = [[9, 0], [-5, 8], [-5, -8]]
    X[23:] = X[3:23]  # pairs, whose pulls cancel
    away = np.c_[np.zeros((8, 3)), rng.uniform(0.1, 1, (8, 40)) * np.repeat([1, -1], 20)]

    def slope(y):
        g = Composed(Pinball(0.5, center=y), X.astype(dtype))
        return pj.solve(jnp.zeros(3, dtype), g=g).x[0]

    found = jax.jit(jax.vmap(jax.grad(slope)))((offset + away).astype(dtype))
    expected = np.r_[np.linalg.inv(X[:3])[0], np.zeros(40)]
    np.testing.assert_allclose(found, np.tile(expected, (8, 1)), atol=1e-3)


@pytest.mark.parametrize(("apart", "released"), [(1e-2, [False, True]), (0.0, [False, False])])
def test_a_row_that_is_held_off_its_kink_is_released(apart, released):
    """2·|x| + |x − apart| at x = 0, with multipliers that cancel and are both inside."""
    term = pj.terms.L1(np.array([2.0, 1.0]), np.array([0, apart]))
    problem, x = pj.Problem(g=pj.terms.Composed(term, jnp.ones((2, 1)))), jnp.zeros(1)
    settled = jax.jit(ties.settled, static_argnums=6)
    found = settled(problem, x, x, jnp.array([0.5, -0.5]), jnp.ones(2), jnp.ones(1), True)
    assert found.released.tolist() == released and found.y[1] < 0


@pytest.mark.slow
def test_a_float32_quantile_fit_that_ends_holding_one_row_too_many():
    (found,) = hunt("quantile", "float32", [50389])
    assert found.status == pj.Status.CONVERGED and found.slope_error < 1e-2
