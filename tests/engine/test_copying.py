import copy
import multiprocessing
import os
import pickle

import control
import joblib
import numpy as np
import pytest

import tvsim

pytestmark = pytest.mark.quick

PROBLEM = tvsim.load_model("tracking", n=2)
Y = np.random.default_rng(0).normal(50, 3, (100, 2))
WAYS = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))], ids=["deepcopy", "pickle"]
)


class Mapped(tvsim.Block):
    def __init__(self, function, gain=1.0):
        self.function, self.gain = function, gain
        super().__init__(inputs={"y": 2}, outputs={"x": 2})

    def emit(self, y):
        return {"x": self.gain * self.function(y)}


def ekf():
    return tvsim.tv_ekf(PROBLEM, Q=1, R=9)


def with_a_plant():
    plant = control.tf([0.5], [1, -0.5], 1, inputs="x[0]", outputs="level", name="plant")
    sensor = control.nlsys(None, lambda t, x, u, _: u**2, inputs="level", outputs="power", dt=1)
    return tvsim.interconnect([*ekf().syslist, plant, sensor], outputs=["x", "power"])


@WAYS
@pytest.mark.parametrize("build", [ekf, with_a_plant, lambda: Mapped(lambda y: y**2)])
def test_a_copied_stepper_goes_on_by_itself(duplicate, build):
    live = tvsim.Stepper(build())
    live.step(Y[0]), live.step(Y[1])
    twin, before = duplicate(live), live.state
    ahead = [twin.step(row) for row in Y[2:6]]
    np.testing.assert_array_equal(live.state, before)
    np.testing.assert_array_equal(ahead, [live.step(row) for row in Y[2:6]])
    assert twin.samples == 6 and twin.engine == live.engine


@WAYS
def test_a_copied_stepper_keeps_the_numbers_that_it_was_built_with(duplicate):
    block = Mapped(abs, gain=2.0)
    live, block.gain = tvsim.Stepper(block), 3.0
    np.testing.assert_array_equal(duplicate(live).step([1, -2]), [2, 4])


@WAYS
def test_a_copied_diagram_has_its_own_blocks_in_both_simulators(duplicate):
    first = tvsim.interconnect([Mapped(abs, gain=2.0)])
    second = duplicate(first)
    second.block("mapped").gain = 3.0
    for diagram, gain in ((first, 2), (second, 3)):
        np.testing.assert_array_equal(tvsim.Stepper(diagram).step([1, -2]), [gain, 2 * gain])
        np.testing.assert_array_equal(diagram.output(0, [], [1, -2]), [gain, 2 * gain])


def test_a_shallow_copy_of_a_block_answers_python_control_with_its_own_settings():
    twin = copy.copy(Mapped(abs))
    twin.gain = 5.0
    np.testing.assert_array_equal(twin.output(0, [], [1, -2]), [5, 10])


@pytest.fixture(scope="module")
def tracked():
    return tvsim.track("tracking", Y)


@WAYS
def test_a_tracking_result_is_copied_with_its_filter(duplicate, tracked):
    twin = duplicate(tracked)
    assert twin.x.identical(tracked.x) and str(twin) == str(tracked)
    np.testing.assert_array_equal(twin.filter.run(Y), duplicate(tracked.filter).run(Y))
    assert (twin.filter.samples, tracked.filter.samples) == (200, 100)


@pytest.mark.exhaustive
def test_joblib_takes_a_stepper_and_returns_one():
    def advanced(live):
        live.run(Y)
        return live

    (returned,) = joblib.Parallel(2)([joblib.delayed(advanced)(tvsim.Stepper(ekf()))])
    here = advanced(tvsim.Stepper(ekf()))
    np.testing.assert_allclose(returned.step(Y[0]), here.step(Y[0]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("rows", [100, 20_000], ids=["part of a stretch", "a whole stretch"])
def test_a_forked_worker_runs_compiled_code_and_refuses_to_compile_more(always_compiled, rows):
    y = np.resize(Y, 2 * rows + 1)[1:].reshape(
        rows, 2
    )  # at an address that XLA would have a thread copy from
    expected, (ours, theirs) = tvsim.simulate(ekf(), y).x.values, multiprocessing.Pipe()

    def work():
        theirs.send(tvsim.simulate(ekf(), y).x.values)
        for compiles in (
            lambda: tvsim.Stepper(ekf(), record=["S", "w", "u"]).run(Y),
            lambda: Mapped(lambda y: -y).output(0, [], [1, 2]),
        ):
            with pytest.raises(tvsim.InputError) as refusal:
                compiles()
            theirs.send(str(refusal.value))

    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    try:
        answers = [ours.recv() for _ in range(3) if ours.poll(30)]
    finally:
        worker.kill()
    np.testing.assert_array_equal(answers[0], expected)
    assert ["get_context('spawn')" in answer for answer in answers[1:]] == [True, True]
