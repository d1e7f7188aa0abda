"""What the header promises, what is refused, and live steps in C."""

import copy
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

PROBLEM = tvsim.load_model("tracking", n=2)
Y = np.random.default_rng(0).normal(5, 1, (12, 2))
SAVED = Path(__file__).parents[1] / "tuning" / "synthetic_filters_v1" / "gradient_steps.json"
needs_cc = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")


class Total(tvsim.Block):
    """The running sum of a function of y."""

    def __init__(self, function, name="total"):
        self.function = function
        super().__init__(inputs={"y": 2}, outputs={"x": 2}, state={"total": [0.0, 1.0]}, name=name)

    def emit(self, total, y):
        return {"x": total + self.function(y), "unused": jnp.linalg.eigvalsh(jnp.diag(y))}

    def advance(self, x):
        return {"total": x}


@pytest.mark.quick
def test_gradient_steps_halve_the_distance_and_a_gap_holds_the_decision(built):
    code = built(tvsim.online_gradient(tvsim.load_model("tracking", n=1), beta=0.5), name="caps")
    assert (code.header.name, code.source.name) == ("caps.h", "caps.c")
    code.check([[4], [6], [6], [7]], [8, 8, np.nan, 8])


def test_a_failed_step_returns_its_status_and_changes_nothing(built):
    rows = [[np.e, 1], [np.inf, 1], [np.nan, 1], [-1, 1], [0, 1], [np.e, np.e]]
    outputs, statuses, changed = built(Total(jnp.log)).steps(rows)
    assert statuses == [0, 1, 1, 2, 2, 0] and changed == [True, False, False, False, False, True]
    np.testing.assert_allclose(outputs, [[1, 1]] * 5 + [[2, 2]])


def test_growth_is_a_divergence_at_the_sample_where_the_engine_says_so_and_large_data_are_not(built):
    unstable = control.ss(100, 1, 1, 0, dt=1, inputs=["y"], outputs=["x"])
    with pytest.raises(tvsim.DivergenceError) as caught:
        tvsim.simulate(unstable, np.ones(12))
    code = built(unstable)
    assert code.steps(np.ones(12))[1].index(2) == caught.value.sample
    assert code.steps(np.full(3, 1e300))[1] == [0, 0, 0]


def test_other_inputs_recorded_signals_and_the_horizon(built):
    system = tvsim.tv_ekf(
        PROBLEM, Q=np.arange(1, 12)[:, None, None] * np.eye(2), R=1, predictor="forecast", beta=0.5
    )
    forecast = np.vstack([[np.nan, np.nan], Y[:-1]])
    result = tvsim.Stepper(system, record=["K", "w"]).run(Y[:11], forecast=forecast[:11])
    code = built(system, name="f", record=["K", "w"])
    places = {
        name: int(at) for name, at in re.findall(r"#define F_((?:IN|OUT)\w+) (\d+)", code.header.read_text())
    }
    assert (places["INPUTS"], places["IN_Y"], places["IN_FORECAST"], places["OUTPUTS"]) == (4, 0, 2, 8)
    outputs, statuses, _ = code.steps(Y, forecast)
    assert statuses == [0] * 11 + [3]
    for name, values in result.items():
        taken = outputs[:11, places[f"OUT_{name.upper()}"] :][:, : values[0].size]
        np.testing.assert_allclose(taken, values.reshape(11, -1), atol=1e-12)
    assert code.steps(Y[:2], forecast[[1, 0]])[1] == [0, 1]


def test_any_input_with_flags_takes_nan_as_a_gap(built):
    class Priced(tvsim.Block):
        optional_inputs = ("price_missing", "tax")

        def __init__(self):
            super().__init__(inputs={"y": 1, "price": 1, "price_missing": 1, "tax": 1}, outputs={"x": 1})

        def emit(self, y, price, price_missing, tax):
            return {"x": y * jnp.where(price_missing > 0.5, 10, price) + tax}

    built(Priced()).check([[7], [20]], [[2, 3, 1], [2, np.nan, 0]])
    for engine in ("compiled", "c"):
        assert tvsim.Stepper(Priced(), engine=engine).step(2, price=np.nan) == 20


def test_a_stepper_that_reads_the_time_goes_on_from_its_sample(built):
    clock = control.nlsys(
        lambda t, x, u, p: x + t * u, lambda t, x, u, p: x, inputs=1, outputs=1, states=1, dt=0.5
    )
    stepper = tvsim.Stepper(clock)
    stepper.run(np.ones(3))
    built(stepper).check([[1.5], [3], [5]], np.ones(3))


