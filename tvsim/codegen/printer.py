"""Statements as C99 that compiles without warnings, and has no undefined arithmetic."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tvsim.codegen.memory import Slot
from tvsim.codegen.scalars import (
    BOOL,
    COMPARISONS,
    DOUBLE,
    INDEX,
    LIBM,
    Array,
    Bounds,
    Expr,
    exact_bounds,
    limits,
    offset,
)
from tvsim.codegen.statements import Assign, Branch, For, Leave, Statement

WIDTH, INDENT = 110, "    "
_ATOM, _PRODUCT, _SUM, _LOOSE = range(4)
_PRECEDENCE = {"*": _PRODUCT, "/": _PRODUCT, "%": _PRODUCT, "+": _SUM, "-": _SUM}
_PLAIN_INT = np.dtype(np.int16)  # all that C99 promises, and what many controllers have
_WIDE = "double", "int32_t", "int64_t", "uint64_t"
_HELPERS = {
    # Unlike fmax and fmin, these hand on a NaN, so that a divergence shows.
    "max_double": "double max_double(double a, double b) { double c = a > b ? a : b; return a != a ? a : c; }",
    "min_double": "double min_double(double a, double b) { double c = a < b ? a : b; return a != a ? a : c; }",
    **{
        f"{op}_{kind}": f"{kind} {op}_{kind}({kind} a, {kind} b) {{ return a {sign} b ? a : b; }}"
        for op, sign in (("max", ">"), ("min", "<"))
        for kind in _WIDE[1:]
    },
    # Unlike && and ||, these do not branch, so that loops can use vector instructions.
    "both": "int32_t both(int32_t a, int32_t b) { return a & b; }",
    "either": "int32_t either(int32_t a, int32_t b) { return a | b; }",
    # Unlike ?:, these always read both values. gcc 12 miscompiles conditional reads in unrolled loops, with AVX2.
    **{
        f"pick_{kind}": f"{kind} pick_{kind}(int32_t first, {kind} a, {kind} b) "
        f"{{ return b ^ ((a ^ b) & -({kind})first); }}"
        for kind in _WIDE[1:]
    },
    "pick_double": """double pick_double(int32_t first, double a, double b) {
    union { double real; int64_t whole; } x, y;
    x.real = a;
    y.real = b;
    y.whole ^= (x.whole ^ y.whole) & -(int64_t)first;
    return y.real;
}""",
    **{
        f"bits_as_{new}": f"{new} bits_as_{new}({old} a) {{ union {{ {old} a; {new} b; }} u; u.a = a; return u.b; }}"
        for pair in (("double", "int64_t"), ("float", "int32_t"))
        for old, new in (pair, pair[::-1])
    },
}


def c_type(dtype: np.dtype) -> str:
    return {"float64": "double", "float32": "float", "bool": "int32_t"}.get(dtype.name, f"{dtype.name}_t")


def literal(value: Any) -> str:
    if isinstance(value, float):
        special = {math.inf: "INFINITY", -math.inf: "-INFINITY"}
        return "NAN" if math.isnan(value) else special.get(value, repr(value))
    if value == -(2**63):  # C reads this as minus a number that has no type
        return "INT64_MIN"
    return f"{value}u" if value >= 2**63 else str(int(value))


def table(declaration: str, values: np.ndarray) -> str:
    """The definition of an array of constants."""
    entries = ", ".join(map(literal, values.ravel().tolist()))
    rows = textwrap.fill(
        entries, WIDTH, initial_indent=INDENT, subsequent_indent=INDENT, break_on_hyphens=False
    )
    return f"static const {declaration}[{values.size}] = {{\n{rows}\n}};"


def commented(text: str) -> str:
    """Any text, as one line that cannot end a comment, open one, or hold a trigraph or a line splice."""
    plain = re.sub(
        r"[^ -~]|\\", lambda match: " " if match[0].isspace() else f"<U+{ord(match[0]):04X}>", text
    )
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


class Printer:
    """Prints a function's body, and collects the tables, helpers and slots that it turns out to use."""

    def __init__(self, slots: list[Slot], work: str) -> None:
        self._slots = {array: slot for slot in slots for array in slot.arrays}
        self._work, self._origin = work, ""
        self._counters: dict[int, str] = {}
        self._helpers: set[str] = set()
        self._tables: dict[Array, str] = {}
        self.names: dict[Slot, str] = {}

    def definitions(self) -> list[str]:
        helpers = "\n".join(
            f"static inline {text}" for name, text in _HELPERS.items() if name in self._helpers
        )
        tables = [table(f"{c_type(a.dtype)} {name}", np.asarray(a.table)) for a, name in self._tables.items()]
        return [part for part in (helpers, *tables) if part]

    def declarations(self, local: bool) -> list[str]:
        """Of the local variables, or of the struct's members."""
        by_type: dict[str, list[str]] = {}
        for slot, name in self.names.items():
            if slot.is_local == local:
                # A C compiler cannot always see that a local is written before it is read, and would warn.
                scalar, array = (
                    f"{name} = 0",
                    f"{name}[{slot.size}] = {{0}}" if local else f"{name}[{slot.size}]",
                )
                by_type.setdefault(c_type(slot.dtype), []).append(scalar if slot.size == 1 else array)
        return [
            line
            for kind, names in by_type.items()
            for line in _wrapped(f"{kind} {', '.join(names)};", 1, ", ")
        ]

    def lines(self, body: Iterable[Statement], depth: int = 1) -> Iterator[str]:
        for statement in body:
            lines = list(self._statement(statement, depth))
            if lines and depth == 1 and statement.origin != self._origin:
                self._origin = statement.origin
                yield from ["", f"{INDENT}/* {commented(self._origin)} */"] if self._origin else [""]
            yield from lines

    def _statement(self, statement: Statement, depth: int) -> Iterator[str]:
        if isinstance(statement, Assign):
            yield from self._assignment(statement, depth)
        elif isinstance(statement, Leave):
            leave = f"return {statement.status}" if statement.status else "break"
            yield from _wrapped(f"if ({self._text(statement.condition)}) {leave};", depth)
        elif isinstance(statement, For):
            name = self._counters[statement.counter.value] = f"k{depth}"
            start, stop = self._text(statement.start), self._text(statement.stop, _SUM)
            yield from _wrapped(f"for (int32_t {name} = {start}; {name} < {stop}; {name}++) {{", depth)
            yield from (*self.lines(statement.body, depth + 1), INDENT * depth + "}")
        elif isinstance(statement, Branch):
            then, otherwise = (list(self.lines(inner, depth + 1)) for inner in statement.bodies)
            condition = statement.condition if then else ~statement.condition
            yield from (*_wrapped(f"if ({self._text(condition)}) {{", depth), *(then or otherwise))
            yield from [INDENT * depth + "} else {", *otherwise] if then and otherwise else []
            yield INDENT * depth + "}"

    def _assignment(self, statement: Assign, depth: int) -> Iterator[str]:
        value, target = statement.value, self._place(statement.array, statement.index)
        if value.op == "load" and self._place(value.value, value.args) == target:  # a copy within one slot
            return
        text = f"{target} = {self._text(value)};"
        if value.op in "+-*/" and value.dtype == DOUBLE and self._text(value.args[0]) == target:
            text = f"{target} {value.op}= {self._text(value.args[1])};"
        for axis, extent in enumerate(statement.shape):
            if extent > 1:
                yield f"{INDENT * depth}for (int32_t i{axis} = 0; i{axis} < {extent}; i{axis}++)"
                depth += 1
        yield from _wrapped(text, depth)

    def _place(self, array: Array, index: tuple[Expr, ...]) -> str:
        if array.table is not None:
            name = self._tables.setdefault(array, f"table{len(self._tables)}")
        elif not (name := array.argument):
            slot = self._slots[array]
            name = self.names.setdefault(slot, f"{'s' if slot.size == 1 else 'w'}{len(self.names)}")
            if slot.size == 1:
                return name
            name = name if slot.is_local else self._work + name
        return f"{name}[{self._text(offset(array.shape, index))}]" if array.shape or array.is_work else name

    def _text(self, value: Expr, loosest: int = _LOOSE) -> str:
        """In brackets if it binds more loosely than its place allows. A float is rounded after each operation."""
        text, precedence = self._expression(value)
        if value.dtype == np.float32 and value.op != "load":
            return f"(float)({text})"
        return text if precedence <= loosest else f"({text})"

    def _call(self, function: str, args: Iterable[Expr]) -> tuple[str, int]:
        self._helpers.add(function)
        return f"{function}({', '.join(map(self._text, args))})", _ATOM

    def _expression(self, value: Expr) -> tuple[str, int]:
        op, args, dtype = value.op, value.args, value.dtype
        if op == "number":
            text = f"{value.value}u" if dtype.kind == "u" else literal(value.value)
            return text, _SUM if text.startswith("-") else _ATOM
        if op in ("axis", "counter"):
            return f"i{value.value}" if op == "axis" else self._counters[value.value], _ATOM
        if op == "load":
            return self._place(value.value, args), _ATOM
        if op == "bits":
            return self._call(f"bits_as_{c_type(dtype)}", args)
        if op in LIBM:  # the next double would round back to the same float
            return self._call("nextafterf" if op == "nextafter" and dtype != DOUBLE else op, args)
        if op in ("max", "min"):
            return self._call(f"{op}_{_wide(args)}", args)
        if op == "select" and _reads_by_entry(value) and not _is_partial(value):
            return self._call(f"pick_{_wide(args[1:])}", args)
        if dtype == BOOL and op in "&|":
            return self._call("both" if op == "&" else "either", args)
        if op == "select":
            return "{} ? {} : {}".format(*(self._text(arg, _SUM) for arg in args)), _LOOSE
        if op in COMPARISONS:
            return f" {op} ".join(self._text(arg, _SUM) for arg in args), _LOOSE
        if op == "cast":
            if dtype.kind == args[0].dtype.kind == "i" and value.bounds == args[0].bounds:
                return self._expression(args[0])
            return f"({c_type(dtype)}){self._text(args[0], _ATOM)}", _ATOM
        if dtype == BOOL:
            return f"!{self._text(args[0], _ATOM)}", _LOOSE
        # Signed arithmetic is plain C only where the bounds prove that it does not overflow.
        if dtype.kind == "f" or (
            dtype.kind == "i" and _fits(exact := exact_bounds(op, args)) and exact == value.bounds
        ):
            precedence = _ATOM if op == "neg" else _PRECEDENCE[op]
            first = self._text(args[0], precedence)
            if dtype.kind == "i" and not _has_32_bits(*args) and not _fits(value.bounds, _PLAIN_INT):
                first = f"(int32_t){self._text(args[0], _ATOM)}"
            if op == "neg":
                return f"-{first}", _SUM
            return f"{first} {op} {self._text(args[1], precedence - 1)}", precedence
        # Integers wrap around in JAX, which C defines only for unsigned ones.
        wide = "int64_t" if dtype.kind == "i" and op in ("/", "%", ">>") else "uint64_t"
        operands = [f"({wide}){self._text(arg, _ATOM)}" for arg in args]
        text = f" {op} ".join(operands) if len(args) == 2 else {"neg": "-", "not": "~"}[op] + operands[0]
        return f"({c_type(dtype)})({text})", _ATOM


