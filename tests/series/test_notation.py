"""Numbers, missing values and dates."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc

pytestmark = pytest.mark.quick


def counts(*cells, separator=";"):
    return f"day{separator}n\n" + "".join(f'{day}{separator}"{cell}"\n' for day, cell in enumerate(cells))


def dated(*dates):
    return "date;n\n" + "".join(f"{date};{n}\n" for n, date in enumerate(dates))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (("1,234", "2,5"), [1.234, 2.5]),
        (("1,234", "2.5"), [1234, 2.5]),
        (("1.234", "2,5"), [1234, 2.5]),
        (("1,234", "0,123"), [1.234, 0.123]),
        (("1,234", "1,234,567"), [1234, 1234567]),
        (("1.234,5", "12"), [1234.5, 12]),
        (("1 234,5", "1\N{NARROW NO-BREAK SPACE}000"), [1234.5, 1000]),
        (("1'234.5", "12,34,567"), [1234.5, 1234567]),
        (("\N{MINUS SIGN}2", "+.5", "3.", "1,5E-3"), [-2, 0.5, 3, 0.0015]),
    ],
)
def test_other_numbers_settle_the_decimal_mark(read, cells, values):
    assert read(counts(*cells))["n"].tolist() == values


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_ambiguous_number_asks_for_the_decimal_mark(read, cell, point, comma):
    with pytest.raises(jc.InputError, match=f"line 3, '{cell}'.*decimal="):
        read(counts("7", cell))
    assert read(counts("7", cell), decimal=".")["n"][1] == point
    assert read(counts("7", cell), decimal=",")["n"][1] == comma


def test_a_point_is_decimal_between_commas_and_assumed_so_between_tabs(read):
    assert read(counts("1.234", separator=","))["n"][0] == 1.234
    with pytest.warns(jc.JaxchainWarning, match="assumed"):
        assert read(counts("1.234", separator="\t"))["n"][0] == 1.234


def test_a_number_that_contradicts_the_given_mark_is_refused(read):
    with pytest.raises(jc.InputError, match="'2,5' is no number"):
        read(counts("2,5"), decimal=".")


@given(
    st.lists(st.floats(0, 1e300), min_size=1, max_size=6),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.sampled_from(".,"),
)
def test_numbers_come_back_exactly(read, values, separator, mark):
    cells = [repr(value).replace(".", mark) for value in (0.5, *values)]
    assert read(counts(*cells, separator=separator))["n"].tolist() == [0.5, *values]


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A", "NULL", ".", "?"])
def test_spellings_of_a_missing_value(read, mark):
    np.testing.assert_array_equal(read(counts(mark, 0, mark, 2))["n"], [np.nan, 0, np.nan, 2])


@pytest.mark.parametrize("mark", ["-", -999])
def test_a_doubtful_mark_warns_until_it_is_declared(read, mark):
    with pytest.warns(jc.JaxchainWarning, match="missing="):
        read(counts(1, mark))
    np.testing.assert_array_equal(read(counts(1, mark), missing=[mark])["n"], [1, np.nan])


def test_marks_of_missing_values_leave_the_times_alone(read):
    frame = read(counts(0, "lost", "lost", 4), missing=[0, "lost"])
    assert frame.index.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(frame["n"], [np.nan, np.nan, np.nan, 4])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d %B %Y"),
        *("%b %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y年%m月%d日"),
    ],
)
def test_dates_become_days_since_the_first(read, form):
    start = datetime.datetime(2020, 2, 3)
    frame = read(dated(*((start + datetime.timedelta(days)).strftime(form) for days in (0, 20, 400))))
    assert frame.index.tolist() == [0, 20, 400]
    assert frame.index.name == "days since 2020-02-03"


def test_day_or_month_first_is_asked(read):
    text = dated("01/02/2024", "01/03/2024")
    with pytest.raises(jc.InputError, match="dayfirst=True or dayfirst=False"):
        read(text)
    assert read(text, dayfirst=True).index.tolist() == [0, 29]
    assert read(text, dayfirst=False).index.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (("13/01/2024", "01/14/2024"), "Write all dates one way"),
        (("2023-02-28", "2023-02-30"), "line 3.*not in the calendar"),
        (("2023-02-28", "17"), "line 3, '17' is no date"),
        (("2023-02-28T10:00Z", "2023-02-28T11:00"), "no time zone"),
        (("2003-04", "2004-05"), "seasons"),
        (("13/01/65", "13/01/75"), "century"),
        (("12:30", "13:30"), "Write times as"),
    ],
)
def test_doubtful_dates_are_refused(read, dates, message):
    with pytest.raises(jc.InputError, match=message):
        read(dated(*dates))


def test_two_digit_years_cross_the_century(read):
    with pytest.warns(jc.JaxchainWarning, match="1999 to 2000"):
        assert read(dated("31/12/99", "01/01/00")).index.tolist() == [0, 1]


def test_time_zones_units_and_origin(read):
    text = dated("2024-03-31T01:00+01:00", "2024-03-31T03:30+02:00")
    assert read(text, time_unit="hours", origin="2024-03-30").index.tolist() == [24, 25.5]


def test_spreadsheet_day_numbers_are_dates(read):
    frame = read(dated(45382, 45384))
    assert (frame.attrs["origin"], frame.index.tolist()) == ("2024-03-31", [0, 2])


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("day,month,year,n\n28,2,2024,1\n1,3,2024,2\n", {}, [0, 2]),
        ("day,month,year,n\n28,2,2024,1\n1,3,2024,2\n", {"time": ["day", "month", "year"]}, [0, 2]),
        ("Year,Month,n\n2024,Feb,1\n2024,March,2\n", {}, [0, 29]),
        ("date,time,n\n2024-01-01,06:00,1\n2024-01-02,18:00,2\n", {}, [0, 1.5]),
    ],
)
def test_a_date_may_span_several_columns(read, text, options, times):
    frame = read(text, **options)
    assert (frame.index.tolist(), frame.to_dict("list")) == (times, {"n": [1, 2]})
