"""``solve`` and every application on meshes with either kind of axis, and inside ``shard_map``."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import prisma_jax as pj
from prisma_jax.solver.solution import deliver
from prisma_jax.terms import L1, Box, Composed, Nuclear, SquaredL2
from tests.solver.problems import X0, A, B, lasso, loss

AUTO, EXPLICIT = (
    jax.make_mesh((2,), ("i",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
)
LAMS, M = np.array([0.4, 0.6]), A[:6, :4]
AFFINITY = np.kron(np.eye(2), np.ones((2, 2)))
slow = pytest.mark.slow
BRIEF = {"method": pj.Recentred()}  # one stage, which compiles in half the time

# Each takes a number to sweep over and a matrix, whose rows can be split.
CALLS = {
    "solve": (
        lambda t, M: pj.solve(np.zeros((6, 4)), f=lambda x: jnp.sum((x - M) ** 2), g=Nuclear(t)),
        M,
    ),
    "regression": (lambda t, M: pj.solve(X0, f=Composed(SquaredL2(1.0, B), M), g=L1(t)), A),
    "robust_pca": (lambda t, M: pj.robust_pca(M, t), M),
    "covariance": (lambda t, S: pj.sparse_inverse_covariance(S, t / 4), np.cov(M.T)),
    "basis_pursuit": (lambda t, M: pj.basis_pursuit(M, t * B[:4]), M.T),
    "completion": (lambda t, M: pj.max_norm_completion(M, 8 * t), M),
    "max_norm": (lambda t, M: pj.max_norm(t * M, full_output=True), M),
    "clustering": (lambda t, A: pj.max_norm_clustering(0.2 + t * A), AFFINITY),
}


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, P("i")))


def each_device(fun, in_specs=P("i"), out_specs=P("i"), **options):  # noqa: B008
    return jax.shard_map(fun, mesh=AUTO, in_specs=in_specs, out_specs=out_specs, **options)


def largest_exchange(compiled):
    """The most entries in any operand of a collective."""
    names = "all-gather|all-reduce|all-to-all|collective-permute"
    types = " ".join(re.findall(rf"= (.*?) (?:{names})(?:-start)?\(", compiled.as_text()))
    shapes = re.findall(r"\[([\d,]*)\]", types)
    return max((math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes), default=0)


def assert_certain(sol, values):
    """Two answers that are each within a gap of 1e-6 agree."""
    assert np.all(np.asarray(sol.converged))
    np.testing.assert_allclose(np.asarray(sol.value), np.asarray(values), rtol=1e-5)


@slow
@pytest.mark.parametrize("name", CALLS)
def test_every_call_lowers_on_any_mesh_with_second_derivatives(name):
    """What goes wrong with types does so before compilation, which is the dear part."""
    call, data = CALLS[name]

    def size(t):
        sol = call(t[0], data)
        return jnp.sum(sol.x**2) + sol.value

    curvature = jax.grad(lambda t: jax.jit(jax.grad(size))(t)[0])
    assert jax.jit(each_device(curvature)).lower(LAMS).out_info.shape == LAMS.shape
    by_rows = jax.export.export(jax.jit(call))(0.4, split(data, EXPLICIT))
    loaded = jax.export.deserialize(by_rows.serialize())
    assert loaded.nr_devices == 2 and loaded.out_tree == by_rows.out_tree


@slow
@pytest.mark.parametrize("name", ["robust_pca"])
def test_a_sweep_on_an_explicit_mesh_and_under_shard_map(name):
    call, data = CALLS[name]
    lams = split(LAMS, EXPLICIT)
    with jax.set_mesh(EXPLICIT):
        compiled = jax.jit(jax.vmap(lambda t: call(t, data))).lower(lams).compile()
        sweep = compiled(lams)
    assert sweep.x.sharding.spec[0] == "i" and largest_exchange(compiled) <= len(LAMS)
    apart = jax.jit(each_device(lambda t: jax.tree.map(lambda a: a[None], call(t[0], data))))(LAMS)
    assert_certain(sweep, apart.value)
    assert np.all(apart.converged)


@slow
@pytest.mark.parametrize("name", ["regression", "covariance"])
def test_data_that_is_split_by_rows_stays_on_its_devices(name):
    call, data = CALLS[name]
    sol = call(0.4, split(data, EXPLICIT))
    assert sol.x.devices() == set(jax.devices())
    assert_certain(sol, call(0.4, data).value)


@slow
@pytest.mark.parametrize("mesh", [AUTO, EXPLICIT], ids=["auto", "explicit"])
def test_a_sweep_needs_no_mesh_in_force_and_gathers_nothing(mesh):
    def fit(t):
        f = lambda x: jnp.sum(jnp.where(M > 0, x - M, M - x) ** 2) / 2  # noqa: E731
        return pj.solve(np.zeros((6, 4)), f=f, g=Nuclear(t), **(BRIEF if mesh is AUTO else {})).x

    compiled = jax.jit(jax.vmap(fit)).lower(split(LAMS, mesh)).compile()
    U, s, Vt = np.linalg.svd(M, full_matrices=False)
    expected = [U * np.maximum(s - t, 0) @ Vt for t in LAMS]
    np.testing.assert_allclose(compiled(split(LAMS, mesh)), expected, atol=1e-6)
    assert largest_exchange(compiled) <= len(LAMS)


@slow
def test_a_denoising_sweep_lowers_with_no_mesh_in_force():
    def smoothed(t):
        return pj.solve(B, f=SquaredL2(1.0, B), g=Composed(L1(t), jnp.diff)).x

    lowered = jax.jit(jax.vmap(smoothed)).lower(split(LAMS, EXPLICIT))
    assert lowered.out_info.sharding.spec[0] == "i"


def test_the_answer_stays_on_its_device():
    x0 = jax.device_put(X0, jax.devices()[1])
    assert lasso(x0=x0).x.devices() == x0.devices()
    with pytest.raises(ValueError, match="x0 contains NaN"):
        lasso(x0=x0 * np.nan)


@slow
@pytest.mark.parametrize("mesh", [AUTO, EXPLICIT], ids=["auto", "explicit"])
def test_a_sharded_variable_stays_sharded(mesh):
    y = split(B, mesh)
    g, h = Composed(L1(0.25), lambda x: 2 * x), Box(-1.0, 1.0)
    x = pj.solve(y, f=lambda x: jnp.sum((x - y) ** 2) / 2, g=g, h=h, **BRIEF).x
    assert x.sharding.is_equivalent_to(y.sharding, 1)
    np.testing.assert_allclose(x, np.sign(B) * (abs(B) - 0.5).clip(0, 1), atol=1e-6)


@slow
def test_gradients_under_shard_map_sum_over_the_devices_once():
    def fit(shared, lam, b):
        return pj.solve(X0, f=loss(b, shared[0]), g=L1(shared[1] * lam), **BRIEF).x.sum()

    def apart(*args):
        local = lambda shared, lam, b: fit(shared, lam[0], b[0])[None]  # noqa: E731
        return each_device(local, (P(), P("i"), P("i")))(*args).sum()

    args = (A, 2.0), LAMS, np.stack([B, B[::-1]])
    expected = jax.grad(lambda *args: jax.vmap(fit, (None, 0, 0))(*args).sum(), (0, 1, 2))(*args)
    found = jax.jit(jax.grad(apart, (0, 1, 2)))(*args)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


@pytest.mark.slow
def test_f_may_sum_over_the_devices_of_a_shard_map():
    def fit(A, b, lam=1.5):
        return pj.solve(X0, f=lambda x: jax.lax.psum(loss(b, A)(x), "i"), g=L1(lam), **BRIEF).x

    np.testing.assert_allclose(jax.jit(each_device(fit, out_specs=P()))(A, B), lasso().x, atol=1e-6)
    with pytest.raises(ValueError, match="exchanges data"):
        jax.jit(each_device(lambda A, b, lam: fit(A, b, lam[0])))(A, B, LAMS)
    with pytest.raises(ValueError, match="check_vma=True"):
        jax.jit(each_device(fit, check_vma=False))(A, B)


@slow
def test_a_path_and_unrolled_steps_lower_under_shard_map():
    def both(b):
        path = pj.regularization_path(
            lambda lam, **more: lasso(lam, b, **BRIEF, **more), LAMS[::-1]
        )
        return path.x[1] + pj.unroll(X0, steps=3, f=loss(b), g=L1(1.0)).x

    lowered = jax.jit(each_device(lambda b: both(b[0])[None])).lower(np.stack([B, -B]))
    assert lowered.out_info.shape == (2, 8) and "all_reduce" not in lowered.as_text()


@pytest.mark.parametrize("mapped", [jax.vmap, each_device])
def test_throw_raises_on_every_device(mapped):
    """The sum is a collective, at which a device that did not raise would wait."""

    def lane(code):
        ended = pj.Solution(*[code + 1] * 6, status=code.sum(), state=None, history=None)
        return deliver(ended, throw=True).x

    total = jax.jit(lambda codes: mapped(lane)(codes).sum())
    with pytest.raises(jax.errors.JaxRuntimeError, match="MAX_STEPS"):
        total(split(np.int32([0, pj.Status.MAX_STEPS]), AUTO)).block_until_ready()
    assert total(split(np.int32([0, 0]), AUTO)) == 2
