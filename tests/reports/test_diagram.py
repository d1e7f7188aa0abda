import itertools

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.transforms import Bbox

import tvsim
from tvsim.errors import InputError
from tvsim.reports import plot_diagram


def wires(drawing):
    return {name for name in drawing.artists if "→" in name}


def blocks(drawing):
    return {name: box.get_bbox() for name, box in drawing.artists.items() if "→" not in name}


def texts(drawing):
    return [text.get_text() for text in drawing.ax.texts]


def lag(name, inputs, outputs):
    shape = len(outputs), len(inputs)
    matrices = 0.5, np.ones((1, shape[1])), np.ones((shape[0], 1)), np.zeros(shape)
    return control.ss(*matrices, 1, name=name, inputs=inputs, outputs=outputs)


@pytest.fixture(scope="module")
def ekf():
    return tvsim.tv_ekf(tvsim.load_model("tracking", n=1), Q=1, R=1, predictor=1)


def test_a_renamed_signal_is_not_drawn_as_delayed():
    problem = tvsim.load_model("tracking", n=2)
    correction = tvsim.Correction(problem).renamed(y="demand")
    loop = [tvsim.Prediction(problem, steps=0), correction, tvsim.StaticGain(problem, 0.5)]
    assert texts(plot_diagram(tvsim.interconnect(loop, inputs="demand"))).count("z⁻¹") == 1


def test_tv_ekf_is_drawn_as_in_the_paper_whatever_the_order_of_its_blocks(ekf):
    drawing = plot_diagram(tvsim.interconnect(ekf.syslist[::-1]))
    assert list(blocks(drawing)) == ["extrapolation", "prediction", "correction", "kalman_gain"]
    assert wires(drawing) >= {
        "extrapolation → prediction: y_hat",
        "prediction → correction: w",
        "prediction → kalman_gain: w, F",
        "correction → kalman_gain: u, H",
        "kalman_gain → prediction: x",
        "kalman_gain → output: x",
    }
    assert max(drawing.artists["kalman_gain → prediction: x"].get_ydata()) <= 0
    assert texts(drawing).count("z⁻¹") == 2


def test_a_nested_filter_in_feedback_with_a_plant(ekf, markup):
    drawing = plot_diagram(tvsim.interconnect([ekf, lag(markup[:25], ["x[0]", "d"], ["y[0]"])], inputs="d"))
    drawing.figure.canvas.draw()
    assert {f"kalman_gain → {markup[:25]}: x", f"{markup[:25]} → correction: y"} <= wires(drawing)
    assert texts(drawing).count("in tv_ekf") == 4


def test_python_controls_own_loops_show_their_signs_and_gains():
    plant = control.tf(1, [1, 1], inputs="u", outputs="y", name="plant")
    junction = control.summing_junction(["r", "-y"], "u", name="sum")
    drawing = plot_diagram(control.interconnect([plant, junction], inputs="r", outputs="y"))
    assert wires(drawing) == {"input → sum: r", "sum → plant: u", "plant → sum: y", "plant → output: y"}
    assert {"+", "−"} <= set(texts(drawing))
    assert plant.dt == 0

    links = [["a.u", ("a", "y", -2.5)]]
    looped = control.interconnect([lag("a", ["u"], ["y"])], links, inplist=["a.u"], outlist=["a.y"])
    assert "×−2.5" in texts(plot_diagram(looped))


@pytest.mark.parametrize("seed", range(8))
def test_any_wiring_is_drawn_whole_and_nothing_overlaps(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 9)
    fed_by = [rng.choice(count, rng.integers(1, 3), replace=False) for _ in range(count)]
    parts = [
        lag(f"b{i}", [f"s{j}" for j in sources] + ["r"] * (i % 3 == 0), [f"s{i}"])
        for i, sources in enumerate(fed_by)
    ]
    ax = plt.subplots(figsize=(6, 3))[1] if seed % 2 else None
    drawing = plot_diagram(tvsim.interconnect(parts, inputs="r", outputs="s0"), ax=ax)
    expected = {f"b{j} → b{i}: s{j}" for i, sources in enumerate(fed_by) for j in sources}
    expected |= {f"input → b{i}: r" for i in range(0, count, 3)} | {"b0 → output: s0"}
    assert wires(drawing) == expected

    for name in expected:
        path, target = drawing.artists[name].get_path(), name.split()[2].rstrip(":")
        assert not any(
            path.intersects_bbox(box.padded(-0.01), filled=False) for box in blocks(drawing).values()
        )
        assert target == "output" or blocks(drawing)[target].padded(0.1).contains(*path.vertices[-1])
    drawing.figure.canvas.draw()
    extents = [text.get_window_extent() for text in drawing.ax.texts]
    assert not any(itertools.starmap(Bbox.fully_overlaps, itertools.combinations(extents, 2)))


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(InputError, match="not a diagram"):
        plot_diagram("tv_ekf")
    chain = tvsim.interconnect([lag(f"b{i}", [f"s{i}"], [f"s{i + 1}"]) for i in range(41)], inputs="s0")
    with pytest.raises(InputError, match="41 blocks"):
        plot_diagram(chain)


def test_the_plant_of_a_feedback_loop_stands_out_and_closes_the_loop():
    problem = tvsim.build_model("sum(x**2) + sum(y**2)", n=1, d=1, sensitivity=[[1.0]])
    loop = tvsim.feedback_loop(problem, control.ss(0.8, 0.2, 1, 0, dt=1), beta=0.1, check=False)
    artists = tvsim.plot_diagram(loop).artists
    assert {"static_gain → plant: x", "plant → output_disturbance: response"} <= artists.keys()
    assert len({artists[name].get_facecolor() for name in ("plant", "sensor", "correction")}) == 3
