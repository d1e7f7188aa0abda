import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES, PAPER = sorted((ROOT / "examples").glob("*.py")), ROOT / "examples" / "paper_study.py"
PAIR = re.compile(r"([\d.]+) \( *([\d.]+)\)")
COMPARISON = re.compile(r"computed (\S+), expected (at most )?([-\d.]*\d)")


def output_of(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("example", [e for e in EXAMPLES if e != PAPER], ids=lambda path: path.stem)
def test_example_computes_what_it_expects(example, tmp_path):
    comparisons = COMPARISON.findall(output_of(tmp_path, example))
    assert comparisons
    for computed, at_most, expected in comparisons:
        if at_most:
            assert float(computed) <= float(expected)
        else:
            assert float(computed) == pytest.approx(float(expected), rel=5e-3)


def test_paper_study_runs_on_synthetic_data_and_draws_its_figures(tmp_path):
    printed = output_of(tmp_path, PAPER)
    assert printed.count("synthetic") == 3
    assert len(PAIR.findall(printed)) == 5 * 12 + 4 * 10 + 2 * 4
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["errors.png", "gain.png", "week.png"]


def test_paper_study_prints_the_manuals_tables(real_data, tmp_path):
    printed = np.array(PAIR.findall(output_of(tmp_path, PAPER, real_data / "taxi_2019-11_5min.csv")), float)
    page = (ROOT / "docs" / "results.md").read_text("utf-8")
    rows = "".join(line for line in page.splitlines() if line.startswith("|"))
    listed = np.array(PAIR.findall(rows), float)
    assert len(listed) == 92
    for ours, published in listed:
        assert np.isclose(printed[printed[:, 1] == published, 0], ours, rtol=0.03).any(), (ours, published)
