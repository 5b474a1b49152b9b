"""What users stored with the first release opens whole, and still works."""

import pathlib
from functools import partial

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from sklearn.base import clone

import prisma_jax as pj
from tests.stored import cases
from tests.stored.reading import assert_whole, read, restore

FOLDER = pathlib.Path(__file__).with_name("format_1")
SOLVES = [name for name, call in cases.CALLS.items() if call.func is pj.solve]
load = partial(read, FOLDER)


@pytest.fixture(scope="module")
def restored():
    states = {name: load(name).state for name in cases.CALLS} | {"optimizer": load("optimizer")[1]}
    return restore(FOLDER, states)


@pytest.mark.parametrize("name", cases.CALLS)
def test_a_result_and_its_checkpoint_open_whole(name, restored):
    result = load(name)
    assert_whole(result)
    assert result.converged and "CONVERGED" in repr(result)
    chex.assert_trees_all_equal(restored[name], result.state)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.CALLS)
def test_they_are_warm_starts(name, restored):
    call, old = cases.CALLS[name], load(name)
    tol = max(call.keywords.get("tol", 0), 2e-6 if old.value.dtype == np.float64 else 2e-4)
    for earlier in old, restored[name]:
        new = call(warm_start=earlier)
        assert new.converged and type(new) is type(old)
        assert new.value == pytest.approx(float(old.value), rel=tol, abs=1e-12)
    if name not in SOLVES or "method" in call.keywords:
        chex.assert_trees_all_equal_shapes_and_dtypes(new.state, old.state)  # nothing to migrate


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_a_state_of_format_1_migrates_and_resumes(name):
    call, old = cases.CALLS[name], load(name)
    cold = call()
    with ocp.StandardCheckpointer() as store:
        plain = store.restore(FOLDER / "states")[name]
    state = pj.migrate(plain, cold.state)
    chex.assert_trees_all_equal(state, pj.migrate(old.state, jax.eval_shape(lambda: cold.state)))
    assert (old.state.version, state.version, cold.state.version) == (1, 2, 2)
    kept = old.state._replace(memory=None, version=state.version)
    chex.assert_trees_all_equal(state._replace(memory=None), kept)
    if "method" in call.keywords:
        chex.assert_trees_all_equal(state.memory, old.state.memory)
    resumed = call(warm_start=state)
    assert resumed.converged and resumed.steps <= cold.steps
    assert resumed.value == pytest.approx(float(old.value), rel=2e-4)


def test_a_migration_names_what_does_not_fit():
    state = load("momentum").state
    with pytest.raises(ValueError, match="not of this problem"):
        pj.migrate(state, load("pytree_float32").state)
    with pytest.raises(ValueError, match="later release"):
        pj.migrate(state._replace(version=np.int32(3)), state)


def test_stored_factors_predict():
    predicted = load("factorization").predict(cases.ROWS, cases.COLS)
    np.testing.assert_allclose(predicted, load("completion").x[cases.ROWS, cases.COLS], atol=1e-2)


def test_methods_open():
    assert_whole(load("methods"))
    chex.assert_trees_all_equal(load("methods"), cases.METHODS)


def test_an_optimizer_goes_on(restored):
    params, state, expected = load("optimizer")
    assert_whole(state)
    chex.assert_trees_all_equal_structs(jax.eval_shape(cases.OPTIMIZER.init, params), state)
    found, _ = jax.jit(cases.train)(params, restored["optimizer"])
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_an_estimator_predicts_as_it_did(name):
    (fitted, expected), (fresh, data, use) = load(name), cases.ESTIMATORS[name]
    assert clone(fitted).get_params() == fresh.get_params() and repr(fitted) == repr(fresh)
    # `transform` solves a problem for each row, to a tolerance.
    np.testing.assert_allclose(getattr(fitted, use)(data[0]), expected, atol=1e-3)