def test_files_of_two_exports_do_not_build_together(toolchain, tmp_path, monkeypatch):
    replace = Path.replace

    def killed_after_one(scratch, target):
        replace(scratch, target)
        raise KeyboardInterrupt

    _, source = tvsim.export_c(Total(jnp.sin), tmp_path, name="f")
    toolchain.compile("gcc", "-fsyntax-only", source)
    monkeypatch.setattr(Path, "replace", killed_after_one)
    with pytest.raises(KeyboardInterrupt):
        tvsim.export_c(tvsim.Average(2, 0.5), tmp_path, name="f")
    with pytest.raises(AssertionError, match="different exports"):
        toolchain.compile("gcc", "-fsyntax-only", source)


class Scaled(tvsim.Block):
    def __init__(self, unit):
        self.unit = unit
        super().__init__(inputs={"y": 2}, outputs={"x": 1, "other": 1})

    def emit(self, y):
        return {"x": 0.625 * y[0] * self.unit, "other": 1000 * y[1]}


@pytest.mark.parametrize("unit", [1e-6, 1e20])
def test_the_self_test_notices_a_changed_constant_in_any_unit(unit, built, toolchain):
    code = built(Scaled(unit), test_inputs=Y[:3])
    code.check(Y * [0.625 * unit, 1000], Y)
    np.testing.assert_allclose(tvsim.simulate(Scaled(unit), Y).x[:, 0], 0.625 * unit * Y[:, 0])
    code.source.write_text(code.source.read_text().replace("0.625 *", "0.6251 *"))
    with pytest.raises(AssertionError, match="3"):
        toolchain.program([code.main, code.source], flags=[])(Y)


def test_a_self_test_that_only_diverges_is_noted(tmp_path, caplog):
    tvsim.export_c(Total(lambda y: jnp.log(y - 10)), tmp_path)
    assert "Pass typical samples as test_inputs" in caplog.text


def test_the_header_gives_the_memory_and_the_code_needs_only_libm(toolchain, tmp_path):
    header, source = tvsim.export_c(
        tvsim.tv_ekf(tvsim.load_model("ride_hailing", n=30), Q=1, R=1), tmp_path, name="f"
    )
    stated = int(re.search(r"state +(\d+) for each", header.read_text())[1])
    (tmp_path / "size.c").write_text(
        f'#include "f.h"\ntypedef char fits[sizeof(f_state) - {stated} < 16 ? 1 : -1];\n'
    )
    toolchain.compile("gcc", "-fsyntax-only", tmp_path / "size.c")
    toolchain.compile(
        "gcc", "-Wstack-usage=4096", "-fno-stack-protector", "-c", source, "-o", tmp_path / "f.o"
    )
    symbols = [
        line.split()[-2:]
        for line in subprocess.check_output(["nm", tmp_path / "f.o"], text=True).splitlines()
    ]
    assert {name for kind, name in symbols if kind == "U"} <= {"sqrt", "tanh", "exp", "floor", "memset"}
    assert {name for kind, name in symbols if kind not in "Utr"} == {"f_init", "f_step", "f_self_test"}


def test_the_code_does_not_grow_with_n_or_the_steps(tmp_path):
    def length(n, steps):
        system = tvsim.tv_ekf(tvsim.load_model("ride_hailing", n=n), P=steps, C=steps, Q=2, R=1)
        text = tvsim.export_c(system, tmp_path)[1].read_text()
        assert not re.search(r"\b(while|goto|malloc)\b", text)
        return len(text[: text.index("NO_SELF_TEST")])

    assert length(60, 500) < 1.1 * length(20, 2)


