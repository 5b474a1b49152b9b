"""A loop that hands control back to Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prisma_jax.core.jax_internals import slices


def halvings(x, count):
    scale = 2 * x.sum()

    def step(carry):
        return carry[0] / 2 + scale, carry[1], carry[2] + 1

    end, same, steps = slices.while_loop(lambda carry: carry[2] < count, step, (x, x, 0))
    return {"end": end - scale, "same": same, "steps": steps, "given": x}


@pytest.mark.parametrize("count", [0, 1, 5, 100])
def test_slices_change_nothing_and_leave_the_arguments_whole(count):
    x = jnp.arange(3.0)
    found, whole = slices.call(halvings, jax.jit, x, count), jax.jit(halvings)(x, count)
    jax.tree.map(np.testing.assert_array_equal, found, whole)
    assert found["steps"] == count


def test_an_interrupt_stops_the_loop_and_not_only_the_wait(monkeypatch):
    ends, fetch = [], jax.device_get

    def interrupted(value):
        ends.append(fetch(value))
        raise KeyboardInterrupt

    monkeypatch.setattr(jax, "device_get", interrupted)
    with pytest.raises(KeyboardInterrupt):
        slices.call(halvings, jax.jit, jnp.ones(7), 2**31 - 1)
    assert ends == [0]  # the one slice was over, with the loop unfinished
