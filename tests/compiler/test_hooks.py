import functools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.experimental.xla_metadata
import numpy as np
import pytest
from jaxlib import xla_client

import tvsim
from tvsim.compiler import fusion, hooks
from tvsim.engine import compiled

pytestmark = pytest.mark.quick


def halving():
    """Its decisions on samples of 8 are 4, 6, 7."""
    return tvsim.online_gradient(tvsim.load_model("tracking", n=1), beta=0.5)


@pytest.fixture
def fresh_engine(monkeypatch, always_compiled):
    jax.devices()  # JAX's own client is made before a test removes its maker
    monkeypatch.setattr(hooks, "_missing", [])
    monkeypatch.setattr(hooks, "anchor", hooks.cache(hooks._anchor.__wrapped__))
    monkeypatch.setattr(compiled, "_program", compiled.Program)


def test_this_jax_has_every_hook(fresh_engine):
    assert "note" not in tvsim.simulate(halving(), [8.0] * 3).attrs


@pytest.mark.parametrize(
    ("remove", "named"),
    [
        (lambda patch: patch.delattr(xla_client, "make_cpu_client"), "make_cpu_client"),
        (lambda patch: patch.setattr(xla_client, "make_cpu_client", lambda: None), "synchronous"),
        (lambda patch: patch.delattr(jax.experimental.xla_metadata, "set_xla_metadata"), "set_xla_metadata"),
        (lambda patch: patch.setattr(fusion, "WITHOUT_LIBRARY_CALLS", {"xla_retired": ""}), "xla_retired"),
    ],
)
def test_without_a_hook_the_engine_runs_and_says_so_once(fresh_engine, monkeypatch, remove, named):
    said = []
    monkeypatch.setattr(hooks.log, "warning", said.append)
    remove(monkeypatch)
    result, live = tvsim.simulate(halving(), [8.0] * 3), tvsim.Stepper(halving())
    np.testing.assert_allclose([result.x[:, 0], [live.step(8.0)[0] for _ in range(3)]], [[4, 6, 7]] * 2)
    assert result.attrs["engine"] == "compiled" and said == [result.attrs["note"]]
    assert named in said[0] and "more slowly" in said[0]


def test_a_run_that_factorizes_ends_before_blas_gets_its_threads_back():
    def factorize(matrix):
        return jax.lax.fori_loop(
            0, 20, lambda _, factor: jax.numpy.linalg.cholesky(factor @ factor.T), matrix
        )

    matrix = jax.device_put(np.eye(200, dtype=np.float32), hooks.anchor().device)
    assert fusion.compile_fused(factorize, matrix)(matrix).is_ready()


def test_threads_that_start_together_share_one_client(monkeypatch):
    made = []

    @functools.cache
    def slowly():
        time.sleep(0.05)
        made.append(object())
        return made[-1]

    monkeypatch.setattr(hooks, "_anchor", slowly)
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(lambda _: hooks.anchor(), range(4))) == {made[0]}
