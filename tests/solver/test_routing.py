"""Which route a problem takes, and how much each route gives the compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prisma_jax as pj
from prisma_jax.terms import L1, Box, Composed, SquaredL2

A = np.random.default_rng(0).normal(size=(20, 400))


def black_box(size):
    def parts(lam):
        return {"f": lambda x: jnp.sum((A[:, :size] @ x - 1) ** 2), "g": L1(lam), "h": Box(0, 1)}

    return jnp.zeros(size), parts


PROBLEMS = {
    "small": black_box(50),
    "large": black_box(400),
    "regression": (
        jnp.zeros(400),
        lambda lam: {"f": Composed(SquaredL2(1.0, 1.0), A), "g": L1(lam)},
    ),
    "denoising": (
        jnp.zeros(400),
        lambda lam: {"f": SquaredL2(1.0, A[0]), "g": Composed(L1(lam), jnp.diff)},
    ),
}

# Equations in the lowered program of a solve with its gradient. Compilation takes time in
# proportion, so a rise needs a reason. A fifth is spare, for other versions of JAX.
BUDGETS = {"small": 4_500, "large": 15_000, "regression": 4_700, "denoising": 12_800}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_route_is_the_same_for_closed_over_and_traced_terms(name):
    (x0, parts), seen = PROBLEMS[name], []
    jax.eval_shape(lambda lam: seen.append(pj.route(x0, **parts(lam)).name), 1.0)
    terms = {key: part for key, part in parts(1.0).items() if isinstance(part, pj.terms.Term)}
    sol = jax.eval_shape(lambda terms: pj.solve(x0, **(parts(1.0) | terms)), terms)
    assert pj.route(x0, **parts(1.0)).name == seen[0] == sol.route == name
    assert str(pj.route(x0, **parts(1.0))).startswith(f"solve takes the '{name}' route, since")
    assert [dual.shape for dual in sol.dual][-1][0] in (len(x0), len(x0) - 1) and sol.stats


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_route_keeps_to_its_budget_of_equations(name):
    x0, parts = PROBLEMS[name]

    def total(lam):
        return pj.solve(x0, **parts(lam)).x.sum()

    program = jax.jit(jax.value_and_grad(total)).lower(1.0).as_text()
    assert program.count("= stablehlo.") <= BUDGETS[name]
