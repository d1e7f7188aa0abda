"""`help()` is enough to use a public name: its docstring names each parameter, and its examples run."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tvsim

PUBLIC = {name: getattr(tvsim, name) for name in tvsim.__all__}


def examples_of(name):
    """Those of a function, or of a class and its methods."""
    return [test for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}) if test.examples]


def section(docstring, *titles):
    found = re.findall(rf"^(?:{'|'.join(titles)})\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", docstring, re.M | re.S)
    return "\n".join(found)


def parameters_of(thing):
    """A class that only inherits another library's constructor has none of its own."""
    if (
        inspect.isclass(thing)
        and not issubclass(thing, tuple)
        and "tvsim" not in getattr(thing.__init__, "__module__", "")
    ):
        return []
    return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    for test in examples_of(name):
        test.globs = PUBLIC | {"np": np, "tvsim": tvsim}
        runner.run(test, out=report.append)
    plt.close("all")
    assert not report, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_lists_each_parameter(name):
    """A result's class may list its fields under Attributes."""
    docstring = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    assert docstring
    entries = re.findall(r"^\S[^:\n]*", section(docstring, "Parameters", "Attributes"), re.M)
    listed = set(re.findall(r"\w+", " ".join(entries)))
    assert [parameter for parameter in parameters_of(PUBLIC[name]) if parameter not in listed] == []


def test_every_function_has_an_example():
    assert [name for name in PUBLIC if inspect.isfunction(PUBLIC[name]) and not examples_of(name)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_signatures_show_no_private_types(name):
    """Evaluated, `ArrayLike` alone is 300 characters. `from __future__ import annotations` keeps it a word."""
    thing = PUBLIC[name]
    members = dict(inspect.getmembers(thing, inspect.isfunction)) if inspect.isclass(thing) else {name: thing}
    for function in members.values():
        if function.__module__ and function.__module__.startswith("tvsim") and function.__name__[0] != "_":
            assert "_typing" not in str(inspect.signature(function))
    if parameters_of(thing):
        assert "_typing" not in str(inspect.signature(thing))
