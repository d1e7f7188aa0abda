import json
import pickle

import control
import numpy as np
import pytest
import sympy

import tvsim

X, Y, LAST = np.array([1.0, -2.0, 4.0]), np.array([3.0, 5.0, 7.0]), np.array([0.5, 0.0, 1.0])


def tracking(constraints, **keys):
    return tvsim.build_model("sum((x - y)**2)/2", n=3, constraints=constraints, **keys)


@pytest.mark.parametrize(
    ("text", "slack"),
    [
        ("sum(x) <= y[0]**2", [6]),
        ("sum(x) == y[1]", [-2]),
        ("0 <= x <= y", [1, -2, 3]),
        ("y >= 2*x >= -5", [1, 1, -1]),
        ("x[0] <= x[1] <= x[2]", [-3, 6]),
        ("abs(x - x_last) <= 2", [1.5, 0, -1]),
        ("y[0] >= 1 + 2*abs(x[::2] - 1)", [2, -4]),
        ("abs(x[1]) <= x[2]", [6, 2]),
        ("abs(sum(x)) <= abs(y[0] - 10)  # a comment", [4]),
        ("-x[1:] <= -x_last[:2]", [-2.5, 4]),
    ],
)
def test_each_form_gives_its_rows(text, slack):
    np.testing.assert_allclose(tracking([text]).slack(X, Y, x_last=LAST), slack)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(x**2) <= 1", "not linear in x.*A circle is norm"),
        ("sum(abs(x)) <= 1", "not linear in x"),
        ("abs(x[0]) + abs(x[1]) <= 1", "not linear in x"),
        ("norm(x[:2] + x[1:]) <= 1", "only entries of x"),
        ("norm(x*[1, 2, 2]) <= 1", "one constant factor"),
        ("norm(x[:2]) <= x[2]", "free of x"),
        ("norm(x) >= 1", "not convex"),
        ("norm(x, 3) <= 1", "1, 2 or inf"),
        ("abs(x) >= 1", "not convex"),
        ("abs(x) == 1", "not convex"),
        ("x < 1", "only ==, <= and >="),
        ("sum(x) = 1", "compare with =="),
        ("sum(x)", "not a comparison"),
        ("x >= 0 and x <= 1", "not a comparison"),
        ("y[0] <= 1", "does not depend on x"),
        ("x <= y[:2]", "different sizes"),
        ("x <= x_lats", "Did you mean 'x_last'"),
        ("x <= __import__('os')", "not an allowed function"),
    ],
)
def test_a_wrong_constraint_is_refused_by_name(text, message):
    with pytest.raises(tvsim.InputError, match=f"constraint 'mine': .*{message}"):
        tracking({"fine": "x <= 9", "mine": text})


def test_constant_bounds_that_contradict_are_refused():
    with pytest.raises(tvsim.InputError, match=r"x\[1\] must be at least 2 and at most 1.*'floor'"):
        tracking({"floor": "x[1] >= 2"}, regularizer=tvsim.Box(0, 1))


def test_rows_have_labels_and_say_what_they_depend_on():
    problem = tracking(
        [{"balance": "sum(x) == y[0]", "cap": "x[:2] <= 1"}, "x[1:] >= 0", "x[2] <= 9", "x[2] <= 9"]
    )
    rows = problem.constraints
    assert rows.labels == [
        *("balance", "cap[0]", "cap[1]", "(x[1:] >= 0)[0]", "(x[1:] >= 0)[1]", "x[2] <= 9", "x[2] <= 9 #2")
    ]
    assert rows.is_equality.tolist() == [True] + [False] * 6
    assert (rows.moves, rows.depends_on_y, rows.depends_on_last) == (True, True, False)
    assert problem.active([1, 0, 2], Y) == ["balance", "cap[0]", "(x[1:] >= 0)[0]"]
    assert not tracking("x >= 0").constraints.moves
    assert not problem.with_constraints(None).constraints


def test_sympy_relations_state_the_same_problem():
    x, y, last = sympy.symbols("x:3"), sympy.symbols("y:3"), sympy.symbols("p:3")
    relations = [sympy.Eq(sum(x), y[0]), sympy.Abs(x[1] - last[1]) <= 0.5, "x[2] <= 2"]
    cost = sum((a - b) ** 2 for a, b in zip(x, y, strict=True)) / 2
    ours = tvsim.Problem(cost, x, y, constraints=relations, x_last=last)
    text = tracking(["sum(x) == y[0]", "abs(x[1] - x_last[1]) <= 0.5", "x[2] <= 2"])
    for problem in (ours, tvsim.Problem.from_dict(ours.to_dict())):
        np.testing.assert_allclose(problem.solve([Y, -Y, Y]), text.solve([Y, -Y, Y]), atol=1e-12)
    with pytest.raises(tvsim.InputError, match=r"sympy\.Eq"):
        tvsim.Problem(cost, x, y, constraints=[sum(x) == 1])


