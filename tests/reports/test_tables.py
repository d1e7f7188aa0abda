import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from tvsim.errors import InputError
from tvsim.reports import format_table, write_table
from tvsim.reports.text import study_table


def test_csv_keeps_every_digit_and_runs_no_formula(study, markup):
    table = pd.read_csv(io.StringIO(format_table(study, "csv")))
    np.testing.assert_allclose(table["mean"], study["mean_error"].values.ravel(), rtol=1e-14)
    assert set(table["regime"]) == {"good", f"'{markup}"}
    assert list(table)[15:18] == ["status", "hindsight", "data"]
    assert table["data"].str.startswith("synthetic").all()
    assert "reference path" in table["hindsight"][1]


def test_markdown_renders_as_a_table_with_names_as_text(study, markup):
    page = MarkdownIt("commonmark").enable("table").render(format_table(study))
    rows = [re.findall(r"<t[hd][^>]*>(.*)</t[hd]>", row) for row in page.split("<tr>")[1:]]
    assert [html.unescape(row[0]) for row in rows[:3]] == ["good", "online_gradient", markup]
    assert rows[4] == ["_wild", "diverged"]
    baseline, designed, scheduled, _ = study["mean_error"].values[0].ravel()
    assert scheduled == pytest.approx(designed, rel=0.02) and designed < 0.9 * baseline
    assert "<strong>" not in "".join(rows[2] + rows[3])
    assert f"**{designed:.1f}**†" in format_table(study.isel(method=[0, 1]))
    assert "<b>" not in page and "The data are synthetic" in page


def test_latex_escapes_every_special_character(study):
    text = format_table(study, "latex")
    name = (
        r"=\_\textless{}b\textgreater{}a\textless{}/b\textgreater{}\textbar{}\$x\textasciicircum{}\$\%\{y\}"
    )
    assert f"\n{name}" in text
    bare = re.sub(r"\\[&%{}_$]", "", text.split("\n", 1)[1])
    assert bare.count("{") == bare.count("}") and not set(bare) & set("%_") and bare.isascii()
    assert {line.count("&") for line in bare.splitlines() if line.endswith(r"\\")} == {1}
    assert "synthetic" in text


@pytest.mark.parametrize(("suffix", "format"), [(".csv", "csv"), (".MD", "markdown"), (".tex", "latex")])
def test_the_suffix_chooses_the_format(tracked, tmp_path, suffix, format):
    write_table(tracked, tmp_path / f"table{suffix}")
    text = (tmp_path / f"table{suffix}").read_text("utf-8")
    assert text == format_table(tracked, format)
    assert "solve each sample" in text and "synthetic" in text


def test_a_further_measure_shows_in_every_format_with_the_worst_seed_where_that_counts(study):
    cells = study.drop_dims("time").isel(regime=[0], method=[0, 1], seed=[0, 0])
    by_seed = {"mean_violation": [1e-6, 3e-6], "violation": [0.004, 0.002], "gain_margin": [7.0, 3.5]}
    cells = cells.assign({name: (cells["status"].dims, [[values] * 2]) for name, values in by_seed.items()})
    for steps, sections in ([1, 1], 1), ([1, 5], 3):  # one (P, C) leaves room beside the errors
        cells = cells.assign_coords(C=("method", steps))
        for text in (study_table(cells), format_table(cells), format_table(cells, "latex")):
            assert re.search(r"violation.* 2e-06 .*\(0\.004\).* 3\.5 .*\(none\)", text, re.DOTALL)
        assert text.count(r"\begin{table}") == sections
    table = pd.read_csv(io.StringIO(format_table(cells, "csv")))
    assert table[list(by_seed)].values.tolist() == [[pytest.approx(2e-6), 0.004, 3.5]] * 2


def test_another_format_is_refused(study, tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.md or \.tex"):
        write_table(study, tmp_path / "table.xlsx")
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        format_table(study, "tex")
