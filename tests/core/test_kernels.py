import jax
import jax.numpy as jnp
import numpy as np

from prisma_jax.core import kernels


def test_a_packed_loop_keeps_each_scalar_and_its_type():
    def count(limit):
        first = {
            "n": jnp.int32(2**30),
            "odd": jnp.asarray(False),
            "x": jnp.ones(2),
            "far": jnp.float32(np.inf),
        }
        return kernels.while_loop(
            lambda s: s["n"] < 2**30 + limit,
            lambda s: s | {"n": s["n"] + 1, "odd": ~s["odd"], "x": 2 * s["x"]},
            first,
        )

    last = jax.vmap(count)(jnp.array([3, 4], jnp.int32))
    assert last["n"].tolist() == [2**30 + 3, 2**30 + 4]
    assert last["odd"].tolist() == [True, False]
    assert last["x"].tolist() == [[8, 8], [16, 16]]
    assert last["far"].dtype == jnp.float32 and np.isposinf(last["far"]).all()
