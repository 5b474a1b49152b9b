"""Sizes read from products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax.core import tree
from prisma_jax.methods import rescaled
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.scaling import equilibrate, magnitude
from prisma_jax.methods.stacked import Stacked
from prisma_jax.terms import L1, PSD, Box, Composed


def test_a_row_that_cancels_to_zero_has_no_size_in_optimised_code():
    def differences(x):
        return jnp.diff(x, append=x[-1:])

    options = {"xla_backend_optimization_level": 3}
    sizes = jax.jit(lambda units: magnitude(differences, units), compiler_options=options)
    found = sizes(np.random.default_rng(0).uniform(1, 2, 50))
    assert found[-1] == 0 and np.all(found[:-1] > 0.3)


def test_the_probes_noise_leaves_an_evenly_scaled_grid_alone():
    """One draw of probes, used in every pass, would drive some pixels' units down to 1e-5."""
    g = Composed(L1(1.0), lambda x: jnp.stack([jnp.roll(x, 1, axis) - x for axis in (0, 1)]))
    problem = Problem(f=lambda x: jnp.sum(x**2) / 100, g=g)
    units = jax.jit(rescaled.choose)(problem, np.ones((36, 36)))
    np.testing.assert_array_equal(tree.to_vector(units), 1)


@pytest.mark.parametrize(("h", "spread"), [(Box(0.0, 1.0), 1e3), (PSD(), 1.0)])
def test_units_do_not_drift_where_no_balance_exists(h, spread):
    """The diagonal has a row for each entry, and the rest share one. Each pass moved them 40×."""
    rows = Composed(Box(0.0, 1.0), lambda X: jnp.append(jnp.diag(X), jnp.sum(X)))
    stacked = Stacked(Problem(g=rows, h=h), np.zeros((40, 40)))
    units = jax.jit(lambda: equilibrate(stacked, jnp.zeros_like).variables)()
    assert units.max() <= spread * units.min()
