"""The low-rank path gives the full operator's answer, whatever subspace it is handed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj

N, RANK = 64, 3
TERMS = {"psd": pj.terms.PSD(rank=RANK), "nuclear": pj.terms.Nuclear(rank=RANK)}
step = jax.jit(lambda term, x, cache: term.cached_prox(x, 1.0, cache))
each_term = pytest.mark.parametrize("name", TERMS)


def problem(name, excess, turn=0.0, dtype=float):
    """A matrix whose spectrum passes the threshold by ``excess`` in a few places, and its prox."""
    rng = np.random.default_rng(0)

    def basis(rows):
        start, tilt = rng.normal(size=(2, rows, N))
        return np.linalg.qr(start + (1j * tilt if dtype is complex else 0) + turn * tilt[::-1])[0]

    values = np.concatenate([excess, np.linspace(-0.3, -1, N - len(excess))])
    left, right = (basis(N),) * 2 if name == "psd" else (basis(N), basis(N + 9))
    spectra = values + (name == "nuclear"), np.maximum(values, 0)
    return [(left * spectrum @ right.conj().T).astype(dtype) for spectrum in spectra]


def warmed(name, dtype=float):
    x = problem(name, [5, 2], dtype=dtype)[0]
    return step(TERMS[name], x, TERMS[name].new_cache(x))[1]


@pytest.mark.slow
@each_term
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(float, 1e-9), (complex, 1e-9), (np.float32, 5e-4)]
)
def test_a_drifting_matrix_needs_no_full_decomposition(name, dtype, tolerance):
    cache = warmed(name, dtype)
    for turn in (1e-3, 2e-3, 2e-3):
        x, expected = problem(name, [5, 2], turn, dtype)
        p, cache = step(TERMS[name], x, cache)
        np.testing.assert_allclose(p, expected, atol=tolerance)
        assert cache.pause == 0  # a fallback would have set it


@each_term
def test_what_the_subspace_misses_is_noticed_in_each_lane(name):
    hidden = [5, 2, *np.linspace(-0.3, -0.4, 20), 1e-6]  # exactly orthogonal to the subspace
    cases = [problem(name, excess) for excess in ([5, 2], hidden, np.linspace(5, 1, 30), [])]
    x, expected = map(np.array, zip(*cases, strict=True))
    x = np.concatenate([x, np.full_like(x[:1], np.nan)])
    p, cache = jax.vmap(step, (None, 0, None))(TERMS[name], x, warmed(name))
    np.testing.assert_allclose(p[:-1], expected, atol=1e-10)
    assert np.isnan(p[-1]).all()
    np.testing.assert_array_equal(cache.pause > 0, [False, True, True, False, True])


@each_term
def test_derivatives_are_those_of_the_full_operator(name):
    x, cache = problem(name, [5, 2], 1e-3)[0], warmed(name)
    move = np.random.default_rng(1).normal(size=x.shape)
    tangent = jax.jvp(lambda x: step(TERMS[name], x, cache)[0], (x,), (move,))[1]
    ahead, behind = (np.asarray(TERMS[name].prox(x + h * move, 1.0)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.slow
def test_a_solve_with_too_small_a_rank():
    x, expected = problem("psd", np.linspace(5, 1, 20))
    weights = 1 + np.eye(N)
    slope = x - expected  # a normal to the cone at ``expected``, which is therefore optimal

    def loss(p):
        return jnp.sum(weights * (p - expected) ** 2) / 2 - jnp.sum(slope * p)

    sol = pj.solve(np.zeros((N, N)), f=loss, h=TERMS["psd"])
    np.testing.assert_allclose(sol.x, expected, atol=1e-5)


@pytest.mark.parametrize("rank", [0, -1, 2.5, "3"])
def test_a_bad_rank_is_named(rank):
    with pytest.raises(ValueError, match="rank"):
        pj.terms.PSD(rank=rank)
