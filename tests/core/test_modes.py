"""JAX's modes for debugging, and our own switch."""

import importlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import prisma_jax as pj
from prisma_jax import terms as T
from tests.applications.subjects import SUBJECTS, TALL
from tests.compilations import no_compilation

X, FLATTENED = np.array([0.0, 3, 1, 1, 5]), [0.5, 2, 1.5, 1.5, 4.5]


def flatten(x):
    return T.TotalVariation(0.5).prox(x, 1.0)


@pytest.mark.slow
def test_total_variation_without_jit():
    with jax.disable_jit():
        np.testing.assert_allclose(flatten(X), FLATTENED)


def test_total_variation_under_checkify():
    error, p = jax.jit(checkify.checkify(flatten, checkify.all_checks))(X)
    assert error.get() is None
    np.testing.assert_allclose(p, FLATTENED)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUBJECTS)
def test_a_solve_on_device_arrays_passes_the_transfer_guard(name):
    data = jnp.asarray(SUBJECTS[name].data())
    with jax.transfer_guard("disallow"):
        converged = SUBJECTS[name].solve(data, 1.0).converged
    assert converged


def test_the_package_reloads():
    assert importlib.reload(pj).solve is pj.solve


def test_a_jitted_loss_on_new_data_compiles_nothing():
    def fit(seed):
        b = np.random.default_rng(seed).normal(size=12)
        A, ridge = jnp.asarray(seed * TALL), 0.5 * seed
        residual = jax.jit(lambda x: A @ x - b)
        f = jax.jit(lambda x: residual(x) @ residual(x) + ridge * x @ x)
        return pj.solve(np.zeros(6), f=f).x, seed * TALL, b, ridge

    fit(1)
    with no_compilation():
        x, A, b, ridge = fit(2)
    np.testing.assert_allclose(x, np.linalg.solve(A.T @ A + ridge * np.eye(6), A.T @ b), atol=1e-6)


WITHOUT_HINTS = """
import jax, numpy as np, prisma_jax as pj
from prisma_jax import terms as T

def refuse(*args, compiler_options=None, jit=jax.jit, **keywords):
    assert not compiler_options
    return jit(*args, **keywords)

jax.jit, rng = refuse, np.random.default_rng(0)
A, b = rng.normal(size=(40, 20)), rng.normal(size=40)
differences = lambda x: x[1:] - x[:-1]
for call in [
    lambda: pj.solve(np.zeros(20), f=T.Composed(T.SquaredL2(1.0, b), A), g=T.L1()),
    lambda: pj.solve(0 * b, f=T.SquaredL2(1.0, b), g=T.Composed(T.L1(), differences)),
    lambda: pj.solve(0 * b, f=lambda x: ((x - b) ** 2).sum(), h=T.TotalVariation()),
    lambda: pj.sparse_inverse_covariance(A.T @ A / 40, 0.1),
]:
    assert call().converged
    assert "xla_cpu_small_call" not in jax.jit(call).lower().as_text()
"""


@pytest.mark.slow
def test_every_user_of_a_hint_converges_with_hints_off():
    environment = os.environ | {"PRISMA_JAX_XLA_HINTS": "0"}
    subprocess.run([sys.executable, "-c", WITHOUT_HINTS], env=environment, check=True)
