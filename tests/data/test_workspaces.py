"""MATLAB's and NumPy's files, as data and as parameters."""

import gzip
import io
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tvsim.data import limits, read_series
from tvsim.errors import InputError
from tvsim.problems.parameter_files import ParameterFiles

T = np.arange(50) / 10
Y = np.random.default_rng(0).normal(size=(50, 2))


def save_version_7_3(path, variables):
    """As MATLAB lays it out. A list of dicts is an array of structures."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, each in value.items():
                put(node, key, each)
        elif isinstance(value, list):
            node, kind = group.create_group(name), "struct"
            for key in value[0]:
                entries = [put(references, str(len(references)), each[key]).ref for each in value]
                node.create_dataset(key, data=[[entry] for entry in entries], dtype=h5py.ref_dtype)
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            kind = "char" if isinstance(value, str) else "double"
            values = np.array([*map(ord, value)], "u2") if kind == "char" else value
            node = group.create_dataset(name, data=np.atleast_2d(values).T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as root:
        references = root.create_group("#refs#")
        for name, value in variables.items():
            put(root, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_numpy(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


SAVERS = {
    "4": lambda path, variables: scipy.io.savemat(path, variables, False, format="4"),
    "6": lambda path, variables: scipy.io.savemat(path, variables, False),
    "7": lambda path, variables: scipy.io.savemat(path, variables, False, do_compression=True),
    "7.3": save_version_7_3,
    "npz": save_numpy,
}


@pytest.fixture
def saved(tmp_path):
    def saved(version="7", **variables):
        path = tmp_path / ("run.npz" if version == "npz" else "run.mat")
        SAVERS[version](path, variables)
        return path

    return saved


@pytest.mark.quick
@pytest.mark.parametrize("version", SAVERS)
def test_variables_stand_beside_their_time(saved, version):
    series = read_series(saved(version, y=Y.T, tout=T, gain=2.0, K=np.ones((2, 3))))
    np.testing.assert_array_equal(series, Y)
    np.testing.assert_array_equal(series.time, T)
    assert series.signal.values.tolist() == ["y[0]", "y[1]"]
    assert "skipped 'K' (2×3)" in series.notes and "'tout' as the time, in steps of 0.1" in series.notes


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_simulinks_structure_with_time(saved, version):
    def scope(times):
        signals = [
            {"values": Y[:, :1], "dimensions": 1, "label": "speed"},
            {"values": Y[:, 1].reshape(1, 1, 50), "dimensions": np.ones(2), "label": "load"},
        ]
        return {"time": times[:, None], "signals": signals, "blockName": "rig/Scope"}

    series = read_series(saved(version, first=scope(T), tout=T))
    np.testing.assert_array_equal(series, Y)
    assert series.signal.values.tolist() == ["speed", "load"]
    path = saved(version, first=scope(T), second=scope(2 * T))
    with pytest.raises(InputError, match=r"'first.time' \(50×1\), 'second.time'.*--sheet.*--time"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, sheet="second").time, 2 * T)
    np.testing.assert_array_equal(read_series(path, time="second.time").time, 2 * T)


@pytest.mark.parametrize("version", ["7", "npz"])
def test_several_that_may_be_meant_are_listed(saved, version):
    path = saved(version, a=Y, b=2 * Y, c=Y[:20])
    with pytest.raises(InputError, match=r"'a' \(50×2\), 'b' \(50×2\), 'c' \(20×2\).*--sheet"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, sheet="c"), Y[:20])
    np.testing.assert_array_equal(read_series(path, sheet="b,a"), np.hstack([2 * Y, Y]))
    with pytest.raises(InputError, match="no array of real numbers called 'd'"):
        read_series(path, sheet="d")


def test_a_time_may_be_named_stated_or_within_a_matrix(saved):
    np.testing.assert_array_equal(read_series(saved(x=T, y=Y), time="x").time, T)
    np.testing.assert_allclose(read_series(saved(u=Y[:, 0], y=Y[:, 1], Ts=0.1)).time, T)
    np.testing.assert_array_equal(read_series(saved(ans=np.vstack([T, Y.T]))), Y)
    np.testing.assert_array_equal(read_series(saved(y=Y, t=T, time_span=[0, 5])), Y)
    assert read_series(saved(t=T, y=Y), time="none").shape == (50, 3)
    assert read_series(saved(T=20 + Y[:, 0], p=Y[:, 1])).signal.values.tolist() == ["T", "p"]


def test_a_wide_matrix_says_which_way_it_was_read(saved):
    path = saved(y=Y[:4].reshape(2, 4))
    assert read_series(path).shape == (2, 4) and "across=true" in read_series(path).notes
    assert read_series(path, across=True).shape == (4, 2)


def test_numpys_arrays(tmp_path):
    path, dates = tmp_path / "run.npy", np.datetime64("2024-03-14T08:00") + np.arange(50)
    for array in (Y, np.asfortranarray(Y), Y.astype(">f8"), np.rec.fromarrays([dates, *Y.T], names="at,a,b")):
        np.save(path, array)
        np.testing.assert_array_equal(read_series(path), Y)
    path.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_series(path).time, dates)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_no_pickle_is_loaded(saved):
    with pytest.raises(InputError, match="save 'y' as plain arrays"):
        read_series(saved("npz", y=np.array([Trap(), Trap()])))
    assert "save 'z'" in read_series(saved("npz", y=Y, z=np.array([Trap()]))).notes


@pytest.mark.parametrize("version", ["7", "7.3", "npz"])
def test_what_unpacks_too_far_is_refused_before_memory_is_taken(saved, monkeypatch, version):
    zeros = np.zeros((10**6, 2))
    path = saved(version, **({"y": zeros} if version == "npz" else {"run": {"y": zeros}}))
    monkeypatch.setattr(limits, "PACKING_FLOOR", 2**20)
    tracemalloc.start()
    with pytest.raises(InputError, match="times its size"):
        read_series(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < zeros.nbytes / 4


def test_sizes_that_are_only_claimed_are_refused(saved, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with zipfile.ZipFile(tmp_path / "run.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(InputError, match="past the limit"):
        read_series(tmp_path / "run.npz")
    with pytest.raises(InputError, match="past the limit"):
        read_series(saved(y=scipy.sparse.csc_array((10**8, 5))))
    path = saved("6", run={"cells": np.array([Y] * 7 + [T[:3]], object)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<2i", 1, 8), struct.pack("<2i", 10**5, 10**5)))
    with pytest.raises(InputError, match="larger than its contents"):
        read_series(path)


def test_values_in_another_file_are_not_read(saved, tmp_path):
    path = saved("7.3", t=T)
    Y.tofile(tmp_path / "other")
    with h5py.File(path, "r+") as root:
        root.create_dataset("y", (2, 50), "f8", external=[(tmp_path / "other", 0, Y.nbytes)])
    with pytest.raises(InputError, match="other files"):
        read_series(path)


@pytest.mark.parametrize("version", SAVERS)
def test_a_file_cut_short_is_refused(saved, version):
    path = saved(version, t=T, y=Y)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        read_series(path)


@pytest.mark.parametrize("version", SAVERS)
def test_parameters(saved, tmp_path, version):
    path = saved(version, A=Y[:3], most=T[:3], gain=2.0)

    def read(name, **keys):
        return ParameterFiles(tmp_path).resolved({"file": path.name, **keys}, f"parameters.{name}")

    assert read("A") == read("G", sheet="A") == Y[:3].tolist()
    assert read("most") == read("g", column="most") == T[:3].tolist() and read("gain") == 2
    assert read("A", column=1) == Y[:3, 1].tolist() and read("A", columns=[1]) == Y[:3, 1:].tolist()
    with pytest.raises(InputError, match=r"parameters.G: .*'A' \(3×2\).*'most'.*sheet"):
        read("G")
    with pytest.raises(InputError, match="has no columns 5"):
        read("A", column=5)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_sparse_parameter_within_a_structure(saved, tmp_path, version):
    matrix = scipy.sparse.csc_array([[0, 2.0], [0, 0], [3, 0]])
    wanted = {"file": saved(version, plant={"A": matrix, "B": T}).name, "sheet": "plant.A"}
    assert ParameterFiles(tmp_path).resolved(wanted, "parameters.A") == matrix.toarray().tolist()
