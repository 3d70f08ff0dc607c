"""Tables as studies keep them: taxa in rows, years as columns, numbered animals, plate readers."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc

pytestmark = pytest.mark.quick

nan, TABLES = np.nan, Path(__file__).parent / "tables"
JELLIES = [0, 20, 36], {"Aurelia": [79, 157, 21], "Engraulis": [0, 3, 9]}
MOUSE = [0, 2, 5], {"Blautia": [0.2, 0.9, 2.4], "Akkermansia": [3.1, 2.2, 0.7]}
YEARS, LYNX = [1990, 1991, 1992, 1993], [4, 6, 10, 35]
PLANKTON = {"algae": [30, 47, 70], "rotifer": [4, 6, 9]}
FILES = {
    "plate_reader.csv": (
        {},
        [0, 1 / 3, 2 / 3, 25],
        {"A1": [0.101, 0.112, 0.131, 0.912], "A2": [0.099, 0.108, 0.125, 0.874]},
    ),
    "one_temperature.csv": ({}, *JELLIES),
    "y_m_d.csv": ({}, *JELLIES),
    "numeric_id.csv": ({"where": {"mouse": 1}}, *MOUSE),
    "rows_with_id.csv": ({"where": {"ID": 1}}, *MOUSE),
    "taxa_in_rows.csv": (
        {},
        [0, 2, 5, 9],
        {"Blautia": [0.2, 0.9, 2.4, 2.6], "Akkermansia": [3.1, 2.2, 0.7, 0.5]},
    ),
    "years_as_columns_plain.csv": ({}, YEARS, {"hare": [30, 47, 70, 77], "lynx": LYNX}),
    "years_as_columns.csv": ({"species": "Common Name"}, YEARS, {"Hare": [30, 47, nan, 77], "Lynx": LYNX}),
    "rows_r_write_csv.csv": ({}, [0, 12, 24, 36], {"N1": [210, 260, 390, 640], "P1": [44, 31, 27, 20]}),
    "label_one_tank.csv": ({"where": {"tank": "T1"}}, [0, 7, 14], PLANKTON),
    "label_T1.csv": ({"where": {"treatment": "T1"}}, [0, 7, 14], {"hare": [30, 47, 70], "lynx": [4, 6, 9]}),
    "label_T.tsv": ({"where": {"strain": "T"}, "decimal": "."}, [0, 1, 2], {"value": [0.011, 0.019, 0.034]}),
    "date_and_day.csv": ({}, [0, 2, 5], PLANKTON),
}


def assert_holds(frame, times, series):
    assert frame.index.tolist() == times
    np.testing.assert_array_equal(frame[list(series)].to_numpy().T, list(series.values()))


@pytest.mark.parametrize("name", FILES)
def test_each_file_has_its_right_reading(name):
    options, times, series = FILES[name]
    frame = jc.read_series(TABLES / name, **options)
    assert_holds(frame, times, series)
    assert set(frame) - set(series) <= {"T° 600", "surf.t", "bot.t", "replicate", "conc"}


def test_a_stray_decimal_comma_is_the_one_that_is_blamed():
    with pytest.raises(jc.InputError, match="line 4, '0,047'"):
        jc.read_series(TABLES / "stray_decimal_comma.csv")


def test_a_label_like_a_time_does_not_turn_the_table():
    with pytest.warns(jc.JaxchainWarning, match="Left out 'tank'"):
        assert_holds(jc.read_series(TABLES / "label_one_tank.csv"), [0, 7, 14], PLANKTON)


@pytest.mark.parametrize(("name", "column"), [("numeric_id.csv", "mouse"), ("rows_with_id.csv", "ID")])
def test_numbered_animals_are_not_pooled_in_silence(name, column):
    for options in ({}, {"columns": ["Blautia"]}):
        with pytest.warns(jc.JaxchainWarning, match=f"Times repeat for each '{column}'"):
            jc.read_series(TABLES / name, **options)
    assert len(jc.read_series(TABLES / name, where={column: [1, 2]})) == 6
    frame = jc.read_series(TABLES / name, by=column)
    assert_holds(
        frame, [0, 2, 5] * 2, {column: [1, 1, 1, 2, 2, 2], "Blautia": [0.2, 0.9, 2.4, 4.1, 3.3, 2.9]}
    )


@pytest.mark.parametrize(
    "text",
    [
        "site,day,hare,lynx\nB,0,1,2\nA,0,5,6\nB,7,3,\nA,7,7,8\n",
        "site,day,species,n\nB,0,hare,1\nA,0,lynx,6\nB,0,lynx,2\nA,0,hare,5\nB,7,hare,3\nA,7,hare,7\nA,7,lynx,8\n",
        "site,species,0,7\nB,hare,1,3\nB,lynx,2,\nA,hare,5,7\nA,lynx,6,8\n",
        "site,B,B,A,A\nday,0,7,0,7\nhare,1,3,5,7\nlynx,2,,6,8\n",
    ],
)
def test_by_keeps_experiments_apart_in_every_layout(read, text):
    frame = read(text, by="site")
    assert frame["site"].tolist() == list("BBAA")
    assert_holds(frame, [0, 7, 0, 7], {"hare": [1, 3, 5, 7], "lynx": [2, nan, 6, 8]})


@pytest.mark.parametrize(
    ("top", "times"),
    [
        ("name,Day 0,Day 7", [0, 7]),
        (",X1990,X1991", [1990, 1991]),
        ("taxon,0h,12h", [0, 12]),
        ("taxon,2024-03-01,2024-03-04", [0, 3]),
        ("Well,0:00:00,0:30:00", [0, 0.5]),
        ("Counts\n\n,Year,\nspecies,1990,1991", [1990, 1991]),
        (",V1,V2\ntime,0,3", [0, 3]),
    ],
)
def test_times_across_the_page(read, top, times):
    assert_holds(read(f"{top}\nhare,1,3\nlynx,2,4\n"), times, {"hare": [1, 3], "lynx": [2, 4]})


@pytest.mark.parametrize(
    "text",
    [
        "taxon,101,102,105\nhare,1,2,3\n",
        "taxon,T1,T2,T3\nhare,1,2,3\n",
        "T,hare\n20,1\n21,2\n25,3\n",
        "surf.t,hare\n22,1\n21,2\n25,3\n",
        "day length,hare\n12,1\n11,2\n14,3\n",
        "day_temp,hare\n12,3\n13,2\n14,1\n",
        ",hare,lynx,fox\nDay 0,1,2,3\nDay 7,4,5,6\n",
        "time,hare\n23:00:00,1\n01:00:00,2\n",
        "site,day,hare\nA,0,1\n,7,2\nB,0,3\n,7,4\n",
        "vessel,day,hare\n1,0,1\n1,7,2\n2,0,3\n2,7,4\n",
        "mouse,day,hare\n1,0,1\n1,7,2\n2,1,3\n2,8,4\n",
    ],
)
def test_a_doubtful_time_or_a_pooling_is_never_silent(read, text):
    with warnings.catch_warnings(), pytest.raises((jc.InputError, jc.JaxchainWarning)):
        warnings.simplefilter("error")
        read(text)


@given(
    st.lists(st.integers(1, 999), min_size=1, max_size=6, unique=True),
    st.integers(1, 4),
    st.sampled_from(["day", "taxon"]),
    st.sampled_from(",;\t"),
    st.data(),
)
def test_a_table_turned_on_its_side_comes_back(read, later, count, corner, separator, data):
    times = [0, *sorted(later)]
    row = st.lists(st.integers(0, 5000), min_size=len(times), max_size=len(times))
    series = {f"sp {'abcd'[i]}": data.draw(row) for i in range(count)}
    lines = [[corner, *times], *([name, *values] for name, values in series.items())]
    assert_holds(read("".join(separator.join(map(str, line)) + "\n" for line in lines)), times, series)


def test_counts_that_happen_to_repeat_are_no_experiments(read):
    assert len(read("day,hare,lynx\n0,5,1\n0,6,1\n1,5,2\n1,7,1\n2,9,2\n2,8,2\n")) == 6


def test_a_label_written_once_for_its_block_is_repeated_aloud(read):
    with pytest.warns(jc.JaxchainWarning, match="repeat the one before"):
        assert_holds(
            read("site,day,n\nA,0,1\n,7,2\nB,0,3\n,7,4\n", where={"site": "B"}), [0, 7], {"n": [3, 4]}
        )


def test_a_table_without_times_and_values_under_a_limit(read):
    text = "dose,hare,lynx\n2,<5,1\n1,9,\n"
    assert_holds(
        read(text, time=False, undetected="<5"), [2, 3], {"dose": [2, 1], "hare": [0, 9], "lynx": [1, nan]}
    )
    with pytest.raises(jc.InputError, match=r"undetected=\['<5'\]"):
        read(text, time=False)


def workbook(rows, merged=(), edits=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited := io.BytesIO(), "w") as copy:
        for name in source.namelist():
            content = source.read(name).decode()
            for old, new in edits:
                content = content.replace(old, new)
            copy.writestr(name, content)
    return edited.getvalue()


def test_a_merged_cell_holds_for_all_its_rows_or_columns(read):
    rows = [["site", "day", "n"], ["A", 0, 1], [None, 1, 2], [None, 2, 3], ["B", 0, 9]]
    across = [list(column) for column in zip(*rows, strict=True)]
    for content in (workbook(rows, ["A2:A4"]), workbook(across, ["B1:D1"])):
        assert_holds(read(content, where={"site": "A"}), [0, 1, 2], {"n": [1, 2, 3]})


def test_formulas_that_were_never_calculated_are_not_zeros(read):
    rows = [["day", "n"], [0, "=1+1"], [1, "=2+2"]]
    zeros = [("<v />", "<v>0</v>"), ("<v></v>", "<v>0</v>"), ("<v/>", "<v>0</v>")]
    with pytest.raises(jc.InputError, match=r"cell B2.*save it again"):
        read(workbook(rows, edits=zeros))
    assert read(workbook(rows, edits=[*zeros, ('fullCalcOnLoad="1"', "")]))["n"].tolist() == [0, 0]


def test_strict_open_xml_and_an_escaped_line_break(read):
    strict = [
        ("schemas.openxmlformats.org/spreadsheetml/2006/main", "purl.oclc.org/ooxml/spreadsheetml/main"),
        (
            "schemas.openxmlformats.org/officeDocument/2006/relationships",
            "purl.oclc.org/ooxml/officeDocument/relationships",
        ),
        ("snow|hare", "snow_x000D_\nhare"),
    ]
    assert_holds(
        read(workbook([["day", "snow|hare"], [0, 1], [1, 2]], edits=strict)), [0, 1], {"snow hare": [1, 2]}
    )


def test_a_plate_readers_workbook(read):
    rows = [["Time", "A1"], [datetime.time(0, 30), 1], [datetime.timedelta(hours=25), 2]]
    assert_holds(read(workbook(rows), time_unit="minutes"), [30, 1500], {"A1": [1, 2]})
