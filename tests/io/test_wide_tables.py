"""Tables whose times run across the columns."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxcp.io import read_series, read_table

COUNTRIES = b"""\
"Data Source","Indicators",

"Country Name","Indicator","1960","1961","1962",
"Aruba","GDP","","1.5","2.5",
"Korea, Rep.","GDP","2","6.9","3.8",
"""


def test_each_row_is_a_series():
    with pytest.raises(ValueError, match=r"Several rows.*'Aruba', 'Korea, Rep.'.*--column"):
        read_series(io.BytesIO(COUNTRIES))
    series = read_series(io.BytesIO(COUNTRIES), column="korea, rep.")
    assert series.to_dict() == {1960: 2, 1961: 6.9, 1962: 3.8}
    assert "across line 3" in series.attrs["notes"][0]
    np.testing.assert_array_equal(read_table(io.BytesIO(COUNTRIES))["Aruba"], [np.nan, 1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("2001,2002,2003\n5,7,6\n", "2001"),
        ("name,2003 [YR2003],2002 [YR2002],2001 [YR2001]\nChad,6,7,5\n,,,\nUpdated,,,\n", "2001"),
        (",Jan-20,Feb-20,Mar-20,Total\nsales,5,7,6,18\n", "2020-01"),
        ("unit,geo\\TIME_PERIOD\t2019-Q1 \t2019-Q2 \t2019-Q3\nPC,AT\t5 \t7 b\t6 ep\n", "2019Q1"),
    ],
)
def test_layouts(text, first):
    series = read_series(io.BytesIO(text.encode()))
    assert series.tolist() == [5, 7, 6] and str(series.index[0]) == first


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (b"month,2001,2002,2003\n1,5,6,7\n2,8,9,3\n", [6, 9]),
        (b"1901,1950,1999\n1800,1700,1850\n", [1999, 1850]),
    ],
)
def test_years_alone_do_not_turn_a_table(text, values):
    assert read_series(io.BytesIO(text), column=3).tolist() == values


def test_a_bad_cell_is_named_by_its_place_in_the_file():
    with pytest.raises(ValueError, match="Column 3: 'x' in row 'sales'"):
        read_series(io.BytesIO(b",2001,2002,2003\nsales,5,x,6\n"))


@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_a_row_a_year_is_one_series_unless_a_column_is_named(writer):
    values = np.arange(8.0).reshape(2, 4) + 0.125
    table = pd.DataFrame(values, pd.Index([2001, 2002], name="Year"), ["Q1", "Q2", "Q3", "Q4"])
    getattr(table.assign(Annual=9), writer)(file := io.BytesIO())
    series = read_series(io.BytesIO(file.getvalue()))
    assert series.tolist() == list(values.flat) and str(series.index[5]) == "2002Q2"
    assert read_series(io.BytesIO(file.getvalue()), column="Q2").tolist() == [1.125, 5.125]
