"""Many solves: under vmap, along a path, across devices, and without compiling again."""

import gc
import sys
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Composed
from tests.compilations import no_compilation
from tests.solver.problems import X0, A, B, boxed, lasso, loss


def test_each_lane_gives_what_it_gives_alone():
    lams, limits = np.array([0.1, 1.0, 2.0, 30.0, 0.3]), np.array([500, 500, 500, 500, 1])
    bs = np.stack([B, B * np.nan, -B, B, B])
    x0s = np.random.default_rng(1).normal(size=(5, 8))
    sweep = jax.vmap(lambda lam, b, x0, n: boxed(lam, b, x0=x0, max_steps=n))(lams, bs, x0s, limits)
    assert [pj.Status(s).name for s in sweep.status] == [
        "CONVERGED", "NONFINITE", "CONVERGED", "CONVERGED", "MAX_STEPS",
    ]  # fmt: skip
    assert sweep.steps[4] == 1 and "3 CONVERGED" in repr(sweep)
    for lane in (0, 2, 3):
        alone = boxed(lams[lane], bs[lane], x0=x0s[lane])
        assert sweep.steps[lane] == alone.steps
        np.testing.assert_allclose(sweep.x[lane], alone.x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [1, 4])
def test_a_path_matches_cold_solves(chunk_size):
    top = pj.lam_max_l1(loss(), X0)
    assert top == pytest.approx(abs(A.T @ B).max())
    lams = float(top) * np.geomspace(1, 0.01, 7)
    path = pj.regularization_path(lasso, lams, chunk_size=chunk_size)
    assert np.all(abs(path.x[0]) < 1e-12) and np.any(path.x[1] != 0)
    np.testing.assert_allclose(path.x, [lasso(lam).x for lam in lams], atol=1e-6)
    with no_compilation():
        pj.regularization_path(
            lambda lam, **k: lasso(lam, -B, **k), lams / 2, chunk_size=chunk_size
        )


@pytest.mark.slow
def test_a_path_starts_warm_and_differentiates():
    def values(lams):
        path = pj.regularization_path(lasso, lams)
        return path.value.sum(), path

    slopes, path = jax.grad(values, has_aux=True)(jnp.array([1.0, 1.0]))
    assert path.steps[1] < path.steps[0]
    np.testing.assert_allclose(slopes, abs(path.x).sum(axis=1), rtol=1e-6)


def test_new_numbers_never_compile_again():
    def solve(lam, ridge, b, **options):
        def f(x):
            return loss(b)(x) + ridge * jnp.sum(jax.nn.softplus(x))

        return pj.solve(X0, f=f, g=Composed(L1(lam), lambda x: jnp.diff(x)), **options)

    first = solve(1.0, 0.5, B)
    on_device = jnp.asarray(2.0), jnp.asarray(-B)
    with no_compilation():
        assert float(solve(1.0, 0.25, B).value) < float(first.value)
        solve(2, 1, -B, tol=1e-5)
        solve(np.float32(0.5), np.float64(2), B, max_steps=999)
        solve(on_device[0], 0.5, on_device[1])


def test_under_the_users_jit_it_traces_once():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(lambda lam, tol: lasso(lam, tol=tol).value, n=1))
    assert solve(1.0, 1e-6) < solve(2.0, 1e-8)


@pytest.mark.slow
def test_memory_does_not_grow():
    def held_after(count):
        for lam in np.linspace(1, 2, count):
            lasso(float(lam))
        gc.collect()
        # CPython keeps the names of the last 4,096 attributes that were looked up: up to 240 kB.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    lasso()
    tracemalloc.start()
    try:
        before, after = held_after(50), held_after(1000)
    finally:
        tracemalloc.stop()
    assert after[0] - before[0] < 200_000 and after[1] <= before[1]


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("h", [None, L1(0.1)])
def test_a_solve_and_its_gradient_lower_at_full_precision(platform, h):
    def size(lam):
        f = loss(B.astype(np.float32), A.astype(np.float32))
        return pj.solve(X0.astype(np.float32), f=f, g=Composed(L1(lam), A), h=h).x.sum()

    export = jax.export.export(jax.jit(jax.value_and_grad(size)), platforms=[platform])
    products = [
        row for row in export(np.float32(1)).mlir_module().splitlines() if "dot_general %" in row
    ]
    assert products and all("HIGHEST" in row for row in products)


@pytest.mark.slow
def test_second_derivatives_survive_the_scan_of_a_path():
    def last_value(lam):
        return pj.regularization_path(lasso, jnp.stack([2 * lam, lam])).value[1]

    x = np.asarray(lasso(1.0).x)
    signs, on = np.sign(x[x != 0]), A[:, x != 0]
    assert jax.hessian(last_value)(1.0) == pytest.approx(-signs @ np.linalg.solve(on.T @ on, signs))