def test_a_users_text_stays_in_comments_and_identifiers(built):
    text = '*/ #error "out" /* ??/\n\\\n北京 {{ 1 }} %s'
    block = Total(lambda y: y, name=text).renamed(x="a*/b")
    system = tvsim.interconnect([block], name="9 " + text, outputs=["a*/b"])
    code = built(system, record=[f"{text}.x"])
    assert re.fullmatch(r"[a-z]\w+", code.source.stem, re.ASCII)
    code.check([[1, 3, 1, 3]], [[1, 2]])
    code.check_other_compilers()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: jnp.linalg.eigvalsh(jnp.outer(y, y)), "block 'mine' uses the operation 'eigh'"),
        (lambda y: jax.lax.fori_loop(0, 2, lambda _, v: jnp.fft.fft(v).real, y), "block 'mine' uses complex"),
        (
            lambda y: jax.random.normal(jax.random.key(y[0].astype(int)), (2,)),
            "block 'mine' uses random numbers",
        ),
        (lambda y: jax.pure_callback(np.sin, y, y), "block 'mine' uses the operation 'pure_callback'"),
        (np.sin, "JAX cannot compile 'mine'"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_its_blocks_name(function, message, tmp_path):
    first = tvsim.Average(2, 0.5).renamed(value="data", average="y")
    system = tvsim.interconnect([first, Total(function, "mine")], inputs=["data"])
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.export_c(system, tmp_path / "new")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "my filter"}, "Try 'my_filter'"),
        ({"name": "../up"}, "Try 'up'"),
        ({"name": "math"}, "Try 'filter_math'"),
        ({"name": ""}, "Try 'filter'"),
        ({"test_inputs": np.ones((3, 5))}, "each with the 2 inputs"),
        ({"test_inputs": [[np.inf, 1]]}, "test_inputs: y is inf"),
        ({"record": ["nothing"]}, "cannot record 'nothing'"),
        ({"folder": __file__}, "this is a file"),
        ({"system": "tracking"}, "is not a diagram"),
    ],
)
def test_mistakes_are_named(options, message, tmp_path):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.export_c(**{"system": Total(jnp.sin), "folder": tmp_path} | options)
    assert not list(tmp_path.iterdir())


def test_the_command_names_the_code_after_the_file_and_needs_no_compiler(command, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    shutil.copy(SAVED, tmp_path / "north caps.json")
    done = command("export", "north caps.json", "--out", "firmware/filter")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    expected = tvsim.export_c(tvsim.load_filter(SAVED), tmp_path, name="north_caps")
    for path in expected:
        assert (tmp_path / "firmware" / "filter" / path.name).read_text() == path.read_text()


@needs_cc
@pytest.mark.quick
def test_live_steps_in_c_are_those_of_the_engine():
    system = tvsim.tv_ekf(PROBLEM, Q=2, R=1, beta=0.5)
    ours, theirs = (tvsim.Stepper(system, record=["K"], engine=engine) for engine in ("c", "compiled"))
    assert ours.engine == "c"
    for y in [*Y[:4], [np.nan, 3], Y.T.copy()[:, 5], [1, 2]]:
        ours.step(y)[:] = 0  # a decision is the caller's own
        theirs.step(y)
        np.testing.assert_allclose(ours.state, theirs.state, atol=1e-12)
        np.testing.assert_allclose(ours.signals["K"], theirs.signals["K"], atol=1e-12, strict=True)
    for y, message in [([np.inf, 1], "y is inf at sample 7"), ([1, 2, 3], "with 2 entries")]:
        with pytest.raises(tvsim.InputError, match=message):
            ours.step(y)
    assert (ours.samples, ours.missing) == (7, 1)
    expected = theirs.step(Y[9])
    for twin in (ours.fork(), copy.deepcopy(ours), pickle.loads(pickle.dumps(ours)), ours):
        assert twin.engine == "c"
        np.testing.assert_allclose(twin.step(Y[9]), expected, atol=1e-12)


@needs_cc
def test_a_live_step_in_c_that_diverges_names_its_block():
    stepper = tvsim.Stepper(Total(jnp.log), engine="c")
    with pytest.raises(tvsim.DivergenceError, match="'total' at sample 0"):
        stepper.step([-1, 1])
    np.testing.assert_allclose(stepper.step([np.e, 1]), [1, 1])


@pytest.mark.parametrize("compiler", ["no-such-compiler", r"C:\msys64\gcc.exe", r"C:\lab's\gcc.exe"])
def test_without_a_compiler_live_steps_go_on_with_a_note(compiler, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    stepper = tvsim.Stepper(Total(jnp.square), engine="c")
    assert stepper.engine == "compiled" and f"'{compiler}' failed" in caplog.text
    np.testing.assert_allclose(stepper.step([2, 3]), [4, 10])


@needs_cc
def test_the_compiler_may_be_any_path_or_have_options(monkeypatch, tmp_path):
    (spaced := tmp_path / "lab's own cc").write_text('#!/bin/sh\nexec cc "$@"\n')
    spaced.chmod(0o700)
    for compiler, engine in [(spaced, "c"), ("cc -fvisibility=hidden", "c"), ("cc -ffast-math", "compiled")]:
        monkeypatch.setenv("CC", str(compiler))
        assert tvsim.Stepper(Total(jnp.square), engine="c").engine == engine
