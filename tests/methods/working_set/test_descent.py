"""The first-order solver of a regression's model."""

import jax
import jax.numpy as jnp
import numpy as np

from prisma_jax.methods.working_set import descent
from prisma_jax.methods.working_set.hessian import ByColumns
from prisma_jax.methods.working_set.model import Model
from prisma_jax.methods.working_set.penalty import Penalty


def test_even_the_loosest_target_lowers_the_model():
    """The first step is too long here, and a step that is refused must not end the search."""
    gram, ones = 0.9 + 0.1 * np.eye(8), jnp.ones((8, 1))
    model = Model(0 * ones, -2 * ones, ByColumns(ones, gram), Penalty(ones), ones)
    loose, tight = (jax.jit(descent.minimise)(model, share, 0 * ones).x for share in (100.0, 1e-10))
    assert np.sum(loose * (gram @ loose / 2 - 1)) < -0.4
    np.testing.assert_allclose(tight, 1 / 7.3, rtol=1e-7)
