import datetime
import gzip
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from tvsim.data import limits, read_series
from tvsim.errors import InputError
from tvsim.storage.text import decode

SAVERS = {
    "t.csv.gz": lambda t, path: t.to_csv(path),
    "t.csv.zip": lambda t, path: t.to_csv(path),
    "t.tsv": lambda t, path: t.to_csv(path, sep="\t"),
    "t.xlsx": lambda t, path: t.to_excel(path, startrow=2, startcol=1),
    "t.parquet": lambda t, path: t.to_parquet(path),
    "long.parquet": lambda t, path: (
        t.melt(ignore_index=False).astype({"variable": "category"}).to_parquet(path)
    ),
    "gzipped.parquet": lambda t, path: path.write_bytes(gzip.compress(t.to_parquet())),
    "really parquet.csv": lambda t, path: t.to_parquet(path),
    "variables.nc": lambda t, path: t.to_xarray().to_netcdf(path),
    "matrix.nc": lambda t, path: xr.DataArray(t, dims=("when", "zone")).T.to_netcdf(
        path, format="NETCDF3_CLASSIC"
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_formats_give_the_same_result(tmp_path, clean, assert_same, name):
    clean.iloc[3, 1] = np.nan
    SAVERS[name](clean, tmp_path / name)
    assert_same(read_series(tmp_path / name), clean)


@pytest.mark.parametrize("name", [name for name in SAVERS if name not in ("t.tsv", "matrix.nc")])
def test_files_cut_short_are_refused(tmp_path, clean, name):
    path = tmp_path / name
    SAVERS[name](clean, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut short"):
        read_series(path)


def test_a_classic_netcdf_file_cut_short_is_not_padded_with_zeros(tmp_path, clean):
    path = tmp_path / "t.nc"
    clean.reset_index(drop=True).to_xarray().drop_vars("index").to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(InputError, match="cut short"):
        read_series(path)


def test_parquet_keeps_its_zone(tmp_path, clean, assert_same):
    clean.tz_localize("UTC").tz_convert("Asia/Kolkata").to_parquet(tmp_path / "t.parquet")
    series = read_series(tmp_path / "t.parquet")
    assert_same(series, clean)
    assert series.timezone == "Asia/Kolkata"


def test_the_sheet_with_data_is_found_and_a_tie_asks(tmp_path, clean, assert_same):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Made in", 2024]}).to_excel(book, sheet_name="Notes", index=False)
        clean.to_excel(book, sheet_name="Load")
    assert_same(read_series(path), clean)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * clean).to_excel(book, sheet_name="Plan")
    with pytest.raises(InputError, match=r"'Load', 'Plan'.*--sheet"):
        read_series(path)
    assert_same(read_series(path, sheet="plan"), 2 * clean)


@pytest.mark.quick
def test_a_sheets_typed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "x"])
    book.active.append([datetime.date(2024, 1, 2), datetime.time(23), 1.234])
    book.active.append([datetime.date(2024, 1, 2), datetime.timedelta(hours=24), 987])
    book.save(tmp_path / "book.xlsx")
    series = read_series(tmp_path / "book.xlsx")
    assert series.values.tolist() == [[1.234], [987]]
    assert series.time[1] == np.datetime64("2024-01-03")


def test_the_table_in_an_archive_is_found_and_a_tie_asks(tmp_path):
    path = tmp_path / "all.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in {"a.csv": "x\n1", "README.txt": "Hello", "__MACOSX/._a.csv": "?"}.items():
            archive.writestr(name, text)
    assert read_series(path).item() == 1
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "x\n2")
    with pytest.raises(InputError, match="--sheet"):
        read_series(path)
    assert read_series(path, sheet="b.csv").item() == 2


def test_paths_that_are_no_file(tmp_path):
    (tmp_path / "demand.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean 'demand\.csv'"):
        read_series(tmp_path / "demnd.csv")
    with pytest.raises(InputError, match="folder"):
        read_series(tmp_path)


@pytest.mark.parametrize("kind", ["gz", "zip", "xlsx"])
def test_what_unpacks_absurdly_is_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "PACKING_FLOOR", 2**20)
    monkeypatch.setattr(limits, "MAX_PACKING_RATIO", 20)
    path, content = tmp_path / f"bomb.{kind}", b"1,2\n" * 2**21
    if kind == "gz":
        path.write_bytes(gzip.compress(content))
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/workbook.xml" if kind == "xlsx" else "t.csv", content)
    with pytest.raises(InputError, match="times its size"):
        read_series(path)


def test_sizes_past_the_limits_are_refused(tmp_path, read, monkeypatch):
    with pytest.raises(InputError, match="line 2 is past the limit"):
        read("x\n" + "1" * 2 * limits.MAX_LINE)
    with pytest.raises(InputError, match="10,001 columns"):
        read(",".join(["1"] * 10_001))
    with pytest.raises(InputError, match="past the limit of 50,000,000 values"):
        read("at\n2024-01-01\n2024-03-01\n", bin="1ms")
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    pd.DataFrame({"x": range(4)}).to_parquet(tmp_path / "t.parquet")
    xr.Dataset({"x": ("time", range(4))}).to_netcdf(tmp_path / "t.nc")
    (tmp_path / "t.csv").write_text("x\n0\n1\n2\n3\n")
    for name in ("t.parquet", "t.nc", "t.csv"):
        with pytest.raises(InputError, match="limit of 3 rows"):
            read_series(tmp_path / name)
    monkeypatch.setattr(limits, "MAX_BYTES", 5)
    with pytest.raises(InputError, match="Split it"):
        read_series(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_text_is_decoded_however_it_was_saved(encoding):
    assert decode('# Zürich, 5 €\r\nn = "é"'.encode(encoding), "m.toml") == '# Zürich, 5 €\nn = "é"'


def test_binary_is_not_decoded():
    with pytest.raises(InputError, match=r"m\.toml: this is not a text file"):
        decode(b"PK\3\4\0\0abcdefghijkl", "m.toml")


def test_options_load_no_numerical_library():
    script = "import sys; from tvsim.data import ReadOptions; print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
