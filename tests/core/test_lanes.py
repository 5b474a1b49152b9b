"""``in_turn`` gives what the routine gives, under any nesting of ``vmap`` and in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np

from prisma_jax.core import lanes


def test_nested_lanes_closures_and_forward_mode():
    def run(call):
        def fun(A, b, shift):
            x, where = call(lambda Ab: (jnp.linalg.solve(*Ab) + shift, Ab[1].argmax()), (A, b))
            return x[where]

        inner = jax.vmap(jax.jacfwd(fun, (0, 2)), (None, 1, None))
        return jax.jit(jax.vmap(inner, (0, None, 0)))(As, bs, np.arange(4.0))

    rng = np.random.default_rng(0)
    As, bs = rng.normal(size=(4, 3, 3)), rng.normal(size=(3, 2))
    for found, expected in zip(run(lanes.in_turn), run(lambda f, A: f(A)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
