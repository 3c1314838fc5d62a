"""Which rows and cells of a table are data: headers, codes, marks, `where` and workbooks."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from pipeline.errors import InputError
from pipeline.inputs.series import read_series
from pipeline.inputs.table import read_table

ROWS = "1,2.5\n2,3.5\n4,1.5"
DATED = "2016-05-01,2.5\n2016-05-02,3.5\n2016-05-04,1.5"


@pytest.mark.parametrize(
    ("text", "keys", "name"),
    [
        (ROWS, {"columns": ["1"]}, "1"),
        (f"t,x\n{ROWS}", {"time": "0", "columns": ["1"]}, "x"),
        (ROWS.replace("2.5", "2.5,cleaned"), {}, "1"),
        (ROWS.replace("2.5", "2.5,just cleaned").replace(",", " "), {}, "1"),
        (f"time,30\n{ROWS}", {}, "30"),
        (f"time,Na\n{ROWS}", {}, "Na"),
        (f"0,30\n{ROWS}", {"columns": ["30"]}, "30"),
        (f"Depth,3.5\nSerial,801\nStunde,x\n{ROWS}", {}, "x"),
        (f"lat,lon,zone\n50.5,8.5,GMT\n\ndate,x\n{DATED}", {"unit": "days"}, "x"),
        (f"Logger,CR1,8001\nTIMESTAMP,x\nTS,volts\n,Smp\n{DATED}", {"unit": "days"}, "x"),
        (f"Logger\nday,x\n10d,12n\n{DATED}", {"unit": "days", "header": 2}, "x"),
        (f"t,x\nelapsed,metres\n{ROWS}", {"columns": ["x"]}, "x"),
    ],
)
def test_the_header_is_found_and_takes_no_data(save, text, keys, name):
    series = read_series(save(text), **keys)
    assert (np.diff(series.times).tolist(), series.values.T.tolist()) == ([1, 2], [[2.5, 3.5, 1.5]])
    assert (series.columns, series.notes) == ((name,), ())


def test_a_first_row_without_its_value_is_data(save):
    table = read_table(save("site,t,x\nA,0,\nA,1,2.5\nA,2,3.5"))
    assert (table.names, table.texts(1)) == (["site", "t", "x"], ["0", "1", "2"])


def test_words_among_the_rows_do_not_hide_those_above(save):
    with pytest.raises(InputError, match="line 3"):
        read_series(save(f"t,x\n0,1.5\nprobe,off\n{ROWS}"))


def test_every_row_is_accounted_for(save):
    path = save("Pond\nt,site,x\n0,a,1\n1,b,2\n2,a,3\n,a,\n4,a,\n6,a,5\n9,a,6\nSource: our lab")
    assert read_series(path, where={"site": "a"}, until=6).summary == {
        "time from": "'t'",
        "span": "0 to 6, times as written",
        "usual step": "2",
        "rows": "4 used; left out: 1 of titles or units, 1 of comments, summaries or footnotes, "
        "1 by where, 1 with no time or value, 1 by since and until",
        "range of x": "1 to 5, 1 missing",
    }


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([2.5, -999.99, 3.5], "-999.99"),
        ([2.5, 9999, 3.5, -8888], "-8888, 9999"),
        ([2.5, 1e20, 3.5], "1e+20"),
        ([1013, 0, 1015, 0, 1011], "0"),
        ([0, 0, 15, 99, 60], None),
        ([0, 0, 0, 1, 2], None),
    ],
)
def test_a_code_far_from_the_other_values_is_noted(values, codes):
    data = {"t": range(len(values)), "x": values}
    notes = read_series(data).notes
    assert f"missing=[{codes}]" in notes[0] if codes else not notes
    assert not read_series(data, missing=[]).notes


def test_words_for_a_missing_value(save):
    path = save("t,x,y\n0,M,7\n1,2.5,8\n2,M,9\n3,-9,7\n4,M,8")
    values = read_series(path, missing=["M", -9]).values
    assert_array_equal(values[:, 0], [np.nan, 2.5, np.nan, np.nan, np.nan])
    assert "'x' was left out for its words, such as 'M'" in read_series(path).notes[0]
    with pytest.raises(InputError, match=r"line 2: '<0.1' .* under 'x'.*missing=\['<0.1'\]"):
        read_series(save("t,x,y\n0,<0.1,7\n1,2.5,8\n2,<0.1,9"))


def test_rows_that_are_marked_as_no_measurement(save):
    path = save("TIME,DV,EVID\n0,0,1\n1,2.5,0\n2,0,1\n2,3.5,0")
    series = read_series(path, columns=["DV"])
    assert_array_equal([series.times, series.values[:, 0]], [[0, 1, 2], [np.nan, 2.5, 3.5]])
    assert "'EVID'" in series.notes[0]
    assert not read_series(path, columns=["DV"], where={"EVID": 0}).notes
    flagged = read_series(save("t,x,flag\n0,2.5,ok\n1,0,bad"))
    assert "line 3: 'bad' under 'flag'" in flagged.notes[0]


@pytest.mark.parametrize(
    ("wanted", "times", "note"),
    [
        (2, [0, 1, 3], ""),
        (2.0, [0, 1, 3], ""),
        ("2", [0, 3], "the rows with '2.0'"),
        ([2, "hihg"], [0, 1, 3], "no row has 'hihg' under 'dose'. Did you mean 'high'?"),
    ],
)
def test_where(save, wanted, times, note):
    path = save("t,dose,x\n0,2,7\n1,2.0,8\n2,high,9\n3,2,7\n4,20,8")
    series = read_series(path, "t", ["x"], where={"dose": wanted})
    assert series.times.tolist() == times
    assert note in series.notes[0] if note else not series.notes


def test_a_workbook_as_its_owner_sees_it(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append([1, 2])
    book.active.sheet_state, sheet = "hidden", book.create_sheet("Data")
    for row in [["year", "month", "x", "y"], [2015, 1, 2.5, 7], [None, 4, 3.5, "=C3*2"]]:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet.row_dimensions[3].hidden, book.active = True, sheet
    book.save(path)
    series = read_series(path, columns=["x"])
    assert (series.times.tolist(), series.values.tolist()) == ([2015, 2015.25], [[2.5], [3.5]])
    assert "The hidden rows 3 were read" in series.notes[1]
    with pytest.raises(InputError, match="row 3: a formula has no saved value"):
        read_series(path, columns=["y"])
