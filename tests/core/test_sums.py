import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prisma_jax.core.sums import count, largest, row_sums, sums


@pytest.mark.parametrize("length", [0, 7, 5000])
def test_joint_reductions_of_unequal_lengths(length):
    a, b = jnp.arange(float(length)) - 3, jnp.array([-2.0, -5.0, np.nan])
    total, top = length * (length - 7) / 2, max(length - 4, 0)
    assert_array_equal(sums(a, b[:2], maxima=[a, b[:2], b]), [total, -7, top, 0, np.nan])
    assert_array_equal([*sums(a), largest(a)], [total, top])
    assert_array_equal(sums(a, a < 0), [total, min(length, 3)])


def test_rows_are_summed_and_counted():
    matrix = jnp.array([[1.0, 2.0], [0.0, 0.0], [0.0, -4.0]])
    assert_array_equal(row_sums(matrix), [[3, 0, -4]])
    assert count(matrix != 0) == 2
