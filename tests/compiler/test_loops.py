"""The compiled forms of the loops' helpers, against NumPy's own operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tvsim.compiler.loops import LONG, end_to_end, first_set


@pytest.mark.parametrize("leading", [(), (3,)])
def test_long_pieces_are_joined_as_by_concatenate_and_so_are_their_derivatives(leading):
    rng = np.random.default_rng(0)
    first, last, constant = (rng.normal(size=(*leading, size)) for size in (LONG, 5, 2))
    constant[..., 0] = -np.inf

    def joined(first, last):
        return end_to_end([first, constant, last[..., :0], last], jnp)

    with jax.enable_x64(True):
        value, slope = jax.jvp(jax.jit(joined), (first, last), (2 * first, 3 * last))
    np.testing.assert_array_equal(value, np.concatenate([first, constant, last], -1))
    np.testing.assert_array_equal(slope, np.concatenate([2 * first, np.zeros(constant.shape), 3 * last], -1))


def test_the_first_flag_is_that_of_argmax():
    found = jax.jit(lambda flags: first_set(flags, jnp))
    for flags in map(np.array, np.ndindex(2, 2, 2)):
        assert found(flags > 0) == flags.argmax()
