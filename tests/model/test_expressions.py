"""Expressions: their values, in Python and in native code, and their derivatives against sympy's."""

import itertools
import math

import numpy as np
import pytest
import sympy

import gmmf
from gmmf.model.derivative import derivatives
from gmmf.model.expression import Scope, parse
from gmmf.model.program import Program
from tests.models import plain, run

U = 0.7
VALUES = {
    "1 + 2*u - u/4": 1 + 2 * U - U / 4,
    "-u**2 + 2^3 + u**-2 + u**2.5 + u**5": -(U**2) + 8 + U**-2 + U**2.5 + U**5,
    "-u % 0.3 + (5*u) // 1 + ceil(u) + sign(-u) + abs(-u)": -U % 0.3 + 3 + 1 - 1 + U,
    "(u < 1) + 2*(u >= 1) + 4*(u == 0.7) + 8*(u != 0.7) + 16*(0 < u <= 0.5)": 5,
    "(u > 0 and u > 1) + 2*(u > 0 or u > 1) + 4*(not u) + 8*((u > 0) & (u < 1))": 10,
    "where(u > 1, log(-u), 3) + min(u, 2, 0.1) + max(u, -1) + isnan(u)": 3.1 + U,
    "atan2(u, -2) + hypot(u, 2) + degrees(u) + radians(u) + pi": (
        math.atan2(U, -2) + math.hypot(U, 2) + math.degrees(U) + math.radians(U) + math.pi
    ),
    "acosh(1 + u) + arctan(u) + ln(u) +\n 1.e1 + 2E-1": math.acosh(1 + U) + math.atan(U) + math.log(U) + 10.2,
}
SMOOTH = "sqrt exp expm1 log log10 log2 log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh".split()  # noqa: SIM905
VALUES |= {f"{name}(u)": getattr(math, name)(U) for name in SMOOTH}


@pytest.mark.parametrize("text", VALUES)
def test_values(text):
    by_row = run(plain(inputs=["u"], prior={"mean": text}), [0], u=U)
    fixed = run(plain(parameters={"u": U}, prior={"mean": text}), [0])
    # As a function of the state, the expression runs on vectors.
    sensor = {"function": text.replace("u", "x0") + " + 1e-300*x0**2"}
    vectors = run(plain(prior={"mean": U, "cov": 0}, measurement=sensor), [VALUES[text] + 1])
    assert by_row.predicted_mean.item() == pytest.approx(VALUES[text], rel=1e-14)
    assert fixed.predicted_mean.item() == pytest.approx(VALUES[text], rel=1e-14)
    assert vectors.log_likelihood.item() == pytest.approx(-math.log(2 * math.pi * math.e) / 2, rel=1e-12)


def truth_table(text):
    program = Program()
    node = parse(text, program, Scope({name: program.argument(i) for i, name in enumerate("abc")}, {}, {}))
    return [program.evaluate(np.array(row))[node] for row in itertools.product([-1.0, 0, 1, 3], repeat=3)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("where(a > 0 & b > 0, 100, 1)", "where(a > 0 and b > 0, 100, 1)"),
        ("a > 1 | b < 0 & c == 1", "a > 1 or (b < 0 and c == 1)"),
        ("(a > 1 | b < 0) & c == 1", "(a > 1 or b < 0) and c == 1"),
        ("0 < a < 2 & 2 * b >= c + 1", "(0 < a < 2) and 2 * b >= c + 1"),
        ("(a) > (0) & (b) > (0)", "a > 0 and b > 0"),
        ("(a > 0) & b > 0", "a > 0 and b > 0"),
        ("a > 0 & (b > 0)", "a > 0 and b > 0"),
        ("isnan(a) | b == 0", "isnan(a) or b == 0"),
        ("a & b > 2", "a and b > 2"),
        ("a > 0 & b & c > 0", "a > 0 and b and c > 0"),
        # These were always read so.
        ("(a & b) > c", "(a and b) > c"),
        ("c == ( a | b )", "c == (a or b)"),
        ("(a > 0) & (b > 0) == 0", "not (a > 0 and b > 0)"),
        ("not a & b", "not (a and b)"),
        ("a | b and c", "(a or b) and c"),
    ],
)
def test_and_and_or_signs_join_comparisons(text, meaning):
    assert truth_table(text) == truth_table(meaning)


def test_a_condition_that_could_mean_either_keeps_its_meaning_and_is_warned_of():
    with pytest.warns(gmmf.GmmfWarning, match="Add those brackets"):
        assert truth_table("a | b == 0") == truth_table("not (a or b)")


