"""Long tables, series with their own times, and workbooks."""

import datetime
import io

import numpy as np
import openpyxl
import pytest

import jaxchain as jc

pytestmark = pytest.mark.quick

nan = np.nan
LONG = "site,day,animal,seen\nA,0,hare,30\nA,0,lynx,4\nA,2,hare,47\nB,0,hare,11\nB,1,lynx,2\n"


def assert_table(frame, times, **series):
    assert (frame.index.tolist(), list(frame)) == (times, list(series))
    np.testing.assert_array_equal(frame.to_numpy().T, list(series.values()))


def test_a_long_table_is_spread_into_columns(read):
    frame = read(LONG, time="day", species="animal", value="seen", where={"site": "A"})
    assert_table(frame, [0, 2], hare=[30, 47], lynx=[4, nan])
    assert_table(read(LONG, species="animal", columns=["lynx"], where={"site": "b"}), [1], lynx=[2])


def test_a_column_named_species_is_recognised(read):
    assert_table(
        read("Species,t,count\nhare,0,NA\nlynx,0,4\nhare,1,5\n"), [0, 1], hare=[nan, 5], lynx=[4, nan]
    )


def test_groups_are_not_mixed_silently(read):
    with pytest.raises(jc.InputError, match=r"Times repeat for each 'site'.*species=.*where="):
        read(LONG)
    with pytest.warns(jc.JaxchainWarning, match="differ in 'site'"):
        pooled = read(LONG, species="animal")
    assert_table(pooled, [0, 0, 1, 2], hare=[30, 11, nan, 47], lynx=[4, nan, 2, nan])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"where": {"site": "C"}}, "choose from 'A', 'B'"),
        (LONG, {"species": "animal", "columns": ["lnyx"]}, "Did you mean 'lynx'"),
        ("day,species,males,females\n0,hare,1,2\n", {}, "value="),
        ("day,species,n\n0,hare,1\n1,,2\n", {}, "Line 3 has a value but no 'species'"),
        ("date,day,hare\n2024-01-01,0,5\n", {}, "could be the time"),
        ("hare,lynx\n5,1\n3,2\n", {}, "Name it with time="),
        ("year,day,hare\n2024,3,5\n", {"time": ["year", "day"]}, "make no date"),
    ],
)
def test_an_unclear_role_names_its_option(read, text, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(text, **options)


def test_where_takes_numbers_and_lists(read):
    text = "plot,day,hare\n1,0,5\n2.0,0,6\n3,0,7\n"
    assert_table(read(text, where={"plot": [1, 2]}), [0, 0], hare=[5, 6])


def test_rates_and_temperatures_are_not_taken_for_times(read):
    frame = read("T,eggs per day,Time (d)\n20,5,0\n21,6,1\n")
    assert (frame.index.name, list(frame)) == ("Time (d)", ["T", "eggs per day"])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,hare,time,lynx\n0,30,0.5,4\n1,47,1,6\n2,70,,\n", {}),
        ("hare,day,,lynx,day\n30,0,,4,0.5\n47,1,,6,1\n70,2,,,\n", {}),
        ("t_lynx,t_hare,hare,lynx\n0.5,0,30,4\n1,1,47,6\n,2,70,\n", {}),
        ("hare,,lynx,\nday,count,day,count\n0,30,0.5,4\n1,47,1,6\n2,70,,\n", {}),
        ("a,hare,b,lynx\n0,30,0.5,4\n1,47,1,6\n2,70,,\n", {"time": {"hare": "a", "lynx": 3}}),
    ],
)
def test_each_series_may_have_its_own_times(read, text, options):
    assert_table(read(text, **options), [0, 0.5, 1, 2], hare=[30, nan, 47, 70], lynx=[nan, 4, 6, nan])


def test_a_doubtful_second_time_column_warns(read):
    with pytest.warns(jc.JaxchainWarning, match="'day length'"):
        read("day,hare,day length,lynx\n0,30,11,4\n1,47,12,6\n")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


COUNTS = [
    ["Survey of the north shore"],
    [],
    [None, "date", "hare", "lynx"],
    [None, datetime.date(2024, 2, 1), 1.234, "NA"],
    [None, datetime.datetime(2024, 3, 1, 12), "47", 6],
]


def test_a_workbook_is_read_from_its_one_table(read):
    frame = read(workbook(About=[["Counted at dawn", "by boat"]], Counts=COUNTS))
    assert_table(frame, [0, 29.5], hare=[1.234, 47], lynx=[nan, 6])


def test_a_workbook_with_two_tables_asks_which(read):
    content = workbook(North=COUNTS, South=[["day", "hare"], [0, 5]])
    with pytest.raises(jc.InputError, match=r"'North', 'South'.*sheet="):
        read(content)
    assert_table(read(content, sheet="South"), [0], hare=[5])
    assert_table(read(content, sheet=2), [0], hare=[5])


def test_a_formula_without_a_result_is_not_taken_for_a_gap(read):
    with pytest.raises(jc.InputError, match="cell B3"):
        read(workbook(Counts=[["day", "hare"], [0, 5], [1, "=B2*2"]]))
