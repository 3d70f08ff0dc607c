"""One small table, saved in the many ways that people and programs save it."""

import codecs
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchain as jc

pytestmark = pytest.mark.quick

HEAD, BODY = "year,hare,lynx\n", "1900,30.5,4\n1901,47.2,6.1\n1902,70.2,9.8\n"
PLAIN = HEAD + BODY
SEMICOLONS, TABS = PLAIN.replace(",", ";"), PLAIN.replace(",", "\t")


def each_line(form, text=PLAIN):
    return "".join(form(line) + "\n" for line in text.splitlines())


def assert_is_the_table(frame):
    assert frame.index.tolist() == [1900, 1901, 1902]
    assert frame.to_dict("list") == {"hare": [30.5, 47.2, 70.2], "lynx": [4, 6.1, 9.8]}
    assert {frame.index.dtype, *frame.dtypes} == {np.dtype(float)}


QUIET = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "excel unicode text": codecs.BOM_UTF16_LE + TABS.replace("\n", "\r\n").encode("utf-16-le"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "mixed line ends": PLAIN.replace("\n", "\r\n", 1).rstrip(),
    "dos end of file": PLAIN + "\x1a",
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and tabs": TABS.replace(".", ","),
    "decimal commas and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": each_line(lambda x: '"' + x.replace(",", '","').replace(".", ",") + '"'),
    "spaces": PLAIN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(cell.rjust(8) for cell in line.split(","))),
    "space after separator": PLAIN.replace(",", ", "),
    "no-break spaces": PLAIN.replace(",", "\N{NO-BREAK SPACE},"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "markdown": "|year|hare|lynx|\n|---|--:|:-:|\n".replace("--:|:-:", "---:|:---:")
    + each_line(lambda line: f"| {line.replace(',', ' | ')} |", BODY),
    "code fence": f"```csv\n{PLAIN}```\n",
    "title": "Pelts, by year; all posts\n\n" + PLAIN,
    "padded title": "Pelts,,\n,,\n" + PLAIN,
    "export details": "Exported,2024-01-05\nSite,North Lake\nVersion,2\n\n" + PLAIN,
    "details without a gap": "Site,North Lake\n" + PLAIN,
    "comments": '# Pelts, "raw\n# 1899,1,2\n' + PLAIN + "# end\n",
    "numpy savetxt": "# " + PLAIN.replace(",", " "),
    "units below": HEAD + "(AD),(1000s),(1000s)\n" + BODY,
    "unit words below": HEAD + "years,thousands,thousands\n" + BODY,
    "units above": "yr,ind/km2,ind/km2\n" + PLAIN,
    "groups above": ",Pelts,\n" + PLAIN,
    "names over two rows": "year,Pelts,\n,hare,lynx\n" + BODY,
    "empty rows": PLAIN.replace("\n", "\n,,\n \n"),
    "empty columns": each_line(lambda line: "," + line.replace(",", ",,") + ",,"),
    "time last": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "out of order": HEAD + "".join(BODY.splitlines(keepends=True)[::-1]),
    "r row numbers": '"",year,hare,lynx\n' + "".join(f'"{i}",{x}\n' for i, x in enumerate(BODY.split(), 1)),
    "numbered rows": "#,year,hare,lynx\n" + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.split(), 1)),
    "exponents": PLAIN.replace("30.5", "3.05E+01"),
    "full-width digits": PLAIN.replace("30", "\uff13\uff10"),
    "transposed": "year,1900,1901,1902\nhare,30.5,47.2,70.2\nlynx,4,6.1,9.8\n",
}

