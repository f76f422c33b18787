"""Telling a table's rows from its titles, units and legend, in text, in workbooks and in batches."""

import csv
import io

import pytest

from gmmf import DataError, ModelError
from gmmf.read.sources import open_source
from tests.read.batches import is_streamed_alike
from tests.read.reading import listed, model_of, noted, read, write
from tests.read.test_workbooks import book

ROWS = [(f"2020-01-{day:02}T00:00:00", day + 0.5) for day in range(1, 29)]
BODY = "".join(f"{time[:10]},{value},1,{'ok' * 20}\n" for time, value in ROWS)
HEADER = "observed,y,grade,remark\n"
ABOVE = {
    "a title that names the column": "Series\n\ny,A rate,,\n\nFrequency: Daily\n" + HEADER,
    "such a title right above": "y,A rate,in,percent\n" + HEADER,
    "metadata with a usual name": "Series ID,y\nSource,Us\nUnits,Percent\nCount,28\n" + HEADER,
    "long metadata": "Series,y,is,here\nVersion,v1,of,it\n" + "Note,text,and,more\n" * 30 + HEADER,
    "field types": HEADER + "20d,14n,10s,10s\n",
    "a unit of 1 in another column": HEADER + " ,degrees_north,1,\n",
    "a unit that is a number": HEADER + "UTC,1e-3,,\n",
    "units and processing": HEADER + "TS,deg. C,RN,\n,Avg,Smp,Smp\n",
    "descriptions": HEADER + "Day of reading,Wind at 10 m,0 to 5,Free text\n",
}
BELOW = {
    "a legend": "\nSpecial value\n:,not available\n",
    "flags after empty cells": ",,,\nAvailable flags:,,,\np,provisional,,\n,,,\nUpdated: 12/03/2024,,,\n",
    "a total and a source": "Total,420,,\n\n1) Source: Yearbook 2020\n",
}
TABLES = {name: top + BODY for name, top in ABOVE.items()}
TABLES |= {name: HEADER + BODY + end for name, end in BELOW.items()}


@pytest.fixture(params=["text", "workbook"])
def saved(request, tmp_path):
    """Return a function that saves CSV text, either as it is or as a workbook."""
    if request.param == "text":
        return lambda text: write(tmp_path, text)
    return lambda text: book(tmp_path, Data=list(csv.reader(io.StringIO(text))))


@pytest.mark.parametrize("name", TABLES)
def test_only_the_rows_of_data_are_read(saved, name):
    assert read(saved(TABLES[name])) == {"data": ROWS}


@pytest.mark.parametrize("name", TABLES)
def test_batches_find_the_same_rows(tmp_path, name):
    assert is_streamed_alike(write(tmp_path, TABLES[name].replace(BODY, BODY * 3)), model_of())


def test_a_legend_below_a_wide_table(saved):
    path = saved("Table 1\n\nDate,A,B\n2010,:,7\n2011,5,:\n\nSpecial value\n:,not available\n")
    source = open_source(path, model_of(wide=True, missing=[":"]))
    assert listed(source) == {"A": [(2010, None), (2011, 5)], "B": [(2010, 7), (2011, None)]}
    assert noted(source, "remarks below the table skipped: 2")


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n1,oops\n2,3\n",
        "when,y\n2020-01-01,oops\n2020-01-02,3\n",
        "t,y\nnoon,1\n2,3\n",
        "t,y\n,s\n,5\n2,3\n3,3\n",
        "t,y\n1,2\n\n2.5,oops\n",
        "t,y\n1,2\n\noops,3\n",
        "t,y\n1,2\noops,oops\n",
        "time,y\n3 May 2020,2\n\n4 May 2020,oops\n",
    ],
)
def test_a_bad_row_is_no_unit_and_no_legend(saved, text):
    with pytest.raises(DataError, match="not a number|missing"):
        read(saved(text))


def test_rows_with_no_value_are_kept(saved):
    assert read(saved("t,y\n1,2\n\n2,NA\n")) == {"data": [(1, 2), (2, None)]}
    assert read(saved("id,y\na,void\na,2\n\na,NA\n"), model_of(missing=["void"])) == {
        "a": [(1, None), (2, 2), (3, None)]
    }


def test_units_that_repeat_a_name_are_no_header(saved):
    assert read(saved("time,m\ns,m\n5,1\n6,2\n"), model_of("m")) == {"data": [(5, 1), (6, 2)]}


@pytest.mark.parametrize(("name", "value"), [("10", 10), ("0.5", 0.5), ("NA", None)])
def test_a_value_that_equals_its_header_is_data(saved, tmp_path, name, value):
    model, text = model_of(columns={"y": name}), f"t,5,{name}\n1,5,{name}\n2,4,9\nt,5,{name}\n3,4,{name}\n"
    assert read(saved(text), model) == {"data": [(1, value), (2, 9), (3, value)]}
    assert read(saved(f"{name}\n{name}\n9\n"), model) == {"data": [(1, value), (2, 9)]}
    assert is_streamed_alike(write(tmp_path, text * 100), model)


def test_the_lines_can_be_declared(saved, tmp_path):
    text = "observed,y,is,here\n2019-01-01,3,4,5\n" + "Note\n" * 600 + HEADER + "0,99,0,0\n" + BODY
    model = model_of(header_line=603, first_line=605)
    assert read(saved(text), model) == {"data": ROWS}
    assert is_streamed_alike(write(tmp_path, text + BODY), model)
    assert read(saved(HEADER + "0,99,0,0\n" + BODY), model_of(first_line=3)) == {"data": ROWS}
    assert read(saved("t,y\n0,0\n" + HEADER + BODY), model_of(header_line=3)) == {"data": ROWS}
    with pytest.raises(DataError, match="(line|row) 633, column 'y'"):
        read(saved(text + "2020-02-01,oops,1,\n"), model)


def test_a_refusal_names_the_keys(saved):
    with pytest.raises(DataError, match=r"is not a number.*\[data\] first_line"):
        read(saved("t,y\n0,level 2\n1,2\n"))
    with pytest.raises(DataError, match=r"no column 'y'.*Line 1 .*\[data\] header_line"):
        read(saved("t,z\n1,2\n"))
    with pytest.raises(DataError, match="no header on line 9"):
        read(saved("t,y\n1,2\n"), model_of(header_line=9))
    with pytest.raises(DataError, match="no rows"):
        read(saved("t,y\n1,2\n"), model_of(first_line=9))
    with pytest.raises(ModelError, match="data.first_line.*below header_line"):
        model_of(header_line=3, first_line=3)
