import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES, PAPER = sorted((ROOT / "examples").glob("*.py")), ROOT / "examples" / "paper_study.py"
QUICK = "wired_by_hand", "dispatch_with_prices", "safety_filter", "own_block", "certify_and_break"
PAIR = re.compile(r"([\d.]+) \( *([\d.]+)\)")
COMPARISON = re.compile(r"computed (\S+), expected (at most )?([-\d.]*\d)")


@pytest.fixture
def output_of(tmp_path, monkeypatch, capsys):
    """What a script prints. It runs in this process, unless it starts workers that must import it."""

    def run(*line):
        if "workers=" in line[0].read_text("utf-8"):
            done = subprocess.run(
                [sys.executable, *line], cwd=tmp_path, capture_output=True, text=True, timeout=300
            )
            assert done.returncode == 0, done.stderr
            return done.stdout
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [*map(str, line)])
        plt.switch_backend("agg")
        runpy.run_path(sys.argv[0], run_name="__main__")
        plt.close("all")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, id=path.stem, marks=() if path.stem in QUICK else pytest.mark.exhaustive)
        for path in EXAMPLES
        if path != PAPER
    ],
)
def test_example_computes_what_it_expects(example, output_of):
    comparisons = COMPARISON.findall(output_of(example))
    assert comparisons
    for computed, at_most, expected in comparisons:
        if at_most:
            assert float(computed) <= float(expected)
        else:
            assert float(computed) == pytest.approx(float(expected), rel=5e-3)


@pytest.mark.exhaustive
def test_paper_study_runs_on_synthetic_data_and_draws_its_figures(output_of, tmp_path):
    printed = output_of(PAPER)
    assert printed.count("synthetic") == 3
    assert len(PAIR.findall(printed)) == 5 * 12 + 4 * 10 + 2 * 4
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["errors.png", "gain.png", "week.png"]


def assert_meets_the_separate_implementation(rows):
    """Each row is a scenario, a regime, a method, and text with its pairs of errors."""
    separate = tomllib.loads((ROOT / "tests" / "studies" / "separate_errors.toml").read_text())
    checked = [row for row in rows if row[0] in separate]
    assert len(checked) >= 24
    for scenario, regime, method, cells in checked:
        ours = [float(error) for error, _ in PAIR.findall(cells)]
        assert ours == pytest.approx(separate[scenario][regime][method], rel=0.05), (scenario, regime, method)


@pytest.mark.exhaustive
def test_paper_study_prints_the_errors_of_a_separate_implementation(real_data, output_of):
    rows = []
    for line in output_of(PAPER, real_data / "taxi_2019-11_5min.csv").splitlines():
        if line.startswith("Table"):
            scenario = line.split(", ")[1]
        elif re.fullmatch(r"  \w+", line):
            regime = line.strip()
        elif PAIR.search(line):
            rows.append((scenario, regime, line.split()[0], line))
    assert_meets_the_separate_implementation(rows)


def test_manual_lists_the_errors_of_a_separate_implementation():
    rows, regime = [], ""
    for line in (ROOT / "docs" / "results.md").read_text("utf-8").splitlines():
        if line.startswith("## Table"):
            scenario = line.split("`")[1]
        elif line.startswith("|") and PAIR.search(line):
            first, method = (cell.strip() for cell in line.split("|")[1:3])
            regime = first or regime
            rows.append((scenario, regime, method, line))
    assert_meets_the_separate_implementation(rows)