WITH_A_WARNING = {
    "total": (PLAIN + "Total,147.9,19.9\n", "line 5 .'Total'"),
    "footer": (PLAIN + "\nSource: company ledgers\n", "line 6"),
    "note between rows": (PLAIN.replace("1902", "new trapper\n1902"), "line 4"),
    "repeated header": (PLAIN.replace("1902", HEAD + "1902"), "line 4"),
    "note in the margin": (PLAIN.replace("6.1", "6.1,,cold winter"), "cold winter"),
    "number in the margin": (PLAIN.replace("6.1", "6.1,,mean,49.3"), "numbers in column 6"),
    "notes column": ("year,hare,lynx,notes\n" + each_line(lambda x: x + ",3", BODY), "'notes'"),
    "numbers above": ("Position,54.1,-97.8\n\n" + PLAIN, "numbers on line 1"),
    "unknown name for time": (PLAIN.replace("year", "vuosi"), "'vuosi' for the time"),
    "r write.table": (
        "year hare lynx\n" + "".join(f"{i} {x.replace(',', ' ')}\n" for i, x in enumerate(BODY.split(), 1)),
        "row number",
    ),
}

REFUSED = {
    "empty": ("", "is empty"),
    "header only": (HEAD, "no rows of numbers"),
    "one column": ("hare\n1\n2\n", "both a time and a number"),
    "word in a number": (PLAIN.replace("47.2", "about 47"), "line 3, 'about 47' under 'hare'.*missing="),
    "detection limit": (PLAIN.replace("47.2", "<5"), "'<5'"),
    "footnote mark": (PLAIN.replace("47.2", "47\N{SUPERSCRIPT ONE}"), "line 3"),
    "infinity": (PLAIN.replace("47.2", "1e999"), "not a finite number"),
    "spreadsheet error": (PLAIN.replace("47.2", "#DIV/0!"), "#DIV/0!"),
    "spreadsheet error for a time": (PLAIN.replace("1901", "#REF!"), "Line 3"),
    "number turned into a date": (PLAIN.replace("6.1", "2024-06-01"), "line 3"),
    "mistyped time": (PLAIN.replace("1901", "19O1"), r"'19O1'.*skip=\[3\]"),
    "mistyped first time": (PLAIN.replace("1900", "19O0"), "'19O0'"),
    "no time": (PLAIN.replace("1901", ""), "Line 3 .* no time"),
    "unquoted comma": (PLAIN.replace("47.2", "47,2"), "Line 3 has 4 cells"),
    "unnamed series": ("year,hare,\n" + BODY, "Column 3 holds numbers but has no name"),
    "gap between spaces": (PLAIN.replace("47.2", "").replace(",", " "), "which is missing"),
    "open quote": (PLAIN.replace("30.5", '"30.5'), "quote on line 2"),
    "equal names": (PLAIN.replace("lynx", "hare"), "Several columns are named 'hare'"),
    "second table": (PLAIN + "\nyear,moose,wolf\n1900,1,2\n", "Line 6 seems to head a second table"),
    "narrower second table": (PLAIN + "\nx,y\n5,6\n", "Line 6 seems to head a second table"),
    "gzip": (gzip.compress(PLAIN.encode()), "gzip"),
    "old excel": (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
    "binary": (bytes(range(256)), "not a text file"),
    "web page": ("<!DOCTYPE html>\n<html><p>1,2</p></html>", "HTML"),
    "damaged workbook": (b"PK\x03\x04 and no more", "damaged"),
}


@pytest.mark.parametrize("form", QUIET)
def test_each_form_gives_the_same_table(read, form):
    assert_is_the_table(read(QUIET[form]))


@pytest.mark.parametrize("form", WITH_A_WARNING)
def test_what_is_left_out_or_assumed_is_said(read, form):
    content, message = WITH_A_WARNING[form]
    with pytest.warns(jc.JaxchainWarning, match=message) as caught:
        frame = read(content)
    assert len(caught) == 1
    assert frame.attrs["notes"]
    assert_is_the_table(frame)


@pytest.mark.parametrize("form", REFUSED)
def test_a_file_that_could_be_misread_is_refused(read, form):
    content, message = REFUSED[form]
    with pytest.raises(jc.InputError, match=f"counts.csv: .*{message}"):
        read(content)


def test_options_settle_the_layout(read):
    assert_is_the_table(read(PLAIN + "Total,1,2\n", skip=[5]))
    assert_is_the_table(read(PLAIN.replace(",", ":"), separator=":"))
    assert_is_the_table(read("year,moose,wolf\n\n" + HEAD + "(AD),(k),(k)\n" + BODY, header=3))
    assert_is_the_table(read(WITH_A_WARNING["notes column"][0], columns=["HARE", 3]))
    assert_is_the_table(read(PLAIN.replace("year", "vuosi"), time="vuosi"))


def test_units_are_kept(read):
    assert read(QUIET["units below"]).attrs["units"] == {"hare": "(1000s)", "lynx": "(1000s)"}


def test_a_file_without_a_header_loses_no_row(read):
    with pytest.warns(jc.JaxchainWarning, match="No header"):
        frame = read("1899,,\n" + BODY)
    np.testing.assert_array_equal(frame["column 2"], [np.nan, 30.5, 47.2, 70.2])


def test_short_names_are_not_taken_for_units(read):
    assert list(read("Site,Lake,Ontario\nt,n,m\n0,1,2\n1,3,4\n")) == ["n", "m"]


def test_series_may_be_named_by_numbers(read):
    assert read("day,1,2\n0,5,6\n1,7,8\n").to_dict("list") == {"1": [5, 7], "2": [6, 8]}


@pytest.mark.parametrize(
    ("name", "encoding"), [("lièvre", "cp1252"), ("заяц беляк", "cp1251"), ("カンジキウサギ", "cp932")]
)
def test_a_legacy_code_page_is_guessed_aloud(read, name, encoding):
    content = PLAIN.replace("hare", name).encode(encoding)
    with pytest.warns(jc.JaxchainWarning, match="encoding="):
        guessed = read(content)
    assert guessed[name].tolist() == read(content, encoding=encoding)[name].tolist() == [30.5, 47.2, 70.2]


def test_a_stray_byte_spoils_no_other_name(read):
    with pytest.warns(jc.JaxchainWarning, match="mixed"):
        frame = read("year,lièvre d'Amérique,".encode() + b"pr\xe9dateur\n" + BODY.encode())
    assert list(frame) == ["lièvre d'Amérique", "prédateur"]


@pytest.mark.parametrize("content", [b"1" * 20_000_001, b"1,2\n" * 500_001, b"1 2\n" * 500_001], ids=len)
def test_a_table_past_the_limit_is_refused(read, content):
    with pytest.raises(jc.InputError, match="passes the limit"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "yaer"}, "Did you mean 'year'"),
        ({"columns": [9]}, "no column 9"),
        ({"encoding": "klingon"}, "no encoding named"),
        ({"decimal": ";"}, "decimal must be"),
        ({"separator": ", "}, "one character"),
        ({"header": 99}, "header=99"),
        ({"sheet": 1}, "no sheets"),
        ({"where": "site"}, "where must map"),
        ({"time_unit": "years"}, "plain numbers"),
        ({"origin": "spring"}, "origin must be a date"),
        ({"value": "hare"}, "species="),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(PLAIN, **options)


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(jc.InputError, match="cannot be opened"):
            jc.read_series(path)


@pytest.mark.filterwarnings("ignore::jaxchain.JaxchainWarning")
@given(st.lists(st.tuples(st.integers(0, len(PLAIN)), st.text(',;"\n\t #-/.1e', max_size=3)), max_size=5))
def test_a_damaged_file_gives_a_table_or_an_input_error(read, damage):
    text = PLAIN
    for place, insert in damage:
        text = text[:place] + insert + text[place + 1 :]
    try:
        frame = read(text)
    except jc.InputError:
        return
    assert frame.index.is_monotonic_increasing and not np.isinf(frame.to_numpy()).any()


def test_the_example_series():
    pelts = jc.example_series("lynx_hare")
    assert pelts.index.tolist() == list(range(1900, 1921))
    assert pelts.idxmax().to_dict() == {"hare": 1903, "lynx": 1904}
    with pytest.raises(jc.InputError, match="Did you mean 'lynx_hare'"):
        jc.example_series("hare_lynx_hare")
