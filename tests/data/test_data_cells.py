"""Cells as labels and as numbers: ids, dates, thousands, and the rows at a table's edge."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from slicstan import SlicStanError
from slicstan.data import delimited
from slicstan.data.cells import from_value, from_value_labels
from slicstan.data.dates import in_time_order
from slicstan.data.sources import gather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NA = np.nan
LONG = 123456789012345678


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """The columns of some text, by both readers."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "LARGE", 0)

    def read(text):
        (tmp_path / "a.csv").write_text(text)
        (table,) = gather(tmp_path / "a.csv", ["g", "x", "y"]).tables
        return {header: table.column(at) for at, header in enumerate(table.headers)}

    return read


def labels(cells):
    return cells.as_labels().items().tolist()


@pytest.mark.parametrize(
    "ids", [["007", "7", None, "07"], [str(LONG), str(LONG + 1), None], ["101", "102b", "102"], ["1.1", "1.10"]]
)
def test_ids_keep_their_spelling(read, ids):
    cells = read("g,y\n" + "".join(f"{each or ''},0\n" for each in ids))["g"]
    assert labels(cells) == ids
    assert labels(cells.mapped(lambda values: values[::-1])) == ids[::-1]


def test_whole_numbers_have_one_label(read):
    assert labels(read("g,y\n7.0,0\n7,0\n")["g"]) == labels(from_value([7.0, 7])) == ["7", "7"]
    ids = [LONG, None, LONG + 1]
    for value in (ids, [LONG, NA, LONG + 1], pd.Series(ids, dtype="Int64"), pl.Series(ids)):
        assert labels(from_value(value)) == [str(LONG), None, str(LONG + 1)]
    with pytest.raises(SlicStanError, match="may have lost digits"):
        from_value(np.array([LONG], float)).as_labels()


def test_value_labels_that_no_row_has_count_only_as_part_of_the_scale():
    named = {-9: "refused", 1: "a", 2: "b", 3: "c", 4: "d", 8: "unsure"}
    assert from_value_labels(np.array([3.0, 2]), named).words == ("a", "b", "c", "d")
    assert from_value_labels(np.array([1.0, 2]), {1: "Ash", 2: "Ash"}).words == ("Ash (1)", "Ash (2)")


@pytest.mark.parametrize(
    "words",
    [
        "2024-03-01|2024-03-13 18:00",
        "2024-03-01T00:00:00Z|2024-03-13T12:30:00.0-05:30",
        "2024/3/1|2024/03/13 18:00:00",
        "01.03.2024|13.03.2024 18:00",
        "3/1/2024 12:00 AM|3/13/2024 6:00 PM",
        "01mar2024|13 March 2024 18:00",
        "2024-03|Mar 13, 2024 18:00",
    ],
)
def test_dates_are_days(read, words):
    cells = read("x;y\n{};0\nNA;0\n{};0\n".format(*words.split("|")))["x"]
    found = cells.as_numbers()
    start = (datetime.date(2024, 3, 1) - datetime.date(1970, 1, 1)).days
    np.testing.assert_array_equal(found.numbers, [start, NA, start + 12.75])
    assert found.is_date and labels(found)[::2] == words.split("|")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("01/01/2024|01/02/2024", "'01/02/2024' .* line 3 .* its day or its month first"),
        ("13/01/2024|01/13/2024", "'01/13/2024' .* month first, where '13/01/2024' has its day first"),
        ("13/01/24|14/01/24", "without its century"),
        ("2024-02-28|2023-02-29", "'2023-02-29' .* no date in the calendar"),
        ("2024-02-28|soon", "'soon' .* no date"),
        ("2024-02-28 10:00Z|2024-02-28 11:00", "only some have a time zone"),
        ("2009-10|2010-11", "span of two years"),
    ],
)
def test_unclear_dates_are_labels_and_no_numbers(read, words, cause):
    cells = read("x;y\n{};0\n{};0\n".format(*words.split("|")))["x"]
    assert labels(cells) == words.split("|")
    with pytest.raises(SlicStanError, match=cause):
        cells.as_numbers()


def test_dates_of_frames_and_workbooks(tmp_path):
    moments = [datetime.datetime(1970, 1, 3), None, datetime.datetime(1969, 12, 31, 6)]
    book = openpyxl.Workbook()
    for row in zip(["x", *moments], ["y", 0, 0, 0], strict=True):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    series = pd.Series(moments)
    zoned = series.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    sheet = gather(tmp_path / "a.xlsx", ["x"]).tables[0].column(0)
    for value in (moments, series, series.to_numpy(), series.astype("category"), zoned, pl.Series(moments), sheet):
        np.testing.assert_array_equal(from_value(value).as_numbers().numbers, [2, NA, -0.75])
        assert labels(from_value(value)) == ["1970-01-03", None, "1969-12-31 06:00:00"]
    for value in ([datetime.timedelta(hours=6)], pd.Series([pd.Timedelta(hours=6)]), [datetime.time(6)], ["06:00:00"]):
        found = from_value(value).as_numbers()
        assert (found.numbers.tolist(), found.is_date) == ([0.25], False)
    assert in_time_order({"2/1/2024", "13/12/2023", "10/1/2024"}) == ["13/12/2023", "2/1/2024", "10/1/2024"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('x,y\n"1,234,000",2\n"1,234",3\n', [1234000, 1234]),
        ('x,y\n"1,234",2.5\n980,3\n', [1234, 980]),
        ("x;y\n1.234;2,5\n980;3\n", [1234, 980]),
        ("x;y\n1 234;2\n12'500;3\n", [1234, 12500]),
        ("x,y\n1.234,2\n980,3\n", [1.234, 980]),
        ('x,y\n"1,234",2\n980,3\n', [NA, 980]),
        ('x,y\n"1,234",2.5\n5000,3\n', [NA, 5000]),
        ("x,y\n\uff11\uff12,2\n4,3\n", [12, 4]),
        ("x,y\n1, 2\n , \n4,3\n", [1, 4]),
        ("x,y\n1,2\n ,\n4,3\n", [1, 4]),
        ("x,y\nT,2\nF,3\n", [1, 0]),
        ("x,y\n.,2\n4,3\n", [NA, 4]),
    ],
)
def test_numbers_with_one_reading(read, text, expected):
    np.testing.assert_array_equal(read(text)["x"].as_numbers().numbers, expected)


