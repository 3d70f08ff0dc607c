"""A text gives the model that it describes."""

import json
import math
import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._cli.app import main
from jaxchain._core.fingerprint import model_fingerprint
from jaxchain._equations.lines import statements
from jaxchain._equations.lowering import Lowering
from jaxchain._equations.statements import Declarations

HERE = Path(__file__).parent
# Written by `benchmarks/equations.py xppaut --record`, from XPPAUT 6.11b.
XPPAUT = json.loads((HERE / "xppaut.json").read_text())

TEXT = """\
# Prey and predator, café style
x' = x*(1 - x/K) - eaten
dy/dt = ε*eaten - d*y^2
eaten = x*y/(1 + x)
par K=4  # carrying capacity
par ε=0.5, d=0.25
init x=1, y=0.5
"""


def rates(x, y):
    return [x * (1 - x / 4) - x * y / (1 + x), 0.5 * x * y / (1 + x) - 0.25 * y**2]


@pytest.mark.parametrize("file", sorted(HERE.glob("built_in/*.ode")), ids=lambda file: file.stem)
def test_a_built_in_model_as_text_is_its_python_form(file):
    typed, python = jc.read_model(file), getattr(jc.models, file.stem)
    assert (typed.name, typed.species, typed.params) == (python.name, python.species, python.params)
    assert all(typed._definition.structure.log)
    rng = np.random.default_rng(0)
    values = {name: value * rng.uniform(0.5, 1) for name, value in python.params.items()}
    u = rng.uniform(0.1, 2, len(python.species))
    np.testing.assert_allclose(typed.with_params(**values).rhs(u), python.with_params(**values).rhs(u), 1e-12)


@pytest.mark.parametrize("name", XPPAUT)
def test_a_file_gives_what_xppaut_gives(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name == "order.ode" else "error", jc.JaxchainWarning)
        model = jc.read_model(HERE / "language" / name)
    table = np.array(XPPAUT[name])
    path = jc.simulate(model, table[-1, 0], ts=table[:, 0], rtol=1e-10)
    ours = np.column_stack([path[each] for each in (*model.species, *model.outputs)])
    # XPPAUT stores single precision, and takes its steps of 1e-4 straight across a switch.
    tolerance = 3e-5 if name in ("switches.ode", "events.ode") else 3e-7
    np.testing.assert_allclose(ours, table[:, 1:], rtol=tolerance, atol=tolerance)


@pytest.mark.quick
def test_names_values_and_comments_are_kept():
    model = jc.parse_model(
        TEXT + "a = 1/4\nb = 2*a\nnumber c=3\nset rich {k=8, Y=2, total=50, yp=y}", name="pair"
    )
    assert (model.name, model.doc) == ("pair", "Prey and predator, café style")
    assert model.params == {"K": 4, "ε": 0.5, "d": 0.25, "a": 0.25}
    assert model.initial == {"x": 1, "y": 0.5}
    assert model.param_info["K"].doc == "carrying capacity"
    assert (model.scenario("rich").params["K"], model.scenario("rich").initial["y"]) == (8, 2)


@pytest.mark.quick
@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode("utf-16-be"),
        TEXT.replace("ε", "é").replace("-", "\u2013").replace("'", "\u2019").encode("cp1252"),
        TEXT.encode().replace("é".encode(), b"\xe9"),
        TEXT.replace("-", "\u2212").replace("*", "\u00b7").replace("'", "\u2032").replace("^2", "²").encode(),
        TEXT.replace(" ", "\u00a0").replace("x", "\U0001d465").replace("\n", "\t\n\n  ").encode(),
        TEXT.replace("=", " = ").replace("^", "**").replace("\n", ";\n").encode(),
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it_gives_the_same_model(tmp_path, content):
    (tmp_path / "pair.txt").write_bytes(content)
    model = jc.read_model(tmp_path / "pair.txt")
    assert model.initial == {"x": 1, "y": 0.5}
    np.testing.assert_allclose(model.rhs([0.7, 0.3]), rates(0.7, 0.3), rtol=1e-14)


@pytest.mark.quick
def test_a_negative_start_makes_a_variable_signed_and_an_output_may_share_a_name():
    with pytest.warns(jc.JaxchainWarning, match="called 'k_aux'"):
        model = jc.parse_model("z' = -k*z\npar k=2\ninit z=-0.5\naux k=k")
    assert (model.initial["z"], model.outputs) == (-0.5, ("k_aux",))