def test_a_sensitivity_puts_costs_and_limits_on_the_output():
    S = np.array([[1.0, 2.0], [0.0, 1.0], [3.0, -1.0]])
    problem = tvsim.build_model("sum(x**2)/2 + sum(y**2)/2", sensitivity=S)
    np.testing.assert_allclose(problem.solve(Y), -np.linalg.solve(np.eye(2) + S.T @ S, S.T @ Y))
    limited = problem.with_constraints("y[0] <= -2")
    assert (S @ limited.solve(Y) + Y)[0] == pytest.approx(-2)
    assert limited.with_sensitivity(2 * S) != limited == tvsim.Problem.from_dict(limited.to_dict())
    lag = tvsim.build_model("sum(x**2 + y**2)", sensitivity=control.tf(6, [1, 2]))
    assert lag.sensitivity.tolist() == [[3.0]]
    with pytest.raises(tvsim.InputError, match="no steady gain"):
        lag.with_sensitivity(control.tf(1, [1, 0]))


def test_parameters_may_have_the_names_of_the_newer_keys(tmp_path):
    path = tmp_path / "prices.toml"
    path.write_text(
        'cost = "sum((x - sensitivity*y - x_last)**2)"\n[parameters]\nsensitivity = 2\nx_last = 1'
    )
    assert tvsim.load_model(path, sensitivity=3).solve([1.0]) == pytest.approx(4)


MODEL = """
cost = "sum(slope*x**2/2)"
d = 1
[parameters]
slope = { file = "units.csv", column = "slope" }
G = { file = "units.csv", columns = "north:south" }
[constraints]
balance = "sum(x) == y"
cost = "G.T @ x <= 2.5"
"""
UNITS = "unit,slope,north,south\na,1,1,0\nb,3.0,0.5,0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        UNITS.encode(),
        (UNITS.replace(",", ";").replace(".", ",").replace("\n", ";\r\n") + ";;;\r\n").encode("utf-8-sig"),
        UNITS.replace(",", "\t").encode("utf-16"),
        UNITS.replace("\na,", '\n"Zürich, a",').replace(",", ", ").encode("cp1252"),
        (
            "Units of 2024\n\n" + UNITS.replace("south\n", "south\n,EUR/MW,-,-\n") + "Total,4,1.5,0.5\n"
        ).encode(),
        UNITS.upper().encode(),
    ],
)
def test_parameters_come_from_a_file_and_stay_without_it(tmp_path, content):
    (tmp_path / "units.csv").write_bytes(content)
    (tmp_path / "grid.toml").write_text(MODEL)
    problem = tvsim.load_model(tmp_path / "grid.toml")
    (tmp_path / "units.csv").unlink()
    stored = json.loads(json.dumps(problem.to_dict(), sort_keys=True))
    for each in (problem, tvsim.Problem.from_dict(stored), pickle.loads(pickle.dumps(problem))):
        assert each.constraints.labels == ["balance", "cost[0]", "cost[1]"]
        np.testing.assert_allclose(each.solve([4.0]), [1, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (UNITS.replace("slope", "Slopes"), "no column 'slope'. Did you mean 'Slopes'"),
        (UNITS.replace("3.0", ""), "line 3, column 'slope': '' is not a number"),
        (UNITS + "c,1\n", "line 4 has 2 cells"),
    ],
)
def test_a_fault_in_a_parameter_file_is_placed(tmp_path, content, message):
    if content:
        (tmp_path / "units.csv").write_text(content)
    (tmp_path / "grid.toml").write_text(MODEL)
    with pytest.raises(tvsim.InputError, match=f"grid.toml: parameters.slope: .*units.csv: .*{message}"):
        tvsim.load_model(tmp_path / "grid.toml")


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: tvsim.Problem("sum(x**2)", 2, 2), "build_model"),
        (lambda: tvsim.Problem.from_dict({"cost": "sum(x**2)", "n": 2}), "build_model"),
        (lambda: tracking(None, parameters={"L": 2}), r"Move it above \[parameters\]"),
        (lambda: tracking(None, parameters={"constraints": ["x <= 1"]}), r"Move it above \[parameters\]"),
        (lambda: tracking([1.0]), "must be text"),
        (lambda: tracking(None, sensitivity=np.ones((3, 2))), "a column for each of the n = 3"),
    ],
)
def test_a_mistake_names_its_remedy(mistake, remedy):
    with pytest.raises(tvsim.InputError, match=remedy):
        mistake()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.400;0,5\n(2);1\n", [1400, -2]),
        ('a,b\n"1,400",0.5\n2,1\n', [1400, 2]),
        ("a,b\n1.400,5\n2,1\n", [1.4, 2]),
        ("a;b\n1\xa0400;5\n2;1\n", [1400, 2]),
        ("a;b\n1.400;5\n2;1\n", "may be 1.4 or 1400"),
        ("a;b\n1.4000;5\n2;1\n", [1.4, 2]),
        ("a,b\n1 kW,5\n2,1\n", "is not a number"),
    ],
)
def test_a_parameter_s_thousands_are_told_from_its_decimals(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    model = {
        "cost": "sum((x - a*y)**2)",
        "d": 1,
        "parameters": {"a": {"file": tmp_path / "a.csv", "column": "a"}},
    }
    if isinstance(expected, str):
        with pytest.raises(tvsim.InputError, match=f"line 2, column 'a'.*{expected}"):
            tvsim.build_model(**model)
    else:
        np.testing.assert_allclose(tvsim.build_model(**model).solve([1.0]).ravel(), expected)
