import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tvsim.compiler.uncompiled import NeedsCompiling, run_in_numpy


def many_operations(x):
    A, whole = x.reshape(2, 3, 2), (5 * x).astype(int)
    return [
        jnp.einsum("bij,bkj->bik", A, A),
        lax.dot_general(A, A[::1].transpose(1, 2, 0), (((1,), (0,)), ((2,), (1,)))),
        lax.div(whole, -2),
        x / 3 + x**-2 + jnp.tanh(x) * jnp.sign(x) - jnp.sqrt(abs(x)) + jnp.log1p(jnp.exp(x)) + jnp.floor(x),
        jnp.stack(jnp.split(x, 2), 1).max(1) - A.min(),
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lax.while_loop(lambda v: (v.sum() < 99) & ~jnp.isnan(v[0]), lambda v: 2 * abs(v), x),
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_numpy_gives_what_compiled_code_gives(sign):
    x = sign * np.random.default_rng(0).normal(size=12)
    with jax.enable_x64(True):
        results = run_in_numpy(jax.make_jaxpr(many_operations)(x), [x])
        for ours, theirs in zip(results, jax.jit(many_operations)(x), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def test_another_operation_needs_compiling():
    with pytest.raises(NeedsCompiling):
        run_in_numpy(jax.make_jaxpr(jnp.sort)(np.ones(3)), [np.ones(3)])
