"""A page for each public name, from its docstring. The package that exports a name gives its task."""

import importlib
import inspect
import re
from pathlib import Path

from sphinx.application import Sphinx

import tvsim

TASKS = {
    "State a problem": ["problems"],
    "Read and write data": ["data"],
    "Track with nothing to tune": ["tuning"],
    "Choose a method and run it": ["methods", "engine"],
    "Control a plant": ["feedback", "predictive"],
    "Bound the error": ["mean_square"],
    "Analyse a diagram": ["analysis"],
    "Design the paper's gains": ["design"],
    "Compare methods": ["studies"],
    "Plot and report": ["reports"],
    "Export to C": ["export"],
    "Build a diagram of your own": ["blocks", "solvers"],
    "Build a forecaster": ["blocks.forecasters"],
    "Catch errors": ["errors"],
}
#: They keep working, but only their successors are documented.
EARLIER_NAMES = {"Design", "error_bounds"}
_INTRODUCTION = """API
===

These names, the commands' flags, and the keys of model and scenario files keep working in later releases.
Every other module is internal. ``help(tvsim.NAME)`` shows the same text as the pages here. Their examples
take ``import numpy as np``, ``import tvsim`` and ``from tvsim import *`` as given.
"""
# What a class inherits from these is described by their own libraries.
_OTHERS = "InterconnectedSystem, NonlinearIOSystem, InputOutputSystem, StateSpace, LTI, BaseException, tuple, ndarray"


def _public_names() -> dict[str, object]:
    solvers = importlib.import_module("tvsim.solvers")
    steps = {f"solvers.{solver.__name__}": solver for solver in solvers.SOLVERS.values()}
    return {name: getattr(tvsim, name) for name in tvsim.__all__ if name not in EARLIER_NAMES} | steps


def _task_of(thing: object) -> str:
    """That of the innermost package. A package with no task stops the build."""
    module = f"{thing.__module__}."
    found = {
        package: task
        for task, packages in TASKS.items()
        for package in packages
        if module.startswith(f"tvsim.{package}.")
    }
    return found[max(found, key=len)]


def _page(name: str, thing: object) -> str:
    heading = f"{name}\n{'=' * len(name)}\n\n"
    if inspect.isclass(thing):
        return f"{heading}.. autoclass:: tvsim.{name}\n   :members:\n   :inherited-members: {_OTHERS}\n"
    return f"{heading}.. autofunction:: tvsim.{name}\n"


def _file(name: str, thing: object) -> str:
    """Some file systems cannot tell `Design` from `design`."""
    return f"class-{name}" if inspect.isclass(thing) else name


def _write(app: Sphinx) -> None:
    names = sorted(_public_names().items(), key=lambda pair: (inspect.isclass(pair[1]), pair[0]))
    pages = {_file(name, thing): _page(name, thing) for name, thing in names}
    index = [_INTRODUCTION, ".. currentmodule:: tvsim\n"]
    for task in TASKS:
        own = [(name, thing) for name, thing in names if _task_of(thing) == task]
        index += [task, "-" * len(task), "", ".. autosummary::", "   :signatures: none", ""]
        index += [f"   {name}" for name, _ in own]
        index += ["", ".. toctree::", "   :hidden:", "", *(f"   {_file(*pair)}" for pair in own), ""]
    pages["index"] = "\n".join(index)
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        if old.stem not in pages:
            old.unlink()
    for name, text in pages.items():
        path = folder / f"{name}.rst"
        if not path.exists() or path.read_text("utf-8") != text:  # Sphinx reads again whatever was touched
            path.write_text(text, "utf-8")


def _keep_absolute_values(app: Sphinx, *about_and_lines: list[str]) -> None:
    """reStructuredText would take |x| for a substitution."""
    lines = about_and_lines[-1]
    for place, line in enumerate(lines):
        if line.startswith(">>>"):
            break
        if "`" not in line:
            lines[place] = re.sub(r"\|(\S[^|]*)\|", r"\\|\1\\|", line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _keep_absolute_values, priority=400)
    app.connect("builder-inited", _write)
