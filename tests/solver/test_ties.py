"""Derivatives where a prox sits on its kink. Small integers put it there often."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Affine, Box, Composed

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


def penalty_beside_a_fixed_entry(d):
    return {"g": L1(d["lam"] / 4), "h": Affine(d["row"] * np.eye(1, N), d["side"])}


def inequality_row(d):
    return {"g": Composed(Box(upper=d["side"]), d["row"]), "h": L1(d["lam"] / 2)}


@pytest.mark.parametrize(
    "parts",
    [
        penalty_and_bounds,
        equality_row,
        pytest.param(penalty_beside_a_fixed_entry, marks=pytest.mark.slow),
        pytest.param(inequality_row, marks=pytest.mark.slow),
    ],
)
def test_where_both_one_sided_differences_agree_so_does_the_derivative(parts):
    """One number moves at a time, as for an entry of a gradient. x is piecewise linear in it."""
    rng = np.random.default_rng(0)
    data, rates = draw(rng), jax.tree.map(np.zeros_like, draw(rng))
    for index, key in enumerate(rng.choice(["target", "lower", "upper", "side"], COUNT)):
        rates[key][index, rng.integers(rates[key].shape[1])] = 1

    @jax.jit
    @jax.vmap
    def moving(d, rate):
        def solution(d):
            return pj.solve(
                jnp.zeros(N), f=lambda x: jnp.sum((x - d["target"]) ** 2) / 2, **parts(d)
            ).x

        return jax.jvp(solution, (d,), (rate,))

    (x, slope), (ahead, _), (behind, _) = (
        moving(jax.tree.map(lambda d, rate, t=t: d + t * rate, data, rates), rates)
        for t in (0, STEP, -STEP)
    )
    right, left = (ahead - x) / STEP, (x - behind) / STEP
    smooth = abs(right - left).max(axis=1) < 1e-3  # x is within 1e-7, and so a difference 2e-4
    assert smooth.sum() > COUNT // 2 and abs(right[smooth]).max() > 0.1
    np.testing.assert_allclose(slope[smooth], right[smooth], atol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_a_move_that_must_choose_among_kinks_is_nan_in_forward_mode():
    """At the origin, which entry leaves zero to follow the right side is a programme of its own."""

    def solution(side):
        h = Affine(np.array([[2.0, 1.0]]), side)
        return pj.solve(jnp.zeros(2), f=lambda x: x @ x / 2, g=L1(1.0), h=h).x

    assert np.isnan(jax.jacfwd(solution)(jnp.zeros(1))).all()
