import numpy as np
import pytest
import sympy

import tvsim

MODEL = 'n = 2\ncost = "sum(w*(x - y)**2)"  # coût\n\n[parameters]\nw = [1, 2]\n'


def load(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return tvsim.load_model(tmp_path / "mine.toml", **overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_model_saved_on_windows_loads(tmp_path, encoding):
    problem = load(tmp_path, MODEL.replace("\n", "\r\n"), encoding)
    assert (problem.mu, problem.L) == (2, 4)


def test_keywords_override_parameters_and_n(tmp_path):
    problem = load(tmp_path, MODEL, n=3, w=np.array([1, 5, 3]))
    assert (problem.n, problem.L) == (3, 10)
    with pytest.raises(tvsim.InputError, match="Did you mean 'varsigma'"):
        tvsim.load_model("ride_hailing", varsigm=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MODEL.replace("cost", "cots"), "unknown key 'cots'. Did you mean 'cost'"),
        ("n = 2", "'cost' is missing"),
        ('[parameters]\ncost = "sum(x**2)"', "Move it to the top"),
        (MODEL.replace("n = 2", "n = 2.5"), "n = 2.5.*integer"),
        (MODEL.replace("n = 2", "n = 1000000000"), "from 1 to 4,000"),
        (MODEL.replace("n = 2", "n = 3"), "different sizes, 2 and 3"),
        (MODEL.replace("n = 2", "n = = 2"), "not valid TOML.*line 1"),
        (MODEL.replace("n = 2", "n =\N{NO-BREAK SPACE}2"), "no-break spaces"),
        (MODEL.replace('"', "”"), "curly quotes"),
        (MODEL.replace("[1, 2]", "[[1, 2], [3]]"), "parameters.w must be"),
        (MODEL.replace("[1, 2]", "[1, nan]"), "not NaN"),
        (MODEL.replace("[1, 2]", "[1, -1]"), "not strongly convex"),
        (MODEL.replace("[1, 2]", "[1, inf]"), "Only a limit may be infinite"),
        ("L = 1\n" + MODEL, "L = 1 is too small"),
        ("mu = 3\n" + MODEL, "mu = 3 is too large"),
        (MODEL + "x = 1", "reserved"),
        (MODEL + '[regularizer]\nkind = "bx"', "Did you mean 'box'"),
        (MODEL + '[regularizer]\nkind = "box"\nlowr = 1', "Did you mean 'lower'"),
        (MODEL + '[regularizer]\nkind = "halfspace"\nb = 1', "needs the key 'a'"),
    ],
)
def test_malformed_model_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(tvsim.InputError, match=f"mine.toml: .*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("x**2", "Wrap it in sum"),
        ("sum(x^2)", r"Write a power as \*\*"),
        ("sum(z**2)", "not defined"),
        ("sum(expp(x))", "Did you mean 'exp'"),
        ("sum(x**2", "never closed"),
        ("x[7]**2", "out of bounds"),
        ("sum(x**2)/0", "divide by zero"),
        ("sum(x**2) - sum(abs(x))", "not smooth"),
        ("sum(x**2) + sum(max(x**2, y))", "not smooth"),
        ("sum(x**4)", "not strongly convex"),
        ("-sum(x**2)", "not strongly convex"),
        ("sum(softplus(x - y))", "not strongly convex"),
        ("sum(x**2 + 3*cos(x))", "not strongly convex"),
        ("x[0]*x[1] + x[2]**2", "not strongly convex"),
        ("sum(y)", "does not depend on x.*sensitivity"),
        ("sum(x**2) + 9**9**9**9", "exponent"),
        ("sum(x**1000000)", "exponent"),
        ("sum(((x**60)**60)**60)", "exponent"),
        ("sum(x**2) + sum(ones(10**9))", "at most 4,000"),
        ("exp(" * 150 + "x[0]" + ")" * 150, "nested"),
        ("-" * 5000 + "x[0]", "nested"),
        ("x[0]*" * 3000 + "1", "nested"),
        ("x[0]+" * 10**5 + "1", "limit is 20,000"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_cost_is_refused_with_its_cause(cost, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.load_model("tracking", n=3, cost=cost)


@pytest.mark.parametrize(
    "cost",
    [
        "open('{}', 'w')",
        "__import__('os').mkdir('{}')",
        "sum(x.__class__)",
        "(lambda: 1)()",
        "[a for a in x]",
        "'{}'",
    ],
)
def test_cost_is_never_run(tmp_path, cost):
    with pytest.raises(tvsim.InputError, match=r"not allowed|not an allowed"):
        tvsim.load_model("tracking", cost=cost.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


def test_sympy_mistakes_are_named():
    x, y, k = sympy.symbols("x y k")
    for cost, message in [
        ("x**2", "sympy expression"),
        (k * x**2, "holds k"),
        (x**2 + sympy.zeta(y), "zeta"),
    ]:
        with pytest.raises(tvsim.InputError, match=message):
            tvsim.Problem(cost, [x], [y])
