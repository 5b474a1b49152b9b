"""Sizes read from products."""

import jax
import jax.numpy as jnp
import numpy as np

from prisma_jax.methods.scaling import magnitude


def test_a_row_that_cancels_to_zero_has_no_size_in_optimised_code():
    def differences(x):
        return jnp.diff(x, append=x[-1:])

    options = {"xla_backend_optimization_level": 3}
    sizes = jax.jit(lambda units: magnitude(differences, units), compiler_options=options)
    found = sizes(np.random.default_rng(0).uniform(1, 2, 50))
    assert found[-1] == 0 and np.all(found[:-1] > 0.3)
