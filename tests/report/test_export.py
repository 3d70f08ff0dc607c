import csv
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc
from jaxchain._core.tables import Table
from jaxchain._report.export import export, table_text
from jaxchain._report.latex import escape

pytestmark = pytest.mark.quick

PREY = jc.models.rosenzweig_macarthur


def body(table):
    return table_text([table], ".tex").split("\\midrule\n")[1].split("\\bottomrule")[0].splitlines()


@given(st.text("\\{}$&#^_~%<>|[]*-\n\r\x00 aαΩ"))  # noqa: RUF001
def test_escaped_text_holds_nothing_that_latex_would_act_on(text):
    harmless = r"\\text[a-z]+\{\}|\\[#$%&_{}]|\{[][*]\}|-\{\}|\$\\(alpha|Omega)\$"
    assert set(re.sub(harmless, "", escape(text))) <= set("a -")
    assert "--" not in escape(text)


def test_escaping_keeps_the_words():
    assert escape(r"50% of \input{a_b} & λ") == r"50\% of \textbackslash{}input\{a\_b\} \& $\lambda$"


def test_numbers_are_set_as_formulas_and_text_that_looks_like_one_is_not():
    row = (-1.5e-7, 2 - 3e10j, np.inf, np.nan, None, True, np.array([1.0, -2.0]), "1e-05")
    assert body(Table("", "abcdefgh", [row])) == [
        r"${-1.5\times10^{-7}}$ & ${2-3\times10^{10}i}$ & $\infty$ & -- &  & yes & $1$, $-2$ & 1e-05 \\"
    ]


def test_a_long_table_is_split_into_pages_and_loses_no_row():
    text = table_text([Table("a_b", ["n"], [[n] for n in range(100)], ["5%"])], ".tex")
    assert re.findall(r"^\$(\d+)\$", text, re.MULTILINE) == [str(n) for n in range(100)]
    assert text.count(r"\begin{table}") == text.count(r"\end{table}") == 3
    assert text.count(r"\caption{a\_b}") == text.count(r"5\%") == 1


def test_csv_keeps_every_digit_and_runs_no_formula(tmp_path):
    export(
        pd.DataFrame({"=a": [1 / 3, np.nan], "b": ["@SUM(1)", 'x,"y"'], "c": [1 + 0j, -1 - 2j]}),
        tmp_path / "t.csv",
    )
    with (tmp_path / "t.csv").open() as file:
        head, first, second = csv.reader(file)
    assert head == ["'=a", "b", "c"] and first == [repr(1 / 3), "'@SUM(1)", "1.0"]
    assert second[:2] == ["", 'x,"y"'] and complex(second[2]) == -1 - 2j


def test_all_tables_of_a_result_or_one(tmp_path):
    path = tmp_path / "model.csv"
    export(PREY, path)
    assert [block.split(",")[0] for block in path.read_text().split("\n\n")] == ["species", "parameter"]
    export(PREY, path, table=1)
    assert pd.read_csv(path, index_col=0)["value"].to_dict() == dict(PREY.params)


def test_a_trajectory_is_written_in_full(tmp_path):
    ts = np.linspace(0, 1, 50)
    states = np.exp(np.outer(ts, [1, -1]))
    run = jc.Trajectory(ts, states, np.log(states), states[-1], np.int8(0), np.int64(9), ("a", "b"), "exact")
    export(run, tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("time,a,b\n")
    read = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(read, np.column_stack([ts, states]))


def test_datasets_and_frames_keep_their_labels(tmp_path):
    labels = {"parameter": ["r", "K"], "species": ["x"]}
    export(xr.Dataset({"elasticity": (("parameter", "species"), [[1.0], [2.0]])}, labels), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "parameter,elasticity_x\nr,1.0\nK,2.0\n"
    export(pd.DataFrame({"n": [5]}, pd.Index([1900], name="year")), tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text() == "year,n\n1900,5\n"


@pytest.mark.parametrize(
    ("result", "name", "table", "message"),
    [
        (PREY, "t.xlsx", None, r"\.csv or \.tex"),
        (PREY, "t.csv", 3, "last of this result is 2"),
        ([1, 2], "t.csv", None, "Expected a result"),
        (pd.DataFrame(np.zeros((1001, 1000), np.int8)), "t.tex", None, "at most"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, result, name, table, message):
    with pytest.raises(jc.InputError, match=message):
        export(result, tmp_path / name, table=table)
    assert not list(tmp_path.iterdir())