def _wide(values: tuple[Expr, ...]) -> str:
    """The helpers' type that holds these values."""
    signed = "int32_t" if all(_fits(value.bounds) for value in values) else "int64_t"
    return {"f": "double", "u": "uint64_t", "i": signed}[values[0].dtype.kind]


def _reads_by_entry(value: Expr) -> bool:
    """Whether a selection chooses between reads anew at each pass of the innermost loop."""
    condition, *choices = value.args
    return max(value.axes, default=None) in condition.axes and any(x.loads and x.axes for x in choices)


def _is_partial(value: Expr) -> bool:
    """Whether the selection may guard an integer division or a conversion that C leaves undefined."""
    return value.dtype.kind != "f" and any(
        part.dtype.kind in "iu"
        and (part.op in ("/", "%") or (part.op == "cast" and part.args[0].dtype.kind == "f"))
        for part in value.walk()
    )


def _fits(bounds: Bounds, dtype: np.dtype = INDEX) -> bool:
    return limits(dtype)[0] <= bounds[0] and bounds[1] <= limits(dtype)[1]


def _has_32_bits(*operands: Expr) -> bool:
    """Whether C is sure to compute with these in 32 bits or more. Small numbers and choices of them are `int`."""
    return any(
        x.op in ("axis", "counter")
        or (x.op == "load" and x.dtype.itemsize >= INDEX.itemsize)
        or (x.op in ("+", "-", "*") and _fits(x.bounds) and _has_32_bits(*x.args))
        for x in operands
    )


def _wrapped(text: str, depth: int, joint: str = " ") -> Iterator[str]:
    line, *words = text.split(joint)
    line = INDENT * depth + line
    for word in words:
        if len(line) + len(word) < WIDTH:
            line += joint + word
        else:
            yield line + joint.rstrip()
            line = INDENT * (depth + 1) + word
    yield line
