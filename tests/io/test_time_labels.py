"""Dates and other labels: their spelling, order, repeats and gaps."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxcp.io import read_series

DAYS = ["2008-09-10", "2008-09-13"]
QUARTERS = ["1972Q4", "1973Q1"]
MONTHS = ["1997-12", "1998-01"]
INSTANTS = ["2008-09-13 00:30:00", "2008-09-13 13:30:00"]
MIDNIGHT = "2008-09-14 00:00:00"
HALF_PAST = ["2008-09-13 00:30:00", "2008-09-13 00:45:00"]


def read(labels, header="date", **options):
    """Read a file whose values are the row numbers."""
    rows = "".join(f"{label};{k * k}\n" for k, label in enumerate(labels))
    return read_series(io.BytesIO(f"{header};y\n{rows}".encode()), **options)


def shown(series):
    return list(map(str, series.index))


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("date", ["2008/9/10", "2008/9/13"], DAYS),
        ("date", ["10/09/2008", "13/09/2008"], DAYS),
        ("date", ["9/10/2008", "9/13/2008"], DAYS),
        ("date", ["10.09.08", "13.09.08"], DAYS),
        ("when", ["10 Sep 2008", "13-SEP-08"], DAYS),
        ("date", ["Wednesday, September 10th, 2008", "Sept. 13, 2008"], DAYS),
        ("Datum", ["10. September 2008", "2008-09-13"], DAYS),
        ("date", ["2008年9月10日", "2008年9月13日"], DAYS),
        ("date", ["20080910", "20080913"], DAYS),
        ("date", ["39701", "39704"], DAYS),
        ("timestamp", ["1221004800", "1221264000"], DAYS),
        ("date", ["2008-09-10T00:00:00Z", "2008-09-13T00:00:00Z"], DAYS),
        ("date", ["2008-09-10 00:00+02:00", "2008-09-13 00:00+01:00"], DAYS),
        ("year;month;day", ["2008;9;10", "2008;9;13"], DAYS),
        ("period", ["1972-q4", "Q1 1973"], QUARTERS),
        ("period", ["4Q72", "1Q73"], QUARTERS),
        ("quarter", ["1972.75", "1973"], QUARTERS),
        ("quarter", ["1972:4", "1973:1"], QUARTERS),
        ("quarter", ["1972.4", "1973.1"], QUARTERS),
        ("quarter", ["1972-4", "1973-1"], QUARTERS),
        ("Year;Quarter", ["1972;Q4", "1973;Q1"], QUARTERS),
        ("month", ["1997M12", "1998-01"], MONTHS),
        ("month", ["Dec-97", "Jan-98"], MONTHS),
        ("month", ["12/1997", "janvier 1998"], MONTHS),
        ("month", ["199712", "199801"], MONTHS),
        ("month", ["12.1997", "01.1998"], MONTHS),
        ("year;month", ["1997;Dec", "1998;Jan"], MONTHS),
        ("month", ["Dec-68", "Jan-69"], ["1968-12", "1969-01"]),
        ("month", ["Dec-99", "Jan-00"], ["1999-12", "2000-01"]),
        ("week", ["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ("year", ["1898.0", "1899.0"], ["1898", "1899"]),
        ("year", ["1,898", "1,899"], ["1898", "1899"]),
        ("t", ["39701", "39704"], ["39701", "39704"]),
        ("t", ["0,5", "1,5"], ["0.5", "1.5"]),
        ("date", ["9/13/2008 12:30 AM", "9/13/2008 1:30 PM"], INSTANTS),
        ("date", ["Sat Sep 13 00:30:00 2008", "Sat Sep 13 13:30:00 2008"], INSTANTS),
        ("date;time", ["13.09.2008;0:30", "13.09.2008;13:30"], INSTANTS),
        ("time", ["9:30", "10:00"], ["09:30:00", "10:00:00"]),
        ("season", ["2011/12", "2012/13"], ["2011/12", "2012/13"]),
        ("year;week", ["2020;53", "2021;1"], ["2020-12-28", "2021-01-04"]),
        ("year;quarter", ["1972;Q3", ";Q4"], ["1972Q3", "1972Q4"]),
        ("year;period", ["1997;M12", "1998;M01"], MONTHS),
        ("year", ["1898*", "1899 (p)"], ["1898", "1899"]),
        ("updated;period", ["12/09/24;1898", "12/09/24;1899"], ["1898", "1899"]),
        ("date;hour", ["2008-09-13;1", "2008-09-13;24"], ["2008-09-13 01:00:00", MIDNIGHT]),
        ("year;month;day;hour;minute", ["2008;9;13;0;30", "2008;9;13;0;45"], HALF_PAST),
        ("time", ["9/13/2008 12:30 AM EDT", "9/13/2008 1:30 PM EDT"], INSTANTS),
        ("time", ["2008-09-13 01:30 CEST", "2008-09-13 13:30 CET"], INSTANTS),
        ("batch", ["b", "=a"], ["b", "=a"]),
    ],
)
def test_spellings(header, labels, expected):
    series = read(labels, header)
    assert shown(series) == expected
    assert series.tolist() == [0, 1]


def test_day_and_month_are_told_apart_or_asked_for():
    labels = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(ValueError, match=r"Line 2: '01/02/2024'.*--date-order dmy.*order mdy"):
        read(labels)
    assert shown(read(labels, date_order="dmy"))[0] == "2024-02-01"
    assert shown(read(labels, date_order="mdy"))[0] == "2024-01-02"
    months = pd.period_range("1997-01", periods=14, freq="M").asfreq("D", "start")
    for spelling in ("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"):
        series = read(months.strftime(spelling))
        assert series.index.equals(months) and "--date-order" in series.attrs["notes"][0]


def test_an_explicit_format():
    assert shown(read(["2008-254", "2008-257"], date_format="%Y-%j")) == DAYS
    assert shown(read(["FY1998", "FY1999"], date_format="FY%Y")) == ["1998", "1999"]


@pytest.mark.parametrize(
    "labels",
    [
        ["2023-02-27", "2023-02-30", "2023-03-01"],
        ["27/02/2023", "soon", "28/02/2023"],
        ["1972Q4", "1972Q5", "1973Q1"],
        ["1898", "", "1900"],
        ["1898", "18x9", "1900"],
    ],
)
def test_a_bad_label_is_named(labels):
    with pytest.raises(ValueError, match=f"Line 3: '{labels[1]}'.*--time-column none"):
        read(labels)


def test_rows_are_put_oldest_first_and_the_user_is_told():
    backwards, shuffled = read([2003, 2002, 2001]), read([2002, 2003, 2001])
    assert backwards.tolist() == [4, 1, 0] and "reversed" in backwards.attrs["notes"][0]
    assert shuffled.tolist() == [4, 0, 1] and "sorted" in shuffled.attrs["notes"][0]
    unlabelled = read([2002, 2003, 2001], time_column="none", column="y")
    assert unlabelled.tolist() == [0, 1, 4] and isinstance(unlabelled.index, pd.RangeIndex)


def test_weeks_that_start_again_are_not_sorted():
    assert shown(read([51, 52, 1, 2], "week")) == ["51", "52", "1", "2"]


def test_text_labels_that_count_years_down_are_reversed():
    assert shown(read(["FY2021", "FY2020", "FY2019"])) == ["FY2019", "FY2020", "FY2021"]


def test_the_hour_that_comes_twice_keeps_its_order():
    labels = [f"2023-10-29 0{time}" for time in ("1:30", "2:00", "2:30", "2:00", "2:30", "3:00")]
    with pytest.raises(ValueError, match="clocks went back"):
        read(labels)
    assert read(labels, duplicates="keep").is_monotonic_increasing
    assert read(labels[::-1], duplicates="keep").is_monotonic_decreasing


def test_duplicates():
    labels = [2001, 2002, 2002]
    with pytest.raises(ValueError, match=r"2002 stands on lines 3, 4.*--duplicates"):
        read(labels)
    results = {"mean": [2.5], "sum": [5], "first": [1], "last": [4], "keep": [1, 4]}
    for rule, values in results.items():
        series = read(labels, duplicates=rule)
        assert series.tolist() == [0, *values] and series.attrs["notes"]


@pytest.mark.parametrize(
    "labels",
    [
        ["2000", "2005", "2010", "2015"],
        ["1972Q3", "1972Q4", "1973Q1", "1973Q2"],
        ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"],
        ["2024-01-15", "2024-04-15", "2024-07-15", "2024-10-15"],
        ["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"],
        [f"2024-01-04 0{hour}:00:00+01:00" for hour in range(4)],
        [f"2024-0{month}-01 09:00:00" for month in range(1, 5)],
        ["09:00:00", "09:10:00", "09:20:00", "09:30:00"],
        ["0.1", "0.2", "0.3", "0.4"],
    ],
)
def test_an_absent_row_is_reported_or_filled(labels):
    assert not any("uneven" in note for note in read(labels).attrs["notes"])
    holed = labels[:2] + labels[3:]
    assert "uneven: 1 time step has no row" in read(holed).attrs["notes"][-1]
    filled = read(holed, gaps="fill")
    assert shown(filled) == labels
    np.testing.assert_array_equal(filled, [0, 1, np.nan, 4])


def test_irregular_times_are_reported_and_cannot_be_filled():
    assert "from 3 to 8" in read([0, 3, 8], "t").attrs["notes"][0]
    with pytest.raises(ValueError, match="regular grid"):
        read([0, 3, 8], "t", gaps="fill")