def test_a_text_model_pickles_differentiates_and_sweeps():
    model = jc.parse_model("x' = r*x*(1 - x/K)\npar r=0.8, K=3\ninit x=0.5")
    copy = pickle.loads(pickle.dumps(model))
    again = jc.parse_model("# logistic\nr = 0.1\nK = 1\ndx/dt=r*x*(1-x/K)")
    assert model_fingerprint(model._definition) == model_fingerprint(again._definition)
    r = np.linspace(0.1, 2, 9)
    swept = jc.sweep(copy, {"r": r}, 2.0, engine="simd", rtol=1e-9)
    np.testing.assert_allclose(swept["final"].values.ravel(), 3 / (1 + 5 * np.exp(-2 * r)), rtol=1e-7)
    assert jax.grad(lambda r: model.with_params(r=r).rhs([1.0])[0])(0.8) == pytest.approx(2 / 3)


def test_an_event_survives_pickling_and_a_sweep():
    model = pickle.loads(pickle.dumps(jc.parse_model("x' = r*x\npar r=1\ninit x=1\nglobal 1 x-2 {x=x/2}")))
    r = np.array([0.1, 0.5, 1.3])
    swept = jc.sweep(model, {"r": r}, 3.0, engine="simd", rtol=1e-9)
    np.testing.assert_allclose(swept["final"].values.ravel(), np.exp(3 * r % np.log(2)), rtol=1e-7)


def test_the_command_takes_a_file_of_equations(tmp_path, capsys):
    file = tmp_path / "c:decay.ode"
    file.write_text("x' = -k*x\npar k=1\n")
    assert main(["models", str(file)]) == 0
    assert "starts at 0" in capsys.readouterr().err
    assert main(["simulate", str(file), "--set", "x=2", "--t1", "1", "--out", str(tmp_path / "x.csv")]) == 0
    assert f"{2 / math.e:.6f}"[:-1] in (tmp_path / "x.csv").read_text().splitlines()[-1]
    file.write_text("x' = -2x\n")
    assert main(["simulate", str(file)]) == 2
    assert "line 1, column 8" in capsys.readouterr().err


# A random formula as (text, how tightly it binds, value), printed with no more parentheses than it needs.
SUM, PRODUCT, POWER, ATOM = range(4)
OPERATORS = {
    **{"+": (SUM, np.add), "-": (SUM, np.subtract), "|": (SUM, np.logical_or)},
    **{"*": (PRODUCT, np.multiply), "/": (PRODUCT, np.divide), "&": (PRODUCT, np.logical_and)},
    **{
        "^": (POWER, np.power),
        "**": (POWER, np.power),
        "<": (POWER, np.less),
        ">=": (POWER, np.greater_equal),
    },
}


def held(formula, level):
    return formula[0] if formula[1] >= level else f"({formula[0]})"


def binary(left, sign, right, space):
    level, operation = OPERATORS[sign]
    with np.errstate(all="ignore"):
        value = float(operation(left[2], right[2])) if math.isfinite(left[2] + right[2]) else math.nan
    return space.join([held(left, level), sign, held(right, level + 1)]), level, value


def larger(part):
    return st.one_of(
        st.builds(binary, part, st.sampled_from(list(OPERATORS)), part, st.sampled_from(["", " "])),
        part.map(lambda a: (f"-{held(a, POWER)}", SUM, -a[2])),
        part.map(lambda a: (f"ATAN({a[0]})", ATOM, float(np.arctan(a[2])) + 0 * a[2])),
        st.builds(
            lambda c, a, b: (f"if({c[0]})then({a[0]})else({b[0]})", ATOM, (a if c[2] else b)[2] + 0 * c[2]),
            *[part] * 3,
        ),
    )


LEAVES = st.one_of(
    st.sampled_from([("a", ATOM, 0.3), ("A", ATOM, 0.3), ("β_2", ATOM, -1.5), ("pi", ATOM, math.pi)]),
    st.floats(0, 1e3).map(lambda number: (repr(number), ATOM, number)),
)


@pytest.mark.quick
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.recursive(LEAVES, larger, max_leaves=14))
def test_a_printed_formula_parses_back_to_its_value(formula):
    found = Declarations(statements(f"par a=0.3, β_2=-1.5\nx' = {formula[0]}", ""))
    if math.isfinite(formula[2]):
        assert Lowering(found, fixed=True).constant(found.names["x"]) == formula[2]
    else:
        with pytest.raises(jc.InputError, match=r"no number|divides by 0"):
            Lowering(found, fixed=True).constant(found.names["x"])