def test_a_spreadsheets_serial_dates_get_a_warning(read):
    with pytest.warns(UserWarning, match="45352 .* days since 1900"):
        read("Visit date,y\n45352,1\n45364,2\n")
    read("income,day,y\n45352,19783,1\n45364,19795,2\n")


def test_a_whole_number_has_no_decimals(read):
    assert read('x,y\n"1,234",2\n980,3\n')["x"].as_numbers(is_whole=True).numbers.tolist() == [1234, 980]
    assert read('x,y\n"1,000",2\n980,3\n')["x"].as_numbers(is_whole=True).is_text[0]


def test_na_is_a_label_where_quotes_mean_text(read):
    assert labels(read('"g","y"\n"ZA",1\n"NA",NA\nNA,5\n')["g"]) == ["ZA", "NA", None]
    assert labels(read('"g","y"\n"ZA","1"\n"NA","5"\n')["g"]) == ["ZA", None]
    assert labels(read('"g","y"\n"ZA",1\n"NA",5\n"BW","NA"\n')["g"]) == ["ZA", None, "BW"]


@pytest.mark.parametrize(
    "note",
    [
        "\nSource: FSO,,",
        "Quelle: BFS",
        "\nSource: FSO, 2024, 3",
        "* provisional\n(c) The office,,\n\n",
        ",,\nAll figures are rounded to whole units,,\nFSO",
    ],
)
def test_notes_under_a_table(read, note):
    assert labels(read(f"g,x,y\nA,1,2\nB,5,3\n{note}\n")["g"]) == ["A", "B"]


def test_a_last_row_that_is_no_note(read):
    for last in ("New York,,", "\nNew York,,", "Arm: placebo,7,1"):
        assert len(labels(read(f"g,x,y\nA,1,2\nB,5,3\n{last}\n")["g"])) == 3
    with pytest.raises(SlicStanError, match="has 1 field"):
        read("g,x,y\nA,1,2\nB,5,3\nNew Yo")


ROWS = "A,1,2.5\nB,2,3.1\nA,7,4.4\nB,4,0.3\n"


@pytest.mark.parametrize(
    "rows", [ROWS + "合計,14,10.3", ROWS + "Yhteensä,14,10.3\nKeskiarvo,3.5,2.6", "Insgesamt,14,10.3\n" + ROWS]
)
def test_totals_are_refused(read, rows):
    with pytest.raises(SlicStanError, match="holds totals"):
        read(f"g,x,y\n{rows}\n")


@pytest.mark.parametrize("last", ["Moyenne,3.5,2.58", ",,2.575", "Suma,14,0.77", "Media,3.5,2.575\nSD,2.6,1.7"])
def test_other_summaries_get_a_warning(read, last, tmp_path):
    with pytest.warns(UserWarning, match="Line 6 .* of the other rows"):
        read(f"g,x,y\n{ROWS}{last}\n")
    with pytest.warns(UserWarning, match="Row 5 of the data frame"):
        gather(pd.read_csv(tmp_path / "a.csv"), ())


def test_ordinary_tables_are_not_taken_for_summaries():
    random = np.random.default_rng(0)
    for at, size in enumerate(random.integers(3, 12, 300)):
        names = random.choice(["a", "b", None], size) if at % 2 else [f"s{n}" for n in range(size)]
        columns = {"k": random.poisson(3, size), "n": np.arange(size), "y": random.normal(size=size).round(1)}
        gather(pd.DataFrame({"g": names} | dict(list(columns.items())[at % 3 :])), ())


def test_small_numbers_are_a_summary_only_under_its_name(read):
    rows = "g,x,y\nA,1,2\nB,2,3\nC,3,4\n"
    read(rows + "D,2,3\n")
    with pytest.warns(UserWarning, match="'Average', holds the averages"):
        read(rows + "Average,2,3\n")


@pytest.mark.parametrize("mark", ["-", "?", "..", "#DIV/0!"])
def test_a_mark_among_labels_gets_a_warning(read, mark):
    with pytest.warns(UserWarning, match="line 3 .* counts as a label"):
        read(f"g,y\nA,1\n{mark},5\n")
    assert labels(read("g,y\n+,1\n-,5\n")["g"]) == ["+", "-"]
