"""Fail if a program written against a release would miss a name or an argument: `python .ci/public_names.py`.

Public is what `tvsim` and `tvsim.solvers` export, what the release's manual imports, and those classes' methods and
properties. Each version is imported in a process of its own, which shows inherited and generated methods as a user
meets them. griffe then compares the signatures.
"""

import dis
import importlib
import importlib.util
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

RELEASES = ("b451efe", "b2518e0")
PROJECT = Path(__file__).resolve().parents[1]
OPERATORS = re.compile(r"__(init|call|getitem|iter|len|contains|neg|r?(add|sub|mul|matmul|truediv))__")
KINDS = {
    "POSITIONAL_ONLY": griffe.ParameterKind.positional_only,
    "POSITIONAL_OR_KEYWORD": griffe.ParameterKind.positional_or_keyword,
    "VAR_POSITIONAL": griffe.ParameterKind.var_positional,
    "KEYWORD_ONLY": griffe.ParameterKind.keyword_only,
    "VAR_KEYWORD": griffe.ParameterKind.var_keyword,
}

#: For each dotted name, its parameters as (name, kind, whether it has a default), or None if it is not called.
Interface = dict[str, list[tuple[str, str, bool]] | None]


def manual_imports(tree: Path) -> set[str]:
    text = "\n".join(page.read_text("utf-8") for page in [tree / "README.md", *tree.glob("docs/*.md")])
    imports = re.findall(r"^\s*from (tvsim[\w.]*) import (\([^)]*\)|.*)", text, re.MULTILINE)
    return {
        f"{module}.{name}" for module, names in imports for name in re.findall(r"(\w+)(?: as \w+)?", names)
    }


def describe(wanted: list[str]) -> Interface:
    """The interface of the tvsim that this process imports."""
    paths = set(wanted)
    for module in filter(importlib.util.find_spec, ("tvsim", "tvsim.solvers")):  # the first release lacks one
        paths |= {f"{module}.{name}" for name in importlib.import_module(module).__all__}
    interface: Interface = {}
    for path in sorted(paths):
        module, _, name = path.rpartition(".")
        try:
            value = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue  # which the comparison reports
        interface[path] = parameters(value)
        if inspect.isclass(value):
            interface |= {f"{path}.{name}": found for name, found in members(value).items()}
    return interface


def members(cls: type) -> Interface:
    """A class's members. Those set on instances are listed too, since one may take the place of a property."""
    found: Interface = {}
    for base in reversed(cls.__mro__[:-1]):
        found |= dict.fromkeys(inspect.get_annotations(base))
        for function in filter(inspect.isfunction, vars(base).values()):
            stores = (step.argval for step in dis.get_instructions(function) if step.opname == "STORE_ATTR")
            found |= dict.fromkeys(stores)
    for name in dir(cls):
        found[name] = parameters(
            getattr(cls, name, None), inspect.isfunction(inspect.getattr_static(cls, name, None))
        )
    found.pop("__init__")  # the class's own entry has the constructor's parameters
    return {
        name: each for name, each in found.items() if not name.startswith("_") or OPERATORS.fullmatch(name)
    }


def parameters(value: Any, takes_self: bool = False) -> list[tuple[str, str, bool]] | None:
    try:
        listed = list(inspect.signature(value).parameters.values())
    except (TypeError, ValueError):
        return None
    if takes_self and listed and listed[0].kind != listed[0].VAR_POSITIONAL:
        del listed[0]
    return [(each.name, each.kind.name, each.default is not each.empty) for each in listed]


def promised(wanted: list[str]) -> Interface:
    """As `describe`, without the members that are neither methods nor properties nor fields of a record."""
    interface = describe(wanted)
    for path, listed in list(interface.items()):
        owner, _, name = path.rpartition(".")
        if listed is None and owner in interface:
            module, _, title = owner.rpartition(".")
            member = inspect.getattr_static(getattr(sys.modules[module], title), name, None)
            if not hasattr(member, "__get__"):
                del interface[path]
    return interface


def interface_of(tree: Path, reader: str, wanted: set[str]) -> Interface:
    line = [sys.executable, __file__, reader, *wanted]
    return json.loads(subprocess.check_output(line, env=os.environ | {"PYTHONPATH": str(tree)}))


def breaks(old: Interface, new: Interface) -> Iterator[str]:
    for path, before in old.items():
        if path not in new:
            yield f"{path}: removed"
        elif (after := new[path]) is None:
            if before is not None:
                yield f"{path}: can no longer be called"
        elif before is None:
            yield f"{path}: must now be called"
        else:
            for breakage in griffe.find_breaking_changes(as_module(before), as_module(after)):
                argument = (breakage.old_value or breakage.new_value).name
                if not is_renamed(argument, before, after):
                    yield f"{path}({argument}): {breakage.kind.value}"


def as_module(listed: list[tuple[str, str, bool]]) -> griffe.Module:
    """One function with these parameters. A default's value and the names of *args and **kwargs are no promise."""
    given = (
        griffe.Parameter(
            kind if "VAR" in kind else name,
            kind=KINDS[kind],
            default="..." if default or "VAR" in kind else None,
        )
        for name, kind, default in listed
    )
    module = griffe.Module("tvsim")
    module.set_member("function", griffe.Function("function", parameters=griffe.Parameters(*given)))
    return module


def is_renamed(name: str, before: list[tuple[str, str, bool]], after: list[tuple[str, str, bool]]) -> bool:
    """Whether a new name has taken an argument's position, while the old one stays as an optional keyword."""
    names = [each[0] for each in before]
    if name not in names or [name, "KEYWORD_ONLY", True] not in map(list, after):
        return False
    heirs = after[names.index(name) :]
    return bool(heirs) and heirs[0][0] not in names and [*heirs[0][1:]] == ["POSITIONAL_OR_KEYWORD", True]


def main() -> int:
    released, wanted = {}, set[str]()
    for release in RELEASES:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", release], cwd=PROJECT)
            subprocess.run(["tar", "-xC", folder], input=archive, check=True)
            wanted |= (imported := manual_imports(Path(folder)))
            released[release] = interface_of(Path(folder), "promised", imported)
    present, failed = interface_of(PROJECT, "describe", wanted), False
    for release, interface in released.items():
        found = list(breaks(interface, present))
        print(f"{release}: {len(interface):,} public names, {len(found)} broken", *found, sep="\n  ")
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps({"promised": promised, "describe": describe}[sys.argv[1]](sys.argv[2:])))
    else:
        sys.exit(main())
