import jax
import numpy as np
import pytest

from tvsim.compiler import hooks
from tvsim.compiler.stretches import aligned, padded


def is_read_in_place(array):
    with jax.enable_x64(True):
        return jax.device_put(array, hooks.anchor().device).unsafe_buffer_pointer() == array.ctypes.data


@pytest.mark.parametrize("offset", range(8))
def test_xla_reads_a_large_array_in_place_wherever_it_began(offset):
    table = np.arange(30_008.0)[offset : offset + 30_000].reshape(-1, 3)
    for placed in (aligned(table), aligned(np.asfortranarray(table)), padded(table, 16_384)):
        assert is_read_in_place(placed)
        np.testing.assert_array_equal(placed[: len(table)], table)
