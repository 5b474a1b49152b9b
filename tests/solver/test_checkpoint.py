"""Stored states: they resume exactly, and their layout is a promise."""

import json
import pathlib
import pickle

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import prisma_jax as pj
from prisma_jax.applications.basis_pursuit.api import PursuitState
from prisma_jax.applications.completion.problem import CompletionState
from prisma_jax.applications.covariance.api import CovarianceState
from prisma_jax.applications.robust_pca.problem import RobustPCAState
from prisma_jax.terms import L1, Box, Composed
from tests.solver.problems import X0, A, boxed, loss

# Written by the release that introduced the format. Never regenerate it: migrate instead.
STORED = pathlib.Path(__file__).with_name("states_v1.json")
KINDS = {
    "prisma": (pj.Prisma(a=1.0), pj.Problem(f=loss(), g=L1(1.0), h=Box(-1, 1))),
    "momentum": (pj.Recentred(), pj.Problem(f=loss(), g=L1(1.0))),
    "primal_dual": (pj.Recentred(memory=2), pj.Problem(f=loss(), g=Composed(L1(1.0), A[:3]))),
}


@pytest.mark.slow
def test_an_orbax_checkpoint_resumes_the_same_solve(tmp_path):
    with pytest.warns(pj.ConvergenceWarning):
        half = boxed(max_steps=2)
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "state", half.state)
        store.wait_until_finished()
        restored = store.restore(tmp_path / "state", jax.tree.map(np.zeros_like, half.state))
    resumed, whole = boxed(warm_start=restored), boxed()
    assert resumed.steps + 2 == whole.steps
    chex.assert_trees_all_close(resumed.x, whole.x, atol=1e-13)


def test_a_result_pickles():
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(boxed())), boxed())


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_format_1_opens_whole_and_goes_on(kind):
    (method, problem), stored = KINDS[kind], json.loads(STORED.read_text())[kind]
    state = jax.tree.map_with_path(
        lambda path, leaf: np.array(stored.pop(jax.tree_util.keystr(path)), leaf.dtype),
        jax.eval_shape(method.init, problem, X0),
    )
    assert not stored and state.version == 1 and state.steps == 5
    end = jax.lax.fori_loop(0, 3000, lambda _, state: method.step(problem, state), state)
    gradient = jax.grad(problem.f)(end.x) + end.v
    if kind != "momentum":
        gradient += end.u[0] if kind == "prisma" else A[:3].T @ end.u[0]
    assert abs(gradient).max() < 0.05


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (PursuitState, ["x", "y", "beta"]),
        (CompletionState, ["factors", "dual"]),
        (CovarianceState, ["u", "beta"]),
        (RobustPCAState, ["x", "v", "beta", "position"]),
    ],
)
def test_an_applications_state_keeps_its_place_and_its_keys(kind, fields):
    """A pickle names the module, and a checkpoint the keys. To change either, migrate."""
    leaves = jax.tree.leaves_with_path(kind(*range(len(fields))))
    assert [key.name for (key,), _ in leaves] == fields
