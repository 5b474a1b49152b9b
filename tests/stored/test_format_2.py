"""What users stored in format 2 opens whole, fits today's states, and still works."""

import pathlib
from functools import partial

import chex
import jax
import numpy as np
import pytest
from sklearn.base import clone

from tests.stored import cases, cases_2
from tests.stored.reading import assert_whole, read, restore

FOLDER = pathlib.Path(__file__).with_name("format_2")
load = partial(read, FOLDER)


@pytest.fixture(scope="module")
def restored():
    states = {name: load(name).state for name in cases_2.CALLS}
    return restore(FOLDER, states | {name: load(name)[1] for name in cases_2.OPTIMIZERS})


@pytest.mark.parametrize("name", cases_2.CALLS)
def test_a_result_and_its_checkpoint_open_whole(name, restored):
    result = load(name)
    assert_whole(result)
    assert result.converged and "CONVERGED" in repr(result)
    chex.assert_trees_all_equal(restored[name], result.state)


def test_every_route_is_stored():
    routes = {load(name).route for name in cases_2.CALLS}
    assert routes >= {"small", "large", "regression", "denoising"}


@pytest.mark.slow
@pytest.mark.parametrize("name", cases_2.CALLS)
def test_they_are_warm_starts_with_nothing_to_migrate(name, restored):
    call, old = cases_2.CALLS[name], load(name)
    # The default tolerance of a large solve, a chosen one, or what the other defaults reach.
    loose = old.route in ("large", "denoising") or old.value.dtype == np.float32
    tol = max(call.keywords.get("tol", 0), 2e-4 if loose else 2e-6)
    new = call(warm_start=restored[name])
    assert new.converged and type(new) is type(old)
    assert new.value == pytest.approx(float(old.value), rel=tol, abs=1e-12)
    chex.assert_trees_all_equal_shapes_and_dtypes(new.state, old.state)


def test_multipliers_and_aux_are_kept():
    result = load("aux")
    residual = cases.A @ np.asarray(result.x) - cases.B
    np.testing.assert_allclose(result.aux["residual"], residual, atol=1e-12)
    np.testing.assert_allclose(result.dual[0], -cases.A.T @ residual, atol=1e-5)


def test_a_path_opens():
    path = load("path")
    assert_whole(path)
    assert path.converged.all()
    assert path.value[1] == pytest.approx(float(load("regression").value), rel=2e-9)


def test_methods_open():
    assert_whole(load("methods"))
    chex.assert_trees_all_equal(load("methods"), cases_2.METHODS)


@pytest.mark.parametrize("name", cases_2.OPTIMIZERS)
def test_an_optimizer_goes_on(name, restored):
    optimizer, (params, state, expected) = cases_2.OPTIMIZERS[name], load(name)
    assert_whole(state)
    chex.assert_trees_all_equal_structs(jax.eval_shape(optimizer.init, params), state)
    found, _ = jax.jit(partial(cases_2.train, optimizer))(params, restored[name])
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_an_estimator_predicts_as_it_did(name):
    (fitted, expected), (fresh, data, use) = load(name), cases.ESTIMATORS[name]
    assert clone(fitted).get_params() == fresh.get_params() and repr(fitted) == repr(fresh)
    # `transform` solves a problem for each row, to a tolerance.
    np.testing.assert_allclose(getattr(fitted, use)(data[0]), expected, atol=1e-3)