@pytest.mark.parametrize(
    "text",
    [f"{name}(x*y + 0.1)" for name in SMOOTH]
    + [
        "acosh(1 + x + y**2)",
        "atan2(x*y, x - y)",
        "hypot(x, 2*y)",
        "x**y",
        "2**x/y",
        "abs(x - y)**3",
        "x/(1 + x**2)",
    ],
)
def test_derivatives(text):
    x, y = sympy.symbols("x y", real=True)
    known = {
        "x": x, "y": y, "expm1": lambda a: sympy.exp(a) - 1, "log1p": lambda a: sympy.log(1 + a),
        "log10": lambda a: sympy.log(a, 10), "log2": lambda a: sympy.log(a, 2),
        "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    }  # fmt: skip
    program = Program()
    node = parse(text, program, Scope({"x": program.state(0), "y": program.state(1)}, {}, {}))
    slopes = [derivatives(program, [node], state)[0] for state in range(2)]
    expected = [float(sympy.sympify(text, known).diff(v).subs({x: 0.4, y: 0.9})) for v in (x, y)]
    assert program.evaluate_at(slopes, [], [0.4, 0.9]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["gamma", "beta", "S", "E", "I", "lambda", "in", "pi", "sin", "σ", "_0", "True"]
)
def test_users_names_win(name):
    model = plain(parameters={name: 3}, prior={"mean": f"2*{name} + sin(0)"})
    assert run(model, [0]).predicted_mean.item() == 6


def test_first_is_the_first_value_that_is_not_missing():
    model = plain(inputs=["u"], prior={"mean": "first(y0) + first(u)"})
    result = run(model, [[[np.nan], [5], [9]], [[1], [2], [3]], [[np.nan]] * 3], u=[np.nan, np.nan, 100])
    assert result.predicted_mean[:2, 0, 0].values.tolist() == [105, 101]
    assert "first value of 'y0'" in result.message[2].item()


def test_a_missing_input_is_an_error_only_where_it_is_used():
    nan = np.nan
    sensor = {"cov": ["where(isnan(a), b, a)", "c"]}
    model = plain(
        2, 2, inputs=["a", "b", "c", "u"], measurement=sensor, process={"offset": "where(u > 0, 1, 0)"}
    )
    y = [[1, nan], [nan, nan], [1, 1]]
    fine = {"a": [1, nan, nan], "b": [nan, nan, 2], "c": [nan, nan, 1], "u": [0, 0, nan]}
    assert run(model, y, **fine).status == 0
    for name, values, row in (("b", [1, 1, nan], 3), ("c", [1, 1, nan], 3), ("u", [0, nan, 0], 2)):
        message = run(model, y, **fine | {name: values}).message.item()
        assert message.startswith(f"row {row} ") and f"input {name!r}, which is missing" in message


def test_dates_give_t_since_the_first_row_and_dt_in_the_time_unit():
    model = plain(prior={"cov": 0}, process={"offset": "100*t + dt", "cov": 0}, data={"time_unit": "h"})
    time = np.array(["2020-01-01T05:00", "2020-01-01T05:30", "2020-01-01T07:30"], "datetime64[ns]")
    assert run(model, [0, 0, 0], time).predicted_mean[:, 0].values.tolist() == [0, 0.5, 52.5]


def test_weights_may_follow_the_data_and_a_component_without_weight_is_not_used():
    sensors = [{"weight": "isnan(r)", "cov": 3}, {"cov": "r"}]
    result = run(plain(inputs=["r"], measurement=sensors), [[[4]], [[4]]], r=[[np.nan], [1]])
    np.testing.assert_allclose(result.filtered_mean[:, 0, 0], [1, 2])
    wrong = run(plain(inputs=["w"], measurement=[{"weight": "w"}, {"weight": 0.5}]), [0, 0], w=[0.5, 0.6])
    assert "row 2 " in wrong.message.item() and "sum to 1.1" in wrong.message.item()


def test_no_text_is_ever_run(tmp_path):
    marker = tmp_path / "ran"
    for text in (
        f"open({str(marker)!r}, 'w')",
        "__import__(os)",
        "t.real",
        "(lambda: 1)()",
        "[1][0]",
        "1 if t else 2",
    ):
        with pytest.raises(gmmf.ModelError):
            plain(prior={"mean": text})
    assert not marker.exists()
