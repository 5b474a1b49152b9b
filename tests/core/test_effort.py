"""Compiler options for small problems."""

import jax
import jax.numpy as jnp

from prisma_jax.core.jax_internals import effort


def test_options_are_left_out_under_transformations_which_would_refuse_them():
    def square(x):
        return effort.suited(jnp.square, x, once=True)

    assert square(3.0) == jax.jit(square)(3.0) == jax.jit(lambda: square(3.0))() == 9
    assert jax.grad(square)(3.0) == 6


def test_an_option_that_xla_lacks_is_dropped():
    assert effort._compiler((("xla_no_such_option", True),))(jnp.square)(3.0) == 9
