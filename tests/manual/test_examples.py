import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))
COMPARISON = re.compile(r"computed (\S+), expected (at most )?([-\d.]*\d)")


@pytest.mark.parametrize(
    "example", [e for e in EXAMPLES if e.stem != "paper_study"], ids=lambda path: path.stem
)
def test_example_computes_what_it_expects(example, tmp_path):
    done = subprocess.run(
        [sys.executable, example], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    comparisons = COMPARISON.findall(done.stdout)
    assert comparisons
    for computed, at_most, expected in comparisons:
        if at_most:
            assert float(computed) <= float(expected)
        else:
            assert float(computed) == pytest.approx(float(expected), rel=5e-3)
