"""Gaps stay true where ``eigh`` stops early, as a TPU's does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.core import rounding
from prisma_jax.terms.variables import vanishing
from tests.applications.subjects import REFERENCE_ERROR, SUBJECTS, optimum

# Far above a TPU's, so that it stands clear of the error of the reference.
TOLERANCE = 1e-4


@pytest.fixture(scope="module")
def inexact():
    """Each decomposition errs by all that is allowed, in the way that flatters a bound.

    The largest eigenvalue comes out low, and with it the spectral norm that a dual point is
    divided by. Singular values, whose sums are upper bounds here, come out low too.
    """
    eigh, svd = jax.lax.linalg.eigh, jnp.linalg.svd

    def rough_eigh(x, **keywords):
        vectors, values = eigh(x, **keywords)
        return vectors, jnp.minimum(values, values[-1] - TOLERANCE * jnp.linalg.norm(values))

    def rough_svd(x, compute_uv=True, **keywords):
        left, values, right = svd(x, **keywords)
        return (left, (1 - TOLERANCE) * values, right) if compute_uv else (1 - TOLERANCE) * values

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax.linalg, "eigh", rough_eigh)
        patch.setattr(jnp.linalg, "svd", rough_svd)
        patch.setitem(rounding.EIGH_TOLERANCES, "cpu", TOLERANCE)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::prisma_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name in SUBJECTS if name not in ("solve", "regression")])
def test_a_gap_stays_true(inexact, name):
    subject, best = SUBJECTS[name], optimum(name)
    for steps in (7, 60, 500):
        sol = subject.solve(subject.data(), 1.0, max_steps=steps, tol=1e-9)
        value = max(subject.objective(subject.data(), sol), float(sol.value))
        assert value - float(sol.gap) <= best + REFERENCE_ERROR * abs(best)
    assert (
        sol.gap < 100 * TOLERANCE * max(abs(best), subject.floor(subject.data()))
        and sol.status <= pj.Status.STALLED
    )


@pytest.mark.slow
def test_the_default_tolerance_of_robust_pca_is_within_reach(inexact):
    assert SUBJECTS["robust_pca"].solve(SUBJECTS["robust_pca"].data(), 1.0).converged


@pytest.mark.parametrize(("platform", "allowed"), [("tpu", True), ("cuda", False)])
def test_the_allowance_follows_the_platform_that_is_compiled_for(platform, allowed):
    exported = jax.export.export(jax.jit(rounding.eigh_tolerance), platforms=[platform])
    text = exported(np.ones(2)).mlir_module()
    assert ("9.9999999999999995E-7" in text) == allowed


def test_a_tpus_float64_has_49_bits_and_the_range_of_float32(monkeypatch):
    double, single = np.ones(2), np.ones(2, np.float32)
    assert rounding.eps(double) == 2.0**-52
    monkeypatch.setattr(rounding, "PAIRED_FLOAT64", {"cpu"})
    assert rounding.limits(double) == rounding.limits(single)._replace(eps=2.0**-48)
    assert rounding.eps(single) == 2.0**-23 and np.float32(vanishing(double)) > 0
